"""Vectors, pytrees and modules as parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from common import failed, model_of

import aggjax as aj

SLOW = pytest.mark.slow
KNOTS = np.array([0.0, 2.0, 4.0])
TRUTH = np.array([40.0, 80.0, 30.0])
TIMES = np.arange(1, 9) / 2
OBSERVE = {"y": aj.Integral("P", aj.noise.Normal(1.0))}
TYPED = model_of("-> P; piecewise(a + (b - a)*t/2, t < 2, b + (c - b)*(t - 2)/2)\nP -> ; d*P", {"P": 40}, "P", 1.0)
AS_TEXT = dict(zip("abc", TRUTH, strict=True)) | {"d": 1.0}
DATA = aj.simulate(TYPED, AS_TEXT, TIMES, exposure=0.5, cells=3).data


def coded(birth):
    network = aj.ReactionNetwork.from_function(
        ["P"], [[1, -1]], lambda t, x, p: jnp.array([birth(t, p), p["d"] * x[0]])
    )
    return aj.Model(network, initial={"P": 40}, observe=OBSERVE)


SPLINE = coded(lambda t, p: jnp.interp(t, KNOTS, p["w"]))


class Spline(eqx.Module):
    heights: jax.Array

    def __call__(self, t):
        return jnp.interp(t, KNOTS, self.heights)


@pytest.mark.parametrize(
    ("model", "wrap"),
    [
        (SPLINE, aj.Shared),
        (coded(lambda t, p: p["w"](t)), Spline),
        (coded(lambda t, p: jnp.interp(t, KNOTS, p["w"]["of"][0])), lambda w: aj.Shared({"of": [w]})),
    ],
    ids=["vector", "module", "pytree"],
)
def test_a_spline_runs_natively_and_equals_the_same_in_text(model, wrap):
    method = aj.LNA(backend="native", rtol=1e-7)
    wanted = jax.value_and_grad(lambda x: aj.log_likelihood(TYPED, DATA, x, method=method))(AS_TEXT)
    found = jax.value_and_grad(lambda w: aj.log_likelihood(model, DATA, {"w": wrap(w), "d": 1.0}, method=method))(TRUTH)
    np.testing.assert_allclose([found[0], *found[1]], [wanted[0], *(wanted[1][name] for name in "abc")], rtol=1e-5)


@pytest.mark.parametrize(
    "birth",
    [
        lambda t, p: jnp.interp(t, KNOTS, p["w"]),
        lambda t, p: jnp.sum(p["w"] * jnp.cos(t * KNOTS)),
        lambda t, p: p["w"][1],
    ],
)
@pytest.mark.parametrize("verb", [aj.log_likelihood, aj.filter, aj.Target, aj.fit, aj.predictive])
def test_a_vector_as_long_as_the_cells_is_not_taken_for_theirs(birth, verb):
    d = aj.Free(1.0) if verb in (aj.Target, aj.fit) else 1.0
    with pytest.raises(aj.ModelError, match=r"aj\.Shared"):
        verb(coded(birth), DATA, {"w": TRUTH, "d": d})


def test_values_for_each_cell_are_still_theirs_and_a_toss_up_is_named():
    wanted = aj.log_likelihood(TYPED, DATA, dict.fromkeys("abc", TRUTH) | {"d": 1.0})
    assert aj.log_likelihood(coded(lambda t, p: p["w"]), DATA, {"w": TRUTH, "d": 1.0}) == pytest.approx(
        float(wanted), rel=1e-4
    )
    process = aj.SDE.from_function(["X", "Y", "Z"], lambda t, x, p: -p["a"] * x, lambda t, x, p: jnp.eye(3))
    model = aj.Model(process, initial=dict.fromkeys("XYZ", 0), observe={"y": aj.Integral("X", aj.noise.Normal(1))})
    with pytest.warns(aj.InferenceWarning, match=r"aj\.Shared"):
        jax.eval_shape(lambda: aj.log_likelihood(model, DATA, {"a": TRUTH}))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.log_likelihood(TYPED, DATA, AS_TEXT | {"a": aj.Shared(TRUTH)}), "text takes only numbers"),
        (lambda: aj.log_likelihood(SPLINE, DATA, {"w": aj.Shared(TRUTH), "v": aj.Shared(TRUTH), "d": 1}), "not in the"),
        (lambda: aj.log_likelihood(SPLINE, DATA, {"w": aj.Shared(TRUTH[:2]), "d": 1}), "could not be traced"),
        (lambda: aj.Shared([dist.Normal()]), "event shape"),
        (lambda: aj.Free([1.0, -1.0], lower=0), "strictly between"),
        (lambda: aj.Target(SPLINE, DATA, {"w": dist.Dirichlet(np.ones(3)), "d": 1}), "softmax"),
        (lambda: aj.fit(SPLINE, DATA, {"w": aj.Free(TRUTH), "d": 1}, pooled=False), "in a loop"),
        (lambda: aj.Target(TYPED, DATA, AS_TEXT | {"a": aj.PerCell(aj.Free(TRUTH))}), "same in all cells"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(aj.ModelError, match=words):
        call()


def test_a_target_has_the_joint_prior_and_a_name_for_each_entry():
    prior = dist.TransformedDistribution(
        dist.MultivariateNormal(np.full(3, 4.0), 0.5 + 0.5 * np.eye(3)), dist.transforms.ExpTransform()
    )
    target = aj.Target(SPLINE, DATA, {"w": prior, "d": 1.0})
    assert target.names == ("w[0]", "w[1]", "w[2]")
    vector = target.unconstrain({"w": TRUTH})
    params = target.constrain(vector)
    np.testing.assert_allclose(params["w"], TRUTH)
    wanted = aj.log_likelihood(SPLINE, DATA, params) + prior.base_dist.log_prob(np.log(TRUTH))
    assert jax.jit(target.log_density)(vector) == pytest.approx(float(wanted), rel=1e-9)


@SLOW
def test_a_fit_of_a_vector_is_that_of_its_entries_and_serves_every_verb(tmp_path):
    data = aj.simulate(TYPED, AS_TEXT, TIMES, exposure=0.5, cells=20).data
    wanted = aj.fit(TYPED, data, dict.fromkeys("abc", aj.Free(50.0)) | {"d": aj.Free(1.0)}, search=False, check=False)
    fit = aj.fit(SPLINE, data, {"w": aj.Free(np.full(3, 50.0), lower=0), "d": aj.Free(1.0)})
    table = fit.summary().loc[["w[0]", "w[1]", "w[2]", "d"]]
    np.testing.assert_allclose(table, wanted.summary().loc[list("abcd")], rtol=5e-3)
    np.testing.assert_allclose(fit.standard_errors["w"], table["standard_error"][:3])
    np.testing.assert_allclose(fit.derive(rise="w[1]/w[0]"), wanted.derive(rise="b/a"), rtol=5e-3)
    assert fit.profile("w[1]").interval == pytest.approx(wanted.profile("b").interval, rel=5e-3)
    assert aj.compare({"vector": fit, "text": wanted})["difference"].max() < 0.05
    np.testing.assert_allclose(aj.smooth(SPLINE, data, fit).mean, aj.smooth(TYPED, data, wanted).mean, rtol=1e-3)
    assert aj.rhythm(SPLINE, fit)["estimate"]["self_sustained"] == 0
    aj.write_report(fit, tmp_path / "report.html", figures=False)
    fit.save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert aj.log_likelihood(SPLINE, data, loaded.params) == pytest.approx(fit.log_likelihood, abs=0.02)


def level_model(basis):
    process = aj.SDE.from_function(["X"], lambda t, x, p: (basis @ p["w"])[None], lambda t, x, p: jnp.zeros((1, 1)))
    return aj.Model(process, initial={"X": 0}, observe={"y": aj.Snapshot("X", aj.noise.Normal("s"))})


@SLOW
@pytest.mark.parametrize("count", [2, 50], ids=["few", "many"])
def test_the_posterior_of_a_linear_model_is_the_closed_form(count, tmp_path):
    basis = np.linspace(1, 2, count)
    model = level_model(basis)
    data = aj.Data([3.0], [1.0], start=0)
    prior = dist.Normal(0, 1).expand([count]).to_event(1)
    posterior, warned = failed(aj.sample, model, data, {"w": prior, "s": 0.5}, chains=2, warmup=100, draws=1500)
    assert ("many parameters" in warned) == (count > 48)
    gain = basis / (basis @ basis + 0.25)
    assert posterior.draws["w"].shape == (2, 1500, count)
    np.testing.assert_allclose(posterior.draws["w"].mean(axis=(0, 1)), 3 * gain, atol=0.1)
    assert (posterior.draws["w"] @ basis).std() == pytest.approx(0.5 * np.sqrt(basis @ gain), rel=0.08)
    replicates = aj.predictive(model, data, posterior, draws=60).values
    assert abs(replicates.mean() - 3 * basis @ gain) < 0.4
    posterior.save(tmp_path / "posterior.nc")
    assert aj.load(tmp_path / "posterior.nc").summary().equals(posterior.summary())


@SLOW
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)], ids=["L-BFGS", "adam"])
def test_a_module_of_many_weights_is_fitted_saved_and_said_to_be_unchecked(optimizer, tmp_path):
    process = aj.SDE.from_function(["X"], lambda t, x, p: p["net"](jnp.ones(1)), lambda t, x, p: jnp.zeros((1, 1)))
    model = aj.Model(process, initial={"X": 0}, observe={"y": aj.Snapshot("X", aj.noise.Normal("s"))})
    data = aj.Data([[2.0], [3.0], [4.0]], [1.0], start=0)
    params = {"net": aj.Free(eqx.nn.MLP(1, 1, 20, 1, key=jax.random.key(0))), "s": aj.Free(1.0)}
    with pytest.warns(aj.InferenceWarning, match="search.*Hessian"):
        fit = aj.fit(model, data, params, optimizer=optimizer)
    assert fit.converged
    assert [fit.params["net"](jnp.ones(1)).item(), fit.params["s"]] == pytest.approx([3, np.sqrt(2 / 3)], rel=0.02)
    assert fit.log_likelihood == pytest.approx(float(aj.log_likelihood(model, data, fit.params)))
    assert len(fit.summary()) == 62
    assert fit.summary()["estimate"]["net.layers[1].weight[0,3]"] == fit.params["net"].layers[1].weight[0, 3]
    assert np.isnan(fit.derive(variance="s^2")["standard_error"]).all()
    with pytest.raises(aj.ModelError, match="curvature"):
        fit.profile("s")
    aj.write_report(fit, tmp_path / "report.html", figures=False)
    fit.save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    np.testing.assert_array_equal(loaded.params["net"]["layers[0].bias"], fit.params["net"].layers[0].bias)
