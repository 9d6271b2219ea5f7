import jax.numpy as jnp
import numpy as np
import pytest
from common import TRANSLATION, TRANSLATION_TRUTH

import aggjax as aj

BIRTH_DEATH = aj.ReactionNetwork("-> P; c\nP -> ; d*P")


def test_notation():
    network = aj.ReactionNetwork("""
        # binding
        bind: 2 A + B => C; flux;   # trailing semicolon
        C -> 2A + B + B; k_off*C
        flux := k_on*pairs*B
        pairs := A*(A - 1)/2
        k_on = 1/4; A = 10
    """)
    assert network.species == ("A", "B", "C")
    np.testing.assert_array_equal(network.stoichiometry, [[-2, 2], [-1, 2], [1, -1]])
    model = aj.Model(network, initial={"B": "b0", "C": 0}, observe={"y": aj.Snapshot("g*pairs")})
    assert model.parameters == ("k_on", "k_off", "b0", "g")
    assert aj.ReactionNetwork(repr(network)) == network


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B", "Line 1.*no rate"),
        ("\n\nA <-> B; k", "Line 3.*one-way"),
        ("A -> B -> C; k", "2 arrows"),
        ("A B; k", "no arrow"),
        ("1.5 A -> ; k", "whole number"),
        ("A + -> B; k", "not a species"),
        ("$A -> B; k", "constant species"),
        ("-> t; k", "means time"),
        ("-> ; k", "no species"),
        ("-> A; k\n-> A; k*", "Line 2, the rate"),
        ("-> A; a\na := b\nb := a", "circle"),
        ("-> A; k\nk = 1\nk = 2", "Line 3.*already defined on line 2"),
        ("-> A; k\nk = 2*j", ":="),
        ("-> A; k\nA := 2", "is a species"),
        ("# nothing", "no reaction"),
        ("-> A; s40\ns0 := A\n" + "\n".join(f"s{i + 1} := s{i}*sin(s{i})" for i in range(40)), "limit"),
    ],
    ids=lambda each: each[:20],
)
def test_bad_networks(text, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.ReactionNetwork(text)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: aj.Model(BIRTH_DEATH), "'P' has no initial value"),
        (lambda: aj.Model(BIRTH_DEATH, initial={"P": 1, "Q": 1}), "'Q'.*no species"),
        (lambda: aj.Model(BIRTH_DEATH, initial={"P": -1}), "negative"),
        (lambda: aj.Model(BIRTH_DEATH, initial={"P": "2*P"}), "uses the species"),
        (lambda: aj.Model(BIRTH_DEATH, initial="steady"), "'stationary'"),
        (lambda: aj.Model(BIRTH_DEATH, initial="stationary", initial_sd={"P": 1}), "initial_sd"),
        (lambda: aj.Model(BIRTH_DEATH, initial={"P": 1}, observe={"y": "P"}), "aj.Integral"),
        (lambda: aj.Model(aj.ReactionNetwork("A -> B; A\nB -> A; B"), initial="stationary"), "conserved"),
        (lambda: aj.Model("-> P; c"), "ReactionNetwork"),
        (lambda: aj.Integral("P", 0.1), "noise"),
        (lambda: aj.noise.Normal(-1), "negative"),
        (lambda: aj.SDE({"X": 1}, {"Y": 1}), "no drift"),
        (lambda: aj.SDE.from_function(["X"], lambda t, x, p: -x, lambda t, x, p: x), "matrix"),
        (lambda: aj.ReactionNetwork.from_function(["A"], [[1], [-1]], lambda t, x, p: jnp.ones(2)), "a row for each"),
        (lambda: aj.ReactionNetwork.from_function(["A"], [[1]], lambda t, x, p: np.exp(x)), "traced"),
        (lambda: aj.LNA(rtol=0), "rtol"),
        (lambda: aj.LNA(solver="stiff"), "solver"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(aj.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (TRANSLATION_TRUTH | {"dp": 1}, "Did you mean 'd_p'"),
        ({"c_p": 1}, "No value was given for 'd_p', 'm0', 'k', 's'"),
        (TRANSLATION_TRUTH | {"k": [1, 2, 3]}, "shape"),
        (TRANSLATION_TRUTH | {"k": aj.Free(1)}, "for fit and sample"),
        (TRANSLATION_TRUTH | {"k": "1"}, "must be a number"),
        (TRANSLATION_TRUTH | {"P": 1}, "is a species"),
        ([1, 2], "must map"),
    ],
)
def test_bad_params(params, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.log_likelihood(TRANSLATION, aj.Data(np.ones((2, 2)), [1, 2], exposure=1), params)


@pytest.mark.parametrize(
    ("data", "message"),
    [(aj.Data([1], [1]), "exposure"), (aj.Data({"lihgt": [1]}, [1], exposure=1), "'lihgt'"), (np.ones(3), "aj.Data")],
)
def test_data_that_do_not_fit_the_model(data, message):
    with pytest.raises(aj.DataError, match=message):
        aj.log_likelihood(TRANSLATION, data, TRANSLATION_TRUTH)


@pytest.mark.parametrize("name", aj.catalog.__all__)
def test_catalog_models_show_themselves(name):
    model = getattr(aj.catalog, name)()
    assert all(word in repr(model) for word in model.species + model.parameters + model.channels)
    assert model.ignoring_aggregation().parameters == model.parameters
