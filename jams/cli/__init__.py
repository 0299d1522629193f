"""The `jams` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jams.analysis.tables import printable
from jams.cli import commands
from jams.cli.cache import compilation_cached
from jams.cli.parser import UsageError, parse
from jams.cli.problems import in_users_code, one_line
from jams.remote.dispatcher import StepError

_FAILED, _MISUSED = 1, 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake is one line, not a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # This also applies to what a user's model prints.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = parse(sys.argv[1:] if arguments is None else arguments)
            with compilation_cached(not getattr(options, "no_cache", True)):
                return getattr(commands, options.command.replace("-", "_"))(options)
    except KeyboardInterrupt:
        print("jams: interrupted", file=sys.stderr)
        return commands.INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as in `jams ... | head`. Keep Python from flushing to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if os.environ.get("JAMS_TRACEBACK"):
            raise
        if isinstance(error, StepError):  # It happened in another process.
            print(*map(printable, str(error).splitlines()[3:]), sep="\n", file=sys.stderr)
        print(f"jams: error: {in_users_code(error)}{one_line(error)}", file=sys.stderr)
        return _MISUSED if isinstance(error, UsageError) else _FAILED


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    print(f"jams: warning: {one_line(message)}", file=sys.stderr)
