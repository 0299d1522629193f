"""The flags of each command."""

import argparse
import decimal
from collections.abc import Sequence
from typing import Any, NoReturn

from jams._version import __version__

MODELS = ("drift", "bichannel", "allen_cahn", "bridge")
OBSERVABLES = ("duration", "max_level", "final_state", "upper", "lower")
# These flags are also passed on to a model's function, if it has such parameters.
QUESTION = ("target", "time", "in_a")
PARAMETERS = ("beta", "gamma", "dt", "coordinate", "length", "height")


class UsageError(ValueError):
    """The command line itself is wrong."""


class Text(str):
    """The value of a model's own parameter, which is read once its type is known."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could clash with a later flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """A flag that jams does not know goes to the model, in `parameters`."""
    parser, own, kept = make_parser(), {}, list(arguments[:1])
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    known = getattr(commands.choices.get("".join(kept)), "_option_string_actions", {})
    waiting, taken = list(arguments[1:]), set()
    while waiting:
        flag, equals, value = (word := waiting.pop(0)).partition("=")
        name = flag[2:].replace("-", "_")
        is_name = name.replace(".", "_").isidentifier()  # SBML's local parameters have a dot.
        if "--set" not in known or flag in known or flag[:2] != "--" or not is_name:
            kept.append(word)
            taken |= {name} if flag in known else set()
        elif equals or not waiting or waiting[0].startswith("--"):
            own[name] = Text(value if equals else "True")
        else:
            own[name] = Text(waiting.pop(0))
    options = parser.parse_args(kept)
    given = {name: x for name in PARAMETERS if (x := getattr(options, name, None)) is not None}
    options.parameters = given | own | dict(getattr(options, "set", None) or ())
    asked = {name: getattr(options, name, None) for name in QUESTION}
    options.question = {name: Text(x) for name, x in asked.items() if x is not None}
    options.taken = taken
    return options


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jams", description="Rare events by Adaptive Multilevel Splitting.")
    parser.add_argument("--version", action="version", version=f"jams {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    estimate = commands.add_parser("estimate", help="estimate a probability, choosing the method")
    _add_goal(estimate, 0.05)
    estimate_time = commands.add_parser(
        "estimate-time", help="the same, for the mean time to reach B"
    )
    _add_picture(_add_goal(estimate_time, 0.1))

    run = commands.add_parser("run", help="estimate a probability, with your own settings")
    _add_sampling(run, several=False)
    run.add_argument("--level", metavar="FILE", help="use a coordinate from jams learn")
    run.add_argument("--tilt", action="store_true", help="steer the noise with that coordinate too")
    _add_variants(run)
    store = run.add_argument_group("storing")
    store.add_argument("--out", metavar="DIR", help="store the runs; repeat the command to resume")
    store.add_argument("--chunk", type=whole, metavar="N", help="runs in each stored file")
    store.add_argument(
        "--shard", type=_shard, metavar="I/N", help="make shard I of N, counted from 0"
    )

    time = commands.add_parser("time", help="estimate a mean time, with your own settings")
    _add_sampling(time, several=False)
    _add_crossing(time)

    compare = commands.add_parser("compare", help="see whether coordinates or settings agree")
    _add_sampling(compare, several=True)

    learn = commands.add_parser("learn", help="learn a coordinate, starting from the model's own")
    _add_problem(learn, {})
    _add_learning(learn)

    report = commands.add_parser("report", help="summarize a stored study")
    report.add_argument("folder", metavar="DIR")
    report.add_argument("--figures", metavar="DIR", help="save its figures in this folder")
    bench = commands.add_parser("bench", help="time the engine on this device")
    bench.add_argument(
        "--runs", type=whole, metavar="N", help="runs to time (1000 on a CPU, else 524288)"
    )
    bench.add_argument(
        "--repeats", type=whole, metavar="N", default=3, help="timings of each model (3)"
    )
    bench.add_argument(
        "--models", nargs="+", metavar="MODEL", default=MODELS[:3], help="as for run"
    )
    for command in (estimate, estimate_time, run, time, compare, learn, report, bench):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _add_problem(parser: argparse.ArgumentParser, many: dict[str, Any]) -> None:
    model = parser.add_argument_group("the problem")
    model.add_argument(
        "model", metavar="MODEL", help=f"{', '.join(MODELS)}, FILE.py:NAME or FILE.xml", **many
    )
    model.add_argument("--beta", type=float, help="inverse temperature")
    model.add_argument("--gamma", type=float, help="coupling of allen_cahn")
    model.add_argument("--dt", type=float, help="time step")
    model.add_argument("--coordinate", help="from_a, to_b, abscissa or magnetization", **many)
    model.add_argument("--length", type=whole, help="points in the bridge")
    model.add_argument("--height", type=float, help="height that the bridge must pass")
    model.add_argument("--target", metavar="FORMULA", help='for an SBML file, such as "S5 <= 25"')
    model.add_argument("--time", metavar="T", help="the deadline for that target")
    model.add_argument("--in-a", metavar="FORMULA", help="or the set A that the network returns to")
    model.add_argument(
        "--set",
        type=_assignment,
        action="append",
        metavar="NAME=VALUE",
        help="a parameter of the model's function; --NAME VALUE does too, if jams has no such flag",
    )


def _add_shared(group: Any) -> None:
    group.add_argument("--seed", type=_seed, default=0, help="seed of the random numbers (0)")
    group.add_argument("--float64", action="store_true", help="compute in double precision")
    group.add_argument("--no-cache", action="store_true", help="do not keep or reuse compiled code")
    group.add_argument("--max-path-length", type=whole, metavar="N", help="steps in a path (1e6)")


def _add_goal(parser: argparse.ArgumentParser, error: float) -> Any:
    _add_problem(parser, {})
    group = parser.add_argument_group("the answer")
    group.add_argument(
        "--target-error",
        type=float,
        metavar="E",
        default=error,
        help=f"standard error / mean ({error})",
    )
    group.add_argument("--max-time", type=float, metavar="SECONDS")
    group.add_argument("--out", metavar="DIR", help="store every stage; repeat it to resume")
    group.add_argument("--save-level", metavar="FILE", help="keep the level, if one is learned")
    group.add_argument(
        "--workers", type=whole, metavar="N", help="threads or processes (one for each core)"
    )
    _add_shared(group)
    return group


def _add_picture(group: Any) -> None:
    group.add_argument(
        "--step-time", type=float, metavar="T", help="how long a step lasts (the step's own)"
    )
    group.add_argument(
        "--figure", metavar="FILE", help="draw reactive paths, by the model file's project(x)"
    )
    group.add_argument(
        "--period", type=float, metavar="P", help="the period of project's angles, such as 360"
    )


def _add_learning(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("learning")
    group.add_argument("--out", metavar="FILE", required=True, help="where to save the coordinate")
    group.add_argument(
        "--rounds", dest="n_rounds", type=whole, metavar="N", help="rounds of training (12)"
    )
    group.add_argument("--n-rep", type=whole, help="replicas in a run that checks the level (100)")
    group.add_argument(
        "--runs", dest="n_runs", type=whole, metavar="N", help="runs that check the level (32)"
    )
    group.add_argument(
        "--states",
        dest="n_states",
        type=whole,
        metavar="N",
        help="training states in a round (4096)",
    )
    _add_shared(group)


def _add_sampling(parser: argparse.ArgumentParser, *, several: bool) -> None:
    many: dict[str, Any] = {"nargs": "+"} if several else {}
    _add_problem(parser, many)
    ams = parser.add_argument_group("sampling")
    ams.add_argument("--n-rep", type=whole, help="replicas in a run (100)", **many)
    ams.add_argument("--k", type=whole, help="least number retired at an iteration (1)", **many)
    _add_shared(ams)
    ams.add_argument(
        "--max-iterations", type=whole, metavar="N", help="iterations in a run (300 n_rep / k)"
    )
    ams.add_argument("--pool-size", type=whole, metavar="N", help="runs in progress in a pool")
    ams.add_argument(
        "--workers", type=whole, metavar="N", help="threads or processes (one for each core)"
    )

    stop = parser.add_argument_group("stopping, at the first of")
    stop.add_argument(
        "--runs", type=whole, metavar="N", help="number of runs (1000 if no goal is given)"
    )
    stop.add_argument("--max-time", type=float, metavar="SECONDS")
    stop.add_argument("--target-error", type=float, metavar="E", help="standard error / mean")


def _add_crossing(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the transition time")
    group.add_argument("--exits", type=whole, metavar="N", help="exits from A for each chain (200)")
    group.add_argument("--level", metavar="FILE", help="use a coordinate from jams learn")
    group.add_argument("--out", metavar="DIR", help="store both stages; repeat it to resume")
    _add_picture(group)


def _add_variants(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("variants")
    levels = group.add_mutually_exclusive_group()
    levels.add_argument("--subset", type=whole, metavar="N", help="levels from N random replicas")
    levels.add_argument("--levels", type=float, nargs="+", metavar="Z", help="fixed levels")
    levels.add_argument(
        "--direct", action="store_true", help="direct Monte Carlo, with n_rep paths in each run"
    )
    group.add_argument(
        "--factor", type=float, nargs="+", metavar="F", help="fixed splitting factor"
    )
    group.add_argument("--capacity", type=whole, metavar="N", help="slots, for --factor")
    group.add_argument("--iterations", type=whole, metavar="N", help="stop after N iterations")
    group.add_argument("--redraw-crossing", action="store_true", help="avoid ties and extinction")
    group.add_argument("--max-redraws", type=whole, metavar="N", help="tries at a crossing (1e9)")
    group.add_argument(
        "--observe", nargs="+", choices=OBSERVABLES, metavar="NAME", help=", ".join(OBSERVABLES)
    )


def whole(text: str) -> int:
    try:
        number = decimal.Decimal(text)
        if number == number.to_integral_value() and abs(number) < 10**30:
            return int(number)
    except decimal.DecimalException:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number such as 1000 or 1e4, got {text!r}")


def _assignment(text: str) -> tuple[str, Text]:
    name, equals, value = text.partition("=")
    if not equals or not (name := name.replace("-", "_")).replace(".", "_").isidentifier():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE such as k=2.5, got {text!r}")
    return name, Text(value)


def _seed(text: str) -> int:
    # Without float64, JAX keeps only 32 bits of a seed, so larger ones would repeat smaller ones.
    if not 0 <= (seed := whole(text)) < 2**32:
        raise argparse.ArgumentTypeError(f"expected a number from 0 to {2**32 - 1}, got {text!r}")
    return seed


def _shard(text: str) -> tuple[int, int]:
    index, slash, count = text.partition("/")
    if not slash:
        raise argparse.ArgumentTypeError(f"expected I/N such as 0/4, got {text!r}")
    return whole(index), whole(count)
