"""What to do next, as a pure function of the evidence so far. Nothing here simulates."""

import math
from typing import NamedTuple

from jams.estimating import sizes
from jams.estimating.evidence import Evidence, Kind
from jams.estimating.learning_costs import learning_seconds, training_seconds
from jams.estimating.methods import DIRECT, GIVEN, Basis, Method
from jams.estimating.sizes import Size
from jams.learning.pilots import Pilot, consensus
from jams.learning.tilt_search import Setting, best_setting, next_setting
from jams.policy import Policy


class Try(NamedTuple):
    """Add a batch to a method's pilot. With another `n_rep`, it replaces the earlier ones."""

    method: Method
    size: Size


class Measure(NamedTuple):
    """Time some plain steps."""


class Explore(NamedTuple):
    """Look for ways to B that the level hides, and give up once that has cost so many seconds."""

    seconds: float = math.inf


class Train(NamedTuple):
    number: int  # The number of the training pass.


class Finish(NamedTuple):
    """Make the final runs."""

    method: Method
    size: Size


class NoArrival(NamedTuple):
    """No run has reached B, and there is nothing more to try."""

    n_rep: int


Action = Measure | Try | Explore | Train | Finish | NoArrival


def next_action(evidence: Evidence, policy: Policy) -> Action:
    """Try the rules in order, cheapest first, and return the first action.

    If none has one, make the final runs.
    """
    kind = evidence.traits.kind
    if evidence.traits.to_measure:
        return Measure()
    if kind is Kind.CHAIN and (action := _directly(evidence, policy)) is not None:
        return action
    for rule in _SLOW_RULES if evidence.traits.slow else _RULES[kind]:
        if (action := rule(evidence, policy)) is not None:
            return action
    return _finish(best_method(evidence, policy), evidence, policy)


def best_method(evidence: Evidence, policy: Policy) -> Method:
    """The fastest method, among those without a tilt and each level's best tilt."""
    methods = [x for x in evidence.pilots if x.tilt is None]
    for number in range(1, evidence.n_levels + 1):
        if tilts := _tilts(number, evidence):
            best = best_setting(tilts, consensus(evidence.pilots.values(), policy), policy)
            methods.append(Method(Basis.LEARNED, number, best))

    def cost(method: Method) -> tuple[float, int]:
        seconds = sizes.seconds_needed(method, evidence, policy)
        if method.basis in (Basis.DISTANCE, Basis.FEWER_RETIRED):
            seconds *= policy.spending.second_level_gain
        seconds *= policy.tilting.least_gain if method.tilt else 1
        return seconds, method == DIRECT  # If nothing has reached B, splitting is more likely to.

    return min(methods, key=cost)


def _directly(evidence: Evidence, policy: Policy) -> Action | None:
    """Direct simulation cannot miss a way to B, so if it is fast enough, nothing else is needed."""
    if evidence.traits.expensive:
        return None
    if DIRECT not in evidence.pilots:
        return _first(DIRECT, evidence, policy)
    is_quick = _seconds(DIRECT, evidence, policy) <= policy.spending.direct_seconds
    # If the exploration took too long, splitting would not be fast either.
    explored = evidence.exploration
    given_up = explored and not explored.is_whole and _explore(evidence, policy) is None
    if is_quick or (given_up and _fits(DIRECT, evidence, policy)):
        return _settle(DIRECT, evidence, policy) or _finish(DIRECT, evidence, policy)
    return None


def _explore(evidence: Evidence, policy: Policy) -> Action | None:
    """Explore.

    This is repeated if it was abandoned for direct simulation, which now looks much slower.
    """
    explored, tuned = evidence.exploration, policy.spending
    if not evidence.traits.n_features:
        return None
    seconds = tuned.exploring_share * _seconds(DIRECT, evidence, policy)
    if explored and (explored.is_whole or seconds <= tuned.exploring_again * explored.allowed):
        return None
    return Explore(seconds)


def _try_the_given_level_first(evidence: Evidence, policy: Policy) -> Action | None:
    return _first(GIVEN, evidence, policy)


def _directly_if_it_pays(evidence: Evidence, policy: Policy) -> Action | None:
    """With slow steps, direct simulation gets a small share of the other methods' time."""
    splitting = min(_seconds(x, evidence, policy) for x in evidence.pilots if x != DIRECT)
    limit = min(policy.slow.direct_preference * splitting, evidence.seconds_left)
    if evidence.traits.n_features and not evidence.n_levels:
        limit = min(limit, _with_learning(evidence, policy))
    if DIRECT not in evidence.pilots:
        size = sizes.slow_direct_size(limit, evidence, policy)
        return size and Try(DIRECT, size)
    if _seconds(DIRECT, evidence, policy) < limit:
        return _settle(DIRECT, evidence, policy) or _finish(DIRECT, evidence, policy)
    return None


def _explore_if_it_pays(evidence: Evidence, policy: Policy) -> Action | None:
    """With slow steps, exploration is too expensive for a check, and is done only for learning."""
    if evidence.exploration is not None or not evidence.traits.n_features:
        return None
    whole = _with_learning(evidence, policy)
    pays = whole < min(_seconds(GIVEN, evidence, policy), evidence.seconds_left)
    return Explore() if pays and not is_common(evidence, policy) else None


def is_common(evidence: Evidence, policy: Policy) -> bool:
    """Whether slow steps reach B so often that nothing needs to check their runs."""
    pilot, least = evidence.pilots.get(GIVEN), math.log(policy.slow.common_chance)
    return evidence.traits.slow and pilot is not None and pilot.log_chance >= least


def _try_the_given_level(evidence: Evidence, policy: Policy) -> Action | None:
    """Give the user's level a pilot, unless it is known to be useless and can be replaced."""
    tuned, learned = policy.spending, evidence.pilots.get(Method(Basis.LEARNED, 1))
    limit = tuned.poor_imbalance if evidence.traits.expensive else tuned.hiding_imbalance
    if evidence.n_levels:
        is_needed = learned is not None and _is_hopeless(learned, evidence, policy)
    else:
        is_needed = not (evidence.imbalance > limit and _can_train(evidence, policy))
    return _first(GIVEN, evidence, policy) if is_needed else None


def _try_the_latest_level(evidence: Evidence, policy: Policy) -> Action | None:
    latest = Method(Basis.LEARNED, evidence.n_levels)
    return _first(latest, evidence, policy) if evidence.n_levels else None


def _look_closer(evidence: Evidence, policy: Policy) -> Action | None:
    """A few more runs may show that no training and no tilt is needed."""
    method = Method(Basis.LEARNED, evidence.n_levels) if evidence.n_levels else GIVEN
    pilot = evidence.pilots.get(method)
    if pilot is None or (batch := sizes.next_batch(method, evidence, policy)) is None:
        return None
    seconds = batch.n_rep * batch.n_runs * pilot.seconds_per_run / pilot.n_rep
    alternative = min(training_seconds(evidence, policy), evidence.tilting)
    return Try(method, batch) if seconds < policy.spending.deciding_share * alternative else None


def _tilt(evidence: Evidence, policy: Policy) -> Action | None:
    if not evidence.n_levels or evidence.tilting == math.inf:
        return None
    if not (tried := _tilts(evidence.n_levels, evidence)):
        best = best_method(evidence, policy)
        in_doubt = evidence.pilots[best].replica_variance > policy.tilting.doubtful_variance
        pays = in_doubt or _seconds(best, evidence, policy) > evidence.tilting
        if not pays or policy.spending.training_reserve * evidence.tilting > evidence.seconds_left:
            return None
    setting = next_setting(tried, consensus(evidence.pilots.values(), policy), policy)
    return setting and _first(Method(Basis.LEARNED, evidence.n_levels, setting), evidence, policy)


def _train(evidence: Evidence, policy: Policy) -> Action | None:
    tuned, n_levels = policy.spending, evidence.n_levels
    if not _can_train(evidence, policy):
        return None
    if not n_levels and GIVEN not in evidence.pilots:
        return Train(1)
    best = best_method(evidence, policy)
    if n_levels > 1 and (best.basis, best.number) != (Basis.LEARNED, n_levels):
        return None  # The last pass gained nothing.
    share = tuned.retraining_pays if n_levels else tuned.training_pays
    pays = _seconds(best, evidence, policy) > share * training_seconds(evidence, policy)
    return Train(n_levels + 1) if pays or sizes.is_too_low(best, evidence, policy) else None


def _settle_the_best(evidence: Evidence, policy: Policy) -> Action | None:
    return _settle(best_method(evidence, policy), evidence, policy)


def _try_both_numbers_of_moves(evidence: Evidence, policy: Policy) -> Action | None:
    given = evidence.traits.n_moves
    fewer, more = (Method(Basis.MOVES, n) for n in (given, policy.spending.more_moves * given))
    return _first(fewer, evidence, policy) or _first(more, evidence, policy)


def _explore_widely(evidence: Evidence, policy: Policy) -> Action | None:
    """This needs a rough value of p, so it comes last."""
    arrived = evidence.pilots[best_method(evidence, policy)].error < math.inf
    return Explore() if arrived and evidence.exploration is None else None


def try_two_levels(evidence: Evidence, policy: Policy) -> Try | None:
    """If no exploration has checked the user's level, compare it with the distance from x0.

    That distance favours no particular way out of A.
    """
    second = Method(Basis.DISTANCE if evidence.traits.has_distance else Basis.FEWER_RETIRED)
    is_checked = evidence.check.log_value > -math.inf or evidence.n_levels
    if second in evidence.pilots or is_checked or is_common(evidence, policy):
        return None
    if action := _first(GIVEN, evidence, policy) or _settle(GIVEN, evidence, policy):
        return action
    given = evidence.pilots[GIVEN]
    return Try(second, Size(given.n_rep, min(given.n_runs, policy.spending.second_level_runs)))


_AFTER_EXPLORING = (_try_the_latest_level, _look_closer, _train, try_two_levels, _settle_the_best)
_RULES = {
    Kind.CHAIN: (
        _explore,
        _try_the_given_level,
        _try_the_latest_level,
        _look_closer,
        _tilt,
        _train,
        _settle_the_best,
    ),
    Kind.STATIC: (_try_both_numbers_of_moves, _settle_the_best, _explore_widely),
    Kind.EXTERNAL: (_explore, _try_the_given_level, *_AFTER_EXPLORING),
}
_SLOW_RULES = (
    _try_the_given_level_first,
    _directly_if_it_pays,
    _explore_if_it_pays,
    *_AFTER_EXPLORING,
)


def _first(method: Method, evidence: Evidence, policy: Policy) -> Try | None:
    if method in evidence.pilots:
        return None
    return Try(method, sizes.first_size(method, evidence, policy))


def _settle(method: Method, evidence: Evidence, policy: Policy) -> Try | None:
    batch = sizes.next_batch(method, evidence, policy)
    return batch and Try(method, batch)


def _finish(method: Method, evidence: Evidence, policy: Policy) -> Action:
    if evidence.pilots[method].error == math.inf:
        return NoArrival(max(x.n_rep for x in evidence.pilots.values()))
    return Finish(method, sizes.final_size(method, evidence, policy))


def _seconds(method: Method, evidence: Evidence, policy: Policy) -> float:
    return sizes.seconds_needed(method, evidence, policy) if method in evidence.pilots else math.inf


def _with_learning(evidence: Evidence, policy: Policy) -> float:
    """The least time that the rest of the call would take if a level were learned."""
    return policy.slow.with_learning[0] * learning_seconds(evidence, policy)


def _fits(method: Method, evidence: Evidence, policy: Policy) -> bool:
    return _seconds(method, evidence, policy) < evidence.seconds_left


def _tilts(number: int, evidence: Evidence) -> dict[Setting, Pilot]:
    return {x.tilt: pilot for x, pilot in evidence.pilots.items() if x.tilt and x.number == number}


def _is_hopeless(pilot: Pilot, evidence: Evidence, policy: Policy) -> bool:
    return pilot.log_mean < evidence.check.log_value - math.log(policy.spending.hopeless)


def _can_train(evidence: Evidence, policy: Policy) -> bool:
    most = 1 if evidence.traits.shoots else policy.spending.most_passes
    needed = policy.spending.training_reserve * training_seconds(evidence, policy)
    is_possible = evidence.traits.n_features > 0 and not math.isnan(evidence.imbalance)
    return is_possible and evidence.n_levels < most and needed < evidence.seconds_left
