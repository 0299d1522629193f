"""How many runs a method needs, of how many replicas, and what they cost."""

import math
from typing import NamedTuple

from jams.estimating.evidence import Evidence, Kind
from jams.estimating.learning_costs import shooting_sizes
from jams.estimating.methods import DIRECT, GIVEN, Basis, Method
from jams.learning.pilots import Pilot
from jams.policy import Policy


class Size(NamedTuple):
    n_rep: int
    n_runs: int


def first_size(method: Method, evidence: Evidence, policy: Policy) -> Size:
    tuned, traits = policy.sizing, evidence.traits
    if traits.shoots and method.basis is Basis.LEARNED:
        n_rep, n_runs = tuned.first_after_shooting
        fewer = min(n_rep, 4 * shooting_sizes(evidence, policy).n_walkers)
        return Size(fewer, policy.slow.runs_after_shooting) if traits.slow else Size(n_rep, n_runs)
    if traits.slow:
        return Size(*policy.slow.first)
    if traits.kind is Kind.EXTERNAL and method.basis is not Basis.LEARNED:
        return Size(*tuned.first_external)
    if traits.expensive:
        return Size(*tuned.first_expensive)
    return Size(*(tuned.first_static if traits.kind is Kind.STATIC else tuned.first))


def runs_needed(method: Method, evidence: Evidence, policy: Policy) -> float:
    """How many runs of the pilot's size would meet the target, with a margin."""
    tuned, pilot = policy.sizing, evidence.pilots[method]
    margin = tuned.margin + tuned.margin_of_few / math.sqrt(max(pilot.effective, 1))
    margin = min(margin, (policy.slow if evidence.traits.slow else tuned).largest_margin)
    if pilot.is_heavy(policy) and method != DIRECT and not is_costly(method, evidence, policy):
        margin *= tuned.heavy_margin
    variance = margin * pilot.variance
    # The exploration may have seen more variance than the pilot has.
    if method == GIVEN and evidence.imbalance > 1:
        imbalance = min(evidence.imbalance, policy.spending.hiding_imbalance)
        variance = max(variance, (imbalance - 1) / pilot.n_rep)
    if evidence.traits.slow and evidence.traits.shoots:
        least = -policy.slow.after_shooting * pilot.log_chance
        if method.basis is not Basis.LEARNED:
            least = math.exp(min(-policy.slow.inertia_power * pilot.log_chance, 700))
        variance = max(variance, margin * least / pilot.n_rep)
    return variance / evidence.target**2


def seconds_needed(method: Method, evidence: Evidence, policy: Policy) -> float:
    """A method whose pilot is clearly below another estimate counts as far slower."""
    pilot = evidence.pilots[method]
    if pilot.error == math.inf:
        return math.inf
    seconds = runs_needed(method, evidence, policy) * pilot.seconds_per_run
    return seconds * (policy.spending.too_low_factor if is_too_low(method, evidence, policy) else 1)


def slow_direct_size(seconds: float, evidence: Evidence, policy: Policy) -> Size | None:
    """A pilot that shows whether direct simulation of slow steps would end within these seconds.

    The given level's pilot cannot rule that out, because its few runs are often far too low.
    """
    tuned, given = policy.slow, evidence.pilots[GIVEN]
    per_path = _steps_per_cycle(given, evidence) * evidence.traits.seconds_per_step
    enough = tuned.direct_arrivals * math.exp(min(-given.log_chance, 600))
    n_paths = min(tuned.direct_share * seconds / per_path, enough)
    if seconds == math.inf or n_paths < policy.sizing.least_n_rep:
        return None
    n_runs = max(tuned.direct_runs, math.ceil(n_paths / policy.sizing.largest_n_rep))
    return Size(max(math.ceil(n_paths / n_runs), policy.sizing.least_n_rep), n_runs)


def is_too_low(method: Method, evidence: Evidence, policy: Policy) -> bool:
    log_least = max(x.log_least(policy) for x in evidence.pilots.values())
    return evidence.pilots[method].is_below(max(log_least, evidence.check.log_least), policy)


def is_costly(method: Method, evidence: Evidence, policy: Policy) -> bool:
    """Whether each run takes so long that there should be few of them."""
    seconds = evidence.pilots[method].seconds_per_run
    return evidence.traits.expensive or seconds > policy.costs.expensive_run


def next_batch(method: Method, evidence: Evidence, policy: Policy) -> Size | None:
    """More runs, or more replicas, until the pilot's variance is known well enough."""
    tuned, pilot, traits = policy.sizing, evidence.pilots[method], evidence.traits
    needed, n_runs = runs_needed(method, evidence, policy), pilot.n_runs
    heavy = pilot.is_heavy(policy) and method != DIRECT
    shown = pilot.effective >= (tuned.enough_heavy_runs if heavy else tuned.enough_runs)
    known = n_runs >= (tuned.least_share if shown or traits.slow else tuned.most_share) * needed
    # The time of a first batch includes the start-up.
    known &= traits.slow or not (traits.timed and pilot.n_batches == 1)
    rough = max(tuned.rough_error, traits.slow * policy.slow.pilot_error * evidence.target)
    late = tuned.pilot_reserve * n_runs * pilot.seconds_per_run > evidence.seconds_left
    if (known and pilot.error <= rough) or late or pilot.n_batches > tuned.most_batches:
        return None
    largest = tuned.largest_external_pilot if traits.kind is Kind.EXTERNAL else tuned.largest_n_rep
    may_grow = tuned.growth * pilot.n_rep <= largest and method != DIRECT
    if may_grow and pilot.variance > tuned.growing_variance:
        few = policy.slow.first[1] if traits.slow else tuned.first_expensive[1]
        return Size(
            tuned.growth * pilot.n_rep, few if n_runs < tuned.many_runs else tuned.many_runs
        )
    if pilot.error == math.inf:
        return None
    more = min(2 * n_runs, tuned.most_share * needed - n_runs)
    return Size(pilot.n_rep, max(2, n_runs // 2, math.ceil(more)))


def final_size(method: Method, evidence: Evidence, policy: Policy) -> Size:
    """The size of the final runs.

    It is fixed before any of them is made, so that their mean is unbiased.
    """
    tuned, pilot = policy.sizing, evidence.pilots[method]
    n_runs, n_rep = runs_needed(method, evidence, policy), pilot.n_rep
    costly = is_costly(method, evidence, policy)
    if costly and n_runs < tuned.trusted_runs:
        factor = _merging(method, evidence, policy, n_runs / tuned.few_runs * 2, n_runs_left=3)
        return Size(factor * n_rep, max(math.ceil(n_runs / factor), 2))
    compiling = evidence.tilting if method.tilt else evidence.traits.compiling
    if n_runs < tuned.many_runs:  # Fewer replicas will do, unless that takes long to compile.
        even = max(pilot.replica_variance / tuned.even_variance, tuned.least_n_rep)
        fewer = math.ceil(max(n_rep * n_runs / tuned.many_runs, even))
        slow = compiling >= policy.costs.xla_compiling
        return Size(n_rep if slow else min(fewer, n_rep), tuned.many_runs)
    factor = 1
    if method == DIRECT or n_runs * pilot.seconds_per_run > tuned.merging_pays * compiling:
        most = min(2 * pilot.variance / tuned.even_variance, n_runs / (2 * tuned.many_runs))
        factor = _merging(method, evidence, policy, most, n_runs_left=tuned.many_runs)
    return Size(factor * n_rep, math.ceil(n_runs / factor))


def n_exits(method: Method, size: Size, most: int, evidence: Evidence, policy: Policy) -> int:
    """How many exits each plain chain samples, in the first stage of a mean time."""
    tuned, traits, pilot = policy.slow, evidence.traits, evidence.pilots.get(method)
    if not traits.slow:
        return most
    cycle = _steps_per_cycle(pilot, evidence)
    cheap, of_run = tuned.exit_seconds / traits.seconds_per_step, 0.0
    enough = 0.75 * cycle  # For each replica. More exits than half the replicas would add little.
    if method == DIRECT:
        of_run = size.n_rep * enough
    elif pilot is not None:
        of_run = size.n_rep * min(tuned.exit_share * pilot.steps_per_run / pilot.n_rep, enough)
    steps = max(cheap, of_run) / 1.5
    for_error = tuned.exits_for_error / evidence.target**2 / size.n_runs if pilot else 0.0
    wanted = max(steps / cycle, tuned.exit_memories * traits.memory / cycle, for_error)
    return min(max(math.ceil(wanted), tuned.least_exits), most)


def _steps_per_cycle(pilot: Pilot | None, evidence: Evidence) -> float:
    if pilot is not None and pilot.steps_per_cycle > 0:
        return pilot.steps_per_cycle
    return evidence.traits.steps_per_cycle


def _merging(
    method: Method, evidence: Evidence, policy: Policy, most: float, n_runs_left: int
) -> int:
    """How many runs to merge into one larger run: a power of two, up to `most`.

    Merging takes the same number of steps, and gives a lighter tail. `n_runs_left` of the merged
    runs must fit in the time that is left.
    """
    tuned, pilot = policy.sizing, evidence.pilots[method]
    external = evidence.traits.kind is Kind.EXTERNAL and method != DIRECT
    largest = tuned.largest_external if external else tuned.largest_n_rep
    fitting = evidence.seconds_left / (n_runs_left * pilot.seconds_per_run)
    return 2 ** int(math.log2(max(min(most, largest / pilot.n_rep, fitting), 1)))
