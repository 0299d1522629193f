"""The code in the README and the docs runs, and its examples give exact answers."""

import functools
import itertools
import re

import numpy as np
import pytest

import jams
from tests.helpers import DRIFT_8, DRIFT_24, assert_mean, long_cases
from tests.pages import PAGES, ROOT, run_page

# These are run by the tests of their topic, which share their compilations.
RUN_ELSEWHERE = {
    f"docs/{name}.md"
    for name in [
        "averages",
        "dynamics",
        "gradients",
        "mechanism",
        "questions",
        "reactions",
        "static",
        "times",
    ]
}


@pytest.mark.quickly_compiled
@pytest.mark.parametrize("page", long_cases(PAGES, *PAGES[1:]))
def test_page_runs_and_its_links_lead_somewhere(page):
    if page not in RUN_ELSEWHERE:
        run_page(page)
    for target in re.findall(r"\]\(([\w./-]+)[)#]", (ROOT / page).read_text()):
        assert ((ROOT / page).parent / target).exists()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    modules = (
        jams,
        jams.analysis,
        jams.coordinates,
        jams.dynamics,
        jams.external,
        jams.models,
        jams.observables,
        jams.rules,
        jams.plots,
    )
    names = [*(name for module in modules for name in module.__all__), *jams.Status.__members__]
    assert [name for name in names if not re.search(rf"`(jams\.)?{name}\b", text)] == []


def test_runs_by_hand_show_a_poor_level_and_a_better_one():
    page = run_page("docs/runs.md")
    assert "A few runs carry" in page["summary"].warnings[0] and "with skew" in str(page["summary"])
    poor, better = (study.summary for study in page["comparison"].studies.values())
    assert not better.warnings and better.variance_times_cost < poor.variance_times_cost / 3


def test_the_first_answer():
    for page, truth in (("README.md", DRIFT_24), ("docs/guide.md", DRIFT_8)):
        answer = run_page(page)["answer"]
        assert abs(answer.p / truth - 1) < 4 * answer.relative_error < 0.2 and not answer.warnings


@pytest.mark.long
def test_every_result_has_the_same_names_for_its_estimate():
    answer, crossing = run_page("README.md")["answer"], run_page("docs/questions.md")["crossing"]
    summary, waiting = run_page("docs/runs.md")["summary"], run_page("docs/times.md")["answer"]
    means = [answer.p, summary.p, crossing.time.mean, waiting.time, crossing.rate.mean]
    for result, mean in zip(
        (answer, summary, crossing, waiting, crossing.rate), means, strict=True
    ):
        low, high = result.interval
        assert (
            result.mean == mean and low < mean - result.std_error < mean + result.std_error < high
        )
        assert result.relative_error == pytest.approx(result.std_error / mean)
    assert summary.log_p == pytest.approx(np.log(summary.p))


def test_the_variant():
    assert_mean(run_page("docs/variants.md")["variant_result"].p, DRIFT_8, power=0.2)


def test_a_path_dependent_coordinate():
    @functools.cache
    def committor(height, area):
        if height == 0 or area >= 150:
            return float(height > 0)
        return sum(q * committor(height + d, area + height + d) for d, q in ((1, 0.3), (-1, 0.7)))

    assert_mean(run_page("docs/beyond-chains.md")["area_result"].p, committor(1, 0), power=0.25)


def test_a_time_inhomogeneous_chain():
    chances = 0.3 + 0.2 * np.sin(np.arange(40) / 3)
    law = functools.reduce(np.convolve, zip(1 - chances, chances, strict=True))
    assert_mean(run_page("docs/beyond-chains.md")["season_result"].p, law[30:].sum(), power=0.25)


def test_a_tandem_queue():
    states = [s for s in itertools.product(range(12), repeat=2) if 0 < sum(s) < 12]
    generator, to_b = np.zeros((len(states),) * 2), np.zeros(len(states))
    for i, (a, b) in enumerate(states):
        for target, rate in (
            ((a + 1, b), 1),
            ((a - 1, b + 1), 4 * (a > 0)),
            ((a, b - 1), 3 * (b > 0)),
        ):
            generator[i, i] -= rate
            if target in states:
                generator[i, states.index(target)] += rate
            to_b[i] += rate * (sum(target) == 12)
    committor = np.linalg.solve(-generator, to_b)
    time_in_b, start = np.linalg.solve(-generator, committor), states.index((1, 0))

    result = run_page("docs/beyond-chains.md")["queue_result"]
    assert_mean(result.p, committor[start], power=0.25)
    time = jams.summarize(result).given_b["time"]
    assert (
        abs(time.mean - time_in_b[start] / committor[start])
        < 4.5 * time.std_error
        < 0.1 * time.mean
    )
