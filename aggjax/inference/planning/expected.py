"""The standard errors to expect, from simulated cells' information and the priors.

Populations enter as in a linear mixed model on the log scale (Mentré, Mallet and Baccar 1997). Where the score varies
more or less than the curvature says, the error is a sandwich's (White 1982).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...compiling import quick_jit
from ..density.groups import strip_level
from ..density.layout import Layout
from ..density.parameters import population_shape
from ..density.unknowns import Unknown
from .rehearsal import Rehearsal

# As an eigenvalue of the information with a unit diagonal. Differences leave about a hundredth of this.
_FLAT = 1e-8
_LEAST_SHARE = 1e-3  # of a quantity's gradient along a flat direction
_SIGNIFICANT = 2.0  # times its own error, from which the sandwich is believed
_SURE = 4.0  # and from which a bias is


class Forecast(NamedTuple):
    """Of the shared unknowns, on their natural scale."""

    covariance: Float[np.ndarray, "shared shared"]  # leaving out the flat directions
    scales: Float[np.ndarray, " shared"]  # each one's error if the others were known
    flat: Float[np.ndarray, "shared directions"]  # in those units
    weights: Float[np.ndarray, " cells"]  # how many of the plan's cells each simulated one stands for
    loadings: Float[np.ndarray, "cells stems shared"]  # how its values change with the shared ones
    rehearsal: Rehearsal
    own_errors: dict[str, float]  # of a typical cell's value of each `PerCell`
    bias: Float[np.ndarray, " shared"]  # one step of Fisher scoring from here
    is_biased: bool  # whether that step is no accident

    def measure_error(self, gradient: Float[np.ndarray, " shared"]) -> float:
        """Of a quantity with this gradient."""
        scaled = gradient * self.scales
        if np.linalg.norm(scaled @ self.flat) > _LEAST_SHARE * np.linalg.norm(scaled):
            return np.inf
        influence = self.loadings @ (self.covariance @ gradient)
        promised = np.einsum("ci,cij,cj->c", influence, self.rehearsal.information, influence)
        excess = self.weights * (np.square(np.vecdot(influence, self.rehearsal.scores)) - promised)
        is_real = abs(excess.sum()) > _SIGNIFICANT * excess.std() * np.sqrt(len(excess))
        return float(np.sqrt(max(gradient @ self.covariance @ gradient + is_real * excess.sum(), 0)))


@quick_jit
def _measure_precision(unknown: Unknown, value: Any) -> Any:
    """The log prior's curvature along the unconstrained scale, where that is concave, in natural units."""
    position = unknown.transform.inv(value)
    slope = jax.grad(lambda x: unknown.log_prior(x, 0.0).mean())
    curvature = jax.jvp(slope, (position,), (jnp.ones_like(position),))[1] * position.size
    return jnp.maximum(-curvature, 0) / jax.jvp(unknown.transform, (position,), (jnp.ones_like(position),))[1] ** 2


def _measure_priors(layout: Layout, values: Mapping[str, Any]) -> Float[np.ndarray, "shared shared"]:
    unknowns = layout.unknowns
    drawn = {draw.name for draw in layout.draws}
    diagonal = [0.0 if x in drawn else _measure_precision(unknowns[x], float(values[x])) for x in layout.shared]
    precision = np.diag(np.nan_to_num(np.array(diagonal, float)))
    for prior, entries in zip(layout.joint_priors, layout.joint_entries, strict=True):
        transforms = [unknowns[entry].transform for entry in entries]

        def transform(positions: Any, transforms: Any = transforms) -> Any:
            return jnp.stack([each(x) for each, x in zip(transforms, positions, strict=True)])

        positions = jnp.array([each.inv(values[entry]) for each, entry in zip(transforms, entries, strict=True)])
        hessian = jax.jit(jax.hessian(lambda x, f=transform, p=prior.tree: -p.log_prob(f(x).reshape(p.shape()))))
        sizes, axes = np.linalg.eigh(hessian(positions))
        axes /= np.diag(jax.jacfwd(transform)(positions))[:, None]
        places = [layout.shared.index(entry) for entry in entries]
        precision[np.ix_(places, places)] += axes * np.maximum(sizes, 0) @ axes.T
    return precision


class _Effect(NamedTuple):
    """A population's draw on the log scale, and how it changes with the shared unknowns."""

    precision: float
    in_centre: Float[np.ndarray, " shared"]
    in_variance: Float[np.ndarray, " shared"]


def _describe_effect(layout: Layout, values: Mapping[str, Any], family: str, mean: str, cv: str) -> _Effect:
    point = float(values[mean]), float(values[cv])
    precision = float(population_shape(family, *point)[1])  # type: ignore[arg-type]
    in_centre, in_precision = np.array(jax.jacfwd(lambda x: population_shape(family, *x))(point))
    is_own = np.array([mean, cv])[:, None] == np.array(layout.shared, str)
    return _Effect(precision, in_centre @ is_own, -in_precision @ is_own / precision**2)


def name_in_cells(layout: Layout, stem: str, cells: Int[np.ndarray, " chosen"]) -> list[str]:
    grouping = layout.groupings.get(stem)
    return [grouping.names[place] for place in grouping.index[cells]] if grouping else [stem] * len(cells)


def _invert(matrices: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n n"]:
    """Whatever the units. A flat direction is left out."""
    scales = _find_scales(matrices)
    areas = scales[..., None] * scales[..., None, :]
    return areas * np.linalg.pinv(areas * matrices, _FLAT, hermitian=True) if matrices.size else matrices


def _find_scales(matrices: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n"]:
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    return np.where(diagonal > 0, diagonal, 1.0) ** -0.5


def _inform_variances(marginal: np.ndarray, in_variance: np.ndarray) -> Float[np.ndarray, "*batch shared shared"]:
    """What draws say of their populations' spreads. `marginal` is the precision of their noisy estimates."""
    return in_variance.mT @ np.square(marginal) @ in_variance / 2


def forecast(
    layout: Layout,
    stems: list[str],
    values: Mapping[str, Any],
    sources: Int[np.ndarray, " cells"],
    kinds: Int[np.ndarray, " units"],
    rehearsal: Rehearsal,
    own_values: Mapping[str, Any],
) -> Forecast:
    """`values` are by name, and `own_values` by stem and simulated cell."""
    is_finished = rehearsal.is_finished
    by_cell = {stem: np.broadcast_to(own_values[stem], len(sources))[is_finished] for stem in stems}
    sources = sources[is_finished]
    weights = np.bincount(kinds)[kinds[sources]] / np.bincount(kinds[sources])[kinds[sources]]
    units = np.stack([by_cell[stem] if stem in layout.populations else np.ones(len(sources)) for stem in stems], axis=1)
    information = rehearsal.information[is_finished] * units[:, None] * units[..., None]
    scores = rehearsal.scores[is_finished] * units
    shared = np.array(layout.shared, str)

    families = dict(layout.families) | {strip_level(draw.name): draw.family for draw in layout.draws}
    effects: dict[tuple[str, ...], _Effect] = {}
    loadings = np.array([np.array(name_in_cells(layout, stem, sources))[:, None] == shared for stem in stems], float)
    in_variance = np.zeros_like(loadings)
    precisions = np.zeros(loadings.shape[:2])
    for place, stem in enumerate(stems):
        if stem in families:
            settings = zip(*(name_in_cells(layout, stem + part, sources) for part in ("_mean", "_cv")), strict=True)
            keys = [(families[stem], *pair) for pair in settings]
            effects |= {key: _describe_effect(layout, values, *key) for key in set(keys)}
            precisions[place], in_centre, in_variance[place] = zip(*map(effects.__getitem__, keys), strict=True)
            loadings[place] += in_centre
        elif stem in layout.local:
            typical = np.full(layout.cells, np.median(by_cell[stem]))
            precisions[place] = np.nan_to_num(_measure_precision(layout.unknowns[stem], typical))[sources]
    loadings = loadings.swapaxes(0, 1)

    # Each cell's own values follow the shared ones, at their conditional mode.
    local = [stems.index(name) for name in layout.local]
    own = information[:, local][..., local]
    conditional = _invert(own + precisions[local].T[..., None] * np.eye(len(local)))
    following = loadings.copy()
    following[:, local] -= conditional @ information[:, local] @ loadings
    total = np.einsum("c,cis,cit->st", weights, loadings, information @ following, optimize=True)
    if layout.families:
        spreads = _inform_variances(own - own @ conditional @ own, in_variance[local].swapaxes(0, 1))
        total += np.einsum("c,cst->st", weights, spreads)
    if layout.draws:
        levels = [layout.shared.index(draw.name) for draw in layout.draws]
        precision, _, in_spread = map(np.array, zip(*(effects[draw[1:]] for draw in layout.draws), strict=True))
        own_levels = total[np.ix_(levels, levels)]
        total += _inform_variances(
            own_levels - own_levels @ _invert(own_levels + np.diag(precision)) @ own_levels, in_spread
        )
        total[levels, levels] += precision

    total = (total + total.T) / 2 + _measure_priors(layout, values)
    scales = _find_scales(total)
    sizes, axes = np.linalg.eigh(total * scales * scales[:, None])
    is_flat = sizes < _FLAT
    root = scales[:, None] * axes[:, ~is_flat] / np.sqrt(sizes[~is_flat])
    pulls = np.einsum("c,ci,cis->cs", weights, scores, following) @ root @ root.T
    is_biased = (abs(pulls.sum(axis=0)) > _SURE * pulls.std(axis=0) * np.sqrt(len(pulls))).any()
    for kind in np.unique(kinds):  # a bias is no spread
        scores[kinds[sources] == kind] -= scores[kinds[sources] == kind].mean(axis=0) if kind in kinds[sources] else 0
    own_errors = {}
    for index, name in enumerate(layout.local):
        if name not in families:
            row = following[:, local[index]] - loadings[:, local[index]]
            variances = conditional[:, index, index] + np.square(row @ root).sum(axis=1)
            is_lost = np.linalg.norm(row * scales @ axes[:, is_flat], axis=1) > _LEAST_SHARE * np.linalg.norm(
                row * scales, axis=1
            )
            own_errors[name] = float(np.median(np.where(is_lost | (variances == 0), np.inf, np.sqrt(variances))))
    found = Rehearsal(information, scores, is_finished[is_finished])
    bias = pulls.sum(axis=0)
    return Forecast(root @ root.T, scales, axes[:, is_flat], weights, following, found, own_errors, bias, is_biased)
