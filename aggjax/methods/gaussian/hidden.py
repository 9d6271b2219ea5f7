"""What a Gaussian method carries beside the species, and takes out again: starting phases, and the states of memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiling import quick_jit
from ...data.schedule import Schedule
from ...model.equations import Equations
from ...model.memory import find_spread
from ...propagation.cycles import PHASES
from ...propagation.driver import Cells
from ...propagation.initial import PHASE
from ...propagation.state import Context
from ..method import Paths


def repeat_for_phases(cells: Cells) -> Cells:
    """Each cell is filtered once from each Gaussian of a settled start."""
    repeated = cells.take(np.repeat(np.arange(cells.count), PHASES))
    # A lone cell's schedule would be taken for its own, though it is still one for all lanes.
    schedule = cells.schedule if cells.schedule.start.shape[1] == 1 else repeated.schedule
    phases = jnp.asarray(np.tile(np.arange(PHASES), cells.count), float)
    return repeated.replace(params=repeated.params | {PHASE: phases}, schedule=schedule)


def _by_phase(array: Array) -> Float[Array, "... cells phases"]:
    return array.reshape(*array.shape[:-1], array.shape[-1] // PHASES, PHASES)


def mix_log_likelihoods(log_likelihoods: Float[Array, "... lanes"]) -> Float[Array, "... cells"]:
    """Each cell's log-likelihood under an equal mixture of its starting phases."""
    log_likelihoods = _by_phase(log_likelihoods)
    is_finite = jnp.isfinite(log_likelihoods)
    finite = jnp.where(is_finite, log_likelihoods, jnp.finfo(log_likelihoods.dtype).min / 2)
    mixed = jax.nn.logsumexp(finite, axis=-1) - np.log(PHASES)
    return jnp.where(is_finite.any(axis=-1), mixed, -jnp.inf)


@functools.partial(quick_jit, static_argnames="smooth")
def mix_phases(paths: Paths, smooth: bool) -> Paths:
    """The moments of the Gaussian sum (Alspach and Sorenson 1972) over the starting phases."""
    so_far = jnp.cumsum(paths.scores, axis=0)
    before = jnp.concatenate([jnp.where(jnp.isfinite(so_far[:1]), 0.0, -jnp.inf), so_far[:-1]])

    def average(log_likelihoods: Array, values: Array) -> Array:
        shape = len(log_likelihoods), *[1] * (values.ndim - 2), -1, PHASES
        weights = jax.nn.softmax(_by_phase(log_likelihoods).reshape(shape), axis=-1)
        return jnp.where(weights == 0, 0.0, weights * _by_phase(values)).sum(axis=-1)

    known = so_far[-1:] if smooth else so_far
    mean = average(known, paths.mean)
    predicted = average(before, paths.predicted)
    gaps = paths.mean - jnp.repeat(mean, PHASES, -1)
    prediction_gaps = paths.predicted - jnp.repeat(predicted, PHASES, -1)
    cov = average(known, paths.cov + gaps[:, None] * gaps[:, :, None])
    variance = average(before, paths.predicted_variance + prediction_gaps**2)
    likeliest = jnp.arange(mean.shape[-1]), jnp.argmax(_by_phase(so_far[-1]), axis=-1)
    diagnostics = jax.tree.map(lambda each: _by_phase(each)[likeliest], paths.diagnostics)
    earlier = jax.tree.map(jax.vmap(functools.partial(average, before)), paths.earlier_channels)
    terms = jnp.diff(mix_log_likelihoods(so_far), axis=0, prepend=0.0)
    outlier = jax.tree.map(functools.partial(average, known), paths.outlier)
    return Paths(terms, mean, cov, predicted, variance, diagnostics, earlier_channels=earlier, outlier=outlier)


@quick_jit
def reveal_species(equations: Equations, cells: Cells, paths: Paths) -> Paths:
    """Without the delays' states, and with each fluctuating quantity on its own scale, where it is log-normal."""
    count = len(equations.species)

    def convert(segment: Schedule, mean: Array, cov: Array) -> tuple[Array, Array]:
        scope = Context(equations, cells.params, segment).closing_scope()
        lanes = jnp.ones(mean.shape[1:])
        levels = list(mean)
        sds = [0 * lanes] * count
        for place, each in zip(equations.drifting, equations.kinetics.fluctuations, strict=True):
            sds[place] = jnp.sqrt(scope(find_spread(each.cv.tree)) * lanes)
            levels[place] = scope(each.mean.tree) * jnp.exp(
                sds[place] * mean[place] + sds[place] ** 2 * (cov[place, place] - 1) / 2
            )
        mean = jnp.stack(levels)
        sd = jnp.stack(sds)
        is_drifting = np.isin(np.arange(count), equations.drifting)[:, None]
        derivatives = jnp.where(is_drifting, mean * sd, 1.0)
        both = mean[:, None] * mean[None] * jnp.expm1(sd[:, None] * sd[None] * cov)
        return mean, jnp.where(
            is_drifting[:, None] & is_drifting[None], both, derivatives[:, None] * derivatives[None] * cov
        )

    mean, cov = jax.vmap(convert)(cells.schedule, paths.mean[:, :count], paths.cov[:, :count, :count])
    return paths._replace(mean=mean, cov=cov)
