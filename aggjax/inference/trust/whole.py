"""Counts are whole numbers, where the parameters that set or scale them are not."""

import numpy as np
import sympy as sp
from jaxtyping import Float

from ...errors import quote
from ...methods.hybrid.method import Hybrid
from ...model.scope import Scope
from ..density.groups import strip_level
from .estimate import Estimate

_STEP, _ROUNDS = 0.01, 4  # in standard errors; and Newton steps
_SHARP = 0.5  # a standard error of fewer molecules than this lies within one peak
# A count is told to the molecule below this variance. Peaks lie close from so many molecules, at this share of times.
_RESOLVED, _MANY, _OFTEN = 0.5, 5.0, 0.25


def _list_inferred_counts(estimate: Estimate) -> dict[str, sp.Expr]:
    """Those that are the same in all cells, and have no spread."""
    equations, params = estimate.equations, estimate.cells.params
    if not equations.kinetics.is_network or equations.is_stationary:
        return {}
    common = {name for name, value in params.items() if not np.ndim(value)}
    starts = zip(equations.species, equations.start.trees, equations.start_sd.trees, strict=True)
    return {
        name: tree
        for name, tree, sd in starts
        if sd == 0 and (used := set(map(str, tree.free_symbols))) <= common and used & set(estimate.shared)
    }


def _count(estimate: Estimate, trees: dict[str, sp.Expr]) -> Float[np.ndarray, " counts"]:
    scope = Scope({sp.Symbol(name): value for name, value in estimate.cells.params.items()})
    return np.array([float(scope(tree)) for tree in trees.values()])


def _measure_slopes(estimate: Estimate, trees: dict[str, sp.Expr]) -> Float[np.ndarray, "counts shared"]:
    """Along the axes of the estimate's uncertainty."""
    moved = [_count(estimate.move(_STEP * axis), trees) for axis in np.eye(len(estimate.shared))]
    return np.nan_to_num(np.transpose(moved - _count(estimate, trees))) / _STEP


def make_whole(estimate: Estimate) -> Estimate:
    """The nearest point at which a simulator need not round, since rounding would pass for the method's bias."""
    if not (trees := _list_inferred_counts(estimate)):
        return estimate
    counts, moved = _count(estimate, trees), estimate
    wanted = np.where(counts > 0.5, counts.round(), counts)
    for _ in range(_ROUNDS):
        moved = moved.move(np.linalg.lstsq(_measure_slopes(moved, trees), wanted - _count(moved, trees))[0])
    return moved if np.allclose(_count(moved, trees), wanted, 0, 0.01) else estimate


def warn_of_peaks(estimate: Estimate) -> list[str]:
    """A method that counts molecules has a peak for every whole number that a parameter can stand for."""
    method, equations = estimate.problem.method, estimate.equations
    if not equations.kinetics.is_network or not (method.is_exact or isinstance(method, Hybrid)):
        return []
    counted = list(dict(method.bounds) if isinstance(method, Hybrid) else equations.species)
    return _warn_of_gains(estimate, counted) or _warn_of_starts(estimate, counted)


def _warn_of_gains(estimate: Estimate, counted: list[str]) -> list[str]:
    equations, paths = estimate.equations, estimate.filtered
    is_resolved = ((paths.variance < _RESOLVED) & (paths.mean > _MANY)).mean(axis=(0, 2)) > _OFTEN
    resolved = [name for name, flag in zip(equations.species, is_resolved, strict=False) if flag and name in counted]
    signals = [tree for tree in equations.snapshots.trees if tree.has(*map(sp.Symbol, resolved))]
    inferred = dict.fromkeys(map(strip_level, estimate.target.layout.inferred))
    gains = [name for name in inferred if any(tree.has(sp.Symbol(name)) for tree in signals)]
    message = (
        f"The readings tell single molecules of {quote(resolved)} apart, so the likelihood has many close peaks in "
        f"{quote(gains)}. This result describes one of them, and its errors can be far too small. Fix those "
        "parameters, for instance at the LNA's estimates, and take their errors from the LNA."
    )
    return [message] if gains else []


def _warn_of_starts(estimate: Estimate, counted: list[str]) -> list[str]:
    if not (trees := {name: tree for name, tree in _list_inferred_counts(estimate).items() if name in counted}):
        return []
    errors = np.linalg.norm(_measure_slopes(estimate, trees), axis=1)
    sharp = [name for name, error in zip(trees, errors, strict=True) if error < _SHARP]
    setters = [name for name in estimate.shared if any(trees[each].has(sp.Symbol(name)) for each in sharp)]
    message = (
        f"The likelihood has a peak at each whole initial count of {quote(sharp)}, and this result may describe only "
        f"one of them. The errors of {quote(setters)} can then be far too small. Give that count an initial_sd of a "
        "molecule or more, or fix it."
    )
    return [message] if sharp else []
