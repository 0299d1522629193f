"""What was tried and chosen, in sentences."""

import math
from collections.abc import Callable, Iterator

from jams.analysis.tables import with_error
from jams.estimating.evidence import Evidence, Kind
from jams.estimating.methods import DIRECT, Basis, Method
from jams.estimating.subjects import Subject
from jams.learning.basin import threshold_of
from jams.policy import POLICY

Shown = Callable[[float], str]


def described(method: Method) -> str:
    text = {
        Basis.DIRECT: "direct simulation",
        Basis.GIVEN: "the given level",
        Basis.LEARNED: "a learned level"
        if method.number == 1
        else f"learned level {method.number}",
        Basis.MOVES: f"{method.number} moves at each stage",
        Basis.DISTANCE: "the distance from x0 as the level",
        Basis.FEWER_RETIRED: "the given level and half as many replicas retired",
    }[method.basis]
    return text + (f" and a tilt of {method.tilt}" if method.tilt else "")


def explorer(evidence: Evidence) -> str:
    static = evidence.traits.kind is Kind.STATIC
    return "a wider distribution of the inputs" if static else "the exploration"


def account(evidence: Evidence, subject: Subject, used: Method | None, shown: Shown) -> list[str]:
    """All sentences but the last, which describes the runs behind the answer."""
    first = None if evidence.traits.slow else Basis.DIRECT
    sentences = [*_pilots(evidence, shown, lambda x: x.basis is first)]
    sentences += _exploration(evidence, shown)
    sentences += _pilots(evidence, shown, lambda x: x.basis not in (first, Basis.LEARNED))
    for number, learned in subject.levels.items():
        narrowed = ", and A was narrowed to where it is low"
        source = f"in {len(learned.history['loss'])} rounds"
        source = "from those paths" if evidence.traits.shoots else source
        is_narrowed = threshold_of(learned.problem, learned._given) is not None
        sentences.append(f"A level was learned {source}{narrowed * is_narrowed}.")
        own = (Basis.LEARNED, number)
        sentences += _pilots(evidence, shown, lambda x, own=own: x[:2] == own)  # type: ignore[misc]
    if used == DIRECT:
        sentences.append("Direct simulation was fast enough, and it cannot miss a way to B.")
    elif used and not subject.levels and not math.isnan(evidence.imbalance):
        sentences.append("Learning a level would take longer than it saves, or than the time left.")
    return sentences


def _pilots(evidence: Evidence, shown: Shown, chosen: Callable[[Method], bool]) -> Iterator[str]:
    for method in filter(chosen, evidence.pilots):
        pilot = evidence.pilots[method]
        gave = f"gave {with_error(shown(pilot.log_mean), pilot.error)}"
        gave = gave if pilot.error < math.inf else "did not reach B"
        yield f"A pilot with {described(method)} {gave}."


def _exploration(evidence: Evidence, shown: Shown) -> Iterator[str]:
    traits, tuned, imbalance = evidence.traits, POLICY.spending, evidence.imbalance
    log_value = evidence.check.log_value
    found = "did not reach B" if log_value == -math.inf else f"gave roughly {shown(log_value)}"
    if not traits.n_features:
        yield "The state has no numbers, or too many to explore. Pass features to allow that."
    if traits.slow and evidence.exploration is None:
        yield "Exploring would take longer than it saves, or than the time left."
    if evidence.exploration is None:
        return
    if not evidence.exploration.is_whole:
        yield "The exploration was given up, since it took longer than it was worth."
    elif traits.kind is Kind.STATIC:
        yield f"Inputs from a wider distribution {found}."
    elif traits.shoots and math.isnan(imbalance):
        yield "Heating and shooting found no way to B."
    elif traits.shoots:
        yield "Paths to B were found by heating, and cooled by shooting from the barrier."
        yield from [f"A weighted ensemble {found}."] * (log_value > -math.inf)
    else:
        yield f"An exploration that does not follow the level {found}."
        if imbalance > tuned.hiding_imbalance:
            yield "The given level hides a way to B."
        elif imbalance > tuned.poor_imbalance:
            yield "The given level is only a rough guide to B."
        elif imbalance > 0:
            yield "The given level rises along every way to B that was found."
