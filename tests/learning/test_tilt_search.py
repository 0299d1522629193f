"""The search for a tilt, on invented runs."""

import numpy as np

from jams.learning.pilots import Pilot, consensus
from jams.learning.tilt_search import Setting, Variant, best_setting, next_setting
from jams.policy import POLICY
from tests.helpers import made_up

PLAIN, THINNED, COARSE = (Setting(1.0, variant) for variant in Variant)
WEAKEST = Setting(0.5, Variant.PLAIN)
NOISE = np.random.default_rng(0).normal(size=(4, 128))


def pilot(log_p):
    return Pilot.of(made_up(log_p), 100, 1e-8)


def even(sigma, row=0):
    return pilot(sigma * NOISE[row] - sigma**2 / 2)


def best(tried):
    return best_setting(tried, consensus(tried.values(), POLICY), POLICY)


def searched(sigma_of):
    tried = {}
    while setting := next_setting(tried, consensus(tried.values(), POLICY), POLICY):
        tried[setting] = even(sigma_of(setting))
    return [*tried], best(tried)


def test_a_tight_tilt_is_only_checked_by_the_weakest():
    assert searched(lambda x: 0.1 if x == PLAIN else 0.5) == ([PLAIN, WEAKEST], PLAIN)


def test_the_best_variant_is_weakened_for_as_long_as_that_gains():
    tried, chosen = searched(lambda x: 0.4 + abs(x.strength - 0.85) + (x[1] != Variant.THINNED))
    weaker = [Setting(x, Variant.THINNED) for x in (0.85, 0.5)]
    assert tried == [PLAIN, WEAKEST, THINNED, COARSE, *weaker] and chosen == weaker[0]


def test_the_variant_that_splits_heavy_paths_wins_if_it_comes_close():
    assert best({PLAIN: even(0.5), COARSE: even(0.7)}) == COARSE


def test_runs_that_look_precise_and_are_low_do_not_win():
    tried = {PLAIN: pilot(0.2 * NOISE[0] - 0.7), THINNED: even(0.8, 1), COARSE: even(1.6, 2)}
    assert best(tried) == THINNED


def test_one_huge_run_does_not_make_the_others_look_low():
    lucky = pilot(np.append(NOISE[0, 1:] - 0.5, np.log(400)))
    assert best({COARSE: lucky, PLAIN: even(0.3, 1), THINNED: even(1.0, 2)}) == PLAIN
