"""Which of several models predicts the same data best."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.data import Data
from ..errors import DataError, InferenceWarning, ModelError, quote, warn
from ..findings.record import KINDS
from ..tracers import refuse_tracing
from .density.groups import strip_level
from .density.parameters import ByGroup, Free, PerCell, Population, is_inferred, list_parts
from .density.supports import bounds_of
from .fit import Fit, fit, list_estimates
from .posterior import Posterior
from .results.encoding import Unstored
from .results.result import require_problem
from .sampling.cell_likelihoods import predict_left_out_cells
from .sampling.importance import smooth_weights

if TYPE_CHECKING:
    import pandas as pd

# In log units. Twice this is the 2 units of AIC that are commonly taken to tell models apart.
_WORST_SHORTFALL = 1.0


def compare(results: Mapping[str, Fit | Posterior] | Sequence[Fit | Posterior]) -> "pd.DataFrame":
    """A row for each result, the best first. All must be fits, or all posteriors, of the very same readings.

    Fits are ranked by `aic`. Posteriors are ranked by `elpd`, the summed log density of each cell or lineage given all
    the others, by Pareto-smoothed importance sampling. `difference` is each one's distance from the best.

    AIC needs the likelihood's own maximum, so a fit with priors is repeated without them, and warns if that gains much.
    """
    import pandas as pd

    refuse_tracing("compare")
    if isinstance(results, list | tuple):
        results = {f"model_{number}": each for number, each in enumerate(results, start=1)}
    kinds = {type(each) for each in results.values()} if isinstance(results, Mapping) else set()
    if not isinstance(results, Mapping) or kinds not in ({Fit}, {Posterior}):
        raise ModelError("compare takes a list or a mapping of results that are all from fit, or all from sample.")
    (first, reference), *others = results.items()
    for name, result in others:
        if cause := _find_difference(reference.data, result.data, kinds == {Fit}):
            raise DataError(
                f"{first!r} and {name!r} are results on different data: their {cause} differ. Their likelihoods "
                "cannot be compared. To test aggregation, give model.ignoring_aggregation() the same readings, not "
                "data.averaged()."
            )
    table = pd.DataFrame(_rank_by_aic(results) if kinds == {Fit} else _rank_by_prediction(results), index=list(results))
    return table.sort_values("difference", kind="stable")


def _find_difference(a: Data, b: Data, are_fits: bool) -> str | None:
    if a.values.shape != b.values.shape or (a.values.shape[2] > 1 and set(a.channels or ()) != set(b.channels or ())):
        return "cells, times or channels"
    if a.parents != b.parents and not are_fits:
        return "lineages"
    ours, theirs = (data.values[..., np.argsort(data.channels or [""])] for data in (a, b))
    return None if np.allclose(ours, theirs, rtol=1e-12, atol=0, equal_nan=True) else "readings"


def _rank_by_aic(fits: Mapping[str, Any]) -> dict[str, np.ndarray]:
    def count(fit: Fit) -> int:
        errors = fit.standard_errors.items()
        return sum(
            np.size(x) for name, x in errors if not isinstance(fit.problem.params.get(strip_level(name)), Population)
        )

    if unsettled := [name for name, fit in fits.items() if not np.all(fit.converged)]:
        warn(f"The fit of {quote(unsettled)} did not converge, so its AIC is too high.")
    for name, each in fits.items():
        _check_maximum(name, each)
    likelihoods = np.array([np.sum(fit.log_likelihood) for fit in fits.values()])
    counts = np.array([count(fit) for fit in fits.values()])
    aic = 2 * counts - 2 * likelihoods
    weights = np.exp((aic.min() - aic) / 2)
    ranking = {"aic": aic, "difference": aic - aic.min(), "weight": weights / weights.sum()}
    return ranking | {"log_likelihood": likelihoods, "parameters": counts}


def _check_maximum(name: str, result: Fit) -> None:
    advice = "Fit with aj.Free(...) in place of the priors, or compare the results of aj.sample."
    parts = [part for value in result.priors.values() for part in list_parts(value)]
    if not any(hasattr(part, "log_prob") or isinstance(part, Unstored) for part in parts):
        return
    try:
        problem = require_problem(result)
        params = {key: _remove_prior(key, value, result) for key, value in problem.params.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            free = fit(problem.model, result.data, params, method=problem.method, pooled=problem.pooled, check=False)
    except ModelError:
        warn(f"The fit of {name!r} has priors, and could not be repeated without, so its AIC may be too high. {advice}")
        return
    if (shortfall := np.sum(free.log_likelihood) - np.sum(result.log_likelihood)) > _WORST_SHORTFALL:
        warn(
            f"The priors of {name!r} hold its estimates away from the likelihood's maximum, so its AIC is too high by "
            f"{2 * shortfall:.3g}. {advice}"
        )


def _remove_prior(name: str, value: Any, result: Fit) -> Any:
    """Free within the prior's support, and starting from the estimate."""
    if isinstance(value, Population):
        mean, cv = (_remove_prior(f"{name}_{part}", getattr(value, part), result) for part in ("mean", "cv"))
        return Population(mean, cv, value.family, value.by)
    if isinstance(value, ByGroup):
        levels = value.split(name, result.problem.data)[0].items()
        return ByGroup({key[len(name) + 1 : -1]: _remove_prior(key, x, result) for key, x in levels}, value.by)
    if isinstance(value, PerCell):
        return PerCell(_remove_prior(name, value.prior, result))
    if not is_inferred(value):
        return value
    lower, upper = (value.lower, value.upper) if isinstance(value, Free) else bounds_of(name, value)
    lower = float(np.min(lower))
    upper = float(np.max(upper))
    inside = np.nextafter(lower, upper), np.nextafter(upper, lower)
    return Free(np.clip(np.nanmedian(list_estimates(result)[name]), *inside), lower, upper)


def _rank_by_prediction(posteriors: Mapping[str, Any]) -> dict[str, np.ndarray]:
    from scipy.special import logsumexp

    densities = []
    shapes = []
    for name, posterior in posteriors.items():
        if posterior.log_likelihood is None:
            target = require_problem(posterior).build_target()
            likelihoods = predict_left_out_cells(target, posterior.draws, every_draw=False)
        else:
            likelihoods = posterior.log_likelihood.reshape(-1, len(posterior.problem.data))
        weights, pareto_k = smooth_weights(-likelihoods)
        densities.append(logsumexp(likelihoods, b=weights, axis=0))
        shapes.append(pareto_k.max())
        if unreliable := [
            posterior.problem.data.cells[index] for index in np.flatnonzero(pareto_k > KINDS["pareto_k"].limit)
        ]:
            warn(
                f"In {name!r}, leaving out {quote(unreliable, 5)} changes the posterior too much for importance "
                f"sampling (Pareto k up to {pareto_k.max():.2f}), so its elpd is too optimistic."
            )
    by_cell = np.array(densities)
    gaps = by_cell[np.argmax(by_cell.sum(axis=1))] - by_cell
    root = np.sqrt(by_cell.shape[1])
    ranking = {"elpd": by_cell.sum(axis=1), "difference": gaps.sum(axis=1), "difference_se": root * gaps.std(axis=1)}
    return ranking | {"pareto_k": np.array(shapes)}
