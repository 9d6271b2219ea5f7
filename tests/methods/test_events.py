"""Doses, bleaching and divisions along one line."""

import jax
import numpy as np
import pytest
from scipy import stats
from window_cases import GENE, RATES, assert_matches, assert_standard_normal

import aggjax as aj

Normal = aj.noise.Normal
DECAY = "-> X; a\nX -> ; g*X\n"
SEEN = {"y": aj.Snapshot("X", Normal(1.0))}
SLOW = pytest.mark.slow


def predict(model, params, times, method=None, **options):
    """The mean and variance of readings that are all missing."""
    data = aj.Data(np.full(len(times), np.nan), times, **{"start": 0} | options)
    paths = aj.filter(model, data, params, method=method or aj.LNA(restart=False))
    return paths.predicted[0, :, 0], paths.predicted_sd[0, :, 0] ** 2


@pytest.mark.parametrize("backend", ["native", pytest.param("diffrax", marks=SLOW)])
@pytest.mark.parametrize("name", ["doses", "bleach"])
def test_the_value_and_gradient_are_those_of_a_dense_gaussian(name, backend):
    assert_matches(name, aj.LNA(restart=False, backend=backend))


def make_eventful(noise=1):
    events = "\nat dose: R = R + poisson(dose)\nat t >= t0: P = binomial(P, 0.4), R = binomial(R, 0.7)"
    observe = {"light": aj.Integral("P", Normal(2 * noise)), "spots": aj.Snapshot("R", Normal(noise))}
    model = aj.Model(aj.ReactionNetwork(GENE + events), initial={"R": 20, "P": 100}, observe=observe)
    options = {"exposure": 0.8, "start": 0, "events": {"dose": aj.Event([0, 1.5, 3], [10, 25, 5])}}
    return model, RATES | {"a": 30.0, "t0": 2.6}, np.arange(1.0, 5), options


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
def test_events_inside_windows_have_the_moments_of_simulations(simulator):
    model, params, times, options = make_eventful()
    data = aj.simulate(model, params, times, cells=2000, simulator=simulator, **options).data
    residuals = aj.filter(model, data, params, method=aj.LNA(restart=False)).residuals
    for channel in range(2):  # at one stamp, two channels' errors are correlated
        assert_standard_normal(residuals[..., channel])


@SLOW
@pytest.mark.parametrize("method", [aj.LNA(), aj.MomentClosure(), aj.EP(iterations=0), aj.EP(), aj.Particle(4000)])
def test_every_method_agrees_where_counts_are_high(method):
    model, params, times, options = make_eventful(noise=5)
    data = aj.simulate(model, params, times, cells=2, **options).data
    expected = aj.smooth(model, data, params, method=aj.LNA(restart=False))
    found = aj.smooth(model, data, params, method=method)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.7)
    assert np.abs((found.mean - expected.mean) / expected.sd).max() < 0.5


def test_a_reading_at_an_event_comes_before_it_unless_the_trigger_holds_then():
    def mean(line, **options):
        model = aj.Model(aj.ReactionNetwork(DECAY + line), initial={"X": 0}, observe=SEEN)
        return predict(model, {"a": 0.0, "g": np.log(2)}, [1, 2, 3], **options)[0]

    np.testing.assert_allclose(mean("at dose: X = X + dose", events={"dose": aj.Event([2], 8)}), [0, 0, 4], atol=1e-5)
    np.testing.assert_allclose(mean("at t > 2: X = 8"), [0, 0, 4], atol=1e-5)
    np.testing.assert_allclose(mean("at t >= 2: X = 8"), [0, 8, 4], atol=1e-5)
    np.testing.assert_allclose(mean("at t >= 0: X = 8"), [4, 2, 1], atol=1e-5)


@SLOW
def test_right_sides_use_the_state_before_and_species_can_share_a_fraction():
    text = "X -> Y; 0*X\nat t >= 1: X = Y, Y = X\nat division: p := fraction(0.5, 0.1), X = binomial(X, p), Y = p*Y"
    observe = {"sum": aj.Snapshot("X + Y", Normal(1))}
    model = aj.Model(aj.ReactionNetwork(text), initial={"X": 300, "Y": 100}, observe=observe)
    events = {"division": aj.Event([1.5])}
    mean, variance = predict(model, {}, [2], events=events)
    assert (mean[0], variance[0]) == pytest.approx((200, 400**2 * 0.01 + 100 / 4 + 1))
    states = aj.simulate(model, {}, [2], start=0, events=events, cells=4000).states[:, 0]
    np.testing.assert_allclose(states.mean(axis=0), [50, 150], rtol=0.02)
    assert states.sum(axis=1).var() == pytest.approx(variance[0], rel=0.1)


@SLOW
def test_an_sde_takes_events():
    dynamics = aj.SDE({"X": "-g*X"}, {"X": "s"}, events="at kick: X = 0.5*X + kick")
    model = aj.Model(dynamics, initial="stationary", observe=SEEN)
    params = {"g": 1.0, "s": 2.0}
    events = {"kick": aj.Event([1], 3)}
    mean, variance = predict(model, params, [0.5, 2], events=events)
    np.testing.assert_allclose(mean, [0, 3 / np.e], atol=1e-5)
    np.testing.assert_allclose(variance, [3, 3 - 1.5 / np.e**2], rtol=1e-5)
    values = aj.simulate(model, params, [0.5, 2], start=0, events=events, cells=4000).data.values[..., 0]
    np.testing.assert_allclose(values.mean(axis=0), mean, atol=0.12)
    np.testing.assert_allclose(values.var(axis=0), variance, rtol=0.1)


@pytest.mark.parametrize("line", ["at bleach: X = binomial(X, f)", "at t >= t0: X = binomial(X, f) + poisson(2)"])
@SLOW
def test_the_master_equation_is_exact_through_an_event(line):
    """A thinned Poisson number is Poisson."""
    model = aj.Model(aj.ReactionNetwork(DECAY + line), initial={"X": 0}, observe=SEEN)
    is_timed = "t0" in line
    data = aj.Data([4.2], [2.0], start=0, events={} if is_timed else {"bleach": aj.Event([1.2])})

    def exact(x):
        time = x.get("t0", 1.2)
        kept = jax.numpy.exp(time - 2)
        mean = (x["f"] * 6 * (1 - jax.numpy.exp(-time)) + 2 * is_timed) * kept + 6 * (1 - kept)
        counts = np.arange(60)
        return jax.numpy.log(jax.scipy.stats.poisson.pmf(counts, mean) @ stats.norm.pdf(4.2, counts))

    def projected(x):
        return aj.log_likelihood(model, data, {"a": 6.0, "g": 1.0, **x}, method=aj.FSP({"X": 40}))

    point = {"f": 0.3} | ({"t0": 1.2} if is_timed else {})
    value, gradient = jax.value_and_grad(projected)(point)
    assert value == pytest.approx(float(exact(point)), abs=1e-5)
    assert gradient == pytest.approx(jax.tree.map(float, jax.grad(exact)(point)), abs=1e-4)


@SLOW
@pytest.mark.parametrize(
    "line", ["at division: P = binomial(P, 0.5)", "at t >= 2.5: P = binomial(P, 0.5), off = 1, on = 0"]
)
def test_the_hybrid_filter_has_a_switching_genes_exact_moments_through_an_event(line):
    text = f"off -> on; 0.6*off\non -> off; 0.9*on\non -> on + P; 150*on\nP -> ; d*P\n{line}"
    observe = {"y": aj.Integral("P", Normal(6))}
    model = aj.Model(aj.ReactionNetwork(text), initial={"off": 0, "on": 1, "P": 100}, observe=observe)
    events = {"division": aj.Event([2.5])} if "division" in line else {}
    given = model, {"d": 0.5}, np.arange(1, 13) * 0.4
    exact = predict(*given, exposure=0.4, events=events)
    np.testing.assert_allclose(predict(*given, aj.Hybrid({}), exposure=0.4, events=events), exact, rtol=1e-4)


@SLOW
def test_a_fit_finds_when_a_dish_was_bleached_and_is_saved_with_its_events(tmp_path):
    model, params, _, options = make_eventful()
    data = aj.simulate(model, params, np.arange(1, 7) * 0.8, cells=20, **options).data
    fit = aj.fit(model, data, params | {"t0": aj.Free(1.0), "a": aj.Free(10.0)})
    assert abs(fit.params["t0"] - 2.6) < 3.5 * fit.standard_errors["t0"] < 0.1
    fit.save(tmp_path / "fit")
    loaded = aj.load(tmp_path / "fit")
    assert aj.log_likelihood(loaded.model, loaded.data, loaded.params) == pytest.approx(fit.log_likelihood)


@SLOW
def test_moments_take_events_and_ragged_rows_go_by_name():
    model = aj.Model(aj.ReactionNetwork(DECAY + "at dose: X = X + dose"), initial={"X": 0}, observe=SEEN)
    params = {"a": 0.0, "g": np.log(2)}
    found = aj.moments(model, params, [1, 2], start=0, events={"dose": aj.Event([0, 1], [8, 4])})
    np.testing.assert_allclose(np.ravel(found.mean), [4, 4], rtol=1e-5)
    events = {"dose": aj.Event({"b": [], "a": [1, 0]}, {"a": [4, 8], "b": []})}
    data = aj.Data(np.full((2, 2), np.nan), [1, 2], cells=["a", "b"], events=events)
    np.testing.assert_allclose(aj.filter(model, data, params).predicted[..., 0], [[4, 4], [0, 0]], atol=1e-4)
    np.testing.assert_allclose(aj.filter(model, data["a"], params).predicted[..., 0], [[4, 4]], atol=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("at dose: g = 2", "cannot set 'g'"),
        ("at dose: X = 1, X = 2", "twice"),
        ("at X > 5: X = 0", "parameters alone"),
        ("at dose: X = binomial(X, 1.5)", "impossible"),
        ("at dose: X = poisson(1, 2)", r"poisson\(mean\)"),
        ("at dose: X = 1\nat dose: X = 2", "has a line already"),
    ],
)
def test_a_bad_event_is_refused_with_its_line(line, message):
    with pytest.raises(aj.ModelError, match=rf"Line [34].*{message}"):
        aj.ReactionNetwork(DECAY + line)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({}, "do not say when"),
        ({"doze": aj.Event([1], 2)}, "doze"),
        ({"dose": aj.Event([1])}, "give it none"),
        ({"dose": aj.Event([-1], 2)}, "before the start"),
        ({"dose": aj.Event([[1], [2]], 2)}, "2 rows"),
    ],
)
def test_events_that_do_not_suit_the_model_are_refused(events, message):
    model = aj.Model(aj.ReactionNetwork(DECAY + "at dose: X = X + dose"), initial={"X": 0}, observe=SEEN)
    with pytest.raises(aj.DataError, match=message):
        predict(model, {"a": 1.0, "g": 1.0}, [1, 2], events=events)


def test_a_jump_of_what_is_delayed_is_refused_with_a_method_that_works():
    text = "-> X; 20/(1 + delay(X, 1)/10)\nX -> ; X\nat t >= 1: X = binomial(X, 0.5)"
    model = aj.Model(aj.ReactionNetwork(text), initial={"X": 10}, observe=SEEN)
    with pytest.raises(aj.ModelError, match="Particle"):
        aj.log_likelihood(model, aj.Data([9.0], [2.0], start=0), {})


def test_an_input_takes_ragged_rows():
    model = aj.Model(aj.ReactionNetwork("-> X; u"), initial={"X": 0}, observe=SEEN)
    signal = aj.Input([[0], [0, 1, 1.5]], [[2], [1, 4, 0]])
    data = aj.Data(np.full((2, 1), np.nan), [2], start=0, inputs={"u": signal})
    np.testing.assert_allclose(aj.filter(model, data, {}).predicted.ravel(), [4, 3], rtol=1e-6)
