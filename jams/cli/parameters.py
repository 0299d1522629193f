"""The parameters of a user's model function, given as flags."""

import argparse
import ast
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from jams.cli.parser import Text, UsageError, whole

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def arguments_for(
    model: str, function: Callable[..., Any] | None, given: Mapping[str, Any], taken: set[str]
) -> dict[str, Any]:
    """`taken` holds the flags on the command line that jams has used for itself."""
    listed = {} if function is None else inspect.signature(function).parameters
    named = {n: p for n, p in listed.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in listed.values())
    for name in (name for name in given if name not in named and not takes_any):
        known = f"It takes {', '.join(map(_flag, named))}." if named else "It takes none."
        raise UsageError(f"{_flag(name)} is not a parameter of {model}; leave it out. {known}")
    for name in (name for name in named if name not in given):
        if named[name].default is inspect.Parameter.empty:
            raise UsageError(f"{model} needs a value for {name}: add --set {name}=VALUE.")
        if name in taken:
            warnings.warn(
                f"{_flag(name)} is an option of jams, and does not reach {model}. For its own "
                f"{name}, add --set {name}=VALUE.",
                stacklevel=1,
            )
    return {
        name: _read(name, value, named.get(name)) if isinstance(value, Text) else value
        for name, value in given.items()
    }


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _read(name: str, text: str, parameter: inspect.Parameter | None) -> Any:
    """Convert a flag to the type of its annotation or default, or else read it as a literal."""
    kind = (
        "" if parameter is None else getattr(parameter.annotation, "__name__", parameter.annotation)
    )
    annotated = kind in ("bool", "float", "int", "str")
    kind = kind if annotated or parameter is None else type(parameter.default).__name__
    try:
        if kind == "bool":
            return _TRUTHS[text.lower()]
        if kind == "int" and (annotated or float(text).is_integer()):
            return whole(text)
        if kind in ("float", "int"):
            return float(text)
    except (KeyError, ValueError, argparse.ArgumentTypeError):
        wanted = {"bool": "true or false", "int": "a whole number"}.get(kind, "a number")
        raise UsageError(f"{_flag(name)} must be {wanted}; got {str(text)!r}.") from None
    try:
        return str(text) if kind == "str" else ast.literal_eval(text)
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return str(text)
