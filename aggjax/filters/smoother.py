"""Filtered and smoothed moments.

The smoother runs over species and integrals together, since an aggregated reading depends on the path inside its
window. It is the modified Bryson-Frazier form, which inverts no covariance and so survives singular ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..model.model import Model
from ..propagation.driver import Cells
from ..propagation.lanes import applied, product, rows, sandwiched, transposed
from ..propagation.state import Moments, Propagator
from .method import Paths
from .scan import Step, run_filter
from .update import Innovation, predicted


class _Kept(NamedTuple):
    state: Moments
    slopes: list[Float[Array, "size lanes"]]  # of each reading in the state
    innovations: list[Innovation]
    predicted: Float[Array, "channels lanes"]
    predicted_variance: Float[Array, "channels lanes"]


class _Adjoint(NamedTuple):
    """The slope and the negative curvature of the later readings' log-likelihood in the state's mean."""

    slope: Float[Array, "size lanes"]
    curvature: Float[Array, "size size lanes"]


def _keep(step: Step) -> _Kept:
    size, lanes = len(step.after.mean), step.after.mean.shape[1:]
    slopes = [rows([reading.slopes.get(k, 0.0) for k in range(size)], lanes) for reading in step.readings]
    forecasts = [predicted(step.context, channel, each, step.before) for channel, each in enumerate(step.readings)]
    mean, variance = (rows([each[part] for each in forecasts], lanes) if forecasts else step.after.mean[:0] for part in (0, 1))
    return _Kept(step.after, slopes, step.innovations, mean, variance)


def gaussian_paths(
    model: Model, propagator: Propagator, cells: Cells, *, restart: bool, smooth: bool
) -> tuple[Paths, Bool[Array, " cells"]]:
    score, kept, gave_up = run_filter(model, propagator, cells, restart=restart, with_transitions=smooth, record=_keep)
    mean, cov, species = kept.state.mean, kept.state.cov, len(model.species)
    if smooth:
        last = _Adjoint(jnp.zeros_like(mean[0]), jnp.zeros_like(cov[0]))
        _, (mean, cov) = lax.scan(_backwards, last, kept, reverse=True)
    return Paths(score, mean[:, :species], cov[:, :species, :species], kept.predicted, kept.predicted_variance), gave_up


def _backwards(adjoint: _Adjoint, kept: _Kept) -> tuple[_Adjoint, tuple[Array, Array]]:
    state = kept.state
    smoothed = state.mean + applied(state.cov, adjoint.slope), state.cov - sandwiched(state.cov, adjoint.curvature)
    for slopes, innovation in zip(reversed(kept.slopes), reversed(kept.innovations), strict=True):
        adjoint = _before_reading(adjoint, slopes, innovation)
    assert state.transition is not None
    # A forecast that fails after the last reading says nothing about the times before it.
    back = transposed(jnp.where(jnp.isnan(state.transition), 0.0, state.transition))
    return _Adjoint(applied(back, adjoint.slope), sandwiched(back, adjoint.curvature)), smoothed


def _before_reading(adjoint: _Adjoint, slopes: Float[Array, "size lanes"], innovation: Innovation) -> _Adjoint:
    cross, precision, residual, _ = innovation
    slopes = jnp.where((precision != 0)[None], slopes, 0.0)
    weighted = (slopes * precision[None])[:, None]
    remaining = jnp.eye(len(slopes))[..., None] - product(weighted, cross[None])
    return _Adjoint(
        applied(remaining, adjoint.slope) + weighted[:, 0] * residual[None],
        sandwiched(remaining, adjoint.curvature) + product(weighted, slopes[None]),
    )
