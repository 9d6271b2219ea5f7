"""Data as a pytree: one compilation, traced selections, and gradients in the readings and inputs."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import model_of

import aggjax as aj

SLOW = pytest.mark.slow
MODEL = model_of("-> P; c*dose*u\nP -> ; d*P", {"P": 40}, "k*P", 1.0)
RNG = np.random.default_rng(0)
CELLS = list("abcdef")
TIMES = np.arange(1.0, 5) + RNG.uniform(0, 0.2, (6, 1))
KNOTS = [0.0, 1.5, 2.5, 3.2]
LEVELS = np.array([1.0, 1.0, 1.0, 0.5])
VALUES = np.where(np.eye(6, 4) > 0, np.nan, RNG.normal(45, 4, (6, 4)))
LABELS = {"dose": RNG.uniform(0.8, 1.2, 6), "drug": ["no", "yes"] * 3}
PARAMS = {
    "c": 50.0,
    "d": aj.ByGroup({"no": 1.0, "yes": 1.3}, "drug"),
    "k": pd.Series(RNG.uniform(0.9, 1.1, 6), CELLS[::-1]),
}


def make_data(values=VALUES, levels=LEVELS, interpolation="step", times=TIMES):
    inputs = {"u": aj.Input(KNOTS, levels, interpolation)}
    return aj.Data(values, times, exposure=1, start=0, inputs=inputs, cells=CELLS, labels=LABELS)


def by_cell(data):
    return aj.log_likelihood(MODEL, data, PARAMS, per_cell=True)


def test_batches_compile_once_and_keep_their_names_and_labels():
    data = make_data()
    traces = []
    call = jax.jit(lambda batch: (traces.append(1), by_cell(batch), batch)[1:])
    for chosen in ([0, 1, 2], [5, 3, 0]):
        found, returned = call(data[chosen])
        np.testing.assert_allclose(found, by_cell(data)[np.array(chosen)], rtol=1e-9)
        assert returned.cells == data[chosen].cells
        assert list(returned.labels["drug"]) == list(data[chosen].labels["drug"])
    assert len(traces) == 1


def test_a_traced_index_selects_cells_and_one_out_of_range_is_impossible():
    data = make_data(levels=RNG.uniform(0.5, 1, (6, 4)))
    call = jax.jit(lambda index: by_cell(data[index]))
    np.testing.assert_allclose(call(np.array([4, -1, 4])), by_cell(data)[np.array([4, 5, 4])], rtol=1e-9)
    assert list(np.isneginf(call(np.array([0, 6, 1])))) == [False, True, False]


@pytest.mark.slow
def test_stacked_datasets_are_mapped_over():
    parts = [make_data()[chosen] for chosen in ([0, 1, 2], [3, 4, 5])]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
    np.testing.assert_allclose(jax.vmap(by_cell)(stacked).ravel(), by_cell(make_data()), rtol=1e-9)
    with pytest.raises(aj.DataError, match="stacked"):
        by_cell(stacked)


def test_traced_text_can_be_compared_and_not_read():
    data = make_data()
    assert list(jax.jit(lambda data: data.labels["drug"] == "yes")(data)) == [False, True] * 3
    with pytest.raises(aj.ModelError, match="cannot be read"):
        jax.jit(lambda data: [len(name) for name in data.cells])(data)
    assert pickle.loads(pickle.dumps(data)).cells == tuple(CELLS)


def along(function, x, direction, step=1e-4):
    return float(function(x + step * direction) - function(x - step * direction)) / (2 * step)


@SLOW
def test_the_gradient_in_the_readings_however_they_are_given():
    def total(data):
        return by_cell(data).sum()

    data = make_data()
    direction = RNG.normal(size=VALUES.shape)
    wanted = along(lambda values: total(make_data(values)), VALUES, direction)
    made = jax.grad(lambda values: total(make_data(values)))(VALUES)
    whole = eqx.filter_grad(total)(data)
    for gradient in (made, whole.values[..., 0]):
        assert (gradient * direction).sum() == pytest.approx(wanted, rel=1e-6)
        assert not gradient[np.isnan(VALUES)].any()
    assert np.isnan(whole.setup.windows.times).all()
    with pytest.raises(aj.ModelError, match="no gradient in the data's times"):
        jax.grad(lambda times: total(eqx.tree_at(lambda x: x.setup.windows.times, data, times)))(TIMES)


@SLOW
@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_the_gradient_in_an_inputs_values(interpolation):
    """Segments with equal levels share a flow, and must not share their derivatives."""
    data = make_data(interpolation=interpolation, times=TIMES[0].round())

    def total(levels):
        replaced = eqx.tree_at(lambda x: x.inputs["u"].values, data, levels[None])
        return aj.log_likelihood(MODEL, replaced, PARAMS, method=aj.LNA(rtol=1e-7))

    def made(levels):
        fresh = make_data(levels=levels, interpolation=interpolation, times=TIMES[0].round())
        return aj.log_likelihood(MODEL, fresh, PARAMS, method=aj.LNA(rtol=1e-7))

    wanted = [along(made, LEVELS, direction, 1e-3) for direction in np.eye(4)]
    np.testing.assert_allclose(jax.grad(total)(LEVELS), wanted, rtol=1e-4)
    other = np.array([0.9, 1.2, 0.7, 1.0])
    np.testing.assert_allclose([total(other), jax.jit(total)(other), jax.jit(made)(other)], made(other), rtol=1e-9)


def test_a_method_with_no_gradient_in_the_readings_says_so():
    model = model_of("-> P; 3\nP -> ; P", {"P": 3}, "P", 1.0, aj.Snapshot)
    with pytest.raises(aj.ModelError, match="Gaussian methods"):
        jax.grad(lambda y: aj.log_likelihood(model, aj.Data(y, [1.0]), {}, method=aj.FSP({"P": 12})))(jnp.ones(1))
