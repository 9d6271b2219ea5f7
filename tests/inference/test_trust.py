"""The checks that fit and sample make of their own answer."""

import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, TRANSLATION, TRANSLATION_TRUTH, failed, level_data, model_of, translation_data
from outside import shared

import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax.inference.diagnostics.method import Bias, measure_bias
from aggjax.inference.diagnostics.sampler import check_transitions
from aggjax.inference.optimisation.locate import resume_at
from aggjax.inference.optimisation.optimum import assess
from aggjax.inference.uncertainty.estimate import Estimate
from aggjax.inference.uncertainty.information import measure_fisher
from aggjax.inference.uncertainty.replicates import simulate_replicates

FREE = {name: aj.Free(value) for name, value in TRANSLATION_TRUTH.items()}
DESIGN = {"times": np.arange(1, 19) / 2, "exposure": 0.5}
BURSTING = aj.catalog.two_state_promoter()
BURSTING_PRIORS = {"gamma_R": 0.7, "k_P": 20, "gamma_P": 1.9, "k": 12} | {
    name: dist.LogNormal(centre, 2) for name, centre in {"k_on": 0, "k_off": 1, "k_R": 4, "s": 1}.items()
}


ROUTINE = ["bias", "real_spread", "residual_spread", "residual_correlation", "cells_alike", "cells_independent"]
ROUTINE += ["worst_reading", "feasibility_boundary"]
REAL = aj.Free(1, -np.inf)


def statuses(result):
    return dict(zip(result.checks["code"], result.checks["status"], strict=True))


@pytest.mark.slow
def test_a_right_model_passes_every_check_and_they_are_saved(tmp_path):
    fit = aj.fit(TRANSLATION, translation_data(), FREE)
    assert list(statuses(fit).items()) == list(zip(ROUTINE, ["not needed"] * 2 + ["passed"] * 6, strict=True))
    assert list(fit.checks.columns) == ["figure", "limit", "passed", "message", "code", "status", "parameters", "cells"]
    assert fit.checks["passed"].tolist() == [True] * 8
    assert "counts are high" in fit.checks["message"]["method's bias"]
    fit.save(tmp_path / "fit.nc")
    assert aj.load(tmp_path / "fit.nc").checks.equals(fit.checks)
    aj.write_report(fit, tmp_path / "page.html", figures=False)
    assert [(tmp_path / "page.html").read_text().count(f"<td>{x}</td>") for x in ("passed", "not needed")] == [6, 2]
    assert aj.fit(TRANSLATION, translation_data(), FREE, check=False).checks.empty
    with pytest.raises(aj.ModelError, match="check must be true or false"):
        aj.fit(TRANSLATION, translation_data(), FREE, check="no")


@pytest.mark.slow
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
    assert re.search(r"by 2\.\d times in 'g'\. Use method=aj.FSP.*fit.robust\(\)", messages["real spread"])


@pytest.mark.slow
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


def test_a_surprise_that_all_cells_share_is_no_bad_reading():
    values = np.random.default_rng(0).normal(size=(4, 200))
    values[:, 50] += 12
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": REAL, "s": aj.Free(1)}, search=False)
    assert list(messages) == ["cells independent"]
    assert "at time 51)" in messages["cells independent"]
    assert statuses(fit)["worst_reading"] == "not made"


@pytest.mark.parametrize("check", [True, "quick"])
@pytest.mark.parametrize("frame", [0, 1, 20, 39])
def test_a_bad_frame_is_named_and_not_the_one_that_it_makes_surprising(frame, check):
    """A random walk with little noise believes the bad frame, so the next is as great a surprise, or the only one."""
    observe = {"y": aj.Snapshot("X", aj.noise.StudentT(0.01, 30) if check == "quick" else aj.noise.Normal(0.01))}
    model = aj.Model(aj.SDE({"X": 0}, {"X": "s"}), initial={"X": 0}, initial_sd={"X": 100}, observe=observe)
    values = np.random.default_rng(0).normal(size=(8, 40)).cumsum(axis=1)
    values[2, frame] += 25
    fit, messages = failed(aj.fit, model, aj.Data(values, np.arange(40)), {"s": aj.Free(1)}, search=False, check=check)
    assert list(messages) == ["worst reading"]
    assert f"'cell_3' at time {frame}." in fit.warnings[0]
    assert fit.checks["cells"]["worst reading"] == ("cell_3",)


@pytest.mark.slow
@pytest.mark.parametrize("drift", ["", "g ~ fluctuating(1, cv, timescale)"], ids=["fixed gain", "drifting gain"])
def test_one_bright_frame_of_the_real_hes5_cells_is_the_first_warning(drift):
    clean = aj.read(shared("data/studies/hes5.csv"))
    values = np.array(clean.values[..., 0])
    values[2, 30] *= 2.5
    reactions = f"-> R; am\nR -> ; log(2)/30*R\nR -> R + P; ap*R\nP -> ; log(2)/90*P\n{drift}"
    model = model_of(reactions, "stationary", "g*P" if drift else "P", "s", aj.Snapshot)
    centres = {"am": (1, 2), "ap": (10, 2), "s": (1500, 1), "cv": (0.3, 1), "timescale": (2000, 1)}
    priors = {name: dist.LogNormal(np.log(x), sd) for name, (x, sd) in centres.items() if name in model.parameters}
    fit, messages = failed(aj.fit, model, aj.Data(values, clean.times), priors, search=False)
    assert "'cell_3' at time 450." in fit.warnings[0]
    assert "cells alike" not in messages


@pytest.mark.parametrize(("shared_error", "wanted"), [(0, []), (0.7, ["channels independent"])])
def test_errors_that_two_channels_share_are_told_from_the_state_that_they_share(shared_error, wanted):
    observe = {name: aj.Snapshot("X", aj.noise.Normal(1)) for name in "ab"}
    model = aj.Model(aj.SDE({"X": "-X"}, {"X": "sigma"}), initial="stationary", observe=observe)
    state = aj.simulate(model, {"sigma": 3}, np.arange(100), cells=20).states[..., 0]
    first, second = np.random.default_rng(0).normal(size=(2, *state.shape))
    errors = {"a": first, "b": -shared_error * first + np.sqrt(1 - shared_error**2) * second}
    data = aj.Data({name: state + error for name, error in errors.items()}, np.arange(100))
    fit, messages = failed(aj.fit, model, data, {"sigma": aj.Free(3)}, search=False)
    assert [name for name in messages if name.startswith("channels")] == wanted
    assert statuses(fit)["channels_independent"] == ("failed" if wanted else "passed")


@pytest.mark.slow
def test_a_quick_check_simulates_nothing_and_says_so(monkeypatch):
    model = model_of("-> X; c\nX -> ; X", "stationary", "X", 0.5, aj.Snapshot)
    data = aj.simulate(model, {"c": 4}, np.arange(30), cells=10).data
    monkeypatch.setattr("aggjax.inference.uncertainty.replicates.simulate_cells", pytest.fail)
    fit = aj.fit(model, data, {"c": aj.Free(4)}, search=False, check="quick")
    assert list(statuses(fit).values()) == ["not made"] * 2 + ["passed"] * 6
    assert fit.checks["passed"].isna().tolist() == [True] * 2 + [False] * 6
    assert "check='quick'" in fit.checks["message"]["method's bias"]


@pytest.mark.slow
def test_a_check_that_could_not_be_made_gives_the_true_reason():
    """The paths of this process explode, which its linearisation does not."""
    model = aj.Model(aj.SDE({"X": "a*X^3 - X"}, {"X": 1}), initial={"X": 0}, observe=LEVEL.equations.observe)
    data = level_data(np.random.default_rng(0).normal(0, 0.1, (4, 20)))
    fit, _ = failed(aj.fit, model, data, {"a": 2, "s": aj.Free(0.1)}, search=False)
    assert statuses(fit)["bias"] == "not made"
    assert re.search("not finite|more reactions or steps", fit.checks["message"]["method's bias"])
    assert not any("molecules" in message for message in fit.checks["message"])


@pytest.mark.slow
def test_warnings_of_the_data_the_optimum_and_the_sampler_are_rows_too():
    values = np.random.default_rng(0).normal(5, 1, (3, 20))
    given = LEVEL, level_data(values[[0, 1, 2, 1]]), {"level": aj.Free(1, 0, 3), "s": aj.Free(1)}
    fit, _ = failed(aj.fit, *given, check=False)
    assert statuses(fit) == {"repeated_cell": "failed", "on_bound": "failed"}
    assert fit.checks["parameters"]["on a bound"] == ("level",)
    assert fit.checks["cells"]["repeated cell"] == ("cell_4",)
    posterior, _ = failed(aj.sample, *given, draws=20, warmup=20, progress=False, check=False)
    assert statuses(posterior)["effective_sample_size"] == "failed"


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
        estimate = Estimate(problem, assess(*resume_at(problem, {"a0": a0})))
        found = measure_bias(simulate_replicates(estimate, jax.random.key(0)), measure_fisher(estimate))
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


def test_rate_equations_have_gaussian_readings_so_a_spike_is_named_and_nothing_else():
    times = np.arange(1, 33) / 6
    values = 0.4 / (1 + 79 * np.exp(-1.2 * times)) + np.random.default_rng(0).normal(0, 0.003, (12, 32))
    values[3, 15] += 0.06
    data, free = aj.Data(values, times, start=0), {"r": aj.Free(1), "K": aj.Free(0.4), "s": aj.Free(0.005)}
    observe = {"y": aj.Snapshot("X", aj.noise.Normal("s"))}
    model = aj.Model(aj.SDE({"X": "r*X*(1 - X/K)"}), initial={"X": 0.005}, observe=observe)
    _, messages = failed(aj.fit, model, data, free, search=False)
    assert messages["worst reading"].startswith("In 'cell_4',")
    assert list(messages) == ["worst reading"]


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


@pytest.mark.slow
def test_a_posterior_has_the_checks_of_a_fit_and_its_depth():
    posterior = aj.sample(TRANSLATION, translation_data(), FREE, progress=False)
    assert list(statuses(posterior).values()) == ["not needed"] * 2 + ["passed"] * 7
    assert list(posterior.checks.index[-2:]) == ["impossible values", "tree depth"]
    stats = posterior.stats | {"tree_depth": np.array([[3, 10, 4, 10]])}
    check = check_transitions(posterior.problem, stats, 0.85, True)[-1]
    assert (check.code, check.status, check.figure) == ("tree_depth", "failed", 0.5)


def test_a_frame_that_is_too_bright_in_all_cells_is_found_though_no_reading_stands_out():
    values = np.random.default_rng(0).normal(size=(10, 40))
    values[:, 20] += 5
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": REAL, "s": aj.Free(1)}, search=False)
    assert list(messages) == ["cells independent"]
    assert "at time 21)" in messages["cells independent"]
    assert statuses(fit)["worst_reading"] == "passed"


def test_several_bad_readings_in_one_cell_are_not_blamed_on_anything_else():
    values = np.random.default_rng(0).normal(size=(10, 40))
    values[3, [5, 15, 25, 35]] = [20, -20, 20, -20]
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": REAL, "s": 1}, search=False)
    assert list(messages) == ["worst reading"]
    assert fit.checks["figure"]["residuals' spread"] < 1.1


def test_one_reading_a_cell_passes_no_check_of_successive_readings():
    data = level_data(np.random.default_rng(0).normal(size=(50, 1)))
    fit = aj.fit(LEVEL, data, {"level": REAL, "s": 1}, search=False)
    assert statuses(fit)["residual_correlation"] == "not made"


@pytest.mark.slow
def test_a_real_spread_far_over_its_limit_fails_however_uncertain_it_is(monkeypatch):
    model = model_of("-> X; c\nX -> ; X", "stationary", "X", 0.5, aj.Snapshot)
    data = aj.simulate(model, {"c": 4}, np.arange(30), cells=10).data
    for spread, error in ((3, 0.5), (np.inf, np.nan)):
        found = Bias(*np.array([[0], [1], [spread], [error]]))
        monkeypatch.setattr("aggjax.inference.diagnostics.method.measure_bias", lambda *_, found=found: found)
        assert "real spread" in failed(aj.fit, model, data, {"c": aj.Free(4)}, search=False)[1]


def test_a_bad_reading_that_moves_a_separate_cells_own_estimate_excuses_the_rest():
    values = np.random.default_rng(0).normal(size=(4, 30))
    values[2, 10] = 40
    _, messages = failed(aj.fit, LEVEL, level_data(values), {"level": REAL, "s": 1}, search=False, pooled=False)
    assert list(messages) == ["worst reading"]
    assert "move the estimates by 7 standard" in messages["worst reading"]  # 40 / sqrt(30)


def test_an_error_that_all_cells_share_is_no_difference_between_them():
    values = np.random.default_rng(0).normal(0.8, 1, size=(20, 50))
    fit, messages = failed(aj.fit, LEVEL, level_data(values), {"level": 0, "s": aj.Free(1)}, search=False)
    assert "cells independent" in messages
    assert statuses(fit)["cells_alike"] == "passed"
