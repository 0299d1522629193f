"""`init` and `step`."""

import jax
import numpy as np
import pytest

import jams
from tests.helpers import KEY, OBSERVABLES, assert_exact, assert_same, ladder

pytestmark = pytest.mark.quickly_compiled


@pytest.mark.unoptimized
@pytest.mark.xla
def test_stepping_to_the_end_is_run_0():
    problem, options = (
        jams.models.drift(4),
        {"n_rep": 20, "k": 3, "record": jams.Record(history=99)},
    )
    expected = jams.run(KEY, problem, **options)
    system, levels = jams.init(KEY, problem, **options), []
    while not system.done:
        replicas = system.replicas
        assert replicas.iteration == len(levels)
        assert replicas.level == np.sort(replicas.max_level)[2]
        assert replicas.ended[~replicas.survivors].all()
        levels.append(replicas.level)
        system = jams.step(system)
    np.testing.assert_array_equal(levels, expected.history.level[0, : expected.n_iterations[0]])
    assert system.status == expected.status[0]
    assert_same(system.result(), expected)
    assert_same(jams.step(system), system)


@pytest.mark.long
def test_under_jit_vmap_and_scan_a_fixed_number_of_steps_is_unbiased():
    chain = ladder(0.4)

    def climb(key):
        def iterate(system, _):
            replicas = system.replicas
            retiring = jax.numpy.exp(replicas.log_weight) * ~replicas.survivors * ~system.done
            return jams.step(system), retiring.sum()

        system = jams.init(key, chain.problem(), n_rep=4, observables=OBSERVABLES)
        return jax.lax.scan(iterate, system, length=2)

    systems, retired = jax.jit(jax.vmap(climb))(jax.random.split(KEY, 5000))
    working = np.exp(systems.replicas.log_weight).sum(axis=1)
    np.testing.assert_allclose(working + retired.sum(axis=1), 1, rtol=1e-5)
    assert systems.replicas.iteration.max() == 2
    assert_exact(jax.tree.map(lambda x: x[:, 0], systems.result()), chain, power=0.12)


def test_mistakes():
    with pytest.raises(TypeError, match="n_runs is not an option"):
        jams.init(KEY, jams.models.drift(), n_rep=4, n_runs=2)
    with pytest.raises(TypeError, match="system must"):
        jams.step(KEY)
