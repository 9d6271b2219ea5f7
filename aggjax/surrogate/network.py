"""A small neural network through values and gradients (Czarnecki and others 2017).

It gives one output less the squares of a few others. A thin, curved ridge is then the zero of a gentle function,
where a Gaussian process would need points all along it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..compiling import quick_jit
from .region import Points, choose_shallow, measure_radius, whiten

_WIDTHS = (16, 12, 4)  # of the two hidden layers and the outputs
_BATCH = 64  # points in a compiled call
_DECAY = 0.01  # the weights' prior precision
_HALVING_DEPTH = 3.0  # log units below the peak, at which an error counts half
_GRADIENT_WEIGHT = 3.0  # of an error as large as the gradients' own spread, in log units
_LOWEST_CEILING = 3.0  # in depths of the lowest point that is fitted in full
_STEPS = 40
_MOST_DAMPING = 1e9


class Network(NamedTuple):
    """A `Regression`."""

    centre: Float[Any, "*batch size"]
    whitening: Float[Any, "*batch size size"]
    radius: Float[Any, "*batch"]
    peak: Float[Any, "*batch"]
    # Each layer reads the one before it, then z, then 1.
    first: Float[Any, "*batch outputs inputs"]
    second: Float[Any, "*batch outputs inputs"]
    last: Float[Any, "*batch outputs inputs"]

    def predict_bounded(self, z: Array, nearest_inside: Array) -> Array:
        """A ridge runs on past its region's edge. No draw is likely to have missed the true peak by so much."""
        return self.peak + jnp.minimum(_apply(self[4:], z), len(z) + 1.0)


def _apply(layers: Any, z: Array) -> Array:
    inputs = own = jnp.append(z, 1.0)
    for layer in layers[:-1]:
        inputs = jnp.concatenate([jax.nn.softplus((layer * inputs[None]).sum(axis=1)), own])
    outputs = (layers[-1] * inputs[None]).sum(axis=1)
    return outputs[0] - jnp.square(outputs[1:]).sum() / 2


def make_blank_network(size: int) -> Network:
    layers = (np.zeros((width, before + size + 1)) for before, width in zip((0, *_WIDTHS), _WIDTHS, strict=False))
    return Network(np.zeros(size), np.zeros((size, size)), np.ones(()), np.zeros(()), *layers)


class _Examples(NamedTuple):
    z: Float[Any, "*points size"]
    values: Float[Any, "*points"]  # less the peak
    gradients: Float[Any, "*points size"]
    is_deep: Bool[Any, "*points"]  # then the value is only a ceiling


def _find_residuals(weights: Array, scaling: Array, example: _Examples) -> Float[Array, " 1+size"]:
    unravel = ravel_pytree(make_blank_network(len(example.z))[4:])[1]
    value, gradient = jax.value_and_grad(_apply, 1)(unravel(weights), example.z)
    errors = jnp.append(value - example.values, (scaling * (gradient - example.gradients)[None]).sum(axis=1))
    excess = jnp.zeros_like(errors).at[0].set(jnp.maximum(errors[0], 0))
    return jnp.where(example.is_deep, excess, errors) / (1 - example.values / _HALVING_DEPTH)


@quick_jit
def _linearise(weights: Array, scaling: Array, examples: _Examples) -> tuple[Array, Array]:
    def one(example: _Examples) -> tuple[Array, Array]:
        return _find_residuals(weights, scaling, example), jax.jacrev(_find_residuals)(weights, scaling, example)

    return jax.vmap(one)(examples)


def _descend(weights: np.ndarray, scaling: np.ndarray, examples: _Examples) -> np.ndarray:
    """Levenberg and Marquardt's method (Nocedal and Wright 2006, section 10.3), on a Cauchy loss that bears kinks."""
    from scipy.linalg import cho_factor, cho_solve

    count = len(examples.z)
    padded = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    batches = [jax.device_put(_Examples(*(each[chosen] for each in examples))) for chosen in padded]

    def linearise(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        parts = [_linearise(weights, scaling, batch) for batch in batches]
        residuals, jacobians = (np.concatenate(each)[:count] for each in zip(*parts, strict=True))
        return np.log1p(np.square(residuals).sum(axis=1)).sum() + _DECAY * weights @ weights, residuals, jacobians

    damping = 10.0
    loss, residuals, jacobians = linearise(weights)
    for _ in range(_STEPS):
        shares = (1 + np.square(residuals).sum(axis=1, keepdims=True)) ** -0.5
        jacobians *= shares[..., None]
        rows = jacobians.reshape(-1, len(weights))
        curvature = rows.T @ rows
        gradient = (residuals * shares).ravel() @ rows + _DECAY * weights
        while damping < _MOST_DAMPING:
            factor = cho_factor(curvature + (damping + _DECAY) * np.eye(len(weights)), check_finite=False)
            trial = weights - cho_solve(factor, gradient, check_finite=False)
            if (found := linearise(trial))[0] < loss:
                break
            damping *= 4
        else:
            break
        weights = trial
        loss, residuals, jacobians = found
        damping /= 3
    return weights


def _guess_layers(gradients: Points) -> list[np.ndarray]:
    """Random, but the squared outputs begin along the steepest directions."""
    size = gradients.shape[1]
    rng = np.random.default_rng(0)
    *hidden, last = (rng.standard_normal(each.shape) for each in make_blank_network(size)[4:])
    last *= 0.01
    _, steepness, axes = np.linalg.svd(gradients / len(gradients) ** 0.5, full_matrices=False)
    last[1 : 1 + size, -size - 1 : -1] = 0.3 * (steepness[:, None] * axes)[: len(last) - 1]
    return [*(0.7 * each / each.shape[1] ** 0.5 for each in hidden), last]


def _carry_over(old: Network, centre: np.ndarray, colouring: np.ndarray, peak: float) -> list[np.ndarray]:
    """The layers of the same function, in other coordinates."""
    size = len(centre)
    change = np.eye(size + 1)
    change[:size] = old.whitening @ np.c_[colouring, centre - old.centre]
    layers = [np.c_[each[:, : -size - 1], each[:, -size - 1 :] @ change] for each in old[4:]]
    layers[-1][0, -1] += old.peak - peak
    return layers


def fit_network(
    points: Points, values: Float[np.ndarray, " points"], gradients: Points, previous: Network
) -> Network | None:
    """It goes on from the `previous` one, unless that is blank. None if too few values are finite."""
    size = points.shape[1]
    shallow = choose_shallow(values, size)
    if not shallow.size:
        return None
    centre = points[shallow].mean(axis=0)
    whitening, colouring = whiten(points[shallow])
    z = (points - centre) @ whitening.T
    radius = measure_radius(z[shallow])
    peak, floor = values[shallow[[0, -1]]]
    is_deep = values < floor
    gradients = np.where(is_deep[:, None], 0.0, gradients) @ colouring
    spread = gradients.T @ gradients / len(shallow) + np.eye(size)
    scaling = _GRADIENT_WEIGHT * np.linalg.inv(np.linalg.cholesky(spread))
    examples = _Examples(z, np.maximum(values - peak, _LOWEST_CEILING * (floor - peak)), gradients, is_deep)
    layers = (
        _carry_over(previous, centre, colouring, peak) if previous.last.any() else _guess_layers(gradients[shallow])
    )
    weights = _descend(np.concatenate([each.ravel() for each in layers]), scaling, examples)
    parts = np.split(weights, np.cumsum([each.size for each in layers[:-1]]))
    return Network(centre, whitening, radius, peak, *(x.reshape(y.shape) for x, y in zip(parts, layers, strict=True)))
