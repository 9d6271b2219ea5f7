import warnings

import numpy as np
import pytest
import sympy as sp

import aggjax as aj
from aggjax.io.descriptions import build_model, describe_model
from aggjax.model.scope import Scope

# Each of these is one process.
ONE_WAY = [
    "2 X -> ; k*X*(X - 1)",
    "2 X -> Y; k*(X^2 - X)/2",
    "3 X -> ; k*X*(X - 1)*(X - 2)/6",
    "2 X -> Y; k*V*(X/V)*(X/V - 1/V)",
    "2 X + Y -> 3 X; X*(X - 1)*Y/4",
    "-> G; k_on*(1 - G)",
    "-> G; 2*(1 - G)",
    "-> G; 2 - 2*G",
    "-> G; k - k*G",
    "-> G; 1 - G",
    "-> G; (1 - G)/tau",
    "-> G; k*P*(1 - G)\nP -> ; P",
    "-> G; k*(1 - G - H)\nG -> H; G",
    "-> G; (k0 + k1*u)*(2 - G)",
    "-> G; k*off\noff := 1 - G",
    "-> G; piecewise(k*(1 - G), t > t0, 0)",
    "-> R; k*(1 - G)\nG -> ; G",
    "-> R; k1*G + k0*(1 - G)\nG -> ; G",
    "P -> ; k*P*(1 - G)\nG -> ; G",
    "Q -> P; 1 - P",
    "-> I; k*(N - I)*I",
    "I -> 2 I; k*(N - I)*I/N",
    "-> I; k*N*I - k*I^2",
    "-> I; k*I*(N - I - R)\nI -> R; g*I",
    "-> S; w*(N - S - I)\nS -> I; k*S*I",
    "X -> 2 X; r*X*(1 - X/K)",
    "X -> 2 X; r*X - r*X^2/K",
    "X -> 2 X; r*X*(1 - (X/K)^theta)",
    "X -> 2 X; r*X*(1 - (X + a*Y)/K)\nY -> ; Y",
    "S -> C; k*S*(E - C)",
    "-> C; k*(A - C)*(B - C)",
    "-> D; k*(100 - 2*D)*(99 - 2*D)/2",
    "-> D; k*(N - 2*D)*(N - 2*D - 1)",
    "-> X; V*(N - X)/(K + N - X)",
    "-> X; k*(c - X/V)*V",
    "A -> B; k*A*(N - B)",
    "A -> B; k*A*(E - C)\nC -> ; C",
    "X -> ; k*(X - 1)",
    "-> X; k*(1 - X^n/(K^n + X^n))",
    "-> X; k*(1 - h)\nh := Y^2/(K^2 + Y^2)\nY -> ; Y",
    "-> X; k*(1 - f*X/(K + X))",
    "-> X; a - a*X/(K + X)",
    "-> X; low + (high - low)/(1 + (X/K)^n)",
    "-> X; high - (high - low)*X/(K + X)",
    "-> X; (high - low)/(1 + (X/K)^n)",
    "-> X; max(0, a - b*X)",
    "A -> B; max(0, kf*A - kr*B)",
    "-> X; piecewise(a - b*X, a > b*X, 0)",
    "-> X; (a - b*X)*(X < a/b)",
    "X -> ; k*abs(X - c)*X",
    "-> X; k*(X - c)^2",
    "-> X; k*(1 + a*sin(t))",
    "-> X; a - b*cos(w*(t - t0))",
    "X -> ; (d - a*cos(t))*X",
    "-> X; k*(1 - exp(-t/tau))",
    "-> X; b0*exp(-b1*(t - b2)^2) + b3",
    "-> X; k*(t - t0)*(t > t0)",
    "-> X; k*(1 - u)",
    "-> X; k*exp(-b*X)",
    "-> X; k*log(1 + X)",
    "-> X; k/(1 + exp(-(X - c)/w))",
    "-> X; k*(1 + X)^n\nn = -2",
    "-> X; a - b*Y\nY -> ; Y",
    "A -> B; k*(1 - p)*A",
    "A -> B; k*A - k*p*A",
    "X -> ; -log(p)*X",
    "X -> ; -k*X\nk = -1",
    "X -> ; 1e-3*X",
    "X -> ; k*(u - u0)*X",
    # These three are not told from a net rate.
    "A -> B; (total - k1)*A",
    "-> C; k*(A - C)\n-> A; a",
    "X -> 2 X; r*X*log(K/X)",
]
# Each of these is two, with its directions' rates at A = X = 7, B = Y = 3 and every other name 2.
SPLIT = {
    "A -> B; kf*A - kr*B": (14, 6),
    "A -> B; -kr*B + kf*A": (14, 6),
    "A -> B; k*(A - B)": (14, 6),
    "A -> B; A - B": (7, 3),
    "A -> B; -k*(B - A)": (14, 6),
    "A -> B; k*(A - B/K)": (14, 3),
    "A -> B; kf*A*(1 - B/(K*A))": (14, 3),
    "A -> B; V*(kf*A/V - kr*B/V)": (14, 6),
    "A -> B; v\nv := ahead - back\nahead := kf*A\nback := kr*B": (14, 6),
    "A -> B; kf*A + c*B\nc := -2": (14, 6),
    "A -> B; kf*A + c*B\nc = -2": (14, 6),
    "A -> B; (Vf*A/Ka - Vr*B/Kb)/(1 + A/Ka + B/Kb)": (7 / 6, 1 / 2),
    "A -> B; V/Ka*(A - B/Keq)/(1 + A/Ka + B/Kb)": (7 / 6, 1 / 4),
    "A -> B; Vf*A/(K + A) - Vr*B/(K + B)": (14 / 9, 6 / 5),
    "A -> B; (t < t1 < 3)*(kf*A - kr*B)": (14, 6),
    "A + X -> B; kf*A*X - kr*B": (98, 6),
    "2 A -> B; kf*A*(A - 1)/2 - kr*B": (42, 6),
    "A + Y -> B + Y; Y*(kf*A - kr*B)": (42, 18),
    "-> X; a - d*X": (2, 14),
    "-> X; 10 - 0.1*X": (10, 0.7),
    "-> X; a - X/tau": (2, 3.5),
    "-> X; V*(a - d*X/V)": (4, 14),
    "-> X; a/(1 + X^n) - d*X": (0.04, 14),
    "-> X; a - V*X/(K + X)": (2, 14 / 9),
    "-> X; k*Y - d*X\nY -> ; Y": (6, 14),
    "-> X; k_on*(N*9 - X) - k_off*X": (22, 14),
    "X -> ; d*X - a": (14, 2),
    "X -> 2 X; b*X - d*X": (14, 14),
    "X -> 2 X; (b - d)*X": (14, 14),
    "X -> 2 X; r*X - c*X^2": (14, 98),
    "X -> 2 X; X*(a - b*Y)\nY -> ; Y": (14, 42),
}
NAMED = [
    "A -> B; k*tanh(A - B)",
    "A -> B; k*log(A/B)",
    "A -> B; kf*A - kr",
    "A -> B; kr*B - kf*A",
    "A -> B; piecewise(kf*A - kr*B, t > 1, 0)",
    "A -> B; kf*A - kr*A*B",
    "X -> ; (d - b)*X",
    "-> X; a - X",
    "-> X; k*(a - b*X)",
    "-> X; min(c, a - d*X)",
    "-> X; a - b*Y - d*X\nY -> ; Y",
    "-> X; k*(Y - X)\nY -> ; Y",
]
# Two processes that are spelled as a pool or a regulation is.
MISSED = ["-> X; k*(X0 - X)", "-> X; 100 - X", "X -> 2 X; r*X*(1 - X/K)", "-> X; a - b"]


def build(text):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = aj.Model(network := aj.ReactionNetwork(text), initial=dict.fromkeys(network.species, 1))
    return model, [str(each.message) for each in said]


@pytest.mark.parametrize("text", ONE_WAY + MISSED)
def test_one_way_rates_stay_whole(text):
    model, said = build(text)
    assert model.dynamics.stoichiometry.shape[1] == text.count("->")
    assert len(said) == (text in ONE_WAY[-3:])


@pytest.mark.parametrize("text", SPLIT)
def test_net_rates_are_split(text):
    model, said = build(f"J: {text}")
    kinetics = model.dynamics.kinetics
    values = dict.fromkeys(model.parameters, 2.0) | dict(kinetics.defaults)
    values |= {"A": 7.0, "X": 7.0, "B": 3.0, "Y": 3.0, "t": 0.0}
    rates = kinetics.rates.values(Scope({sp.Symbol(name): value for name, value in values.items()}))
    np.testing.assert_allclose(rates[:2], SPLIT[text])
    np.testing.assert_array_equal(kinetics.stoichiometry[:, 0], -kinetics.stoichiometry[:, 1])
    assert [each.name for each in kinetics.reactions[:2]] == ["J", "J_reverse"]
    assert len(said) == (not text.startswith(("A", "2 A")))
    assert all("'J'" in each for each in said)
    assert build_model(describe_model(model)).equations == model.equations


@pytest.mark.parametrize("text", NAMED)
def test_other_net_rates_are_named(text):
    model, said = build(f"J: {text}")
    assert model.dynamics.stoichiometry.shape[1] == text.count("->")
    assert len(said) == 1 and "'J' has a rate that can be negative" in said[0]


FLIP = "J1: A -> B; kf*A - kr*B\nA = 20; B = 0; kf = 1; kr = 1"


@pytest.mark.parametrize(
    "method", [aj.LNA(), aj.MomentClosure(), aj.FSP({"A": 20, "B": 20})], ids=lambda x: repr(x)[:3]
)
def test_methods_give_a_net_rate_binomial_noise(method):
    course = aj.moments(aj.Model(aj.ReactionNetwork(FLIP)), {}, [8], method=method)["B"]
    assert (course.mean.item(), course.sd.item() ** 2) == pytest.approx((10, 5), rel=1e-3)


@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
def test_simulators_give_a_net_rate_binomial_noise(simulator):
    counts = aj.simulate(aj.Model(aj.ReactionNetwork(FLIP)), {}, [4], cells=1024, simulator=simulator).states[:, 0, 1]
    assert counts.mean() == pytest.approx(10, abs=4 * (5 / 1024) ** 0.5)
    assert counts.var() == pytest.approx(5, rel=4 * (2 / 1024) ** 0.5)


@pytest.mark.parametrize("law", ["-(d*X)\nd = 1", "d*X\nd = -1"])
def test_a_negative_law_is_turned_round(law):
    with pytest.warns(aj.InferenceWarning, match="'J' has a negative rate"):
        model = aj.Model(aj.ReactionNetwork(f"J: -> X; {law}; X = 100"))
    course = aj.moments(model, {}, [1])["X"]
    assert (course.mean.item(), course.sd.item() ** 2) == pytest.approx((36.788, 23.254), rel=1e-4)
    assert build_model(describe_model(model)).equations == model.equations


def test_a_value_that_makes_a_net_rate_is_named():
    model = aj.Model(aj.ReactionNetwork("J: A -> B; kf*A + c*B\nA = 20; B = 0"))
    with pytest.warns(aj.InferenceWarning, match="'J' has a rate that can be negative"):
        aj.moments(model, {"kf": 1, "c": -1}, [5])


LATE = {
    "time": ("J: -> X; 50*(1 + a*sin(t))\nX = 100", {"a": 2}),
    "species": ("J: -> X; a - Y\n-> Y; 10\nX = 500; Y = 0", {"a": 20}),
    "constant": ("-> X; 5\nJ: X -> ; d*X\nX = 0", {"d": -1}),
    "start": ("J: -> X; k*(5 - X)\nX = 6", {"k": 1}),
    "pool": ("J: -> X; k*(5 - X)\n-> X; 200\nX = 0", {"k": 0.1}),
    "drive": ("J: -> X; (1 + a*sin(t))*(1 - X)/50\nX = 0", {"a": 2}),
}


@pytest.mark.parametrize("case", [*LATE, "between"])
def test_moments_name_a_rate_that_turns_negative(case):
    pulse = "J: -> X; a - Y\nZ -> Y; Z\nY -> ; Y\nX = 50; Y = 0; Z = 100", {"a": 20}
    text, params = LATE.get(case, pulse)
    with pytest.warns(aj.InferenceWarning, match="'J' is negative at time"):
        aj.moments(aj.Model(aj.ReactionNetwork(text)), params, [7])


@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
@pytest.mark.parametrize("case", ["time", "species", "constant"])
def test_simulators_name_a_rate_that_turns_negative(case, simulator):
    text, params = LATE[case]
    with pytest.raises((aj.ModelError, aj.InferenceWarning), match="'J'"):
        aj.simulate(aj.Model(aj.ReactionNetwork(text)), params, [7], simulator=simulator)


def test_a_stationary_start_that_fails_points_to_the_rate():
    model = aj.Model(aj.ReactionNetwork("J: -> X; 3 - Y\nX -> ; X\n-> Y; 9\nY -> ; Y"), initial="stationary")
    with pytest.warns(aj.InferenceWarning, match="rate of 'J' is negative"):
        aj.moments(model, {}, [1])
    with pytest.raises(aj.ModelError, match="rate of 'J' is negative"):
        aj.simulate(model, {}, [1], simulator="lna")


def test_a_function_that_turns_negative_is_named():
    network = aj.ReactionNetwork.from_function(["X"], [[1]], lambda t, x, params: (1 - t)[None])
    with pytest.warns(aj.InferenceWarning, match=r"rates\[0\]' is negative"):
        aj.moments(aj.Model(network, initial={"X": 9}), {}, [2])


def test_fractions_of_a_count_are_not_negative_rates():
    network = aj.ReactionNetwork("-> G; 9*(1 - G)\nG -> ; G\n-> X; 0.1\n2 X -> ; 0.1*X*(X - 1)\nG = 0; X = 0")
    model = aj.Model(network, observe={"y": aj.Snapshot("G", aj.noise.Normal(0.1))})
    assert 0 < aj.moments(model, {}, [3])["X"].mean.item() < 1
    assert aj.filter(model, aj.Data([1.4], [3], start=0), {})["G"].mean.item() > 1


@pytest.mark.slow
def test_a_fit_keeps_the_warning_and_reloads(tmp_path, monkeypatch):
    text = f"{FLIP}\nJ: -> A; c*(1 - t/2)"
    network = aj.ReactionNetwork(text)
    model = aj.Model(network, observe={"y": aj.Snapshot("B", aj.noise.Normal(1))})
    with pytest.warns(aj.InferenceWarning):
        fit = aj.fit(model, aj.Data([9.0, 11, 10], [1, 2, 3], start=0), {"c": 1, "kf": aj.Free(1)}, check=False)
    assert any("'J' is negative at time 2." in each for each in fit.warnings)
    fit.save(tmp_path / "fit.nc")
    assert aj.load(tmp_path / "fit.nc").model.equations == model.equations
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(aj.ReactionNetwork, "__repr__", lambda _: text)
        fit.save(tmp_path / "net.nc")
    with pytest.warns(aj.InferenceWarning, match="lacked its noise"):
        aj.load(tmp_path / "net.nc")


@pytest.mark.slow
def test_a_fit_that_cannot_start_names_the_rate():
    network = aj.ReactionNetwork("-> X; c\nJ: X -> ; d*X\nX = 5")
    model = aj.Model(network, observe={"y": aj.Snapshot("X", aj.noise.Normal(1))})
    with pytest.raises(aj.ModelError, match="rate of 'J' is negative"):
        aj.fit(model, aj.Data([9.0, 11], [1, 2]), {"c": aj.Free(1), "d": -1}, check=False)


def test_a_rate_too_large_to_judge_is_named():
    _, said = build("J: A -> B; A - " + "*".join(["B/B"] * 500))
    assert len(said) == 1 and "'J'" in said[0]
