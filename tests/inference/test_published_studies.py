"""The checks on real data, where other software's answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import failed, model_of
from outside import shared

import aggjax as aj
from benchmarks.lineages import compare_with_nonmem, fit_phenobarbital

pytestmark = pytest.mark.slow


class NegativeBinomial(aj.extend.Noise):
    least_reading = 0.0

    def __init__(self, size):
        self.settings = (aj.extend.check_setting(size, "size"),)

    def variance(self, mean, spread, size):
        return jnp.maximum(mean, 1e-6) + (mean**2 + spread) / size

    def log_density(self, value, mean, size):
        mean = jnp.maximum(mean, 1e-6)
        ways = jax.lax.lgamma(value + size) - jax.lax.lgamma(1.0 * size) - jax.lax.lgamma(value + 1)
        return ways + size * jnp.log(size / (size + mean)) + value * jnp.log(mean / (size + mean))

    def draw(self, key, mean, size):
        first, second = jax.random.split(key)
        rate = jnp.maximum(mean, 0) * jax.random.gamma(first, size, mean.shape) / size
        return jax.random.poisson(second, rate).astype(float)


def fit_measles(channel, **options):
    table = pd.read_csv(shared("data/studies/measles.csv")).query("week <= 42")
    reactions = "S + I -> 2 I; Beta*S*I/38000\nI -> ; 2*I"
    initial = {"S": "eta*38000", "I": 1}
    data = aj.Data(table["cases"].to_numpy(float), table["week"].to_numpy(), exposure=1)
    if isinstance(channel, aj.Snapshot):
        reactions = reactions.replace("-> ;", "-> R;")
        initial["R"] = 0
        data = aj.Data(table["cases"].cumsum().to_numpy(float), table["week"].to_numpy(), start=0)
    model = aj.Model(aj.ReactionNetwork(reactions), initial=initial, observe={"y": channel})
    params = {"Beta": aj.Free(5), "rho": aj.Free(0.5, 0, 1), "eta": aj.Free(0.06, 0, 1)}
    return failed(aj.fit, model, data, params, **options)


def test_measles_warns_under_the_default_and_the_advice_works():
    channel = aj.Integral("rho*2*I", NegativeBinomial(10))
    assert "Use method=aj.EP(iterations=0)" in fit_measles(channel)[0].warnings[0]
    # Most simulated outbreaks die out at once, and the closure gives those no likelihood.
    advised, messages = fit_measles(channel, method=aj.EP(iterations=0))
    # The optimum lies on a flat ridge, so it is judged by an exact likelihood and not by its place.
    exact = aj.log_likelihood(advised.model, advised.data, advised.params, method=aj.Particle(5000))
    assert exact > -106.5
    assert advised.checks["status"][["method's bias", "real spread"]].tolist() == ["passed"] * 2
    assert set(messages) <= {"flat direction"}


@pytest.mark.parametrize(
    "channel",
    [
        aj.Integral("rho*2*I", aj.noise.Poisson()),
        aj.Integral("rho*2*I", aj.noise.Camera(3, 1)),
        aj.Snapshot("rho*R", aj.noise.Normal(3)),
    ],
    ids=["Poisson", "Camera", "accumulated"],
)
def test_measles_warns_of_the_default_method_under_other_noises(channel):
    fit, messages = fit_measles(channel, search=False)
    assert {"method's bias", "real spread"} & set(messages)
    spread = fit.checks.loc["real spread"]
    assert spread["status"] in ("failed", "not made") or spread["figure"] < spread["limit"]


def test_phenobarbital_with_its_doses_as_events_matches_nonmem_and_raises_no_alarm():
    shared("data/studies/phenobarbital.csv")
    fit = fit_phenobarbital()
    for name, (ours, theirs) in compare_with_nonmem(fit).items():
        assert ours == pytest.approx(theirs, rel=0.03), name
    assert not fit.warnings
    assert fit.checks["status"]["real spread"] == "passed"
    assert fit.standard_errors["s"] == pytest.approx(0.0088, rel=0.15)  # a bootstrap's


@pytest.mark.parametrize("drift", ["", "g ~ fluctuating(1, cv, timescale)"], ids=["fixed gain", "drifting gain"])
def test_the_clean_hes5_cells_differ(drift):
    reactions = f"-> R; am\nR -> ; log(2)/30*R\nR -> R + P; ap*R\nP -> ; log(2)/90*P\n{drift}"
    model = model_of(reactions, "stationary", "g*P" if drift else "P", "s", aj.Snapshot)
    centres = {"am": (1, 2), "ap": (10, 2), "s": (1500, 1), "cv": (0.3, 1), "timescale": (2000, 1)}
    priors = {name: dist.LogNormal(np.log(x), sd) for name, (x, sd) in centres.items() if name in model.parameters}
    data = aj.read(shared("data/studies/hes5.csv"))
    runs = [failed(aj.fit, model, data, priors, search=False, seed=seed) for seed in range(5)]
    assert all(fit.checks["figure"]["cells alike"] > 2 and "worst reading" not in messages for fit, messages in runs)
    # Whether eight cells show that beyond chance depends on the replicates.
    assert sum("cells alike" in messages for _, messages in runs) >= 3
