"""What `estimate` does next, on invented evidence. Nothing here simulates."""

import dataclasses
import math

import pytest

from jams.estimating import forecasts, sizes
from jams.estimating.decisions import Explore, Finish, Measure, NoArrival, Train, Try, next_action
from jams.estimating.evidence import Check, Evidence, Exploration, Kind, Traits
from jams.estimating.learning_costs import shooting_sizes
from jams.estimating.methods import DIRECT, GIVEN, Basis, Method, final_runs_in, folder_of, stage_of
from jams.estimating.sizes import Size
from jams.learning.pilots import Pilot
from jams.learning.tilt_search import Setting, Variant
from jams.policy import POLICY

LEARNED = Method(Basis.LEARNED, 1)
LIGHT = Traits(compiling=0.7, seconds_per_step=1e-8, n_walkers=610)
LOG_P = -20.0


def played(variances, traits=LIGHT, imbalance=2.0, *, steps=300, low=(), tilting=math.inf, **given):
    """All actions, in a world where each method has this variance for a replica.

    A key may leave out the tilt's setting. Other methods never reach B, and the `low` ones find a
    tenth of p. An imbalance of None stands for an exploration that is given up.
    """
    evidence, actions = Evidence(traits, **{"target": 0.05} | given), []
    while not (actions and isinstance(actions[-1], Finish | NoArrival)):
        assert len(actions) < 60
        actions.append(action := next_action(evidence, POLICY))
        if isinstance(action, Try):
            method, (n_rep, n_runs) = action
            old = evidence.pilots.get(method)
            n_runs += old.n_runs if old and old.n_rep == n_rep else 0
            variance = variances.get("tilt" if method.tilt else method, math.inf) / n_rep
            log_p = LOG_P - 2.3 * (method in low) if variance < math.inf else -math.inf
            numbers = (math.sqrt(variance / n_runs), n_runs / (1 + variance), steps * n_rep)
            pilot = Pilot(n_rep, n_runs, log_p, *numbers, traits.seconds_per_step)
            pilot = pilot._replace(log_chance=log_p, n_batches=1 + (old.n_batches if old else 0))
            news = {"pilots": {**evidence.pilots, method: pilot}}
        elif isinstance(action, Explore):
            whole = Exploration(Check(LOG_P, LOG_P - 1, LOG_P + 4), imbalance, True)
            news = {
                "exploration": Exploration(allowed=action.seconds) if imbalance is None else whole
            }
        else:
            news = {"n_levels": evidence.n_levels + 1, "tilting": tilting}
        evidence = dataclasses.replace(evidence, **news)
    return actions


def kinds(actions):
    return {type(x) for x in actions}


def test_an_event_that_is_not_rare_is_simulated_directly_and_nothing_else_is_tried():
    actions = played({DIRECT: 100, GIVEN: 5})
    assert {x.method for x in actions} == {DIRECT} and isinstance(actions[-1], Finish)


def test_a_good_level_is_explored_and_kept():
    actions = played({GIVEN: 25})
    assert [type(x) for x in actions] == [Try, Explore, Try, Finish] and actions[-1].method == GIVEN


@pytest.mark.parametrize("variance", [3, 25, 90, 400, 2000])
@pytest.mark.parametrize("target", [0.01, 0.05, 0.1])
def test_the_final_runs_reach_the_target_and_not_much_more(variance, target):
    n_rep, n_runs = played({GIVEN: variance}, imbalance=1.0, steps=1, target=target)[-1].size
    assert 0.6 < math.sqrt(variance / (n_rep * n_runs)) / target < 1
    assert n_runs >= POLICY.sizing.many_runs


def test_uneven_runs_become_fewer_and_larger_ones():
    n_rep, _ = played({GIVEN: 200}, target=0.03)[-1].size
    assert 200 / n_rep <= POLICY.sizing.even_variance


@pytest.mark.parametrize(("target", "learns"), [(0.05, False), (0.005, True)])
def test_a_level_is_learned_only_where_that_saves_time(target, learns):
    actions = played({GIVEN: 300, LEARNED: 20}, target=target)
    assert (Train(1) in actions) == learns and (actions[-1].method == LEARNED) == learns


def test_a_level_that_hides_a_way_is_replaced_however_good_its_runs_would_look():
    actions = played({GIVEN: 5, LEARNED: 50}, imbalance=1e5)
    assert actions[2] == Train(1) and actions[-1].method == LEARNED
    assert not any(x.method == GIVEN for x in actions if isinstance(x, Try))


def test_so_is_one_whose_pilot_is_clearly_below_the_exploration():
    assert played({GIVEN: 20, LEARNED: 50}, low=[GIVEN])[-1].method == LEARNED


def test_the_variance_that_the_exploration_saw_counts_if_the_pilot_missed_it():
    n_rep, n_runs = played({GIVEN: 5}, imbalance=200.0)[-1].size
    assert n_rep * n_runs >= 199 / 0.05**2


def test_without_time_to_learn_the_given_level_is_used():
    actions = played({GIVEN: 300, LEARNED: 20}, imbalance=1e5, seconds_left=5.0)
    assert Train not in kinds(actions) and actions[-1].method == GIVEN


def test_if_the_training_fails_the_given_level_is_used():
    assert played({GIVEN: 30}, imbalance=2000.0, steps=10)[-1].method == GIVEN


@pytest.mark.parametrize(("target", "tilts"), [(0.05, False), (0.003, True)])
def test_a_tilt_is_sought_only_where_that_saves_time(target, tilts):
    actions = played({LEARNED: 30, "tilt": 3}, imbalance=1e5, tilting=3.0, target=target)
    assert any(x.method.tilt for x in actions if isinstance(x, Try)) == tilts
    assert bool(actions[-1].method.tilt) == tilts


def test_a_tilt_whose_pilot_misses_a_part_of_p_is_not_taken():
    tilts = [LEARNED._replace(tilt=Setting(x, v)) for x in (1.0, 0.85, 0.5) for v in Variant]
    actions = played({LEARNED: 30, "tilt": 3}, imbalance=1e5, tilting=3.0, target=0.01, low=tilts)
    assert actions[-1].method == LEARNED


def test_exploring_may_cost_a_part_of_direct_simulation_which_takes_over_if_it_is_given_up():
    actions = played({DIRECT: 1000}, imbalance=None, steps=3000)
    (explore,) = (x for x in actions if isinstance(x, Explore))
    assert 1 < explore.seconds < 1000 / 0.05**2 * 3000e-8 and actions[-1].method == DIRECT


def test_one_lucky_path_does_not_commit_it_to_direct_simulation():
    def after(n_runs):
        lucky = Pilot(128, n_runs, -math.log(128 * n_runs), 1.0, 1.0, 128 * 30, 2e-8)
        given_up = Exploration(allowed=1.5)
        return next_action(
            Evidence(LIGHT, 0.05, pilots={DIRECT: lucky}, exploration=given_up), POLICY
        )

    assert after(48).method == DIRECT and after(48 * 9).seconds > 10


def test_expensive_steps_get_a_few_large_runs_and_no_direct_pilot():
    actions = played({GIVEN: 20}, LIGHT._replace(expensive=True, seconds_per_step=1e-4), target=0.1)
    assert isinstance(actions[0], Explore) and actions[-1].method == GIVEN
    assert actions[-1].size.n_runs <= POLICY.sizing.few_runs


EXTERNAL = Traits(Kind.EXTERNAL, expensive=True, timed=True, seconds_per_step=1e-5, n_walkers=256)
SLOW = EXTERNAL._replace(slow=True, seconds_per_step=5e-3, steps_per_cycle=10.0, n_features=7)
ATOMS = SLOW._replace(shoots=True, memory=12.0)


def test_an_external_step_is_timed_before_all_else():
    assert next_action(Evidence(EXTERNAL._replace(to_measure=True), 0.1), POLICY) == Measure()


def test_an_external_problem_gets_a_learned_level_where_its_own_hides_a_way():
    actions = played({GIVEN: 5, LEARNED: 50}, EXTERNAL, imbalance=1e5)
    assert actions[:2] == [Explore(), Train(1)] and actions[-1].method == LEARNED


@pytest.mark.parametrize("traits", [EXTERNAL._replace(n_features=0), SLOW])
def test_one_that_is_not_explored_is_checked_by_another_level_which_must_do_clearly_better(traits):
    second = Method(Basis.DISTANCE)
    assert played({GIVEN: 10, second: 8}, traits, target=0.2)[-1].method == GIVEN
    actions = played({GIVEN: 10, second: 2}, traits, target=0.2)
    assert actions[-1].method == second and Explore not in kinds(actions)


def test_slow_steps_learn_only_if_the_given_level_would_take_longer():
    actions = played({GIVEN: 3000, LEARNED: 20}, SLOW, imbalance=100.0, target=0.2)
    assert [type(x) for x in actions[:3]] == [Try, Try, Explore] and actions[-1].method == LEARNED


def test_with_inertia_a_small_pilot_that_looks_precise_is_not_believed():
    actions = played({GIVEN: 5, LEARNED: 50}, ATOMS, imbalance=math.inf, target=0.3)
    assert actions[2:4] == [Explore(), Train(1)] and actions[-1].method == LEARNED


def test_a_common_event_with_slow_steps_needs_one_small_pilot_and_no_check():
    pilot = Pilot(32, 2, LOG_P, 0.4, 6.0, 1000, 5e-3, log_chance=-2.0, steps_per_cycle=200.0)
    action = next_action(Evidence(ATOMS, 0.3, pilots={GIVEN: pilot}), POLICY)
    assert isinstance(action, Finish) and action.size.n_rep * action.size.n_runs < 256


@pytest.mark.parametrize("log_chance", [-4.5, -12.0, -math.inf])
def test_slow_steps_are_simulated_directly_if_that_is_fast_whatever_the_first_pilot_gave(
    log_chance,
):
    """These are the numbers of two ions in water, which part after about 900 steps."""
    error, traits = 0.7 if log_chance > -math.inf else math.inf, ATOMS._replace(n_features=20)
    given = Pilot(32, 2, log_chance, error, 2.0, 32 * 200, 5e-3, log_chance=log_chance)
    evidence = Evidence(traits, 0.3, pilots={GIVEN: given})
    method, (n_rep, n_runs) = next_action(evidence, POLICY)
    assert method == DIRECT and 1 < n_rep * n_runs * math.exp(-4.5) < 30
    assert sizes.n_exits(DIRECT, Size(n_rep, n_runs), 999, evidence, POLICY) >= n_rep / 2

    def after(direct):
        return next_action(Evidence(traits, 0.3, pilots={GIVEN: given, DIRECT: direct}), POLICY)

    found = Pilot(135, 4, -4.5, 0.4, 6.0, 5 * 135, 5e-3, log_chance=-4.5)
    assert isinstance(final := after(found), Finish) and final.method == DIRECT
    assert 11 < final.size.n_rep * final.size.n_runs * math.exp(-4.5) < 30
    missed = found._replace(log_mean=-math.inf, log_chance=-math.inf, error=math.inf)
    assert getattr(after(missed), "method", None) != DIRECT


def test_shooting_is_sized_by_the_target_the_features_and_the_cost():
    def crossings(target=0.3, **changes):
        return shooting_sizes(Evidence(ATOMS._replace(**changes), target), POLICY).n_crossings

    assert crossings() < crossings(0.1) < crossings(0.1, n_features=50) < crossings(slow=False)
    assert crossings() < crossings(seconds_per_step=1e-4)


def test_exits_are_few_where_they_are_expensive_but_outlast_the_friction():
    def n_exits(**changes):
        return sizes.n_exits(
            GIVEN, Size(32, 2), 200, Evidence(SLOW._replace(**changes), 0.3), POLICY
        )

    assert n_exits(slow=False) == n_exits(seconds_per_step=1e-4) == 200
    assert n_exits(steps_per_cycle=500.0) == 4 and n_exits(steps_per_cycle=500.0, memory=1e3) == 20


def test_the_first_forecast_needs_no_run_and_holds_the_later_ones():
    evidence = Evidence(ATOMS, 0.3)
    first = forecasts.seconds_to_come(evidence, next_action(evidence, POLICY), POLICY)
    later = forecasts.seconds_to_come(evidence, Explore(), POLICY)
    assert 0 < first[0] < later[0] < later[1] <= first[1] < math.inf
    assert forecasts.as_text(400, 8000) == "6.7 min to 2.2 hours in all"


@pytest.mark.parametrize(
    ("forecast", "last", "is_printed"),
    [
        ((10, 100), (0, 0), False),
        ((600, 8000), (0, 0), True),
        ((700, 7000), (600, 8000), False),
        ((700, 1200), (600, 8000), True),
        ((3000, 7000), (600, 8000), True),
        ((1100, 2000), (700, 1200), True),
        ((40, 60), (600, 8000), True),
        ((70, 100), (40, 60), False),
    ],
)
def test_a_long_forecast_is_printed_again_if_it_moves_or_narrows(forecast, last, is_printed):
    assert forecasts.is_worth_announcing(forecast, last) == is_printed


def test_if_nothing_reaches_b_it_gives_up_at_the_largest_size():
    assert played({}, imbalance=math.nan)[-1] == NoArrival(POLICY.sizing.largest_n_rep)


@pytest.mark.parametrize(
    ("method", "folder"),
    [
        (GIVEN, "final-runs-the-given-level-256"),
        (LEARNED, "final-runs-a-learned-level-256"),
        (Method(Basis.MOVES, 12), "final-runs-12-moves-at-a-stage-256"),
        (
            Method(Basis.LEARNED, 2, Setting(0.85, Variant.THINNED)),
            "final-runs-learned-level-2-and-a-tilt-of-strength-0.85-thinned-256",
        ),
    ],
)
def test_folders_keep_their_names(method, folder):
    assert folder_of(stage_of(method, 256, None)) == folder
    assert final_runs_in(folder, POLICY) == (method, 256)
