"""From an SBML file on the command line to a problem."""

import argparse
import warnings
from typing import Any

import jams
from jams.cli.parser import UsageError


def sbml_problem(file: str, options: argparse.Namespace, others: dict[str, Any]) -> jams.Problem:
    """Any flag that jams does not know changes a parameter of the file."""
    question, wants_time = dict(options.question), options.command in ("estimate-time", "time")
    if wants_time and (question.keys() != {"target", "in_a"}):
        raise UsageError(
            'A mean time needs --target and --in-a, such as --target "X >= 80" --in-a "X <= 40", '
            "and no --time."
        )
    if "target" not in question or len(question) < 2:
        raise UsageError(f'{file} needs a question, such as --target "X >= 80" --time 100.')
    if "time" in question:
        question["time"] = _number("time", question["time"])
    given = {name: _number(name, x) for name, x in (options.parameters | others).items()}
    network = jams.from_sbml(file, given)
    for name in sorted(options.taken.intersection(network.parameters) - given.keys()):
        warnings.warn(
            f"--{name} is an option of jams, and does not reach {file}. For its own {name}, add "
            f"--set {name}=VALUE.",
            stacklevel=1,
        )
    return network.problem(**question)


def _number(name: str, text: Any) -> float:
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"--{name} must be a number; got {str(text)!r}.") from None
