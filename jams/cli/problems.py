"""From a MODEL on the command line to a problem."""

import argparse
import importlib.machinery
import importlib.util
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from jams import models
from jams.analysis.tables import printable
from jams.cli.networks import sbml_problem
from jams.cli.parameters import arguments_for
from jams.cli.parser import MODELS, UsageError
from jams.problem import Problem

_MODULE = "_jams_model"


def load_problem(model: str, options: argparse.Namespace, **parameters: Any) -> Problem:
    """A built-in model, an SBML file, or NAME in FILE.py: a problem or a function for one."""
    built_in = model.replace("-", "_")
    sys.modules.pop(_MODULE, None)
    if model.lower().endswith((".xml", ".sbml")):
        return sbml_problem(model, options, parameters)
    found = getattr(models, built_in) if built_in in MODELS else _from_file(model)
    if not isinstance(found, Problem) and not callable(found):
        raise UsageError(f"{model} must be a jams.Problem or a function that returns one.")
    function = None if isinstance(found, Problem) else found
    given = arguments_for(
        model, function, options.question | options.parameters | parameters, options.taken
    )
    problem = found if function is None else function(**given)
    if not isinstance(problem, Problem):
        raise UsageError(f"{model} must return a jams.Problem; got {type(problem).__name__}.")
    return problem


def projection_of(problem: Problem) -> Callable[..., Any]:
    """The function `project` of the model's file, or else the level."""
    return getattr(sys.modules.get(_MODULE), "project", lambda x: {"level": problem.level(x)})


def features_of_model() -> Callable[..., Any] | None:
    """The function `features` of the model's file, if it has one."""
    found = getattr(sys.modules.get(_MODULE), "features", None)
    return found if callable(found) else None


def _is_python(file: str) -> bool:
    return file.lower().endswith(".py")


def _from_file(model: str) -> Any:
    file, _, name = (f"{model}:problem" if _is_python(model) else model).rpartition(":")
    if not _is_python(file):
        raise UsageError(
            f"MODEL must be one of {', '.join(MODELS)}, FILE.py:NAME or FILE.xml; got {model!r}."
        )
    path = Path(file).absolute()
    loader = importlib.machinery.SourceFileLoader(_MODULE, str(path))
    spec = importlib.util.spec_from_file_location(_MODULE, path, loader=loader)
    if not path.is_file() or spec is None:
        raise UsageError(f"There is no file {file}.")
    # As under `python FILE.py`, the file can import its neighbours.
    sys.path.insert(0, str(path.parent))
    module = sys.modules[_MODULE] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
        cloudpickle.register_pickle_by_value(module)  # A worker cannot import it by this name.
    except (SyntaxError, ValueError) as error:
        if not re.search("null bytes|unicode error|Non-UTF-8|encoding problem", str(error)):
            raise
        # Python does not always say in which file it met null bytes.
        named = getattr(error, "filename", None)
        culprit = Path(named).name if named else f"{path.name}, or a file that it imports,"
        raise UsageError(
            f"{culprit} is not saved as UTF-8. Save it as UTF-8: in PowerShell, with "
            "`Out-File -Encoding utf8` in place of `>`."
        ) from None
    if not hasattr(module, name):
        problems = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        raise UsageError(
            f"{file} does not define {name!r}. Its problems: {', '.join(problems) or 'none'}."
        )
    return getattr(module, name)


def in_users_code(error: BaseException) -> str:
    """The line of the user's file where an error or its cause arose, if it did."""
    place, cause = "", error
    while not place and cause is not None:
        for frame, line in traceback.walk_tb(cause.__traceback__):
            if frame.f_globals.get("__name__") == _MODULE:
                place = f"{printable(Path(frame.f_code.co_filename).name)}, line {line}: "
        cause = cause.__cause__  # type: ignore[assignment]
    return place


def one_line(error: object) -> str:
    text = error.strerror if isinstance(error, OSError) and not error.filename else None
    first = (text or str(error)).strip().partition("\n")[0]
    expected = isinstance(error, ValueError | TypeError | OSError | Warning | str) and first
    return printable(first if expected else f"{type(error).__name__}: {first}")
