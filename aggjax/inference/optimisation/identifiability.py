"""Whether an optimum means anything: bounds, flat directions and rival optima.

The Hessian only says where to look. Each verdict rests on the loss itself, with the other parameters fitted again, so a
curved ridge is found too.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...model.symbols import Step
from ..density.groups import strip_level
from .descent import Found
from .objective import Objective
from .optimum import RESOLVED, Optimum, minimise_pinned
from .scales import ONE_SIGMA, find_axes, find_real, measure_plateaus, measure_rises

_TENFOLD = np.log(10)
# In spans: a standard deviation that is worth a refit, and one that has all but reached `WIDEST`.
_SUSPECT_SD, _FLAT_SD = 0.35, 2.5
_NO_CHANGE, _TWO_SIGMA = 0.02, 1.92
# A rise within this share of the Hessian's puts the standard error right to a tenth.
_PARABOLA = 0.2
_LEAST_WIDENING, _LIKE = 0.7, 0.9
RIVAL_SDS = 5.0  # optima that are closer count as one
_FAR_SDS = 4.0  # a 95% interval that reaches this far is twice what the standard error says
_BENDING_SD, _BRIEF = 0.15, 15  # in spans; and evaluations, since only a rise far below the Hessian's matters
_MIDWAY = 3.0  # as a logit, which is 5% from an end


class Verdict(NamedTuple):
    """Arrays are by group and coordinate."""

    on_bound: Bool[np.ndarray, "groups size"]
    flat: Bool[np.ndarray, "groups size"]
    endless: Bool[np.ndarray, "groups size"]  # so flat that no standard error describes it
    rival: Bool[np.ndarray, "groups size"]  # differs in another optimum that is about as good
    rough: Bool[np.ndarray, "groups size"]  # a kink has made its standard error too small
    lopsided: Bool[np.ndarray, "groups size"]  # its profile has a long tail


def examine(optimum: Optimum, rivals: Found | None) -> Verdict:
    objective, (count, size) = optimum.objective, optimum.points.shape
    axes, shared = find_axes(objective), len(objective.shared)
    spans, is_real = optimum.curvature.spans @ axes, find_real(objective) @ axes
    sd = optimum.root.standard_deviations()
    usable = np.isfinite(optimum.losses)[:, None] & (np.arange(size) < shared)
    suspect = usable & (sd > _SUSPECT_SD * spans)
    on_bound, flat, endless, rival, rough, lopsided = np.zeros((6, count, size), bool)
    # Refitting every cell's own value would cost a fit apiece. The least certain stands for those like it.
    loosest = _find_loosest(optimum, sd / spans)
    flat[:, shared:] = endless[:, shared:] = (sd > _FLAT_SD * spans)[:, shared:]

    def at(groups: np.ndarray) -> tuple[Objective, np.ndarray, np.ndarray, np.ndarray]:
        return objective, optimum.points[groups], optimum.losses[groups], groups

    groups, coordinates = np.nonzero(suspect & ~is_real & ~_find_midway(optimum))
    _, rises = measure_plateaus(*at(groups), coordinates)
    on_bound[groups, coordinates] = (rises.min(axis=0) < _NO_CHANGE) & (rises.max(axis=0) > ONE_SIGMA)
    groups, coordinates = np.nonzero(usable & ~suspect & is_real)
    if groups.size:  # a real parameter's effect may level off. Two distances tell that from one that repeats.
        both = [measure_rises(*at(groups), coordinates, far * spans[groups, coordinates]) for far in (1, _TENFOLD)]
        suspect[groups, coordinates] = np.max(both, axis=0).min(axis=0) < _TWO_SIGMA
    groups, coordinates = chosen = np.nonzero((suspect & ~on_bound) | (loosest & (sd > _SUSPECT_SD * spans)))
    if groups.size:
        shift = _TENFOLD * spans[chosen]
        rises = _measure_profiles(optimum, groups, coordinates, shift)
        # A real parameter has no size that makes an error large. If its profile is the Hessian's parabola, all is well.
        error = optimum.curvature.invert(RESOLVED).standard_deviations()[chosen]
        is_parabola = np.isclose(rises, (shift / error) ** 2 / 2, _PARABOLA, 0).all(axis=0)
        is_measured = is_real[coordinates] & is_parabola & (error < RESOLVED / 3 * spans[chosen])
        # One long tail spoils a standard error, but draws show it as it is.
        one_side = ONE_SIGMA if objective.jacobian else _TWO_SIGMA
        flat[chosen] |= ((rises.min(axis=0) < one_side) | (rises.max(axis=0) < _TWO_SIGMA)) & ~is_measured
        endless[chosen] |= (rises.min(axis=0) < _NO_CHANGE) & ~is_measured
        for place in np.flatnonzero((endless & loosest)[0]):
            endless[0] |= axes[axes[:, place].argmax()] & (sd[0] > _LIKE * sd[0, place])
    if rivals is not None:
        rival = _rival_coordinates(optimum, rivals, sd) & ~(on_bound | flat).any(axis=1, keepdims=True)
    # At a minimum, letting the others move can only widen an error.
    alone = np.sqrt(np.abs(np.diagonal(optimum.curvature.shared, axis1=1, axis2=2)))
    rough[:, :shared] = (sd[:, :shared] * alone < _LEAST_WIDENING) & (usable & ~suspect)[:, :shared]
    if not objective.jacobian:  # draws need no standard error
        rough |= _find_kinked(optimum, usable & ~(on_bound | flat), sd)
        is_sound = optimum.converged[:, None] & ~(on_bound | flat | rival | rough).any(axis=1, keepdims=True)
        lopsided = _find_lopsided(optimum, (usable | loosest) & is_sound, sd)
    return Verdict(on_bound, flat, endless, rival, rough & optimum.converged[:, None], lopsided)


def _find_loosest(optimum: Optimum, widths: np.ndarray) -> Bool[np.ndarray, "groups size"]:
    """For each parameter with a value in each cell, the cell that says least of it. Draws show that by themselves."""
    objective, loosest = optimum.objective, np.zeros(widths.shape, bool)
    if objective.local and not objective.jacobian and np.isfinite(optimum.losses).all():
        loosest[0, (find_axes(objective)[len(objective.shared) :] * widths[0]).argmax(axis=1)] = True
    return loosest


def _find_lopsided(optimum: Optimum, eligible: np.ndarray, sd: np.ndarray) -> Bool[np.ndarray, "groups size"]:
    objective, root, spans = optimum.objective, optimum.root.shared, optimum.curvature.spans
    target, axes, split = objective.target, find_axes(objective), len(objective.shared)
    # A ridge can bend only where some parameter moves far along it.
    moves, lopsided = sd / (spans @ axes), np.zeros(sd.shape, bool)
    moves[:, :split] = (np.abs(root @ root.mT) / sd[:, :split, None] / spans[:, None, :split]).max(axis=2, initial=0)
    is_tried, ends = eligible & (moves > _BENDING_SD), np.full((2, *sd.shape), np.nan)
    # A spread from a few dishes or readings is always lopsided, and is seldom the question.
    spreads = {*map(strip_level, target.layout.spreads), *target.equations.list_noise_levels()}
    for name, own in zip(objective.shared + objective.local, axes, strict=True):
        if is_tried[:, own].any() and name in target.layout.unknowns and strip_level(name) not in spreads:
            ends[..., own] = _step_far(target.layout.unknowns[name].transform, optimum.points[:, own], sd[:, own])
    _, groups, coordinates = chosen = np.nonzero(is_tried & np.isfinite(ends))
    if groups.size:
        _, losses = minimise_pinned(optimum, groups, coordinates, ends[chosen], budget=_BRIEF)
        np.logical_or.at(lopsided, (groups, coordinates), losses - optimum.losses[groups] < _TWO_SIGMA)
    return lopsided


def _step_far(transform: Any, here: np.ndarray, sd: np.ndarray) -> Float[np.ndarray, "2 groups cells"]:
    """Far to each side, on the scale that is reported. NaN where that is past a bound."""
    value, slope = jax.device_get(jax.jvp(transform, (here,), (np.ones_like(here),)))
    with np.errstate(all="ignore"):
        return np.asarray(transform.inv(value + slope * np.multiply.outer([-1, 1], _FAR_SDS * sd)))


def _find_kinked(optimum: Optimum, eligible: np.ndarray, sd: np.ndarray) -> Bool[np.ndarray, "groups size"]:
    """What sets a switch or a threshold often comes to rest on a kink, whose curvature says nothing of the slopes."""
    objective, equations = optimum.objective, optimum.objective.target.equations
    trees = [tree for law in (*equations.flow_laws, equations.snapshots) for tree in law.trees]
    setters = {str(symbol) for tree in trees for step in tree.atoms(Step) for symbol in step.free_symbols}
    is_setter = np.isin([strip_level(name) for name in objective.shared], list(setters))
    groups, coordinates = chosen = np.nonzero(eligible[:, : len(is_setter)] & is_setter)
    kinked = np.zeros(sd.shape, bool)
    if groups.size:
        kinked[chosen] = _measure_profiles(optimum, groups, coordinates, _FAR_SDS * sd[chosen]).min(axis=0) < _TWO_SIGMA
    return kinked


def _measure_profiles(
    optimum: Optimum, groups: np.ndarray, coordinates: np.ndarray, shift: np.ndarray
) -> Float[np.ndarray, "2 points"]:
    """How far the loss rises with each coordinate held lower, and higher, and the others fitted again."""
    here = optimum.points[groups, coordinates]
    _, losses = minimise_pinned(optimum, np.tile(groups, 2), np.tile(coordinates, 2), np.r_[here - shift, here + shift])
    return losses.reshape(2, -1) - optimum.losses[groups]


def _find_midway(optimum: Optimum) -> Bool[np.ndarray, "groups size"]:
    """Shared values that are far from both ends of an interval, however well an end may fit."""
    objective, has_two_ends = optimum.objective, np.zeros(optimum.points.shape[1], bool)
    for place, name in enumerate(objective.shared):
        ends = objective.target.layout.unknowns[name].transform(np.array([-np.inf, np.inf]))
        has_two_ends[place] = np.isfinite(ends).all()
    return has_two_ends & (np.abs(optimum.points) < _MIDWAY)


def _rival_coordinates(optimum: Optimum, rivals: Found, sd: np.ndarray) -> Bool[np.ndarray, "groups size"]:
    apart = np.abs(rivals.points - optimum.points[:, None]) > RIVAL_SDS * sd[:, None]
    groups, index = np.nonzero(apart.any(axis=2) & (rivals.losses < optimum.losses[:, None] + _TWO_SIGMA))
    differs = np.zeros(sd.shape, bool)
    if groups.size:  # with no hill between them, they are one optimum with a long tail
        between, _ = optimum.objective((rivals.points[groups, index] + optimum.points[groups]) / 2, groups)
        is_distinct = between > rivals.losses[groups, index] + 1
        np.logical_or.at(differs, groups[is_distinct], apart[groups, index][is_distinct])
    return differs
