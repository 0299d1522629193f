"""Every tuned number of `jams.estimate`, of learning and of tilting, with its unit and its reason.

They decide what is tried and for how long. No estimate's mean depends on any of them.
"""

from typing import NamedTuple

from jams.policy.budget import Costs, Sizing, SlowSteps, Spending, Tilting, Verdicts
from jams.policy.learning import Classifying, Exploring, Shooting, Steering, Training


class Policy(NamedTuple):
    costs: Costs = Costs()
    spending: Spending = Spending()
    sizing: Sizing = Sizing()
    slow: SlowSteps = SlowSteps()
    tilting: Tilting = Tilting()
    verdicts: Verdicts = Verdicts()
    exploring: Exploring = Exploring()
    training: Training = Training()
    shooting: Shooting = Shooting()
    classifying: Classifying = Classifying()
    steering: Steering = Steering()


POLICY = Policy()
