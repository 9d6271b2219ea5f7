"""The checks that fit and sample make of their own answer."""

import re
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, TRANSLATION, TRANSLATION_TRUTH, level_data, model_of, translation_data
from outside import shared

import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax.inference.optimisation.locate import resume_at
from aggjax.inference.optimisation.optimum import assess
from aggjax.inference.sampling.diagnostics import check_depth
from aggjax.inference.trust.bias import measure_bias
from aggjax.inference.trust.estimate import Estimate

FREE = {name: aj.Free(value) for name, value in TRANSLATION_TRUTH.items()}
DESIGN = {"times": np.arange(1, 19) / 2, "exposure": 0.5}
BURSTING = aj.catalog.two_state_promoter()
BURSTING_PRIORS = {"gamma_R": 0.7, "k_P": 20, "gamma_P": 1.9, "k": 12} | {
    name: dist.LogNormal(centre, 2) for name, centre in {"k_on": 0, "k_off": 1, "k_R": 4, "s": 1}.items()
}


def failed(verb, *arguments, **options):
    """The result, and its failed checks by name. Each is raised as one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = verb(*arguments, **options)
    messages = result.checks["message"][~result.checks["passed"]].to_dict()
    for message in messages.values():
        assert [str(each.message) for each in caught].count(message) == result.warnings.count(message) == 1
    return result, messages


@pytest.mark.slow
def test_a_right_model_passes_every_check_and_they_are_saved(tmp_path):
    fit = aj.fit(TRANSLATION, translation_data(), FREE)
    assert len(fit.checks) == 8
    assert fit.checks["passed"].all()
    assert "counts are high" in fit.checks["message"]["method's bias"]
    fit.save(tmp_path / "fit.nc")
    assert aj.load(tmp_path / "fit.nc").checks.equals(fit.checks)
    aj.write_report(fit, tmp_path / "page.html", figures=False)
    assert [(tmp_path / "page.html").read_text().count(f"<td>{x}</td>") for x in ("passed", "not needed")] == [6, 2]
    assert aj.fit(TRANSLATION, translation_data(), FREE, check=False).checks.empty
    with pytest.raises(aj.ModelError, match="check must be true or false"):
        aj.fit(TRANSLATION, translation_data(), FREE, check="no")


@pytest.mark.slow
@pytest.mark.long
def test_bursting_is_flagged_and_the_advice_finds_the_truth():
    data = aj.read(shared("lab-cases/bursting.csv"), exposure=1 / 12)
    fit, messages = failed(aj.fit, BURSTING, data, BURSTING_PRIORS)
    assert list(messages) == ["method's bias"]
    assert re.search(
        r"'k_on'.*Use method=aj.Hybrid\({'R': \d\d}\).* use method=aj.LNA\(restart=False\)", messages["method's bias"]
    )
    # Its loss has thousands of kinks, and the Hessian between them is ten times too sure.
    low, high = fit.profile("k_on", level=0.68).interval
    assert fit.standard_errors["k_on"] == pytest.approx((high - low) / 2, rel=0.3)
    advised = aj.fit(BURSTING, data, BURSTING_PRIORS, method=aj.LNA(restart=False))
    assert abs(advised.params["k_on"] - 0.5) < 3 * advised.standard_errors["k_on"]
    assert aj.check_approximation(BURSTING, data, advised, particles=20, cells=1).adequate
    with pytest.warns(aj.InferenceWarning, match="not adequate.*restart=False"):
        check = aj.check_approximation(BURSTING, data, fit, particles=20, cells=1)
    assert check.bias == pytest.approx(fit.checks["figure"]["method's bias"], rel=0.1)


@pytest.mark.slow
def test_the_real_spread_is_that_of_the_closed_form():
    """The variance of a noise level's estimate grows with the kurtosis, which is 3 + 1/mean for a Poisson count."""
    model = model_of("-> X; c\nX -> ; 50*X", "stationary", "g*X", 1e-3, aj.Snapshot)
    data = aj.simulate(model, {"c": 5, "g": 1}, np.arange(1, 41), cells=10).data
    fit, messages = failed(aj.fit, model, data, {"c": 5, "g": aj.Free(1)}, search=False)
    # The score in log g is z^2 - 1 + sqrt(mean) z, and the curvature 2 + mean.
    mean = 0.1
    wanted = np.sqrt((2 + 1 / mean + 2 + mean) / (2 + mean))
    assert fit.checks["figure"]["real spread"] == pytest.approx(wanted, rel=0.15)
    assert re.search(r"Widen .* of 'g' 2\.\d times", messages["real spread"])


@pytest.mark.slow
@pytest.mark.long
def test_a_stationary_start_on_a_limit_cycle_rests_against_the_edge_of_stability():
    stages = [f"D{i} -> {f'D{i + 1}' if i < 4 else ''}; 4/tau*D{i}" for i in range(1, 5)]
    model = model_of(["-> M; a/(1 + (D4/100)^h)", "M -> ; mu*M", "M -> M + D1; 4/tau*M", *stages], "stationary", "M", 3)
    params = {"a": aj.Free(100), "h": aj.Free(3), "mu": aj.Free(0.22), "tau": aj.Free(10)}
    _, messages = failed(aj.fit, model, aj.read(shared("lab-cases/limit_cycle.csv"), exposure=1), params, search=False)
    assert re.search("'h'.*oscillates by itself", messages["impossible values"])


def test_a_rate_against_zero_is_flagged():
    model = model_of("-> X; c\nX -> ; X", {"X": 1000}, "X", 30, aj.Snapshot)
    data = aj.Data(1000 * np.exp(-np.arange(1, 4)) + 5, [1, 2, 3], start=0)
    _, messages = failed(aj.fit, model, data, {"c": dist.Normal(10, 100)})
    assert "prior that is positive" in messages["impossible values"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "other"), [("m0", 300), ("d_p", 0.8), ("k", 0.025)])
def test_cells_of_two_kinds_are_flagged_until_the_named_parameter_may_differ(name, other):
    truth = TRANSLATION_TRUTH | {name: np.repeat([TRANSLATION_TRUTH[name], other], 15)}
    data = aj.simulate(TRANSLATION, truth, **DESIGN, cells=30).data
    assert f"Let {name!r}" in failed(aj.fit, TRANSLATION, data, FREE)[1]["cells alike"]
    assert not failed(aj.fit, TRANSLATION, data, FREE | {name: aj.PerCell(FREE[name])})[1]


@pytest.mark.parametrize(
    ("sd", "correlation", "wanted"),
    [
        (1.5, 0, ["residuals' spread"]),
        (0.6, 0, ["residuals' spread"]),
        (1, 0.3, ["residuals' correlation"]),
        (1.05, 0.04, []),
    ],
)
def test_misfit_is_judged_by_its_size_however_many_the_readings(sd, correlation, wanted):
    noise = np.random.default_rng(0).normal(size=(200, 201))
    values = sd * (noise[:, 1:] + correlation * noise[:, :-1]) / np.hypot(1, correlation)
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": aj.Free(1, -np.inf), "s": 1}, search=False)
    assert [name for name in messages if name.startswith("residuals")] == wanted
    figures = fit.checks["figure"]
    assert figures["residuals' spread"] == pytest.approx(max(sd, 1 / sd), rel=0.02)
    assert figures["residuals' correlation"] == pytest.approx(correlation / (1 + correlation**2), abs=0.015)


@pytest.mark.parametrize(("share", "wanted"), [(0, []), (0.03, []), (0.3, ["cells independent"])])
def test_errors_that_all_cells_share_are_flagged(share, wanted):
    rng = np.random.default_rng(0)
    values = np.sqrt(1 - share) * rng.normal(size=(200, 200)) + np.sqrt(share) * rng.choice([-1, 1], 200)
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": aj.Free(1, -np.inf), "s": 1}, search=False)
    assert list(messages) == wanted
    assert fit.checks["figure"]["cells independent"] == pytest.approx(share, abs=0.015)


def test_a_single_cell_passes_no_check_that_compares_cells():
    data = level_data(np.random.default_rng(0).normal(size=(1, 50)))
    fit = aj.fit(LEVEL, data, {"level": aj.Free(1, -np.inf), "s": 1}, search=False)
    assert "worst reading" in fit.checks.index
    assert not {"cells alike", "cells independent"} & set(fit.checks.index)


def test_unlike_cells_widen_an_error_to_that_of_their_own_means():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 200)) + rng.normal(0, 0.2, (200, 1))
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": aj.Free(1, -np.inf), "s": 1}, search=False)
    wanted = values.mean(axis=1).std() / np.sqrt(200) / fit.standard_errors["level"]
    assert f"widen the errors of 'level' {wanted:.1f} times," in messages["cells alike"]


def test_few_unlike_cells_widen_errors_as_refitting_without_each_does():
    rng, dose = np.random.default_rng(0), np.array([0, 1, 1, 2, 2, 3, 4, 12.0])
    values = rng.normal(size=(8, 50)) + rng.normal(dose, 1)[:, None]
    model = aj.Model(LEVEL.dynamics, initial={"X": "a + b*dose"}, observe=LEVEL.equations.observe)
    data, free = level_data(values).labelled({"dose": dose}), aj.Free(1, -np.inf)
    fit, messages = failed(aj.fit, model, data, {"a": free, "b": free, "s": 1}, search=False)
    without = np.array([np.polyfit(np.delete(dose, i), np.delete(values.mean(axis=1), i), 1) for i in range(8)])
    for name, error in zip("ba", np.sqrt(8) * without.std(axis=0), strict=True):
        assert f"of {name!r} {error / fit.standard_errors[name]:.1f} times" in messages["cells alike"]
    covariance = np.linalg.inv(50 * np.vander(dose, 2).T @ np.vander(dose, 2))
    widest = np.sqrt(np.linalg.eigvals(np.linalg.solve(covariance, 8 * np.cov(without.T, ddof=0))).max())
    assert float(re.search(r"up to (\S+) times", messages["cells alike"])[1]) == pytest.approx(widest, rel=0.02)
    assert "only 8 cells" in messages["cells alike"]

    data = level_data(values).labelled({"kind": ["many"] * 7 + ["lone"]})
    message = failed(aj.fit, LEVEL, data, {"level": aj.ByGroup(free, by="kind"), "s": 1}, search=False)[1][
        "cells alike"
    ]
    assert "widen the errors of 'level[many]'" in message
    assert "The errors of 'level[lone]' rest on single cells" in message


@pytest.mark.parametrize(
    "noise", [aj.noise.Normal("s"), pytest.param(aj.noise.StudentT("s", 30), marks=pytest.mark.slow)]
)
def test_an_odd_cell_is_blamed_on_its_rate_and_widens_the_error_as_refits_do(noise):
    rng, times = np.random.default_rng(0), np.arange(9.0)
    values = np.array([0.2, 1, 1.05, 0.95, 1.1, 0.9, 1, 1])[:, None] * times + rng.normal(0, 0.2, (8, 9))
    model = aj.Model(aj.SDE({"X": "v"}), initial={"X": "x0"}, observe={"y": aj.Snapshot("X", noise)})
    params = {"v": aj.Free(1), "x0": aj.PerCell(aj.Free(1, -np.inf)), "s": aj.Free(1)}
    fit, messages = failed(aj.fit, model, aj.Data(values, times), params, search=False)
    assert "Let 'v'" in messages["cells alike"]
    wanted = np.polyfit(times, values.T, 1)[0].std(ddof=1) / np.sqrt(7) / fit.standard_errors["v"]
    assert float(re.search(r"of 'v' (\S+) times", messages["cells alike"])[1]) == pytest.approx(wanted, abs=0.1)


def falling(**options):
    return model_of("E -> ; d*E", {"E": "a0/u"}, "u*E", 0.3, aj.Snapshot, **options)


@pytest.mark.slow
def test_rounding_an_initial_count_is_not_taken_for_the_methods_bias():
    truth = {"d": 0.1, "u": 1, "a0": 200}
    data = aj.simulate(falling(), truth, np.arange(6), cells=60).data
    _, messages = failed(aj.fit, falling(), data, truth | {"d": aj.Free(0.1), "a0": aj.Free(200)}, search=False)
    assert not messages
    problem = Problem.of(falling(), data, truth | {"a0": aj.Free(200)}, aj.LNA(), True, 0)
    for a0 in (200.45, 200.55):
        found = measure_bias(Estimate(problem, assess(*resume_at(problem, {"a0": a0}))), jax.random.key(0))
        assert abs(found.bias) < 3 * found.bias_error


@pytest.mark.slow
def test_a_lattice_warns_of_its_peak_at_each_initial_count_unless_that_has_a_spread():
    truth, free = {"d": 0.1, "u": 1, "a0": 20}, {"d": 0.1, "u": 1, "a0": aj.Free(20.2)}
    for model, warns in ((falling(), True), (falling(initial_sd={"E": 1}), False)):
        data = aj.simulate(model, truth, np.arange(6), cells=20).data
        fit, _ = failed(aj.fit, model, data, free, method=aj.FSP({"E": 30}), search=False)
        assert any("each whole initial count of 'E'" in each for each in fit.warnings) == warns
    fit, _ = failed(aj.fit, model, data, truth | {"u": aj.Free(1)}, method=aj.FSP({"E": 30}), search=False)
    assert any("many close peaks in 'u'" in each for each in fit.warnings)


def test_rate_equations_have_gaussian_readings_so_a_spike_is_named_and_no_other_cell():
    times = np.arange(1, 33) / 6
    values = 0.4 / (1 + 79 * np.exp(-1.2 * times)) + np.random.default_rng(0).normal(0, 0.003, (12, 32))
    values[3, 15] += 0.06
    data, free = aj.Data(values, times, start=0), {"r": aj.Free(1), "K": aj.Free(0.4), "s": aj.Free(0.005)}
    observe = {"y": aj.Snapshot("X", aj.noise.Normal("s"))}
    model = aj.Model(aj.SDE({"X": "r*X*(1 - X/K)"}), initial={"X": 0.005}, observe=observe)
    _, messages = failed(aj.fit, model, data, free, search=False)
    assert messages["worst reading"].startswith("In 'cell_4',")
    assert "most of all 'cell_4'." in messages["cells alike"]


@pytest.mark.slow
def test_concentrations_taken_for_molecules_are_sent_to_rate_equations():
    times = np.arange(1, 21) / 4
    values = 0.8 * np.exp(-times / 2) + np.random.default_rng(0).normal(0, 0.003, (4, 20))
    model = model_of("X -> ; d*X", {"X": 0.8}, "X", 0.003, aj.Snapshot)
    fit, _ = failed(aj.fit, model, aj.Data(values, times, start=0), {"d": aj.Free(1)}, search=False)
    assert sum("write rate equations" in each for each in fit.warnings) == 1


def test_one_odd_cell_and_one_wild_reading_are_named():
    values = np.random.default_rng(0).normal(size=(200, 200))
    values[7] += 0.8
    values[11, 5] = 12
    _, messages = failed(aj.fit, LEVEL, level_data(values), {"level": aj.Free(1, -np.inf), "s": 1}, search=False)
    assert "most of all 'cell_8'." in messages["cells alike"]
    assert messages["worst reading"].startswith("In 'cell_12', a reading is up to 12")
    assert "'cell_12' at time 6." in messages["worst reading"]


@pytest.mark.slow
def test_a_stationary_start_with_two_stable_states_is_flagged():
    model = model_of("-> X; 400 + b*X^4/(2500^4 + X^4)\nX -> ; X", "stationary", "X", 5, aj.Snapshot)
    data = aj.Data([[400.0, 420, 390]], [1, 2, 3], start=0)
    assert "stable states" in failed(aj.fit, model, data, {"b": dist.LogNormal(8.7, 0.01)}, search=False)[1]


def test_a_posterior_has_the_checks_of_a_fit_and_its_depth():
    posterior = aj.sample(TRANSLATION, translation_data(), FREE, progress=False)
    assert posterior.checks["passed"].all()
    assert list(posterior.checks.index[-2:]) == ["impossible values", "tree depth"]
    check = check_depth({"tree_depth": np.array([[3, 10, 4, 10]])})
    assert (check.passed, check.figure) == (False, 0.5)
