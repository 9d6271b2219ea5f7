"""Conditions, doses and dishes, against closed forms."""

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import LEVEL, TRANSLATION, TRANSLATION_TRUTH, level_data
from scipy import integrate, optimize, stats

import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax.inference.optimisation.objective import Joint

ODD = "5 ng/ml [new]"
DRUG = ["control"] * 4 + [ODD] * 2
NOISE = np.random.default_rng(0).normal(size=(6, 8))
DATA = level_data(np.array([4, 4, 4, 4, 9, 9])[:, None] + NOISE).labelled({"drug": DRUG, "dose": [0, 0, 0, 0, 5, 5]})
MEANS = np.array([DATA.values[:4].mean(), DATA.values[4:].mean()])
ERRORS = 1 / np.sqrt([32, 16])
BY_DRUG = {"level": aj.ByGroup(aj.Free(1), by="drug"), "s": 1}
FOLD = f"level[{ODD}]/level[control]"


@functools.cache
def fitted():
    return aj.fit(LEVEL, DATA, BY_DRUG)


def test_each_level_is_its_own_cells_mean():
    summary = fitted().summary()
    assert list(summary.index) == ["level[control]", f"level[{ODD}]"]
    np.testing.assert_allclose(summary, np.c_[MEANS, ERRORS], rtol=1e-4)
    np.testing.assert_allclose(fitted().params["level"], MEANS[[0, 0, 0, 0, 1, 1]], rtol=1e-5)
    assert aj.log_likelihood(LEVEL, DATA, fitted().params) == pytest.approx(fitted().log_likelihood)
    interval = fitted().profile("level[control]").interval
    np.testing.assert_allclose(interval, MEANS[0] + 1.96 * ERRORS[0] * np.array([-1, 1]), rtol=1e-3)


def test_derived_quantities_of_a_fit():
    table = fitted().derive(fold=FOLD, twice="2*fold", life="log(2)/level", known="s + dose")
    fold = MEANS[1] / MEANS[0]
    assert list(table.index) == ["fold", "twice", "life[control]", f"life[{ODD}]", "known[0]", "known[5]"]
    np.testing.assert_allclose(table["estimate"], [fold, 2 * fold, *np.log(2) / MEANS, 1, 6], rtol=1e-4)
    error = fold * np.hypot(*ERRORS / MEANS)
    np.testing.assert_allclose(table["standard_error"], [error, 2 * error, *np.log(2) * ERRORS / MEANS**2, 0, 0], 1e-3)
    for text, message in {
        "level[ctrl]": r"Did you mean 'level\[control\]'",
        "X": "no parameter",
        "1 +": "ends",
    }.items():
        with pytest.raises(aj.ModelError, match=message):
            fitted().derive(fold=text)


def test_a_derived_row_can_be_named_by_a_later_one():
    later = {"ratio": f"life[control]/life[{ODD}]", "gap": "known[5] - known[0]"}
    table = fitted().derive(fold=FOLD, life="log(2)/level", known="s + dose", **later)
    np.testing.assert_allclose(table.loc["ratio"], table.loc["fold"])
    np.testing.assert_allclose(table.loc["gap"], [5, 0])
    with pytest.raises(aj.ModelError, match=r"Did you mean 'life\[control\]'"):
        fitted().derive(life="log(2)/level", ratio="life[ctrl]")


def test_a_comparison_that_could_go_either_way_has_no_standard_error():
    near = MEANS[0] + ERRORS[0]
    with pytest.warns(aj.InferenceWarning, match=r"'above\[control\]', 'most\[control\]', a comparison could go"):
        table = fitted().derive(above=f"level > {near}", most=f"max(level, {near})", fixed="level*(s > 1)")
    np.testing.assert_allclose(table["standard_error"], [np.nan, 0, np.nan, ERRORS[1], 0, 0], 1e-3)


def test_a_dose_response_is_one_line_and_its_errors_are_correlated():
    model = aj.Model(LEVEL.dynamics, initial={"X": "a + b*dose"}, observe=LEVEL.equations.observe)
    fit = aj.fit(model, DATA, {"a": aj.Free(1), "b": aj.Free(1), "s": 1}, search=False)
    np.testing.assert_allclose(fit.derive(y="a + b*dose"), np.c_[MEANS, ERRORS], rtol=1e-3)
    assert "dose" not in fit.params
    assert aj.moments(model, fit, [1], labels={"dose": 5}).mean.item() == pytest.approx(MEANS[1], rel=1e-4)
    overridden = aj.log_likelihood(model, DATA, {"a": 4, "b": 1, "dose": 2, "s": 1})
    assert overridden == pytest.approx(stats.norm(6).logpdf(DATA.values).sum())
    with pytest.raises(aj.ModelError, match="label 'dose' holds text"):
        aj.fit(model, DATA.labelled({"dose": "5 nM"}), {"a": aj.Free(1), "b": 1, "s": 1})
    with pytest.raises(aj.DataError, match="'dose' is missing for 'cell_6'"):
        aj.fit(model, DATA.labelled({"dose": [0, 0, 0, 0, 5, None]}), {"a": aj.Free(1), "b": 1, "s": 1})


@pytest.mark.parametrize("pooled", [True, False])
def test_derived_quantities_of_single_cells(pooled):
    fit = aj.fit(LEVEL, DATA, {"level": aj.PerCell(aj.Free(5)), "s": 1}, pooled=pooled, search=False, check=False)
    table = fit.derive(gap="level[cell_5] - level[cell_1]", own="level - level[cell_1]")
    np.testing.assert_allclose(table["standard_error"], [0.5, 0, *[0.5] * 5], atol=1e-3)
    named = fit.derive(half="level/2", gap="2*(half[cell_5] - half[cell_1])")
    np.testing.assert_allclose(named.loc["gap"], table.loc["gap"])
    assert table.loc["own[cell_5]", "estimate"] == pytest.approx((DATA.values[4] - DATA.values[0]).mean(), 1e-4)


@pytest.mark.slow
def test_a_result_serves_other_cells_by_their_labels():
    new = level_data(NOISE[:3]).labelled({"drug": [ODD, "control", ODD]})
    np.testing.assert_allclose(aj.smooth(LEVEL, new, fitted()).mean[:, 0, 0], MEANS[[1, 0, 1]], rtol=1e-4)
    replicates = aj.predictive(LEVEL, DATA[::-1], fitted(), draws=20).values
    np.testing.assert_allclose(replicates.mean(axis=(0, 2, 3)), MEANS[[1, 1, 0, 0, 0, 0]], atol=0.35)
    with pytest.raises(aj.ModelError, match="'drug' has 'other' too"):
        aj.filter(LEVEL, new.labelled({"drug": "other"}), fitted())
    target = aj.Target(LEVEL, DATA, BY_DRUG)
    np.testing.assert_allclose(target.unconstrain({"level": fitted().params["level"]}), np.log(MEANS), rtol=1e-4)


def test_saving_keeps_labels_levels_and_correlations(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    assert loaded.data.labels["drug"].tolist() == DRUG
    assert loaded.priors["level"].by == "drug"
    pd.testing.assert_frame_equal(loaded.summary(), fitted().summary())
    pd.testing.assert_frame_equal(loaded.derive(fold=FOLD), fitted().derive(fold=FOLD))


@pytest.mark.slow
def test_draws_by_level(tmp_path):
    params = {"level": aj.ByGroup({"control": dist.Normal(0, 100), ODD: dist.Normal(9, 0.25)}, by="drug"), "s": 1}
    options = {"progress": False, "checkpoint": tmp_path / "run.npz"}
    posterior = aj.sample(LEVEL, DATA, params, **options)
    assert list(posterior.draws) == ["level[control]", f"level[{ODD}]"]
    gap = posterior.derive(gap=f"level[{ODD}] - level[control]").loc["gap"]
    assert gap["mean"] == pytest.approx((MEANS[1] + 9) / 2 - MEANS[0], abs=0.02)
    assert gap["sd"] == pytest.approx(0.25, rel=0.06)
    assert list(gap.index) == list(posterior.summary().columns)
    np.testing.assert_allclose(aj.filter(LEVEL, DATA[4], posterior).mean[0, 0], (MEANS[1] + 9) / 2, atol=0.08)
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(aj.load(tmp_path / "posterior.nc").summary(), posterior.summary())
    with pytest.raises(aj.DataError, match="another data"):
        aj.sample(LEVEL, DATA.labelled({"drug": DRUG[::-1]}), params, **options)


def dishes(cv, count=6):
    labels = {"dish": np.repeat(np.arange(count), 2)}
    truth = {"level": aj.Population(20, cv, by="dish"), "s": 2}
    return aj.simulate(LEVEL, truth, np.arange(1, 5), exposure=1, labels=labels)


def marginal_likelihood(data, mean, cv):
    """By quadrature over each dish's level."""
    grid = np.linspace(-7, 7, 801)
    levels = mean / np.sqrt(1 + cv**2) * np.exp(np.sqrt(np.log1p(cv**2)) * grid)
    densities = stats.norm(levels, 2).logpdf(data.values.reshape(-1, 8, 1)).sum(axis=1)
    return np.log(integrate.trapezoid(np.exp(densities) * stats.norm.pdf(grid), grid)).sum()


@pytest.mark.slow
def test_dishes_are_integrated_out():
    simulated = dishes(0.08)
    assert len(set(simulated.params["level"])) == 6
    data = simulated.data
    fit = aj.fit(LEVEL, data, {"level": aj.Population(aj.Free(5), aj.Free(1), by="dish"), "s": 2})
    best = optimize.minimize(lambda x: -marginal_likelihood(data, *np.exp(x)), np.log([20, 0.1]), method="Nelder-Mead")
    np.testing.assert_allclose([fit.params["level_mean"], fit.params["level_cv"]], np.exp(best.x), rtol=0.01)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.03)
    assert aj.compare([fit])["parameters"].item() == 2
    assert list(fit.summary().index) == ["level_mean", "level_cv", *(f"level[{dish}]" for dish in range(6))]
    low, high = fit.profile("level_cv").interval
    assert low < 0.08 < high


@pytest.mark.slow
def test_dishes_that_hardly_differ_make_no_funnel(tmp_path):
    data = dishes(0.01).data
    params = {"level": aj.Population(20, dist.HalfNormal(0.2), by="dish"), "s": 2}
    options = {"progress": False, "checkpoint": tmp_path / "run.npz", "target_acceptance": 0.95}
    aj.sample(LEVEL, data, params, draws=900, **options)
    posterior = aj.sample(LEVEL, data, params, draws=2000, **options)
    cvs = np.linspace(1e-4, 0.3, 300)
    weights = np.exp([marginal_likelihood(data, 20, cv) for cv in cvs]) * stats.norm(0, 0.2).pdf(cvs)
    assert posterior.draws["level_cv"].mean() == pytest.approx(cvs @ weights / weights.sum(), rel=0.05)
    target, draw = aj.Target(LEVEL, data, params), {name: x[0, 0] for name, x in posterior.draws.items()}
    assert target.log_density(target.unconstrain(draw)) == pytest.approx(posterior.stats["lp"][0, 0])


@pytest.mark.slow
def test_a_drug_moves_the_mean_of_a_population_in_dishes_of_different_gain():
    labels = {"drug": ["control", "drug"] * 30, "dish": np.repeat(["a", "b", "c"], 20)}
    decay = aj.Population(aj.ByGroup({"control": 0.5, "drug": 1.5}, by="drug"), 0.15)
    truth = TRANSLATION_TRUTH | {"d_p": decay, "k": aj.Population(0.03, 0.4, by="dish")}
    simulated = aj.simulate(TRANSLATION, truth, np.arange(1, 19) / 2, exposure=0.5, labels=labels)
    params = TRANSLATION_TRUTH | {
        "d_p": aj.Population(aj.ByGroup(dist.LogNormal(0, 2), by="drug"), dist.HalfNormal(0.5)),
        "k": aj.Population(dist.LogNormal(0, 3), dist.LogNormal(-1, 1), by="dish"),
    }
    fit = aj.fit(TRANSLATION, simulated.data, params)
    fold, error = fit.derive(fold="d_p_mean[drug]/d_p_mean[control]").loc["fold"]
    assert abs(fold - 3) < 3 * error < 0.6
    with pytest.raises(aj.ModelError, match=r"Did you mean 'd_p_mean\[drug\]'"):
        fit.derive(fold="d_p[drug]")
    np.testing.assert_allclose(fit.params["k"], simulated.params["k"], rtol=0.05)
    assert aj.check_approximation(TRANSLATION, simulated.data, fit, particles=100, cells=1)


def test_the_prior_predictive_draws_once_for_each_level():
    for prior in (aj.ByGroup(dist.LogNormal(), by="drug"), aj.Population(1, 1, by="drug")):
        values = aj.predictive(LEVEL, DATA, {"level": prior, "s": 0}, draws=20).values[:, :, 0, 0]
        np.testing.assert_allclose(values, values[:, [0, 0, 0, 0, 4, 4]])
        assert len(np.unique(values[:, [0, 4]])) == 40


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (aj.ByGroup(aj.Free(1), by="drugs"), {}, "no label 'drugs'. Did you mean 'drug'"),
        (aj.ByGroup(aj.Free(1), by="drug"), {"pooled": False}, "pooled=True"),
        (aj.Population(aj.ByGroup(aj.Free(1), by="drug"), 1, by="dish"), {}, "holds more than one 'drug'"),
    ],
)
def test_what_cannot_be_grouped(prior, options, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.fit(LEVEL, DATA.labelled({"dish": [1, 2] * 3}), {"level": prior, "s": 1}, **options)


def test_groups_are_drawn_side_by_side():
    plt.switch_backend("agg")
    panel = aj.plot.groups(fitted())
    assert [tick.get_text() for tick in panel.get_xticklabels()] == ["control", ODD]
    ends = [each.get_segments()[0][:, 1] for each in panel.collections]
    np.testing.assert_allclose(ends, MEANS[:, None] * np.exp(np.outer(ERRORS / MEANS, [-1.645, 1.645])), rtol=1e-3)
    panels = aj.plot.data(DATA, by="drug")
    assert [len(panel.lines) for panel in panels] == [4, 2]
    assert panels[0].get_ylim() == panels[1].get_ylim()
    assert panels[0].get_ylim()[0] < DATA.values.min() < DATA.values.max() < panels[0].get_ylim()[1]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 6, 9])
def test_the_compiled_gradient_gives_each_level_its_own_slope(count):
    params = {"level": aj.Population(aj.Free(5), aj.Free(1), by="dish"), "s": 2}
    joint = Joint(Problem.of(LEVEL, dishes(0.08, count).data, params, aj.LNA(), True, 0).build_target(), False)
    point = np.r_[3, -2, np.random.default_rng(0).normal(3, 0.1, count)]
    steps = 1e-5 * np.eye(len(point))
    losses, slopes = joint(np.r_[[point], point + steps, point - steps], np.zeros(1 + 2 * len(point), int))
    np.testing.assert_allclose(slopes[0], np.subtract(*losses[1:].reshape(2, -1)) / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_many_levels_that_cross_have_the_errors_of_a_linear_model():
    """They are tied in the search, and share the Hessian's differences."""
    dish, day = np.arange(120) // 4, np.arange(120) % 3
    values = (5 + 0.3 * dish + day)[:, None] + np.random.default_rng(1).normal(size=(120, 8))
    observe = {"y": aj.Snapshot("level + shift + 0*X", aj.noise.Normal(1))}
    model = aj.Model(aj.SDE({"X": 0}), initial={"X": 0}, observe=observe)
    shifts = {0: 0, 1: aj.Free(0, -np.inf), 2: aj.Free(0, -np.inf)}
    params = {"level": aj.ByGroup(aj.Free(1), by="dish"), "shift": aj.ByGroup(shifts, by="day")}
    fit = aj.fit(model, level_data(values).labelled({"dish": dish, "day": day}), params, check=False)
    design = np.c_[np.eye(30)[dish], np.eye(3)[day, 1:]]
    covariance = np.linalg.inv(8 * design.T @ design)
    expected = np.c_[covariance @ design.T @ values.sum(axis=1), np.sqrt(np.diag(covariance))]
    np.testing.assert_allclose(fit.summary(), expected, rtol=2e-3)
    panels = aj.plot.groups(fit)
    panels[0].figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in panels[0].get_xticklabels()]
    assert len(boxes) == 30
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
