import jax
import numpy as np
import pytest
from common import PREDATION, PREDATION_TRUTH, TRANSLATION, TRANSLATION_TRUTH
from outside import CASES, load_case, shared

import aggjax as aj

PUBLISHED_START = {"prey0": 9.506573338471306, "predator0": 99.99020402165695}


@pytest.fixture(params=["native", pytest.param("diffrax", marks=pytest.mark.slow)])
def backend(request):
    return request.param


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("lotka_volterra_integrated", -1760.11100),
        ("lotka_volterra_averaged", -1626.51839),
        ("translation_integrated", 147.46526),
        ("translation_averaged", -251.09399),
    ],
)
def test_the_authors_likelihoods(file, expected, backend):
    model, params, exposure = (
        (PREDATION, PREDATION_TRUTH | PUBLISHED_START, 2) if "lotka" in file else (TRANSLATION, TRANSLATION_TRUTH, 0.5)
    )
    model = model.ignoring_aggregation() if "averaged" in file else model
    data = aj.read(shared(f"data/folia2018/{file}.csv"), exposure=exposure)
    assert aj.log_likelihood(model, data, params, method=aj.LNA(backend=backend)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_gradient(name, backend):
    model, data, params, expected = load_case(name)
    value, slopes = jax.value_and_grad(
        lambda params: aj.log_likelihood(model, data, params, method=aj.LNA(backend=backend))
    )(params)
    assert value == pytest.approx(expected["log_likelihood"], abs=2e-3)
    for key, wanted in expected["gradient_wrt_log"].items():
        assert np.sum(slopes[key] * params[key]) == pytest.approx(wanted, rel=1e-3, abs=0.01)


@pytest.mark.parametrize("name", CASES)
def test_likelihood_without_restart(name, backend):
    model, data, params, expected = load_case(name)
    value = aj.log_likelihood(model, data, params, method=aj.LNA(restart=False, backend=backend))
    assert value == pytest.approx(expected["log_likelihood_without_restart"], abs=2e-3)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("verb", "kind"), [(aj.filter, "filtered"), (aj.smooth, "smoothed")])
def test_trajectories(name, verb, kind, backend):
    model, data, params, expected = load_case(name)
    cell = expected["first_cell"]
    paths, sd = verb(model, data, params, at=cell["at"], method=aj.LNA(backend=backend)), np.array(cell[f"{kind}_sd"])
    assert list(paths.species) == cell["species"]
    assert (np.abs(paths.mean[0] - cell[f"{kind}_mean"]) < 0.01 * sd).all()
    np.testing.assert_allclose(paths.sd[0], sd, rtol=0.01)
