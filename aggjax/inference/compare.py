"""Which of several models predicts the same data best."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..data.data import Data
from ..errors import DataError, ModelError, listed, warn
from .curvature import root_of_inverse
from .fit import Fit
from .importance import WORST_PARETO_K, smoothed_weights, student_draws
from .parameters import Population
from .posterior import Posterior
from .target import Target

if TYPE_CHECKING:
    import pandas as pd

_MOST_DRAWS = 2000
# Where cells have their own values: fewer draws, and this many points for each to integrate those values out.
_MOST_NESTED_DRAWS, _INNER_POINTS = 400, 48


def compare(results: Mapping[str, Fit | Posterior] | Sequence[Fit | Posterior]) -> "pd.DataFrame":
    """A row for each result, the best first. All must be fits, or all posteriors, of the very same readings.

    Fits are ranked by `aic`. Posteriors are ranked by `elpd`, the summed log density of each cell given all the other
    cells, by Pareto-smoothed importance sampling. `difference` is each one's distance from the best.
    """
    import pandas as pd

    if isinstance(results, list | tuple):
        results = {f"model_{number}": each for number, each in enumerate(results, start=1)}
    kinds = {type(each) for each in results.values()} if isinstance(results, Mapping) else set()
    if not isinstance(results, Mapping) or kinds not in ({Fit}, {Posterior}):
        raise ModelError("compare takes a list or a mapping of results that are all from fit, or all from sample.")
    (first, reference), *others = results.items()
    for name, result in others:
        if cause := _difference(reference.data, result.data):
            raise DataError(
                f"{first!r} and {name!r} are results on different data: their {cause} differ. Their likelihoods cannot be "
                "compared. To test aggregation, give model.ignoring_aggregation() the same readings, not data.averaged()."
            )
    table = pd.DataFrame(_by_aic(results) if kinds == {Fit} else _by_prediction(results), index=list(results))
    return table.sort_values("difference", kind="stable")


def _difference(a: Data, b: Data) -> str | None:
    if a.values.shape != b.values.shape or (a.values.shape[2] > 1 and set(a.channels or ()) != set(b.channels or ())):
        return "cells, times or channels"
    values = (data.values[..., np.argsort(data.channels or [""])] for data in (a, b))
    return None if np.allclose(*values, rtol=1e-12, atol=0, equal_nan=True) else "readings"


def _by_aic(fits: Mapping[str, Any]) -> dict[str, np.ndarray]:
    def count(fit: Fit) -> int:
        return sum(np.size(x) for name, x in fit.standard_errors.items() if not isinstance(fit.priors.get(name), Population))

    if unsettled := [name for name, fit in fits.items() if not np.all(fit.converged)]:
        warn(f"The fit of {listed(unsettled)} did not converge, so its AIC is too high.")
    likelihoods = np.array([np.sum(fit.log_likelihood) for fit in fits.values()])
    counts = np.array([count(fit) for fit in fits.values()])
    aic = 2 * counts - 2 * likelihoods
    weights = np.exp((aic.min() - aic) / 2)
    return {"aic": aic, "difference": aic - aic.min(), "weight": weights / weights.sum(), "log_likelihood": likelihoods, "parameters": counts}


def _by_prediction(posteriors: Mapping[str, Any]) -> dict[str, np.ndarray]:
    from scipy.special import logsumexp

    scores, shapes = [], []
    for name, posterior in posteriors.items():
        likelihoods = _cell_likelihoods(posterior)
        weights, pareto_k = smoothed_weights(-likelihoods)
        scores.append(logsumexp(likelihoods, b=weights, axis=0))
        shapes.append(pareto_k.max())
        if unreliable := [posterior.data.cells[index] for index in np.flatnonzero(pareto_k > WORST_PARETO_K)]:
            warn(
                f"In {name!r}, leaving out {listed(unreliable, 5)} changes the posterior too much for importance sampling "
                f"(Pareto k up to {pareto_k.max():.2f}), so its elpd is too optimistic."
            )
    by_cell = np.array(scores)
    gaps, root = by_cell[np.argmax(by_cell.sum(axis=1))] - by_cell, np.sqrt(by_cell.shape[1])
    return {
        "elpd": by_cell.sum(axis=1),
        "difference": gaps.sum(axis=1),
        "difference_se": root * gaps.std(axis=1),
        "pareto_k": np.array(shapes),
    }


@jax.jit
def _own_terms(target: Target, vectors: Float[Array, "points size"]) -> Float[Array, "points cells"]:
    return lax.map(target._own_terms, vectors)


def _cell_likelihoods(posterior: Posterior) -> Float[np.ndarray, "draws cells"]:
    """Given the shared parameters alone: a cell that is left out takes its own values with it."""
    from scipy.special import logsumexp

    target, cells = posterior._live_problem().target(), len(posterior.data)
    if target._method._is_random:
        raise ModelError("Leaving a cell out needs its likelihood, which Particle only estimates. Sample with method=aj.LNA() or aj.EP().")
    if improper := [name for name in target._local if name in target._unknowns and target._unknowns[name].prior is None]:
        raise ModelError(f"A new cell cannot be predicted while {listed(improper)} has a Free for each cell. Use a prior.")
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in posterior.draws.items()}
    vectors, split = np.asarray(jax.jit(jax.vmap(target.unconstrain))(flat), float), len(target._shared)
    chosen = np.unique(np.linspace(0, len(vectors) - 1, _MOST_NESTED_DRAWS if target._local else _MOST_DRAWS).astype(int))
    if not target._local:
        return np.concatenate(target._in_parallel(lambda part: _own_terms(target, part), vectors[chosen, None], compiled=False))
    # Each cell's values are proposed from a regression of its own draws on the shared ones.
    design = np.c_[np.ones(len(vectors)), vectors[:, :split]]
    expected = design @ np.linalg.lstsq(design, vectors[:, split:])[0]
    scatter = (vectors[:, split:] - expected).reshape(len(vectors), -1, cells)
    root = root_of_inverse(np.linalg.pinv(np.einsum("nkc,nlc->ckl", scatter, scatter) / len(vectors)), 1e-12)

    def integrated(draw: int) -> np.ndarray:
        steps, density = student_draws(np.random.default_rng(draw), (_INNER_POINTS, cells, scatter.shape[1]), 5.0)
        local = expected[draw] + np.einsum("ckl,ncl->nkc", root, steps).reshape(_INNER_POINTS, -1)
        terms = np.asarray(_own_terms(target, np.c_[np.tile(vectors[draw, :split], (_INNER_POINTS, 1)), local]))
        return logsumexp(terms - density, axis=0) - np.log(_INNER_POINTS) + np.linalg.slogdet(root)[1]

    likelihoods = np.array(target._in_parallel(integrated, chosen, compiled=False))
    if not split:  # nothing is shared, so every row estimates the same number
        likelihoods[:] = logsumexp(likelihoods, axis=0) - np.log(len(likelihoods))
    return likelihoods
