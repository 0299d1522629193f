"""The names that `jams` exports."""

from jams import analysis, coordinates, dynamics, external, models, observables, plots, rules
from jams._version import __version__
from jams.analysis.sweeps import summarize
from jams.estimating.answers import Answer, TimeAnswer
from jams.estimating.averages import AverageAnswer, estimate_average
from jams.estimating.probability import estimate
from jams.estimating.times import estimate_time
from jams.iterations import System, init, step
from jams.learning.driver import learn_level
from jams.learning.learned import LearnedLevel, load_level
from jams.learning.tilts import TiltedProblem, tilted
from jams.mechanism.committors import TransitionStates
from jams.mechanism.paths import ReactivePaths
from jams.observables import Observable
from jams.problem import ExternalProblem, Problem, external_problem
from jams.questions.horizon import with_horizon
from jams.questions.sensitivities import Sensitivity, sensitivity
from jams.questions.tails import TailCurve, tail_curve
from jams.questions.transitions import TransitionTime, transition_time
from jams.result import Record, Result, Status
from jams.sampling import direct_mc, run
from jams.sbml.network import Network, from_sbml
from jams.static.problem import StaticProblem, static_problem
from jams.store.folder import load
from jams.studies.comparison import Comparison, compare
from jams.studies.driver import Study, study

__all__ = [
    "Answer",
    "AverageAnswer",
    "Comparison",
    "ExternalProblem",
    "LearnedLevel",
    "Network",
    "Observable",
    "Problem",
    "ReactivePaths",
    "Record",
    "Result",
    "Sensitivity",
    "StaticProblem",
    "Status",
    "Study",
    "System",
    "TailCurve",
    "TiltedProblem",
    "TimeAnswer",
    "TransitionStates",
    "TransitionTime",
    "__version__",
    "analysis",
    "compare",
    "coordinates",
    "direct_mc",
    "dynamics",
    "estimate",
    "estimate_average",
    "estimate_time",
    "external",
    "external_problem",
    "from_sbml",
    "init",
    "learn_level",
    "load",
    "load_level",
    "models",
    "observables",
    "plots",
    "rules",
    "run",
    "sensitivity",
    "static_problem",
    "step",
    "study",
    "summarize",
    "tail_curve",
    "tilted",
    "transition_time",
    "with_horizon",
]
