import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    OU,
    PREDATION,
    PREDATION_TRUTH,
    TRANSLATION,
    TRANSLATION_TRUTH,
    counting_compilations,
    model_of,
    predation_data,
    translation_data,
)
from reference import gaussian_log_density, lna_log_likelihood, ou_joint

import aggjax as aj

LOG_RATES = np.log([0.5, 0.0025, 0.3])


def predation(log_rates, data, **options):
    params = PREDATION_TRUTH | dict(zip(("theta1", "theta2", "theta3"), jnp.exp(log_rates), strict=True))
    return aj.log_likelihood(PREDATION, data, params, **options)


predation_with_slopes = jax.jit(jax.value_and_grad(predation))


@pytest.mark.parametrize("seed", range(10))
def test_any_schedule_gives_the_joint_gaussian_density(seed):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.1, 1, (3, 6))
    times = np.cumsum(exposure + rng.choice([0, 0.7], (3, 6)) * [[0], [1], [1]] + [[0.1], [0], [0]], axis=1)
    values = np.where(rng.random((3, 6)) < 0.2, np.nan, rng.normal(size=(3, 6)))
    times[1, 4:] = values[1, 4:] = np.nan
    alpha, sigma = 10 ** rng.uniform(-2, 4, 3), rng.uniform(0.5, 2)
    found = aj.log_likelihood(
        OU, aj.Data(values, times, exposure=exposure), {"alpha": alpha, "sigma": sigma, "s": 0.1}, per_cell=True
    )
    for cell in range(3):
        cov = ou_joint(alpha[cell], sigma, [], np.c_[times[cell] - exposure[cell], times[cell]]) + 0.01 * np.eye(6)
        assert found[cell] == pytest.approx(gaussian_log_density(values[cell], cov), rel=1e-7)


def test_several_channels_in_any_order_give_the_joint_gaussian_density():
    observe = {"mean": aj.Average("X"), "spot": aj.Snapshot("2*X + 1", aj.noise.Normal(0.3))}
    model, times = aj.Model(OU.dynamics, initial="stationary", observe=observe), np.array([1, 2, 4.0])
    spots, means = np.array([0.3, np.nan, 2]), np.array([0.1, -0.4, np.nan])
    data = aj.Data({"spot": spots, "mean": means}, times, exposure=0.5)
    cov = 4 * ou_joint(1.5, 1, times, np.c_[times - 0.5, times]) + np.diag([0.09] * 3 + [0] * 3)
    wanted = gaussian_log_density(np.r_[spots - 1, means], cov)
    assert aj.log_likelihood(model, data, {"alpha": 1.5, "sigma": 1}) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("rates", [(1, 1), (1, 1 + 1e-9), (0, 0), (1e7, 1e-3)], ids=["equal", "close", "zero", "stiff"])
def test_the_closed_form_needs_no_distinct_or_moderate_rates(rates):
    model = model_of("-> R; 5\nR -> P; a*R\nP -> ; b*P", {"R": 3, "P": 20}, "P", 2)
    values, times = [19.0, 22, 30], [1, 2, 4]
    a, b = rates
    wanted = lna_log_likelihood(
        [[1, -1, 0], [0, 1, -1]], lambda t, x: [5, a * x[0], b * x[1]], lambda t, x: x[1], 2, [3, 20], values, times, 1
    )
    assert aj.log_likelihood(model, aj.Data(values, times, exposure=1), {"a": a, "b": b}) == pytest.approx(
        wanted, abs=1e-6
    )


@pytest.mark.parametrize("kind", [aj.Integral, aj.Snapshot])
def test_a_nonlinear_signal_from_an_uncertain_start(kind):
    model = model_of("-> X; 30\n2 X -> ; 0.01*X*(X - 1)", {"X": 10}, "X^2/(20 + X)", 1, kind, initial_sd={"X": 3})
    values, times = [15.0, np.nan, 27, 22], [1, 2, 3.5, 4.5]
    law = [[1, -2]], lambda t, x: [30, 0.01 * x[0] * (x[0] - 1)], lambda t, x: x[0] ** 2 / (20 + x[0])
    wanted = lna_log_likelihood(*law, 1, [10], values, times, 1, cov=[[9]], snapshot=kind is aj.Snapshot)
    assert aj.log_likelihood(model, aj.Data(values, times, exposure=1), {}) == pytest.approx(wanted, abs=1e-3)


def test_accuracy_does_not_depend_on_the_number_of_molecules_or_the_readings_unit():
    model = model_of("X -> 2 X; X\nX -> ; X^2/K", {"X": "K/10"}, "g*X", "g")
    times = np.arange(1.0, 7)
    for capacity, gain in [(1e2, 1e-9), (1e7, 1.0)]:
        means = capacity * np.diff(np.log(9 + np.exp(np.r_[0, times])))
        values = means + np.sqrt(capacity) * np.array([0.3, -0.2, 0.5, 1, -1, 0])
        law = [[1, -1]], lambda t, x, k=capacity: [x[0], x[0] ** 2 / k], lambda t, x: x[0]
        wanted = lna_log_likelihood(*law, 1, [capacity / 10], values, times, 1) - 6 * np.log(gain)
        found = aj.log_likelihood(model, aj.Data(gain * values, times, exposure=1), {"K": capacity, "g": gain})
        assert found == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
def test_a_very_stiff_model_at_default_settings():
    model = model_of("A + B -> C; f*A*B\nC -> A + B; 50*f*C\nC -> A; C", {"A": 40, "B": 300, "C": 0}, "B", 3)
    values, times, fast = [250.0, 214, 185], [1, 2, 3], np.array([0.1, 1e6])
    found = aj.log_likelihood(model, aj.Data([values] * 2, times, exposure=1), {"f": fast}, per_cell=True)
    for cell, f in enumerate(fast):
        law = [[-1, 1, 1], [-1, 1, 0], [1, -1, -1]], lambda t, x, f=f: [f * x[0] * x[1], 50 * f * x[2], x[2]]
        wanted = lna_log_likelihood(*law, lambda t, x: x[1], 3, [40, 300, 0], values, times, 1)
        assert found[cell] == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("first_step", ["X0", "X0^2/(5 + X0)"], ids=["affine", "nonlinear"])
def test_a_network_too_large_to_unroll(first_step):
    steps = ["-> X0; 40", f"X0 -> X1; {first_step}", *(f"X{i} -> X{i + 1}; 2*X{i}" for i in range(1, 8))]
    model = model_of("\n".join(steps), {f"X{i}": 10 for i in range(9)}, "X8", 2)
    values, times = [21.0, 38, 60], [1, 2, 3]

    def rates(t, x):
        return [40, x[0] if first_step == "X0" else x[0] ** 2 / (5 + x[0]), *(2 * x[1:8])]

    wanted = lna_log_likelihood(np.eye(9) - np.eye(9, k=1), rates, lambda t, x: x[8], 2, [10] * 9, values, times, 1)
    assert aj.log_likelihood(model, aj.Data(values, times, exposure=1), {}) == pytest.approx(wanted, abs=1e-3)


def test_hill_functions_have_a_gradient_with_no_molecule_present():
    model = model_of("-> P; 20/(1 + (P/K)^n) + 5/(1 + (K/P)^n) + (u/K)^n\nP -> ; P", {"P": 0}, "P", 1)
    data = aj.Data([6.0, 11], [1, 2], exposure=1, inputs={"u": aj.Input([0], [0])})
    both = jax.jit(jax.value_and_grad(lambda n, k: aj.log_likelihood(model, data, {"n": n, "K": k}), (0, 1)))
    for n in (0.7, 1.5, 4.0):
        _, slopes = both(n, 10.0)
        assert slopes[0] == pytest.approx(float(both(n + 0.01, 10.0)[0] - both(n - 0.01, 10.0)[0]) / 0.02, abs=5e-3)
        assert slopes[1] == pytest.approx(float(both(n, 10.1)[0] - both(n, 9.9)[0]) / 0.2, abs=1e-3)


@pytest.mark.slow
def test_functions_and_other_solvers_agree_with_text():
    def rates(t, x, p):
        return jnp.array([p["theta1"] * x[0], p["theta2"] * x[0] * x[1], p["theta3"] * x[1]])

    network = aj.ReactionNetwork.from_function(["x", "y"], [[1, -1, 0], [0, 1, -1]], rates)
    coded = aj.Model(network, initial={"x": 10, "y": 100}, observe={"y": aj.Integral("x", aj.noise.Normal("s"))})
    data = predation_data()
    wanted, slopes = jax.device_get(predation_with_slopes(LOG_RATES, data))
    assert aj.log_likelihood(coded, data, PREDATION_TRUTH) == pytest.approx(wanted, abs=1e-6)
    assert predation(LOG_RATES, data, method=aj.LNA(solver=diffrax.Kvaerno5())) == pytest.approx(wanted, abs=1e-3)
    found = jax.grad(predation)(LOG_RATES, data, method=aj.LNA(solver=diffrax.Dopri8()))
    np.testing.assert_allclose(found, slopes, rtol=1e-3, atol=0.01)


def test_correlated_noise_from_a_function():
    loadings = jnp.array([[1.0, 0, 2], [1, 1, 0]])
    process = aj.SDE.from_function(["X", "Y"], lambda t, x, p: -p["a"] * x, lambda t, x, p: loadings)
    model = aj.Model(process, initial="stationary", observe={"y": aj.Integral("X + Y")})
    values, times = np.array([0.5, -1, 2]), np.array([1.0, 2, 3])
    wanted = gaussian_log_density(values, ou_joint(0.8, 3, [], np.c_[times - 1, times]))
    assert aj.log_likelihood(model, aj.Data(values, times, exposure=1), {"a": 0.8}) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
def test_vmap_jvp_and_hessian():
    data, steps = predation_data(), 1e-3 * np.eye(3)
    ahead, behind = (
        np.array([predation_with_slopes(LOG_RATES + s, data)[1] for s in side * steps]) for side in (1, -1)
    )
    np.testing.assert_allclose(jax.hessian(predation)(LOG_RATES, data), (ahead - behind) / 2e-3, rtol=5e-3)
    values, slopes = jax.vmap(predation_with_slopes, (0, None))(LOG_RATES + steps, data)
    np.testing.assert_allclose(slopes, ahead, rtol=1e-8)
    assert jax.jvp(lambda x: predation(x, data), (LOG_RATES + steps[0],), (steps[1],))[1] == pytest.approx(
        ahead[0, 1] / 1e3
    )
    assert np.isfinite(values).all()


@pytest.mark.slow
def test_reverse_over_reverse_and_mapping_over_datasets():
    def likelihood(decay, data):
        return aj.log_likelihood(TRANSLATION, data, TRANSLATION_TRUTH | {"d_p": decay})

    sets = [translation_data(seed) for seed in range(2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    curvatures = jax.vmap(jax.grad(jax.grad(likelihood)), (None, 0))(1.0, stacked)
    for data, curvature in zip(sets, curvatures, strict=True):
        difference = likelihood(1.001, data) - 2 * likelihood(1.0, data) + likelihood(0.999, data)
        assert curvature == pytest.approx(float(difference) / 1e-6, rel=1e-4)


def test_cells_in_several_blocks_keep_their_own_results():
    data, decay = translation_data(), np.linspace(0.5, 1.5, 30)
    index = np.arange(601) % 30
    few = aj.log_likelihood(TRANSLATION, data, TRANSLATION_TRUTH | {"d_p": decay}, per_cell=True)
    many = aj.log_likelihood(TRANSLATION, data[index], TRANSLATION_TRUTH | {"d_p": decay[index]}, per_cell=True)
    np.testing.assert_allclose(many, np.asarray(few)[index], rtol=1e-10)


def test_new_values_of_the_same_shape_compile_nothing():
    data = translation_data()
    aj.log_likelihood(TRANSLATION, data, TRANSLATION_TRUTH)
    other = aj.Data(np.where(data.values > 5, np.nan, data.values), 2 * data.times, exposure=1, cells=range(30))
    with counting_compilations() as compiled:
        aj.log_likelihood(
            aj.catalog.translation_inhibition(), other, TRANSLATION_TRUTH | {"k": 1}, method=aj.LNA(rtol=1e-3)
        )
    assert not compiled


@pytest.mark.slow
def test_wild_rates_give_no_nan():
    for log_rates in np.log(10) * np.random.default_rng(0).uniform(-8, 4, (200, 3)):
        value, slopes = predation_with_slopes(log_rates, predation_data()[:8])
        assert value < np.inf
        assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    "change", [{"c_p": -1.0}, {"d_p": -0.1, "m0": 0.0}, {"m0": -1.0}, {"s": -0.1}, {"k": np.nan}, {"k": 0.0, "s": 0.0}]
)
def test_impossible_parameters(change):
    both = jax.value_and_grad(lambda params: aj.log_likelihood(TRANSLATION, translation_data(), params))
    value, slopes = both(TRANSLATION_TRUTH | change)
    assert value == -np.inf
    assert np.isfinite(list(slopes.values())).all()


def test_a_cell_that_explodes_spoils_no_other():
    model = model_of("2 X -> 3 X; k*X^2", {"X": 10}, "X", 1)
    data = aj.Data([[11.0, 12]] * 3, [1, 2], exposure=1)
    calm, mixed = (aj.log_likelihood(model, data, {"k": [0.01, k, 0.02]}, per_cell=True) for k in (0.01, 1.0))
    np.testing.assert_allclose(mixed, [calm[0], -np.inf, calm[2]], atol=1e-4)
    assert aj.log_likelihood(model, data, {"k": [0.02] * 3}, method=aj.LNA(max_steps=1), per_cell=True)[0] == -np.inf
