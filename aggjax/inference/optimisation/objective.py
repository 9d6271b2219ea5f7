"""What optimisers minimise, evaluated at many points in one go. All of them share one compiled gradient."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiling import quick_jit
from ...data.arrays import spread_over
from ...methods.gaussian.method import count_points_at_once
from ...methods.method import Method
from ...workers import count_cores
from ..density.density import TargetDensity
from .clock import find_clock_windows

Points = Float[np.ndarray, "points size"]
Losses = Float[np.ndarray, " points"]
Groups = Int[np.ndarray, " points"]

_POINTS_PER_CALL = 16
_CELLS_PER_CALL = 64
MOST_CELLS_APART = 256


@dataclasses.dataclass
class Tally:
    failures: int = 0
    compiled: set[Any] = dataclasses.field(default_factory=set)


class Objective(abc.ABC):
    """Minus the log density, for `groups` independent problems: one if cells are pooled, else one for each cell.

    A point holds a value for each of `shared`, and then `cells` values for each of `local`.
    """

    groups = 1
    difference_step = 1e-4
    has_exact_gradient = True

    def __init__(self, target: TargetDensity, jacobian: bool) -> None:
        self.target = target
        self.jacobian = float(jacobian)
        self.tally = Tally()
        self.shared = target.layout.shared
        self.local = target.layout.local
        self.cells = target.cells.count
        self.clock_windows = find_clock_windows(target)

    @abc.abstractmethod
    def evaluate(self, points: Points, groups: Groups) -> tuple[Losses, Points]: ...

    def __call__(self, points: Points, groups: Groups) -> tuple[Losses, Points]:
        """The losses, which are infinite where a solve fails, and their gradients."""
        losses, gradients = self.evaluate(points, groups)
        self.tally.failures += int(np.isinf(losses).sum())
        return losses, gradients

    def use(self, method: Method) -> Self:
        other = copy.copy(self)
        other.target = self.target.use(method)
        return other

    def _run(self, function: Callable[[TargetDensity, Any], Array], items: Sequence[Any]) -> list[Any]:
        target = self.target
        kind = type(self), type(target.method), target.layout.size
        results = target.run_in_parallel(
            functools.partial(function, target), items, compiled=kind in self.tally.compiled
        )
        self.tally.compiled.add(kind)
        return results

    def is_impossible(self, points: Points, groups: Groups) -> Bool[np.ndarray, " points"]:
        """For a look round the optimum, which is not counted among the failures."""
        return ~np.isfinite(self.evaluate(points, groups)[0])

    def drop_cells(self, most: int) -> Self:
        """Much the same optimum at less cost, where cells are pooled and there are many more than `most`."""
        return self

    def blank_cells(self, most: int) -> Self:
        """Likewise, but with the other cells' readings blanked, so that nothing is compiled again."""
        return self

    def vector(self, points: Float[np.ndarray, "groups size"]) -> Float[np.ndarray, " vector"]:
        """The target's vector, from one point for each group."""
        return points.T.ravel()

    def sort_times(self, points: Points) -> Points:
        """The points of the same loss at which each switch time is in its own coordinate."""
        if not self.target.layout.order.runs or not points.size:
            return points
        split = len(self.shared)
        local = points[:, split:].reshape(len(points), len(self.local), self.cells)
        columns = [*points[:, :split].T, *local.swapaxes(0, 1)]
        positions = dict(zip(self.shared + self.local, columns, strict=True))
        return np.column_stack(list(self.target.layout.order.sort(positions, np).values()))


class Joint(Objective):
    def drop_cells(self, most: int) -> Self:
        if self.cells <= 2 * most or self.target.cells.placement is not None:
            return self
        if not self._covers_every_level(most):
            return self.drop_cells(2 * most)
        fewer = type(self)(self.target.select(spread_over(self.cells, most)), bool(self.jacobian))
        fewer.tally = self.tally
        return fewer

    def _covers_every_level(self, most: int) -> bool:
        chosen, groupings = spread_over(self.cells, most), self.target.layout.groupings.values()
        return all(set(each.index[chosen]) == set(each.index) for each in groupings)

    def blank_cells(self, most: int) -> Self:
        if self.target.cells.placement is not None:
            return self
        if not self._covers_every_level(most):
            return self.blank_cells(2 * most)
        is_kept = np.isin(np.arange(self.cells), spread_over(self.cells, most))
        return self.read(np.where(is_kept, self.target.cells.series, np.nan))

    def read(self, series: np.ndarray) -> Self:
        """With other readings."""
        other = copy.copy(self)
        other.target = eqx.tree_at(lambda target: target.cells.series, self.target, jax.device_put(series))
        return other

    def by_cell(self, points: Points, exhaustive: bool = False) -> Float[np.ndarray, "points 1+names cells"]:
        """Each cell's loss and slopes. Of many cells with no parameter of their own, only the sum is kept."""
        per_call = min(
            _POINTS_PER_CALL, -(-len(points) // count_cores()) if self.target.cells.placement is None else len(points)
        )
        chunks = [points[first : first + per_call] for first in range(0, len(points), per_call)]

        def run(target: TargetDensity, chunk: Points) -> Array:
            padded = chunk[np.minimum(np.arange(_POINTS_PER_CALL), len(chunk) - 1)]
            return _evaluate_points(target, padded, len(chunk), self.jacobian, exhaustive)

        results = self._run(run, chunks)
        return -np.concatenate(
            [result[: len(chunk)] for result, chunk in zip(results, chunks, strict=True)], dtype=float
        )

    def evaluate(self, points: Points, groups: Groups) -> tuple[Losses, Points]:
        terms, split = self.by_cell(points), 1 + len(self.shared)
        totals = terms[:, :split].sum(axis=2)
        return totals[:, 0], np.concatenate([totals[:, 1:], terms[:, split:].reshape(len(points), -1)], axis=1)


class Separate(Objective):
    """Each cell on its own. Every parameter of the target is per cell, and a point is one cell's values."""

    def __init__(self, target: TargetDensity, jacobian: bool) -> None:
        super().__init__(target, jacobian)
        self.groups = target.cells.count
        self.shared = target.layout.local
        self.local = ()

    def evaluate(self, points: Points, groups: Groups) -> tuple[Losses, Points]:
        width = min(_CELLS_PER_CALL, 8 * self.groups)

        def run(target: TargetDensity, first: int) -> Array:
            rows = np.minimum(np.arange(first, first + width), len(points) - 1)
            return _evaluate_cells(target, points[rows], groups[rows], self.jacobian)

        results = self._run(run, range(0, len(points), width))
        terms = -np.concatenate(results, axis=1, dtype=float)
        return terms[0, : len(points)], terms[1:, : len(points)].T


@quick_jit
def _evaluate_points(target: TargetDensity, points: Array, count: Array, jacobian: Array, exhaustive: Array) -> Array:
    is_by_cell = bool(target.layout.local) or target.cells.count <= MOST_CELLS_APART

    def at(point: Array) -> Array:
        terms = target.score_with_slopes(point, jacobian, exhaustive)
        return terms if is_by_cell else terms.sum(axis=1, keepdims=True)

    width = count_points_at_once(target.method, target.cells.count) if target.cells.placement is None else 1

    def add(index: Array, results: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(points, index * width, width)
        terms = jax.vmap(at)(chosen) if width > 1 else at(chosen[0])[None]
        return lax.dynamic_update_slice_in_dim(results, terms, index * width, 0)

    shape = len(points), 1 + len(target.layout.inferred), target.cells.count if is_by_cell else 1
    return lax.fori_loop(0, (count + width - 1) // width, add, jnp.zeros(shape))


@quick_jit
def _evaluate_cells(target: TargetDensity, points: Array, cells: Array, jacobian: Array) -> Array:
    return target.select(cells).score_with_slopes(points.T.ravel(), jacobian, jnp.array(True))
