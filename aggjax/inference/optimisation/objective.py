"""What optimisers minimise, evaluated at many points in one go. All of them share one compiled gradient."""

import abc
import dataclasses
import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiling import brief_jit, quick_jit
from ...data.arrays import spread_over
from ...methods.gaussian.method import count_points_at_once, skip_gradient
from ...methods.lna import LNA
from ...methods.method import Method
from ...modules import replace_fields
from ...native.compiler.machine import find_host
from ...workers import count_cores
from ..density.density import TargetDensity
from .clock import Clock, read_clock

Points = Float[np.ndarray, "points size"]
Losses = Float[np.ndarray, " points"]
Members = Int[np.ndarray, " points"]

_POINTS_PER_CALL = 16
# One wild point can cost as much as ten others, so costly work is dealt out in more shares than there are cores.
_SHARES_PER_CORE = 4
_COSTLY_ENTRIES = 50_000  # of the state's covariance, over all readings
MOST_CELLS_APART = 256
MOST_ROUNDS = 6  # of a step that is repeated while it gains. A likelihood with no maximum would gain for ever.


@dataclasses.dataclass
class Tally:
    """Shared by all the objectives of one fit."""

    failures: int = 0  # points at which the loss was infinite


class Objective(abc.ABC):
    """Minus the log density of a batch of independent problems, its members: one if cells are pooled, else each cell.

    A point holds a value for each of `shared`, and then `cells` values for each of `local`. With `jacobian`, the
    density is that of the point, as for a sampler. Without, it is that of the natural values.
    """

    batch_size = 1
    difference_step = 1e-4  # for the Hessian, as a share of each coordinate's scale
    has_exact_gradient = True
    is_direct = False  # whether its losses need no gradient
    is_brief = False  # whether it does so little in XLA that optimised code would not repay its compiling

    def __init__(self, target: TargetDensity, jacobian: float, tally: Tally | None = None) -> None:
        self.target = target
        self.jacobian = float(jacobian)
        self.tally = tally or Tally()
        self.shared = target.layout.shared
        self.local = target.layout.local
        self.cells = target.cells.count

    @abc.abstractmethod
    def evaluate(self, points: Points, members: Members) -> tuple[Losses, Points]: ...

    def __call__(self, points: Points, members: Members) -> tuple[Losses, Points]:
        """The losses, which are infinite where a solve fails, and their gradients."""
        losses, gradients = self.evaluate(points, members)
        self.tally.failures += int(np.isinf(losses).sum())
        return losses, gradients

    def evaluate_either_side(
        self, points: Points, members: Members, offsets: Float[np.ndarray, "points *offsets size"]
    ) -> tuple[Float[np.ndarray, "2 points *offsets"], Float[np.ndarray, "2 points *offsets size"]]:
        """At each point less its offsets, and plus them. Such probes are not counted among the failures."""
        centres = np.expand_dims(points, tuple(range(1, offsets.ndim - 1)))
        trials = np.stack([centres - offsets, centres + offsets])
        owners = np.tile(np.repeat(members, math.prod(offsets.shape[1:-1])), 2)
        losses, gradients = self.evaluate(trials.reshape(len(owners), -1), owners)
        return losses.reshape(trials.shape[:-1]), gradients.reshape(trials.shape)

    def evaluate_along_axes(self, points: Points, members: Members, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`evaluate_either_side`, with a step for each point and name."""
        return self.evaluate_either_side(points, members, steps[..., None] * self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return self.shared + self.local

    @property
    def axes(self) -> Bool[np.ndarray, "names size"]:
        """Each name's coordinates. One step moves a parameter in every cell at once, since no cell feels another's."""
        counts = [1] * len(self.shared) + [self.cells] * len(self.local)
        return np.repeat(np.eye(len(counts), dtype=bool), counts, axis=1)

    @property
    def is_real(self) -> Bool[np.ndarray, " names"]:
        """Whether each ranges over the whole real line, and is no logarithm or logit."""
        return np.isin(self.names, [name for name, each in self.target.layout.unknowns.items() if each.is_real])

    @functools.cached_property
    def clock(self) -> Clock:
        return read_clock(self.target)

    def use(self, method: Method) -> Self:
        return replace_fields(self, target=self.target.use(method))

    def make_guide(self, stand_in: Method) -> Self:
        """For the search alone, with a tally of its own. The LNA's work is in its kernel, which is optimised apart."""
        is_brief = isinstance(stand_in, LNA) and find_host() is not None and not is_costly(self.target)
        return replace_fields(type(self)(self.target.use(stand_in), self.jacobian), is_brief=is_brief)

    def skip_gradient(self) -> Self:
        """For where only the losses are wanted."""
        return self.use(skip_gradient(self.target.method)) if self.is_direct else self

    def read(self, series: Any) -> Self:
        """With other readings."""
        return replace_fields(self, target=eqx.tree_at(lambda x: x.cells.series, self.target, jax.device_put(series)))

    def _choose_cells(self, most: int) -> np.ndarray:
        """About so many, or more to meet every level. All, unless they are pooled on one device."""
        chosen = spread_over(
            self.cells, most if self.batch_size == 1 and not self.target.cells.placement else self.cells
        )
        is_complete = all(set(each.index[chosen]) == set(each.index) for each in self.target.layout.groupings.values())
        return chosen if is_complete else self._choose_cells(2 * most)

    def drop_cells(self, most: int) -> Self:
        """Much the same optimum at less cost, where there are many more cells than `most`."""
        chosen = self._choose_cells(most)
        return (
            self if self.cells <= 2 * len(chosen) else type(self)(self.target.select(chosen), self.jacobian, self.tally)
        )

    def blank_cells(self, most: int) -> Self:
        """Likewise, but with the other cells' readings blanked, so that nothing is compiled again."""
        is_kept = np.isin(np.arange(self.cells), self._choose_cells(most))
        return self if is_kept.all() else self.read(np.where(is_kept, self.target.cells.series, np.nan))

    def vector(self, points: Float[np.ndarray, "batch size"]) -> Float[np.ndarray, " vector"]:
        """The target's vector, from one point for each member."""
        return points.T.ravel()

    def sort_times(self, points: Points) -> Points:
        """The points of the same loss at which each switch time is in its own coordinate."""
        if not self.target.layout.order.runs or not points.size:
            return points
        split = len(self.shared)
        local = points[:, split:].reshape(len(points), len(self.local), self.cells)
        columns = [*points[:, :split].T, *local.swapaxes(0, 1)]
        positions = dict(zip(self.names, columns, strict=True))
        return np.column_stack(list(self.target.layout.order.sort(positions, np).values()))


class Joint(Objective):
    """All cells together."""

    is_direct = True

    def __init__(self, target: TargetDensity, jacobian: float, tally: Tally | None = None) -> None:
        super().__init__(target, jacobian, tally)
        self.stem_of = target.layout.stem_of
        self.members = target.layout.find_members() if target.layout.groupings else np.ones((len(self.names), 1), bool)

    def _by_stem(self, points: Points, exhaustive: bool = False) -> Float[np.ndarray, "points 1+stems cells"]:
        """Each cell's loss and gradients. Of many cells that are all alike, only the sum is kept."""
        shares = count_cores() * (_SHARES_PER_CORE if is_costly(self.target) else 1)
        per_call = min(
            _POINTS_PER_CALL, -(-len(points) // shares) if self.target.cells.placement is None else len(points)
        )
        chunks = [points[first : first + per_call] for first in range(0, len(points), per_call)]

        evaluate = _evaluate_few_points if self.is_brief else _evaluate_many_points

        def run(chunk: Points) -> Array:
            padded = chunk[np.minimum(np.arange(_POINTS_PER_CALL), len(chunk) - 1)]
            return evaluate(self.target, padded, len(chunk), self.jacobian, exhaustive)

        return -np.concatenate([result[:per_call] for result in self.target.run_in_parallel(run, chunks)], dtype=float)[
            : len(points)
        ]

    def by_cell(self, points: Points, exhaustive: bool = False) -> Float[np.ndarray, "points 1+names cells"]:
        terms = self._by_stem(points, exhaustive)
        return np.concatenate([terms[:, :1], terms[:, 1 + self.stem_of] * self.members], axis=1)

    def _sum(self, terms: Float[np.ndarray, "points 1+stems cells"]) -> tuple[Losses, Points]:
        split = len(self.shared)
        first_own = terms.shape[1] - len(self.local)
        shared = np.empty((len(terms), split))
        for stem in range(first_own - 1):
            levels = np.flatnonzero(self.stem_of == stem)
            own = terms[:, 1 + stem]
            shared[:, levels] = own @ self.members[levels].T if self.target.layout.groupings else own.sum(1)[:, None]
        return terms[:, 0].sum(axis=1), np.c_[shared, terms[:, first_own:].reshape(len(terms), -1)]

    def evaluate(self, points: Points, members: Members) -> tuple[Losses, Points]:
        return self._sum(self._by_stem(points))

    def evaluate_along_axes(self, points: Points, members: Members, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the levels of a parameter move in one call, and each then takes the terms of its own cells."""
        if not self.target.layout.groupings:
            return super().evaluate_along_axes(points, members, steps)
        offsets = (steps * (np.unique(self.stem_of)[:, None] == self.stem_of)) @ self.axes
        here, *moved = self._by_stem(points + np.r_[0 * points, -offsets, offsets], exhaustive=True)
        sides = [np.where(self.members[:, None], side[self.stem_of], here) for side in np.split(np.array(moved), 2)]
        losses, gradients = zip(*map(self._sum, sides), strict=True)
        return np.array(losses)[:, None], np.array(gradients)[:, None]


def is_costly(target: TargetDensity) -> bool:
    """Whether one point takes far longer than a call does."""
    return target.cells.series.size * target.equations.size**2 > _COSTLY_ENTRIES


class Separate(Objective):
    """Each cell on its own. Every parameter of the target is per cell, and a point is one cell's values."""

    is_direct = True

    def __init__(self, target: TargetDensity, jacobian: float, tally: Tally | None = None) -> None:
        super().__init__(target, jacobian, tally)
        self.batch_size = target.cells.count
        self.shared = target.layout.local
        self.local = ()

    def evaluate(self, points: Points, members: Members) -> tuple[Losses, Points]:
        width = 8 * min(_POINTS_PER_CALL // 2, self.batch_size)

        def run(first: int) -> Array:
            rows = np.minimum(np.arange(first, first + width), len(points) - 1)
            return _evaluate_cells(self.target, points[rows], members[rows], self.jacobian)

        terms = -np.concatenate(self.target.run_in_parallel(run, range(0, len(points), width)), axis=1, dtype=float)
        return terms[0, : len(points)], terms[1:, : len(points)].T


def _evaluate_points(target: TargetDensity, points: Array, count: Array, jacobian: Array, exhaustive: Array) -> Array:
    is_by_cell = bool(target.layout.local or target.layout.groupings) or target.cells.count <= MOST_CELLS_APART

    def at(point: Array) -> Array:
        terms = target.evaluate_with_gradients(point, jacobian, exhaustive)
        return terms if is_by_cell else terms.sum(axis=1, keepdims=True)

    width = count_points_at_once(target.method, target.cells.count) if target.cells.placement is None else 1

    def add(index: Array, results: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(points, index * width, width)
        terms = jax.vmap(at)(chosen) if width > 1 else at(chosen[0])[None]
        return lax.dynamic_update_slice_in_dim(results, terms, index * width, 0)

    shape = len(points), 1 + len(target.layout.stems), target.cells.count if is_by_cell else 1
    return lax.fori_loop(0, (count + width - 1) // width, add, jnp.zeros(shape))


_evaluate_few_points = brief_jit(_evaluate_points)
_evaluate_many_points = quick_jit(_evaluate_points)


@quick_jit
def _evaluate_cells(target: TargetDensity, points: Array, cells: Array, jacobian: Array) -> Array:
    return target.select(cells).evaluate_with_gradients(points.T.ravel(), jacobian, jnp.array(True))
