"""An optimum, with its cells' predictions and gradients for any readings."""

import copy
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...compiling import quick_jit
from ...data.arrays import spread_over
from ...data.schedule import arrange_series
from ...methods.method import Paths, Request
from ...methods.sensitivities import stack_value_and_gradient
from ...model.binding import Params, bind, weigh_windows
from ...propagation.driver import Cells
from ...randomness import as_key
from ..density.density import TargetDensity
from ..density.problem import Problem
from ..optimisation.objective import MOST_CELLS_APART, Joint
from ..optimisation.optimum import WIDEST, Optimum

Series = Float[np.ndarray, "segments channels cells"]
Gradients = Float[np.ndarray, "cells names"]  # in each of the layout's `inferred`, on the unconstrained scale

MOST_CHECKED = 4 * MOST_CELLS_APART


def arrange_cells(problem: Problem, values: Params) -> Cells:
    """On the host, however the data are sharded."""
    equations, readings = bind(problem.model, problem.data)
    schedule = weigh_windows(equations, problem.data).setup.schedule
    series: Any = np.asarray(arrange_series(readings, schedule))
    return Cells(values, schedule, series, pattern=problem.method.survey(schedule))


class Estimate:
    """`cells` are those that are looked at, and `chosen` their positions in the data.

    Unless `is_whole`, that is a sample: more cells would show nothing that is large enough to matter.
    """

    def __init__(self, problem: Problem, optimum: Optimum, is_whole: bool = False) -> None:
        self.problem = problem
        self.optimum = optimum
        self.target = optimum.objective.target.use(problem.method)
        self.layout = self.target.layout
        self.equations = bind(problem.model, problem.data)[0]
        self.vector = optimum.objective.vector(np.nan_to_num(optimum.points))
        self.root = optimum.joint_curvature.invert(WIDEST)
        usable = np.flatnonzero(np.broadcast_to(np.isfinite(optimum.losses), len(problem.data)))
        self.chosen = usable if is_whole or not usable.size else usable[spread_over(len(usable), MOST_CHECKED)]
        self.cell_names = [problem.data.cells[index] for index in self.chosen]
        self.cells = arrange_cells(problem, self.target.constrain_parameters(self.vector)).take(self.chosen)

    def run_filter(self, series: Any, smooth: bool = False) -> Paths:
        cells = self.cells.replace(series=series)
        return jax.device_get(self.problem.method.find_paths(self.equations, cells, Request(smooth), as_key(0)))

    @functools.cached_property
    def filtered(self) -> Paths:
        return self.run_filter(self.cells.series)

    @functools.cached_property
    def unread(self) -> Paths:
        """What the model predicts before any reading."""
        return self.run_filter(np.full_like(self.cells.series, np.nan))

    @functools.cached_property
    def members(self) -> Bool[np.ndarray, "cells names"]:
        """Which names each cell depends on: of a grouped parameter, only its own level."""
        return self.layout.find_members().T[self.chosen]

    def move(self, offset: Float[np.ndarray, " size"]) -> "Estimate":
        """The same cells, at another point of the unconstrained vector."""
        moved = copy.copy(self)
        moved.vector = self.vector + offset
        values = self.target.constrain_parameters(moved.vector)
        moved.cells = self.cells.replace(params={name: x[self.chosen] if x.ndim else x for name, x in values.items()})
        for name in ("filtered", "unread", "_prior_terms"):
            vars(moved).pop(name, None)
        return moved

    def _evaluate_losses(self, series: Any) -> Float[np.ndarray, "1+names cells"]:
        return Joint(self.target, False).read(series).by_cell(self.vector[None], exhaustive=True)[0]

    @functools.cached_property
    def _prior_terms(self) -> Float[np.ndarray, "1+names cells"]:
        return self._evaluate_losses(np.full(self.cells.series.shape, np.nan))

    def compute_gradients(self, series: Any) -> Gradients:
        """Of each cell's log-likelihood, if it had these readings. NaN where it fails."""
        is_joint = self.problem.pooled and self.target.cells.placement is None and self.layout.cells <= MOST_CELLS_APART
        if is_joint and np.isfinite(self._prior_terms).all():  # with no readings to hold it, a closure can diverge
            terms = self._prior_terms - self._evaluate_losses(series)  # the optimiser has compiled this already
        else:
            terms = np.asarray(_differentiate(self.target, self.vector, self.chosen, self.cells.replace(series=series)))
            terms = np.r_[terms[:1], terms[1 + self.layout.stem_of] * self.members.T]
        return np.where(np.isfinite(terms[0]), terms[1:], np.nan).T.astype(float)


@quick_jit
def _differentiate(
    target: TargetDensity, vector: Array, chosen: Int[Array, " cells"], cells: Cells
) -> Float[Array, "1+stems cells"]:
    def log_likelihoods(positions: Params, _: None) -> Array:
        values = target.transform(target.layout.order.sort(positions))
        own = {name: values[name][chosen] if values[name].ndim else values[name] for name in cells.params}
        return target.method.score(target.equations, cells.replace(params=own), True)

    return stack_value_and_gradient(log_likelihoods, target.layout.stems, True, target.layout.spread(vector), None)
