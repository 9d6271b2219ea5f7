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
            "For one value in each cell, wrap it in aj.PerCell. For a vector that a function takes whole, the same in "
            "all cells, give it an event shape with .to_event(1)."
        )


def check_joint_prior(name: str, prior: Any) -> None:
    support = _unwrap_support(prior.support)
    if support.is_discrete or support.event_dim or prior.batch_shape:
        raise ModelError(
            f"The prior of {name!r}, a {type(prior).__name__}, must be over one array of real numbers that each have "
            "bounds of their own. For shares or an order, take a vector without bounds, and its softmax or sorted form."
        )


def bounds_of(name: str, prior: Any) -> Bounds:
    """A compound prior's `support` can be too wide, and in compiled code its density ignores its parts' bounds."""
    from numpyro import distributions

    lower, upper = _read_bounds(prior.support)
    if isinstance(prior, distributions.FoldedDistribution):
        if np.isfinite(bounds_of(name, prior.base_dist)).any():
            raise ModelError(f"The prior of {name!r} folds a bounded distribution. Use that one's own positive form.")
    elif isinstance(prior, distributions.TransformedDistribution):
        if type(prior).support is distributions.TransformedDistribution.support:  # it states none of its own
            ends = bounds_of(name, prior.base_dist)
            for transform in prior.transforms:
                ends = np.asarray(transform(ends[0])), np.asarray(transform(ends[1]))
            return np.minimum(*ends), np.maximum(*ends)
    elif isinstance(prior, distributions.MixtureGeneral | distributions.MixtureSameFamily):
        return _bounds_of_mixture(name, prior)
    elif hasattr(prior, "base_dist"):  # expanded, masked, truncated and the like, which leave the values as they are
        inner = bounds_of(name, prior.base_dist)
        return np.maximum(lower, inner[0]), np.minimum(upper, inner[1])
    return lower, upper


def _bounds_of_mixture(name: str, mixture: Any) -> Bounds:
    """Given a `support`, NumPyro holds each part to the one that it declares. Otherwise, to none."""
    parts = getattr(mixture, "component_distributions", None) or [mixture.component_distribution]
    bounds = [bounds_of(name, part) for part in parts]
    if getattr(mixture, "_support", None) is not None:
        if not all(np.array_equal(own, _read_bounds(part.support)) for own, part in zip(bounds, parts, strict=True)):
            raise ModelError(
                f"A part of the prior of {name!r} has bounds that NumPyro does not know of. Write it as a distribution "
                "that has them, such as LogUniform or a truncated one."
            )
        return _read_bounds(mixture.support)
    if hasattr(mixture, "component_distribution"):  # its parts lie along a last axis
        ends = (np.broadcast_to(end, parts[0].batch_shape).T for end in bounds[0])
        bounds = [(lower, upper) if np.ndim(bounds[0][0]) else bounds[0] for lower, upper in zip(*ends, strict=True)]
    if not all(np.array_equal(own, bounds[0]) for own in bounds):
        raise ModelError(
            f"The prior of {name!r} mixes parts with different bounds. Use a MixtureGeneral with support= for them all."
        )
    return bounds[0]


def _unwrap_support(support: Any) -> Any:
    """NumPyro wraps one for each event, even of a single number."""
    return _unwrap_support(support.base_constraint) if hasattr(support, "base_constraint") else support


def _read_bounds(support: Any) -> Bounds:
    support = _unwrap_support(support)
    lower = getattr(support, "lower_bound", -np.inf)
    upper = getattr(support, "upper_bound", np.inf)
    return np.asarray(lower, float), np.asarray(upper, float)


def is_improper(prior: Any) -> bool:
    """Whether it is flat underneath its wrappers, and so has no quantiles."""
    from numpyro.distributions import ImproperUniform

    return isinstance(prior, ImproperUniform) or (hasattr(prior, "base_dist") and is_improper(prior.base_dist))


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
