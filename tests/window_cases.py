"""What the tests of windows, events and lineages share."""

import json

import jax
import numpy as np
import pytest
from outside import shared

import aggjax as aj

GENE = "make: -> R; a\nlose: R -> ; g*R\ntranslate: R -> R + P; b*R\nP -> ; d*P"
RATES = {"a": 8.0, "g": 1.2, "b": 3.0, "d": 0.5}


def load_case(name):
    case = json.loads(shared(f"window-cases/{name}.json").read_text())
    observe = {}
    for channel, each in case["observe"].items():
        observe[channel] = getattr(aj, each["kind"])(each["signal"], aj.noise.Normal(each["sd"]), each.get("weights"))
    model = aj.Model(aj.ReactionNetwork(case["reactions"]), initial=case["initial"], observe=observe)
    options = {key: case[key] for key in ("exposure", "overlap", "cells", "start", "parents") if key in case}
    if "events" in case:
        options["events"] = {name: aj.Event(**each) for name, each in case["events"].items()}
    return model, aj.Data(case["values"], case["times"], **options), case["params"], case["expected"]


def assert_matches(name, method):
    model, data, params, expected = load_case(name)
    value, gradient = jax.value_and_grad(lambda x: aj.log_likelihood(model, data, x, method=method))(params)
    assert value == pytest.approx(expected["log_likelihood_without_restart"], abs=5e-3)
    in_logs = {name: float(params[name] * gradient[name]) for name in params}
    assert in_logs == pytest.approx(expected["gradient_wrt_log"], rel=3e-3, abs=0.03)


def assert_standard_normal(errors):
    """Cells by readings. The means, variances and correlations are within 4.5 standard errors."""
    count, size = errors.shape
    assert np.abs(errors.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    products = errors[:, None] * errors[:, :, None] - np.eye(size)
    assert (np.abs(products.mean(axis=0)) < 4.5 * products.std(axis=0) / np.sqrt(count)).all()
