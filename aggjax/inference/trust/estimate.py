"""An optimum, with what the checks need to know of its cells."""

import copy
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ...compiling import quick_jit
from ...data.arrays import spread_over
from ...data.schedule import arrange_series
from ...methods.method import Paths, Request
from ...methods.sensitivities import add_slopes
from ...model.binding import Params, bind
from ...propagation.driver import Cells
from ...randomness import as_key
from ..density.density import TargetDensity
from ..density.problem import Problem
from ..optimisation.objective import MOST_CELLS_APART, Joint
from ..optimisation.optimum import WIDEST, Optimum

# More cells than this would show nothing that is large enough to matter.
_MOST_CELLS = 1024

Slopes = Float[np.ndarray, "names cells"]


class Estimate:
    """`cells` are those of the data that the checks look at, and `chosen` their positions."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        objective = optimum.objective
        self.problem, self.optimum = problem, optimum
        self.target = objective.target.use(problem.method)
        self.equations, readings = bind(problem.model, problem.data)
        self.vector = objective.vector(np.nan_to_num(optimum.points))
        self.root = optimum.joint_curvature.invert(WIDEST)
        usable = np.flatnonzero(np.broadcast_to(np.isfinite(optimum.losses), len(problem.data)))
        self.chosen = usable[spread_over(len(usable), _MOST_CELLS)] if usable.size else usable
        values = jax.device_get(_values(self.target, self.vector))
        schedule = problem.data.setup.schedule
        series: Any = np.asarray(arrange_series(readings, schedule))
        self.cells = Cells(values, schedule, series, pattern=problem.method.survey(schedule)).take(self.chosen)

    @property
    def cell_count(self) -> int:
        """Of all the cells that were fitted, on every host."""
        return self.target.cells.count

    @property
    def shared(self) -> tuple[str, ...]:
        return self.target.layout.shared

    @property
    def local(self) -> tuple[str, ...]:
        return self.target.layout.local

    def run_filter(self, series: Any, smooth: bool = False) -> Paths:
        cells = self.cells.replace(series=series)
        return jax.device_get(self.problem.method.find_paths(self.equations, cells, Request(smooth), as_key(0)))

    @functools.cached_property
    def filtered(self) -> Paths:
        return self.run_filter(self.cells.series)

    @functools.cached_property
    def unread(self) -> Paths:
        """What the model foresees before any reading."""
        return self.run_filter(np.full_like(self.cells.series, np.nan))

    def move(self, steps: Float[np.ndarray, " shared"]) -> "Estimate":
        """The same cells, these many standard errors along the shared values' axes. Their own values follow."""
        moved, padded = copy.copy(self), np.pad(steps, (0, len(self.vector) - len(steps)))
        moved.vector = self.vector + self.root.times(padded[None], np.zeros(1, int))[0]
        values = jax.device_get(_values(self.target, moved.vector))
        moved.cells = self.cells.replace(params={name: x[self.chosen] if x.ndim else x for name, x in values.items()})
        for name in ("filtered", "unread", "_priors"):
            vars(moved).pop(name, None)
        return moved

    def _score_jointly(self, series: Any) -> Float[np.ndarray, "1+names cells"]:
        joint = Joint(self.target, False).read(np.asarray(series))
        return joint.by_cell(self.vector[None], exhaustive=True)[0]

    @functools.cached_property
    def _priors(self) -> Float[np.ndarray, "1+names cells"] | None:
        """Their part of each cell's loss, where the optimiser's compiled gradient can serve the checks too."""
        is_served = self.problem.pooled and self.target.cells.placement is None and self.cell_count <= MOST_CELLS_APART
        return (
            self._score_jointly(np.full(self.cells.series.shape, np.nan))
            if is_served and not self.problem.method.is_random
            else None
        )

    def find_slopes(self, series: Any) -> Slopes:
        """Of each cell's log-likelihood, on the unconstrained scale, if it had these readings. NaN where it fails."""
        if self._priors is not None:
            terms = self._priors - self._score_jointly(series)
        else:
            terms = np.asarray(_slopes(self.target, self.vector, self.chosen, self.cells.replace(series=series)), float)
        return np.where(np.isfinite(terms[0]), terms[1:], np.nan)


@quick_jit
def _values(target: TargetDensity, vector: Array) -> Params:
    return {name: value for name, value in target.constrain(vector).items() if name in target.equations.parameters}


@quick_jit
def _slopes(
    target: TargetDensity, vector: Array, chosen: Int[Array, " cells"], cells: Cells
) -> Float[Array, "1+names cells"]:
    def scores(positions: Params, _: None) -> Array:
        values = target.transform(target.layout.order.sort(positions))
        own = {name: values[name][chosen] if values[name].ndim else values[name] for name in cells.params}
        return target.method.score(target.equations, cells.replace(params=own), True)

    return add_slopes(scores, target.layout.inferred, True, target.layout.split(vector), None)
