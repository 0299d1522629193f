"""The sizes for learning, and how long it is expected to take."""

from jams.estimating.evidence import Evidence, Traits
from jams.policy import Policy
from jams.policy.learning import Shooting


def shooting_sizes(evidence: Evidence, policy: Policy) -> Shooting:
    """With slow steps, only as many crossings as the features and the target call for."""
    tuned, traits, full = policy.slow, evidence.traits, policy.shooting
    if not traits.slow:
        return full
    needed = tuned.crossings_for_one * traits.n_features**tuned.crossings_power
    needed *= tuned.at_error / evidence.target
    free = tuned.free_seconds / (sum(_shooting_steps(traits, full)) * traits.seconds_per_step)
    return full.scaled(max(needed / full.n_crossings, free, tuned.least_effort))


def training_seconds(evidence: Evidence, policy: Policy) -> float:
    """The time for the next training pass.

    Each further pass is as long as all earlier ones together.
    """
    traits, tuned = evidence.traits, policy.training
    steps = tuned.most_rounds * tuned.states_per_walker * traits.n_walkers
    steps *= tuned.n_lanes * tuned.n_steps
    if traits.shoots:
        steps = _shooting_steps(traits, shooting_sizes(evidence, policy))[1]
    return (policy.costs.training + steps * _per_step(evidence)) * max(evidence.n_levels, 1)


def learning_seconds(evidence: Evidence, policy: Policy) -> float:
    """The time for the exploration, unless that is finished, and for the next training pass."""
    traits, tuned = evidence.traits, policy.exploring
    steps = traits.n_walkers * (tuned.least_looks + tuned.measured_looks)
    steps *= policy.slow.typical_interval
    if traits.shoots:
        steps = _shooting_steps(traits, shooting_sizes(evidence, policy))[0]
    exploring = steps * _per_step(evidence) if evidence.exploration is None else 0.0
    return exploring + training_seconds(evidence, policy)


def _per_step(evidence: Evidence) -> float:
    traits = evidence.traits
    timed = [x.seconds_per_step for x in evidence.pilots.values() if traits.timed]
    return traits.seconds_per_step if traits.slow else min(timed, default=traits.seconds_per_step)


def _shooting_steps(traits: Traits, tuned: Shooting) -> tuple[int, int]:
    """The approximate numbers of steps for the exploration and for the training."""
    n_walkers = min(traits.n_walkers, tuned.n_walkers)
    stride = max(1, traits.memory / tuned.looks_in_memory)
    plain = 2 * n_walkers * stride * (tuned.basin_looks + tuned.heated_looks)
    leg = max(traits.memory / 2, tuned.typical_leg)
    shots = (tuned.n_crossings + tuned.cooling * n_walkers / 2) * tuned.typical_shots * 2 * leg
    ways = tuned.n_crossings * (3 * leg + tuned.descent * traits.memory)
    interval = max(1, traits.memory / tuned.climb_looks_in_memory)
    climbs = tuned.n_climbs * tuned.climb_looks * tuned.climb_walkers * interval
    return round(plain + shots), round(ways + climbs)
