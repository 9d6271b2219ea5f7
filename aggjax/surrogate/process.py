"""A Gaussian process through values and gradients (Rasmussen and Williams 2006, section 9.4), about a quadratic."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .region import Points, measure_radius, whiten


class Process(NamedTuple):
    """A `Regression`."""

    centre: Float[Any, "*batch size"]
    whitening: Float[Any, "*batch size size"]
    radius: Float[Any, "*batch"]  # within which it holds
    constant: Float[Any, "*batch"]
    linear: Float[Any, "*batch size"]
    quadratic: Float[Any, "*batch size size"]
    length: Float[Any, "*batch"]  # the kernel's
    points: Float[Any, "*batch points size"]  # in lengths
    value_weights: Float[Any, "*batch points"]  # zero for the points that only fill the array
    gradient_weights: Float[Any, "*batch points size"]

    def predict_bounded(self, z: Array, nearest_inside: Array) -> Array:
        """It is held at its region's edge, so its tails are heavier than a Gaussian's."""
        z = nearest_inside
        scaled = z / self.length
        # With the gaps multiplied out, the sums over coordinates are matrix products, which are several times as fast.
        near = lax.rsqrt(1 + scaled @ scaled - 2 * (self.points @ scaled) + jnp.square(self.points).sum(axis=1))
        slopes = self.gradient_weights @ scaled - (self.gradient_weights * self.points).sum(axis=1)
        mean = self.constant + (z * (self.linear + (self.quadratic * z[None]).sum(axis=1) / 2)).sum()
        return mean + (near * self.value_weights + near**3 * slopes).sum()


def make_blank_process(size: int, capacity: int) -> Process:
    shapes = (size,), (size, size), (), (), (size,), (size, size), (), (capacity, size), (capacity,), (capacity, size)
    return Process(*(np.zeros(shape) for shape in shapes))._replace(length=np.ones(()), radius=np.ones(()))


def _kernel(squares: Any) -> tuple[Any, Any, Any]:
    """The inverse multiquadric, and -2 and 4 times its first two derivatives in the squared distance."""
    root = (1 + squares) ** -0.5
    return root, root**3, 3 * root**5


def _build_gram(scaled: Points, nugget: float) -> Float[np.ndarray, "terms terms"]:
    """The covariance of all the values, followed by each point's gradient."""
    count, size = scaled.shape
    gaps = scaled[:, None] - scaled
    near, first, second = _kernel(np.square(gaps).sum(axis=2))
    gram = np.empty((count * (1 + size),) * 2)
    gram[:count, :count] = near
    gram[:count, count:] = (first[..., None] * gaps).reshape(count, -1)
    gram[count:, :count] = gram[:count, count:].T
    curvatures = (-second[..., None] * gaps).swapaxes(1, 2)[..., None] * gaps[:, None]
    curvatures[:, np.arange(size), :, np.arange(size)] += first
    gram[count:, count:] = curvatures.reshape(count * size, -1)
    gram[np.diag_indices_from(gram)] += nugget
    return gram


def fit_process(
    points: Points,
    values: Float[np.ndarray, " points"],
    gradients: Points,
    length: float,
    nugget: float,
    capacity: int,
) -> tuple[Process, Float[np.ndarray, " points"]]:
    """The process, and its error at each point when that point's value and gradient are left out."""
    from scipy.linalg import cho_factor, cho_solve, lapack

    count, size = points.shape
    whitening, colouring = whiten(points)
    z = (points - points.mean(axis=0)) @ whitening.T
    gradients = gradients @ colouring
    line = np.linalg.lstsq(np.c_[np.ones(count), z], gradients)[0]
    quadratic = (line[1:] + line[1:].T) / 2
    values = values - z @ line[0] - (z @ quadratic * z).sum(axis=1) / 2
    targets = np.r_[values - values.mean(), length * (gradients - line[0] - z @ quadratic).ravel()]
    factor = cho_factor(_build_gram(z / length, nugget), lower=True, overwrite_a=True, check_finite=False)
    weights = cho_solve(factor, targets, check_finite=False)
    # Leaving out a block of terms needs only that block of the inverse (Rasmussen and Williams 2006, section 5.4.2).
    own = np.c_[np.arange(count), count + np.arange(count * size).reshape(count, size)]
    columns = np.tril(lapack.dtrtri(factor[0], lower=True)[0]).T[own]
    errors = np.linalg.solve(columns @ columns.mT, weights[own][..., None])[:, 0, 0]

    def pad(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array, np.zeros((capacity - count, *array.shape[1:]))])

    mean = points.mean(axis=0), whitening, measure_radius(z), values.mean(), line[0], quadratic
    return Process(
        *mean, length, pad(z / length), pad(weights[:count]), pad(weights[count:].reshape(count, size))
    ), errors
