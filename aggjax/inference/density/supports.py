"""Which values a prior allows, and the map onto them from the real line."""

from typing import Any

import numpy as np

from ...errors import ModelError

Bounds = tuple[np.ndarray, np.ndarray]


def check_prior(name: str, prior: Any, cells: int | None = None) -> None:
    """`cells` is given where the prior may differ between cells."""
    from numpyro import distributions

    if isinstance(prior, type):
        raise ModelError(f"The prior of {name!r} needs its arguments, as in {prior.__name__}(...).")
    if not isinstance(prior, distributions.Distribution):
        raise ModelError(f"The prior of {name!r} must be a NumPyro distribution, not {prior!r}.")
    if prior.support.is_discrete or prior.event_shape or prior.batch_shape not in ((), (cells,)):
        raise ModelError(
            f"The prior of {name!r}, a {type(prior).__name__} of shape {prior.shape()}, must be over one real number. "
            "For one value in each cell, wrap it in aj.PerCell."
        )


def bounds_of(name: str, prior: Any) -> Bounds:
    """A compound prior's `support` can be too wide, and in compiled code its density ignores its parts' bounds."""
    from numpyro import distributions

    declared = _read_bounds(prior.support)
    if isinstance(prior, distributions.ExpandedDistribution):
        return bounds_of(name, prior.base_dist)
    if isinstance(prior, distributions.FoldedDistribution):
        if np.isfinite(bounds_of(name, prior.base_dist)).any():
            raise ModelError(f"The prior of {name!r} folds a bounded distribution. Use that one's own positive form.")
    elif type(prior) is distributions.TransformedDistribution:
        ends = bounds_of(name, prior.base_dist)
        for transform in prior.transforms:
            ends = np.asarray(transform(ends[0])), np.asarray(transform(ends[1]))
        return np.minimum(*ends), np.maximum(*ends)
    elif isinstance(prior, distributions.MixtureGeneral) and getattr(prior, "_support", None) is None:
        parts = [bounds_of(name, each) for each in prior.component_distributions]
        if not all(np.array_equal(each, declared) for each in parts):
            raise ModelError(f"The prior of {name!r} mixes parts with different bounds. Give it support= for them all.")
    return declared


def _read_bounds(support: Any) -> Bounds:
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.asarray(lower, float), np.asarray(upper, float)


def build_transform(name: str, lower: Any, upper: Any) -> Any:
    """None for the whole real line."""
    from numpyro.distributions import biject_to, constraints

    if any(np.isfinite(end).any() != np.isfinite(end).all() or np.isnan(end).any() for end in (lower, upper)):
        raise ModelError(f"The prior of {name!r} has a bound that is undefined, or is finite in only some cells.")
    match bool(np.isfinite(lower).all()), bool(np.isfinite(upper).all()):
        case True, True:
            return biject_to(constraints.interval(lower, upper))
        case True, False:
            return biject_to(constraints.greater_than(lower) if np.any(lower) else constraints.positive)
        case False, True:
            return biject_to(constraints.less_than(upper))
    return None
