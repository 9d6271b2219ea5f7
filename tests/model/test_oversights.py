"""Slips that a new user makes, and what they are told."""

import copy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import list_oversights

import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax_command import main

TABLE = pd.DataFrame({"time": [1.0, 2, 3, 4], "a": [9, 8, 7, 9], "b": [8, 7, 9, 8], "Empty well": [2, 1, 2, 1]})


def model_of(reactions="-> P; c\nP -> ; P", signal="P", initial="stationary"):
    return aj.Model(
        aj.ReactionNetwork(reactions), initial=initial, observe={"y": aj.Snapshot(signal, aj.noise.Normal(1))}
    )


@pytest.mark.slow
def test_a_background_that_is_left_in_warns_unless_the_signal_has_an_offset():
    data = aj.read(TABLE)
    with pytest.warns(aj.InferenceWarning, match="background was not subtracted"):
        assert len(aj.fit(model_of(), data, {"c": aj.Free(5)}, search=False).warnings) == 1
    assert not list_oversights(model_of(), data.subtract_background())
    assert not list_oversights(model_of(signal="P + offset"), data)


@pytest.mark.parametrize(
    ("times", "interpolation", "warns"),
    [([0, 180], "step", True), ([0, 3], "step", False), ([0, 180], "linear", False)],
)
def test_an_input_in_the_wrong_unit(times, interpolation, warns):
    data = aj.Data([1, 2], [2, 4], inputs={"c": aj.Input(times, [0, 1], interpolation)})
    assert ["first changes at time 180" in text for text in list_oversights(model_of(), data)] == [True] * warns
    assert f"input 'c': values 0 to 1, at times 0 to {times[1]}" in repr(data)


def test_mass_action_is_not_implied():
    model, data = model_of("-> P; c\nP -> ; 2", initial={"P": 0}), aj.Data([1, 2], [2, 4])
    assert "Reaction 2 has the reactant 'P'" in list_oversights(model, data)[0]
    with pytest.raises(aj.ModelError, match="multiply the rate by P"):
        aj.simulate(model, {"c": 0.1}, [50])
    saturated = model_of("-> P; c\nP -> ; 2*(P > 0)", initial={"P": 0})
    assert not list_oversights(saturated, data)
    assert aj.simulate(saturated, {"c": 0.1}, [50]).states.min() >= 0


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (model_of(signal="p"), {"c": 1}, "Is 'p' the species 'P'"),
        (model_of(), {}, r"does not use the input\(s\) 'C'"),
        (model_of(signal="k*P"), {"c": "HalfNormal(5)", "k": aj.Free(1)}, "as NumPyro objects"),
        (model_of(), {"c": dist.HalfNormal}, "needs its arguments"),
        (model_of(signal="k*P"), {"c": aj.Input([0], [1]), "k": aj.Free(1)}, "An Input belongs to the data"),
    ],
)
def test_slips_in_params(model, params, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.fit(model, aj.Data([1, 2], [2, 4], inputs={"C": aj.Input([0], [1])}), params)


def test_stray_columns_are_left_out_or_shown():
    table = pd.DataFrame({"time": np.arange(20.0), **{f"c{i}": np.arange(20.0) ** 0.5 + i for i in range(12)}})
    table.loc[3, ["Notes", "Dose"]] = 10
    data = aj.read(table)
    assert "Notes" not in data.cells
    assert "'c11', 'Dose'\n" in repr(data)
    assert "perhaps no cells: 'Dose'" in repr(data)


def test_inspect_checks_a_study_whose_times_use_arithmetic(tmp_path, capsys):
    assert main(["example", str(tmp_path)]) == 0
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace("exposure = 0.5", 'exposure = "15/60"'))
    assert main(["inspect", str(study)]) == 0
    assert "exposure: 0.25" in capsys.readouterr().out
    study.write_text(study.read_text().replace("d_p * P", "d_p * p"))
    assert main(["inspect", str(study)]) == 1
    assert "the species 'P'" in capsys.readouterr().err


def test_readings_are_converted_to_molecules_draw_by_draw():
    model, data = model_of(signal="k*P"), aj.Data([8], [1], start=0)
    problem = Problem.of(model, data, {"c": 5, "k": aj.Free(1)}, aj.LNA(), True, 0)
    posterior = aj.Posterior(problem, (), {"k": np.array([[1.0, 4.0]])}, {}, {}, {})
    plt.switch_backend("agg")
    ax = aj.plot.trajectories(aj.smooth(model, data, posterior))
    (readings,) = (line for line in ax.lines if line.get_label() == "readings")
    np.testing.assert_allclose(readings.get_ydata(), (8 / 1 + 8 / 4) / 2)
    plt.close("all")
    with pytest.raises(aj.ModelError, match="takes the result of"):
        aj.plot.trajectories(posterior)


def test_a_slip_is_said_before_a_search_that_it_makes_fail():
    model = model_of("-> P; 0*c\nP -> ; 2", initial={"P": 1}, signal="log(-P)")
    with pytest.warns(aj.InferenceWarning, match="multiply the rate by P"), pytest.raises(aj.ModelError, match="-inf"):
        aj.fit(model, aj.Data([1], [2]), {"c": aj.Free(1)}, search=False)


def test_a_species_is_picked_by_name():
    paths = aj.moments(model_of("-> P; c\nP -> ; P\n-> M; 9\nM -> ; M"), {"c": 4}, [0, 1])
    np.testing.assert_allclose(paths["M"], [[[9, 9]], [[3, 3]]])
    with pytest.raises(aj.ModelError, match="no species 0"):
        paths[0]


@pytest.mark.parametrize(
    "text", ["Dish 3\ntime,a,b,bg\n1,5,6,1\n2,5,6,\n3,5,6,1\n", "cell,time,y,bg\na,1,5,1\nb,1,6,1\nb,2,6,\na,2,5,1\n"]
)
def test_a_gap_in_the_background_is_named_by_its_line(text, tmp_path):
    (tmp_path / "cells.csv").write_text(text)
    with pytest.raises(aj.DataError, match=r"at time 2, .* no background on line 4\."):
        aj.read(tmp_path / "cells.csv").subtract_background()


def test_inspect_tells_inputs_from_parameters_and_takes_no_flags_with_a_study(tmp_path, capsys):
    assert main(["example", str(tmp_path)]) == 0
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace("d_p * P", "d_p * P * u") + "[inputs.u]\ntimes = [0]\nvalues = [1]\n")
    assert main(["inspect", str(study)]) == 0
    assert "parameters: c_p, d_p, m0, k, s\n  inputs: u\n" in capsys.readouterr().out
    assert main(["inspect", str(study), "--time-scale", "2"]) == 1
    assert "'--time-scale' cannot be used" in capsys.readouterr().err
    study.write_text(study.read_text() + "[fit]\nseeds = 1\n")
    assert main(["inspect", str(study)]) == 1
    assert "Did you mean 'seed'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "warns"),
    [
        ([3.1, 2.9, 0, 0, 0], True),
        ([310, 290, 0, 0, 0], True),
        ([3, 2, 0, 0, 0], False),
        ([0, 0, 0, 2.9, 3.1], False),
        ([9.5, 3.1, 0.2, 0, 0, 0], False),
    ],
)
def test_zeros_that_stand_for_a_lost_cell(values, warns):
    data = aj.Data([np.ones(len(values)), values], np.arange(len(values)), cells=["kept", "lost"])
    found = list_oversights(model_of(), data)
    assert [text.startswith("In 'lost', 'y' drops") and "at time 2." in text for text in found] == [True] * warns


def test_a_species_that_stands_for_nothing():
    with pytest.raises(aj.ModelError, match=r"No rate depends on 'null'.*leave that side of the arrow empty"):
        model_of("-> P; c\nP -> null; P")
    assert model_of("Q -> P; 1 - P\nP -> Q; P\nQ = 1; P = 0").species == ("Q", "P")


def test_guesses_at_a_result_are_pointed_to_its_contents():
    posterior = aj.load(Path(__file__).parents[1] / "inference/stored/posterior-v1.nc")
    with pytest.raises(AttributeError, match=r"\.draws\[name\]"):
        _ = posterior.params
    with pytest.raises(TypeError, match=r"\.draws\[name\]"):
        posterior["k"]
    assert copy.deepcopy(posterior).warnings == posterior.warnings
    for name in aj.plot.__all__:
        with pytest.raises(aj.ModelError, match="takes"):
            getattr(aj.plot, name)(posterior.model)


def test_a_snapshot_is_drawn_at_its_time():
    paths = aj.filter(model_of(), aj.Data([5, 6, 90], [1, 2, 3], exposure=1), {"c": 5})
    plt.switch_backend("agg")
    (readings,) = aj.plot.predictions(paths).lines
    plt.close("all")
    np.testing.assert_array_equal(readings.get_xdata(), [1, 2, 3])


def test_a_frame_that_was_stored_twice_is_named_but_counts_that_agree_are_not():
    rng, times = np.random.default_rng(0), np.arange(1, 11)
    values = rng.normal(100, 10, (30, 10))
    assert not list_oversights(model_of(), aj.Data(values, times))
    assert not list_oversights(model_of(), aj.Data(rng.poisson(0.1, (30, 10)), times))
    values[:, 7] = values[:, 1]
    (message,) = list_oversights(model_of(), aj.Data(values, times))
    assert "at time 8 is exactly that at time 2" in message


def test_a_cell_that_is_a_copy_is_pointed_out_but_counts_that_agree_by_chance_are_not():
    values = np.random.default_rng(0).normal(size=(3, 10))
    assert not list_oversights(model_of(), aj.Data(values, np.arange(10)))
    (message,) = list_oversights(model_of(), aj.Data(values[[0, 1, 2, 1]], np.arange(10)))
    assert "'cell_4' does those of 'cell_2'" in message
    assert not list_oversights(model_of(), aj.Data([[0, 1] * 5] * 3, np.arange(10)))


@pytest.mark.parametrize(("pulse", "warns"), [("5 < t < 6", True), ("3 < t < 6", False), ("on < t < 6", False)])
def test_a_pulse_after_the_last_reading(pulse, warns):
    found = list_oversights(model_of(f"-> P; c*({pulse})\nP -> ; P"), aj.Data([1, 2], [2, 4]))
    assert ["first switches at time 5," in text for text in found] == [True] * warns


def test_readings_that_a_program_made_exact_are_pointed_out():
    values, times = np.random.default_rng(0).normal(9, 1, (4, 6)), np.arange(6)
    (normalised,) = list_oversights(model_of(), aj.Data(values / values[:, :1], times))
    assert "first reading of 'y' is exactly 1," in normalised
    values[2] = 0
    (flat,) = list_oversights(model_of(), aj.Data(values, times))
    assert flat.startswith("In 'cell_3', 'y' never changes")
    assert not list_oversights(model_of(), aj.Data((values - values[:, :1]).round(), times))


@pytest.mark.parametrize(("rate", "hint"), [("log2(c)", r"log\(x\)/log\(2\)"), ('c*(drug == "x")', "use ByGroup")])
def test_spellings_from_other_programs_get_a_hint_that_is_right(rate, hint):
    with pytest.raises(aj.ModelError, match=hint):
        model_of(f"-> P; {rate}\nP -> ; P")


def test_normalised_readings_are_pointed_out_under_a_noise_that_spares_zero():
    observe = {"y": aj.Snapshot("P", aj.noise.LogNormal(0.1))}
    model, values = (
        aj.Model(aj.SDE({"P": "-P"}), initial={"P": 1}, observe=observe),
        np.random.default_rng(0).random((4, 6)),
    )
    for first, count in ((1, 1), (0, 0)):
        values[:, 0] = first
        assert len(list_oversights(model, aj.Data(values, np.arange(6)))) == count
