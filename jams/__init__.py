"""Rare events by Adaptive Multilevel Splitting, in JAX.

Describe a Markov chain as a `Problem`, estimate the probability that it reaches
B before A with `run` or `study`, and read the answer with `summarize`.
"""

from jams import analysis, dynamics, models, observables, rules
from jams._version import __version__
from jams.analysis.summary import summarize
from jams.observables import Observable
from jams.problem import Problem
from jams.result import Record, Result, Status
from jams.sampling import direct_mc, run
from jams.stepping import System, init, step
from jams.store.folder import load
from jams.studies.comparison import Comparison, compare
from jams.studies.driver import Study, study

__all__ = [
    "Comparison",
    "Observable",
    "Problem",
    "Record",
    "Result",
    "Status",
    "Study",
    "System",
    "__version__",
    "analysis",
    "compare",
    "direct_mc",
    "dynamics",
    "init",
    "load",
    "models",
    "observables",
    "rules",
    "run",
    "step",
    "study",
    "summarize",
]
