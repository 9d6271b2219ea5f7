"""An optimum, with what the checks need to know of its cells."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ...compiling import quick_jit
from ...data.arrays import spread_over
from ...data.schedule import series_of
from ...filters.method import Paths, Request
from ...filters.sensitivities import with_slopes
from ...model.binding import Params, bound
from ...propagation.driver import Cells
from ...randomness import as_key
from ..density.problem import Problem
from ..density.target import Target
from ..optimisation.marginal import Marginal
from ..optimisation.optimum import WIDEST, Optimum

# More cells than this would show nothing that is large enough to matter.
_MOST_CELLS = 1024

Slopes = Float[np.ndarray, "names cells"]


class Estimate:
    """`cells` are those of the data that the checks look at, and `chosen` their positions."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        objective, curvature = optimum.objective, optimum.curvature
        self.problem, self.optimum = problem, optimum
        self.target = objective.target._using(problem.method)
        self.model, readings = bound(problem.model, problem.data)
        self.vector = objective.vector(np.nan_to_num(optimum.points))
        if isinstance(objective, Marginal):
            curvature = objective.joint_curvature(optimum.points[0], curvature)
        self.factor = curvature.factor(WIDEST)
        usable = np.flatnonzero(np.broadcast_to(np.isfinite(optimum.losses), len(problem.data)))
        self.chosen = usable[spread_over(len(usable), _MOST_CELLS)]
        values = jax.device_get(_values(self.target, self.vector))
        schedule = problem.data._schedule
        self.cells = Cells(values, schedule, np.asarray(series_of(readings, schedule))).take(self.chosen)  # type: ignore[arg-type]

    @property
    def cell_count(self) -> int:
        """Of all the cells that were fitted, on every host."""
        return self.target._cells.count

    @property
    def shared(self) -> tuple[str, ...]:
        return self.target._shared

    @property
    def local(self) -> tuple[str, ...]:
        return self.target._local

    def run_filter(self, series: Any) -> Paths:
        cells = self.cells._replace(series=series)
        return jax.device_get(self.problem.method._paths(self.model, cells, Request(smooth=False), as_key(0)))

    @functools.cached_property
    def filtered(self) -> Paths:
        return self.run_filter(self.cells.series)

    def find_slopes(self, series: Any) -> Slopes:
        """Of each cell's log-likelihood, on the unconstrained scale, if it had these readings. NaN where it fails."""
        terms = np.asarray(_slopes(self.target, self.vector, self.chosen, self.cells._replace(series=series)), float)
        return np.where(np.isfinite(terms[0]), terms[1:], np.nan)


@quick_jit
def _values(target: Target, vector: Array) -> Params:
    return {name: value for name, value in target.constrain(vector).items() if name in target._model.parameters}


@quick_jit
def _slopes(target: Target, vector: Array, chosen: Int[Array, " cells"], cells: Cells) -> Float[Array, "1+names cells"]:
    def scores(positions: Params, _: None) -> Array:
        values = target._values(target._order.sort(positions))
        own = {name: values[name][chosen] if values[name].ndim else values[name] for name in cells.params}
        return target._method._scores(target._model, cells._replace(params=own), True)

    return with_slopes(scores, target._shared + target._local, True, target._split(vector), None)
