"""The errors that are foreseen, against closed forms and against the errors that fits report."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import LEVEL, failed, level_data, model_of

import aggjax as aj

SLOW = pytest.mark.slow
FREE = {"level": aj.Free(1.0), "s": aj.Free(1.0)}
AT = {"level": 5.0, "s": 2.0}


def plan_levels(cells, readings, **options):
    return aj.Data(np.zeros((cells, readings)), np.arange(1, readings + 1), exposure=1, **options)


def test_a_normal_sample_has_the_textbook_errors_whatever_its_values():
    gaps = np.where(np.arange(10) < 6, np.full((4, 10), 77.0), np.nan)
    plans = {"whole": plan_levels(4, 10), "gaps": level_data(gaps)}
    errors = aj.design(LEVEL, plans, FREE, AT, {"twice": "2*level", "ratio": "level/s"})
    for name, count in {"whole": 40, "gaps": 24}.items():
        level, s = 2 / np.sqrt(count), 2 / np.sqrt(2 * count)
        wanted = [level, s, 2 * level, np.hypot(level / 2, 5 * s / 4)]
        np.testing.assert_allclose(errors[name][["level", "s", "twice", "ratio"]], wanted, rtol=0.06)


def test_a_prior_adds_its_precision_and_a_group_has_its_share():
    plan = plan_levels(4, 10, labels={"drug": ["a", "a", "a", "b"]})
    params = {"level": aj.ByGroup(dist.Normal(0, 0.5), by="drug"), "s": 2.0}
    errors = aj.design(LEVEL, {"plan": plan}, params, AT)["plan"]
    np.testing.assert_allclose(errors[["level[a]", "level[b]"]], (np.array([30, 10]) / 4 + 4) ** -0.5, rtol=0.06)


@pytest.mark.parametrize(("by", "members"), [(None, 40), ("dish", 8)])
def test_a_populations_mean_is_known_as_in_a_one_way_layout(by, members):
    plan = plan_levels(40, 10, labels={"dish": np.arange(40) % 8})
    params = {"level": aj.Population(aj.Free(5.0), aj.Free(0.1), by=by), "s": 2.0}
    errors = aj.design(LEVEL, {"plan": plan}, params, {"level": aj.Population(5.0, 0.1, by=by)})["plan"]
    variance = 0.5**2 + 4 * members / 400  # of a member's mean reading
    assert errors["level_mean"] == pytest.approx(np.sqrt(variance / members), rel=0.06)
    assert errors["level_cv"] == pytest.approx(variance / np.sqrt(2 * members) / 0.5 / 5, rel=0.1)


def test_what_cannot_be_identified_is_infinite_and_named():
    model = aj.Model(aj.SDE({"X": 0}), initial={"X": "a"}, observe={"y": aj.Average("b*X", aj.noise.Normal(2))})
    with pytest.warns(aj.InferenceWarning, match="cannot identify 'a'.*'b'"):
        errors = aj.design(
            model, {"plan": plan_levels(4, 10)}, {"a": aj.Free(2), "b": aj.Free(3)}, derived={"ab": "a*b"}
        )
    np.testing.assert_allclose(errors["plan"][["a", "b", "ab"]], [np.inf, np.inf, 2 / np.sqrt(40)], rtol=0.06)


@pytest.mark.parametrize(
    ("plans", "params", "at", "message"),
    [
        ({}, FREE, AT, "plans must map"),
        ({"plan": plan_levels(4, 10)}, AT, AT, "fixed"),
        ({"plan": plan_levels(4, 10)}, FREE, {"levle": 5, "s": 1}, "one number for 'level'"),
        ({"plan": plan_levels(4, 10)}, FREE, [5, 1], "at must map"),
    ],
)
def test_mistakes_are_named(plans, params, at, message):
    with pytest.raises((aj.ModelError, aj.DataError), match=message):
        aj.design(LEVEL, plans, params, at)


@SLOW
def test_a_posterior_is_averaged_over():
    pilot = level_data(np.random.default_rng(0).normal(5, 2, (4, 10)))
    posterior = aj.sample(LEVEL, pilot, FREE, draws=300, check=False)
    errors = aj.design(LEVEL, {"plan": plan_levels(10, 10)}, FREE, posterior)
    assert errors["plan"]["level"] == pytest.approx(posterior.draws["s"].mean() / 10, rel=0.08)


GENE = "-> P; c\nP -> ; d*P\n"
TIMES = {"times": np.arange(1, 17) / 2, "exposure": 0.5}


@SLOW
@pytest.mark.parametrize(
    ("reactions", "options"),
    [
        (GENE + "at wash: P = binomial(P, 0.2)", {"cells": 200, "events": {"wash": aj.Event([3.0])}}),
        (GENE + "at division: P = binomial(P, 0.5)", {"cells": 30, "cycle": 3.0}),
    ],
    ids=["events", "lineages"],
)
def test_a_large_fit_reports_the_errors_that_were_foreseen(reactions, options):
    model = model_of(reactions, {"P": 50}, "P", 2.0)
    truth = {"c": 60.0, "d": 1.0}
    params = {name: aj.Free(value) for name, value in truth.items()}
    data = aj.simulate(model, truth, **TIMES, **options).data
    fit = aj.fit(model, data, params, search=False, check=False)
    errors = aj.design(model, {"plan": data}, params, fit)
    np.testing.assert_allclose(errors["plan"][list(truth)], pd.Series(fit.standard_errors)[list(truth)], rtol=0.15)


@SLOW
def test_an_approximate_filter_is_given_its_own_curvature():
    model = model_of("R = 1\n-> R; 1\nR -> ; R\nR -> R + P; c*R\nP -> ; d*P", {"P": 50}, "P", 2.0)
    truth = {"c": 60.0, "d": 1.0}
    params = {name: aj.Free(value) for name, value in truth.items()}
    options = {"method": aj.Hybrid(bounds={"R": 10}), "search": False, "check": False}
    sets = [aj.simulate(model, truth, **TIMES, cells=100, seed=seed).data for seed in range(100)]
    fits = [aj.fit(model, data, params, **options) for data in sets]
    scatter = [np.std([fit.params[name] for fit in fits]) for name in truth]
    errors = aj.design(model, {"plan": sets[0]}, params, truth, method=options["method"])
    np.testing.assert_allclose(errors["plan"][list(truth)], scatter, rtol=0.15)


@SLOW
def test_a_biased_methods_spread_is_taken_where_it_lands():
    model = model_of(GENE, "stationary", "k*P", 0.05)
    truth = {"c": 0.5, "d": 1.0, "k": 1.0}
    params = {name: aj.Free(value) for name, value in truth.items()}
    sets = [aj.simulate(model, truth, np.arange(1, 25) / 4, exposure=0.25, cells=40, seed=i).data for i in range(40)]
    fits = [failed(aj.fit, model, data, params, search=False, check=False)[0] for data in sets]
    scatter = [np.std([fit.params[name] for fit in fits]) for name in truth]
    np.testing.assert_allclose(aj.design(model, {"plan": sets[0]}, params, truth)["plan"], scatter, rtol=0.35)
