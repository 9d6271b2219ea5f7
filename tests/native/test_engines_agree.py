"""The native engine against diffrax, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import OU, PREDATION, PREDATION_TRUTH, model_of, predation_data
from jax.sharding import Mesh, PartitionSpec
from random_problems import Family
from reference import lna_log_likelihood

import aggjax as aj

NATIVE = aj.LNA(backend="native")
DIMERS = aj.Model(
    aj.ReactionNetwork("""
        -> R; a/(1 + (D/K)^2)
        R -> ; R
        R -> R + P; 20*R
        P -> ; d*P
        2 P -> D; kf*P*P
        D -> 2 P; 200*kf*D
        D -> ; d*D
    """),
    initial={"R": 20, "P": 200, "D": 200},
    observe={"y": aj.Integral("0.1*(P + 2*D)", aj.noise.Normal(2))},
)


def differences(function, params, step=1e-4):
    """Central ones, in each parameter's logarithm."""
    return {
        name: (function(params | {name: x * np.exp(step)}) - function(params | {name: x * np.exp(-step)})) / (2 * step)
        for name, x in params.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_problems(seed):
    family = Family(seed)
    value_gaps, slope_gaps, are_finite = np.transpose([family.compare() for _ in range(10)])
    assert are_finite.all()
    assert value_gaps.max() < 1e-3
    assert slope_gaps.max() < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_extreme_points_give_no_nan(seed):
    unsound, failed = Family(seed).count_unsound(100)
    assert not unsound
    assert 0 < failed < 100  # some are impossible, by design


@pytest.mark.parametrize("seed", range(3))
def test_possible_points_far_from_the_truth_are_nearly_all_finite(seed):
    family = Family(seed)
    data = family.draw_data(family.draw_params())
    results = [family.native(family.draw_params(decades=1.5), data) for _ in range(100)]
    assert sum(np.isfinite(value) and np.isfinite(gradient).all() for value, gradient in results) >= 95


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "settings"), [(aj.LNA, {}), (aj.LNA, {"restart": False}), (aj.MomentClosure, {})])
def test_the_gradient_of_stiff_and_mild_cells_side_by_side(kind, settings):
    data = aj.Data([[31.0, 33, 35]] * 3, [0.5, 1, 1.5], exposure=0.5)
    params = {"a": 60.0, "K": 200.0, "d": 0.7, "kf": np.array([0.002, 25.0, 1e4])}
    method, fine = kind(**settings, backend="native"), kind(**settings, backend="native", rtol=1e-8, max_steps=10**5)
    slopes = jax.grad(lambda params: aj.log_likelihood(DIMERS, data, params, method=method))(params)
    wanted = differences(lambda params: float(aj.log_likelihood(DIMERS, data, params, method=fine)), params, 1e-3)
    assert {name: np.sum(slopes[name] * params[name]) for name in params} == pytest.approx(wanted, rel=1e-3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", pytest.param("diffrax", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("forcing", "birth", "breaks"), [("sin(6*t)", lambda t: np.sin(6 * t), []), ("(t > 3)", lambda t: t > 3, [3])]
)
def test_the_slope_in_an_amplitude_of_zero(backend, forcing, birth, breaks):
    """The solution is then at rest, and gives the solver no reason to take short steps."""
    decay = 0.05 if not breaks else 4.0
    model = model_of(f"-> X; 100*(1 + a*{forcing})\nX -> ; {decay}*X", "stationary", "X", 1, aj.Snapshot)
    times, rest = np.arange(1, 4) * 4.3, 100 / decay
    values = rest + np.sqrt(rest) * np.array([0.0, 1.2, -0.7])

    def exact(a):
        law = [[1, -1]], lambda t, x: [100 * (1 + a * birth(t)), decay * x[0]], lambda t, x: x[0]
        return lna_log_likelihood(*law, 1, [rest], values, times, 4.3, cov=[[rest]], snapshot=True, breaks=breaks)

    data = aj.Data(values, times, start=0)
    slope = jax.grad(lambda a: aj.log_likelihood(model, data, {"a": a}, method=aj.LNA(backend=backend)))(0.0)
    assert slope == pytest.approx((exact(1e-3) - exact(-1e-3)) / 2e-3, rel=2e-3)


@pytest.mark.parametrize(("unit", "clock"), [(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6)])
def test_a_nonlinear_model_in_other_units(unit, clock):
    model = model_of("X -> 2 X; r*X\nX -> ; r*X^2/100", {"X": 10}, "g*X", "s")
    values, times = np.array([17.0, 34, 55, 80]), np.arange(1.0, 5)
    plain = aj.log_likelihood(model, aj.Data(values, times, exposure=1), {"r": 1, "g": 1, "s": 1})
    assert np.isfinite(plain)
    data, params = aj.Data(unit * values, clock * times, exposure=clock), {"r": 1 / clock, "g": unit / clock, "s": unit}
    assert aj.log_likelihood(model, data, params) + 4 * np.log(unit) == pytest.approx(float(plain), abs=1e-3)


def test_a_failure_after_the_last_reading_harms_no_slope():
    model = model_of("2 X -> 3 X; k*X^2", {"X": 10}, "X", 1)
    both = jax.value_and_grad(lambda k, data: aj.log_likelihood(model, data, {"k": k}, method=NATIVE))
    short, long = aj.Data([11.0], [1], exposure=1), aj.Data([11.0, np.nan], [1, 50], exposure=1)
    assert np.isfinite(both(0.01, short)).all()
    np.testing.assert_allclose(both(0.01, long), both(0.01, short), rtol=1e-12)


def test_a_long_series_is_differentiated_in_chunks():
    """Its log is several times the length of one chunk."""
    model = model_of("-> X; 50*c\nX -> ; X^2/50", {"X": 50}, "X", 1)
    data = aj.Data(np.random.default_rng(0).normal(50, 4, 60_000), np.arange(1, 60_001), exposure=1)
    function = jax.jit(lambda params: aj.log_likelihood(model, data, params, method=NATIVE))
    assert jax.grad(function)({"c": 1.0})["c"] == pytest.approx(float(differences(function, {"c": 1.0})["c"]), rel=1e-4)


def test_points_that_share_lanes_keep_their_own_results():
    data, rates = predation_data()[:3], np.array([[0.5, 0.4, 1e3], [0.45, -1, 0.55]])
    both = jax.value_and_grad(lambda rate: aj.log_likelihood(PREDATION, data, PREDATION_TRUTH | {"theta1": rate}))
    mapped = np.moveaxis(jax.vmap(jax.vmap(both))(rates), 0, -1)
    assert np.isfinite(mapped[..., 0][(rates > 0) & (rates < 1)]).all()
    np.testing.assert_allclose(mapped, [[both(rate) for rate in row] for row in rates], rtol=1e-6)


@pytest.mark.parametrize("method", [NATIVE, aj.LNA(backend="diffrax"), aj.EP(), aj.Hybrid({"X": 9})], ids=repr)
@pytest.mark.parametrize("shape", [(0,), (0, 2), (2, 0)])
def test_vmap_over_no_points(method, shape):
    model = model_of("-> X; c\nX -> ; X", {"X": 2}, "X", 1)
    data = aj.Data([3.0, 4], [1, 2], exposure=1)

    def likelihood(c):
        return aj.log_likelihood(model, data, {"c": c}, method=method)

    points = np.ones(shape)
    assert jnp.vectorize(likelihood)(points).shape == shape
    assert jnp.vectorize(jax.grad(likelihood))(points).shape == shape
    assert jax.grad(lambda points: jnp.vectorize(likelihood)(points).sum())(points).shape == shape


@pytest.mark.slow
@pytest.mark.parametrize("method", [aj.LNA(), aj.LNA(backend="diffrax")], ids=["native", "diffrax"])
def test_directly_under_shard_map(method):
    data = aj.Data([[0.3, -0.2, 0.6]] * 2, [1, 2, 3], exposure=1)
    both = jax.value_and_grad(
        lambda x: aj.log_likelihood(OU, data, {"alpha": x[0], "sigma": 1, "s": 0.1}, method=method)
    )
    mesh, spec = Mesh(np.array(jax.devices()[:1]), ("chains",)), PartitionSpec("chains")
    mapped = jax.shard_map(lambda x: jnp.append(*both(x)), mesh=mesh, in_specs=spec, out_specs=spec)
    assert np.isfinite(both(np.ones(1))[0])
    np.testing.assert_allclose(jax.jit(mapped)(np.ones(1)), np.append(*both(np.ones(1))), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", [aj.FSP({"X": 30}), aj.Particle(20), aj.EP()], ids=repr)
def test_other_methods_and_a_target_under_shard_map(method):
    model, data = model_of("-> X; c\nX -> ; X", {"X": 2}, "X", 1, aj.Snapshot), aj.Data([3.0, 4], [1, 2], start=0)
    density = aj.Target(model, data, {"c": aj.Free(1)}, method=method).log_density
    mesh, spec = Mesh(np.array(jax.devices()[:1]), ("chains",)), PartitionSpec("chains")
    mapped = jax.shard_map(lambda x: density(x)[None], mesh=mesh, in_specs=spec, out_specs=spec)
    assert np.isfinite(density(np.ones(1)))
    assert jax.jit(mapped)(np.ones(1))[0] == pytest.approx(density(np.ones(1)))


def test_what_the_native_engine_cannot_do_is_refused_or_left_to_diffrax():
    network = aj.ReactionNetwork.from_function(["X"], [[1]], lambda t, x, p: jax.scipy.special.erf(p["c"])[None])
    model = aj.Model(network, initial={"X": 0}, observe={"y": aj.Snapshot("X")})
    given = model, aj.Data([1.0], [1], start=0), {"c": 10.0}
    with pytest.raises(aj.ModelError, match=r"'erf'.*backend='auto'"):
        aj.log_likelihood(*given, method=NATIVE)
    assert aj.log_likelihood(*given) == pytest.approx(-np.log(2 * np.pi) / 2)
    with pytest.raises(aj.ModelError, match="backend must be one of"):
        aj.LNA(backend="llvm")
