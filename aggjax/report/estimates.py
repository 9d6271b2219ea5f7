"""Plots of parameters."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compiling import brief_jit
from ..errors import ModelError
from ..inference.density.groups import expand_groups, strip_level
from ..inference.fit import Fit, find_covariance_factor, list_estimates
from ..inference.posterior import Posterior
from ..inference.uncertainty.profile import Profile
from ..leaves import Ordered
from .drawing import ACCENT, INK, band_width, check_kind, finish, label, literal, make_grid, make_panels, places

_MOST_BY_DEFAULT = 12
_NORMAL_DRAWS = 4000


def _draw_from_fit(fit: Fit) -> dict[str, np.ndarray]:
    """From the normal approximation. None without a standard error."""
    factor = find_covariance_factor(fit)
    given = expand_groups(fit.problem.params, fit.problem.data).given
    noise = np.random.default_rng(0).normal(size=(1, _NORMAL_DRAWS, next(iter(factor.values())).shape[-1]))
    estimates = list_estimates(fit)
    draws = {}
    for name, error in fit.standard_errors.items():
        if np.ndim(error) == 0 and np.isfinite(error):
            draws[name] = move_within(given.get(name), estimates[name], noise @ factor[name])
    return draws


def move_within(prior: Any, value: float, moves: np.ndarray) -> np.ndarray:
    """Along the logarithm of the distance from the prior's lower bound, if it has one."""
    lowest = getattr(getattr(prior, "support", None), "lower_bound", getattr(prior, "lower", -np.inf))
    with np.errstate(all="ignore"):
        return lowest + (value - lowest) * np.exp(moves / (value - lowest)) if lowest > -np.inf else value + moves


def gather_draws(result: Fit | Posterior, names: Any = None, most: int = _MOST_BY_DEFAULT) -> dict[str, np.ndarray]:
    """`(chains, draws)` by the summary's row names. By default, those of the shared parameters."""
    if not isinstance(result, Fit):
        check_kind(result, Posterior, "the result of aj.sample or aj.fit")
    draws = _draw_from_fit(result) if isinstance(result, Fit) else result.draws
    columns = {name: values for name, values in draws.items() if values.ndim == 2}
    default = list(columns)
    for name, values in draws.items():
        if values.ndim == 3:
            columns |= {f"{name}[{cell}]": values[..., place] for place, cell in enumerate(result.problem.data.cells)}
    labels = list(columns)
    if len(default) > most:  # one parameter's many levels must not crowd out the others
        counts = Counter(map(strip_level, default))
        default = sorted(default, key=lambda name: counts[strip_level(name)])
    by_default = (default or labels)[:most]
    chosen = by_default if names is None else [labels[i] for i in places(names, labels, "parameter")]
    return {name: columns[name] for name in chosen}


def _require_draws(result: Fit | Posterior, names: Any) -> dict[str, np.ndarray]:
    if not (columns := gather_draws(result, names)):
        raise ModelError("This fit has no shared parameter with a standard error. Plot the result of aj.sample.")
    return columns


def traces(posterior: Posterior, names: Any = None, *, ax: Any = None) -> Any:
    """Each chain's draws in order, with a panel for each of `names`."""
    check_kind(posterior, Posterior, "the result of aj.sample")
    columns = _require_draws(posterior, names)
    axes = make_panels(ax, len(columns), size=(6.4, 1.3), sharex=True)
    for (name, values), panel in zip(columns.items(), axes[:, 0], strict=True):
        panel.plot(values.T, linewidth=0.4, alpha=0.7)
        label(panel, "draw" if panel is axes[-1, 0] else None, name)
    return finish(axes)


def _histogram(panel: Any, values: np.ndarray, **style: Any) -> None:
    values = values[np.isfinite(values)]
    if values.size:
        without_outliers = tuple(np.quantile(values, [0.001, 0.999]))
        panel.hist(values, 40, range=without_outliers, density=True, histtype="stepfilled", alpha=0.55, **style)
    panel.set_yticks([])
    panel.locator_params(axis="x", nbins=4)
    panel.ticklabel_format(axis="x", scilimits=(-2, 5))  # long decimals would run together


@brief_jit
def _find_density(prior: Ordered, values: Array) -> Array:
    return jnp.where(prior.tree.support(values), jnp.exp(prior.tree.log_prob(values)), 0)


def _draw_prior(panel: Any, prior: Any) -> None:
    """Over the range that is shown, and at its true height."""
    if hasattr(prior, "log_prob") and not prior.batch_shape:
        limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
        values = np.linspace(limits["xlim"][0], limits["xlim"][1], 200)
        density = np.asarray(_find_density(Ordered(prior), values))
        panel.fill_between(values, density, color="0.85", zorder=0)
        panel.plot(values, density, color="0.45", linewidth=1.2, label="prior")
        panel.set(xlim=limits["xlim"], ylim=np.array([-0.03, 1]) * limits["ylim"][1])


def marginals(
    posteriors: Fit | Posterior | Mapping[str, Any],
    names: Any = None,
    *,
    truth: Mapping[str, float] | None = None,
    ax: Any = None,
    priors: bool = False,
) -> Any:
    """A histogram for each of `names`. Several posteriors, such as `{"KF1": ..., "KF2": ...}`, are overlaid.

    `priors=True` draws the first one's priors under them. A `Fit` is shown by its normal
    approximation.
    """
    named = posteriors if isinstance(posteriors, Mapping) else {"": posteriors}
    if not named or not all(isinstance(each, Fit | Posterior) for each in named.values()):
        raise ModelError("marginals takes a Posterior, or a mapping from labels to posteriors.")
    columns = {title: _require_draws(each, names) for title, each in named.items()}
    shown = list(dict.fromkeys(name for each in columns.values() for name in each))
    axes = make_grid(ax, len(shown), (2.6, 1.9))
    for name, panel in zip(shown, axes, strict=True):
        for number, (title, each) in enumerate(columns.items()):
            if name in each:
                _histogram(panel, each[name].ravel(), color=f"C{number}", label=literal(title))
        if priors:
            first = next(iter(named.values()))
            _draw_prior(panel, expand_groups(first.problem.params, first.problem.data).given.get(name))
        if truth and name in truth:
            panel.axvline(truth[name], color=INK, linewidth=1, linestyle="--", label="truth")
        label(panel, name)
        panel.spines["left"].set_visible(False)
    if len(named) > 1:
        entries = axes[0].get_legend_handles_labels()
        place = {"loc": "outside upper center", "ncols": len(entries[0])} if ax is None else {}
        (axes[0].figure if ax is None else axes[0]).legend(*entries, frameon=False, fontsize="small", **place)
    return finish(axes)


def pairs(posterior: Fit | Posterior, names: Any = None, *, ax: Any = None) -> Any:
    """Every pair of `names` against each other, with divergent draws marked.

    A `Fit` is shown as in `marginals`.
    """
    columns = _require_draws(posterior, names)
    diverging = getattr(posterior, "stats", {}).get("diverging", np.zeros(0))
    shown = list(columns)
    axes = make_panels(ax, len(columns), len(columns), (1.7, 1.6), sharex="col")
    for (row, column), panel in np.ndenumerate(axes):
        x = columns[shown[column]]
        y = columns[shown[row]]
        if row < column:
            panel.set_visible(False)
        elif row == column:
            _histogram(panel, x.ravel())
        else:
            panel.plot(x.ravel(), y.ravel(), ".", markersize=1.5, alpha=0.25, rasterized=True)
            if diverging.ndim == 2:
                panel.plot(x[diverging], y[diverging], "x", markersize=4, color=ACCENT)
            panel.tick_params(labelleft=column == 0)
        panel.tick_params(labelsize="small", labelbottom=row == len(shown) - 1)
        panel.locator_params(axis="x", nbins=3)
        panel.ticklabel_format(scilimits=(-2, 5))
        label(panel, shown[column] if row == len(shown) - 1 else None, shown[row] if row and not column else None)
    return finish(axes)


def profile(profile: Profile, *, ax: Any = None) -> Any:
    """A profile likelihood, with the line that its interval ends on."""
    check_kind(profile, Profile, "the result of fit.profile(name)")
    panel = make_panels(ax, 1, size=(4.2, 2.6)).item()
    values = profile.values
    panel.plot(values, profile.log_likelihood, ".-")
    panel.axhline(-(band_width(profile.level) ** 2) / 2, color=INK, linewidth=0.8, linestyle="--")
    if values.min() > 0 and values.max() > 20 * values.min():
        panel.set_xscale("log")
    label(panel, profile.name, "log-likelihood, less its maximum")
    return panel
