import numpy as np
import pytest

import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax.inference.optimisation.descent import _LAP, _Race
from aggjax.inference.optimisation.lbfgs import minimise
from aggjax.inference.optimisation.objective import Joint, Separate

MODEL = aj.Model(
    aj.ReactionNetwork("-> P; c\nP -> ; d * P"),
    initial="stationary",
    observe={"y": aj.Integral("P", noise=aj.noise.Normal(1.0))},
)


@pytest.mark.parametrize("kind", [Joint, Separate])
def test_a_kernel_that_skips_its_gradient_gives_the_same_losses(kind):
    data = aj.simulate(MODEL, {"c": 50.0, "d": 1.0}, times=np.arange(1.0, 9), exposure=1, cells=3, seed=0).data
    params = {"c": aj.Free(40.0), "d": aj.Free(2.0)}
    objective = kind(Problem.of(MODEL, data, params, aj.LNA(), kind is Joint, 0).build_target(), False)
    points = np.random.default_rng(0).normal([4, 0], 1, (6, 2))
    members = np.arange(6) % objective.batch_size
    skipped, nothing = objective.skip_gradient()(points, members)
    losses, gradients = objective(points, members)
    np.testing.assert_array_equal(skipped, losses)
    assert np.isfinite(losses).all() and gradients.all() and not nothing.any()


@pytest.mark.parametrize(("spared", "going"), [(0, [2]), (1, [0, 2]), (3, [0, 2, 3])])
def test_a_race_spares_the_first_run_and_the_best_others(spared, going):
    losses = np.array([900.0, 500.0, 0.0, 300.0, np.inf])
    race = _Race(np.array([np.inf]), 100, spared)
    race(0, losses)
    assert np.flatnonzero(race(_LAP, losses)).tolist() == going


def test_a_descent_that_stalls_on_a_kink_tries_no_point_twice():
    tried = []

    def evaluate(points, runs):
        tried.append(points.item())
        return 50 * np.abs(points).sum(axis=1), np.where(points < 0, -50.0, 50.0)

    points, _ = minimise(evaluate, np.zeros((1, 1)), budget=100, tolerance=1e-3, reach=2.0)
    assert points.item() == 0
    assert len(set(tried)) == len(tried)
