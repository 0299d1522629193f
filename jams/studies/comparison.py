"""The check that the paper recommends (5.4): the estimate must not depend on the settings."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jams.analysis.summary import Z_95, Summary, interval_text, mean_text, skew_note
from jams.analysis.tables import Rows, Tabular, without_empty_columns
from jams.analysis.tally import FEW_RUNS
from jams.common.arguments import as_key
from jams.problem import Problem
from jams.studies.driver import Study, study


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """Several estimates of one probability.

    Attributes:
        studies: The study of each case, by name.
        conflicts: The pairs of cases whose 95% intervals do not overlap.
        agree: True if all intervals overlap, False if some do not, and None if
            there is no conflict but a case is missing or has no usable interval.
    """

    studies: dict[str, Study]
    conflicts: tuple[tuple[str, str], ...]
    agree: bool | None

    def _table(self) -> tuple[Rows, Sequence[str]]:
        summaries = {name: case.summary for name, case in self.studies.items()}
        rows = [("case", "p", "95% interval", "with skew", "runs", "variance × cost")] + [
            (
                name,
                mean_text(s),
                interval_text(s),
                skew_note(s),
                f"{s.n_runs:,}",
                f"{s.variance_times_cost:.2g}",
            )
            for name, s in summaries.items()
        ]
        warnings = [f"Warning, {name}: {w}" for name, s in summaries.items() for w in s.warnings]
        return without_empty_columns(rows), [self._verdict(bool(warnings)), *warnings]

    def _verdict(self, warned: bool) -> str:
        if self.agree is None:
            return "It is too early to tell whether the cases agree. Make more runs."
        if self.agree:
            return "The cases agree: all intervals overlap" + (
                ", but see the warnings." if warned else "."
            )
        pairs = "; ".join(f"{a} and {b}" for a, b in self.conflicts)
        ends = [
            [self.studies[x].summary.log_skewed_interval for x in pair] for pair in self.conflicts
        ]
        overlap = all(max(a[0], b[0]) <= min(a[1], b[1]) for a, b in ends)
        with_skew = " The intervals with skew do overlap." if overlap else ""
        return (
            f"The cases disagree: the intervals of {pairs} do not overlap. Too few runs mostly "
            "give a value that is too low, so doubt the lower one and make more runs." + with_skew
        )


def compare(
    key: PRNGKeyArray, cases: Mapping[str, Problem | Mapping[str, Any]], **options: Any
) -> Comparison:
    """Estimate one probability in several ways, with independent keys, and see if they agree.

    Args:
        key: A JAX random key.
        cases: By name, a `Problem`, or the arguments of `jams.study` that set the
            case apart, such as `{"n_rep": 50}`.
        **options: The arguments of `jams.study` that all cases share.

    Raises:
        ValueError: If any run failed.
    """
    key = as_key(key)
    if not isinstance(cases, Mapping) or len(cases) < 2:
        raise ValueError("cases must map two or more names to problems or to dicts of options.")
    if options.get("out") is not None:
        raise ValueError("out cannot be shared: give each case its own, as {'out': folder}.")
    settings = {}
    for name, case in cases.items():
        if not isinstance(case, Problem | Mapping):
            raise TypeError(f"cases[{name!r}] must be a jams.Problem or a dict; got {case!r}.")
        settings[str(name)] = options | (
            {"problem": case} if isinstance(case, Problem) else {**case}
        )
        if missing := {"problem", "n_rep"} - settings[str(name)].keys():
            raise ValueError(f"cases[{name!r}] has no {min(missing)}: pass it there or to compare.")

    studies, summaries = {}, {}
    for i, (name, arguments) in enumerate(settings.items()):
        outcome = study(jax.random.fold_in(key, i), **arguments)
        if outcome.n_runs:
            studies[name], summaries[name] = outcome, outcome.summary
        if outcome.stopped_by == "interrupt":
            break
    usable = {name: s for name, s in summaries.items() if _has_interval(s)}
    pairs = itertools.combinations(usable, 2)
    conflicts = tuple((a, b) for a, b in pairs if not _overlap(usable[a], usable[b]))
    undecided = not conflicts and len(usable) < len(settings)
    return Comparison(studies, conflicts, None if undecided else not conflicts)


def _has_interval(s: Summary) -> bool:
    return bool(s.nonzero_share) and (s.n_runs >= FEW_RUNS or s.effective_families > 0)


def _overlap(a: Summary, b: Summary) -> bool:
    def ends(s: Summary) -> list[float]:
        if s.effective_families > 0:
            return [math.exp(end - unit) for end in s.log_skewed_interval]
        return [math.exp(s.log_mean - unit) * (1 + z * s.relative_error) for z in (-Z_95, Z_95)]

    unit = max(a.log_mean, b.log_mean)
    lows, highs = zip(ends(a), ends(b), strict=True)
    # The last term allows for rounding in float32, by which two exact answers may differ.
    return max(lows) <= min(highs) + 1e-6
