"""The surrogate log-likelihood: one small regression for each block of cells that have the same parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..methods.gaussian.method import GaussianMethod, count_points_at_once
from ..methods.method import Method
from ..model.binding import Params
from ..model.equations import Equations
from ..model.memory import approximate_memory
from ..propagation.cycles import PHASES
from ..propagation.driver import Cells
from .network import Network, make_blank_network
from .process import Process, make_blank_process
from .region import predict_each

COOL = 1.0 + 1e-9  # any heat above 1 lets a chain roam without true values
_POINTS_PER_ARGUMENT = 12
_MOST_TERMS = 1500  # values and derivatives in one process, whose fit costs their cube
_MOST_NETWORKS = 2  # a network learns more than a process, but takes a hundred times as long to fit
_MOST_ARGUMENTS = 16  # beyond this, so few points say too little
_GRADIENTS_PER_STEP = 7
# In seconds. A gradient's cost is for each reading and each entry of the state's covariance.
_GRADIENT_COSTS = {"affine": 6e-8, "nonlinear": 2.5e-7}
_SLOWER = 20.0  # for a lattice, for EP, or without the native engine
_SURROGATE_COST = 2e-5  # of one block's gradient
_LEARNING_COST = 0.5  # for each block
_LEAST_SAVING = 25.0  # well above the compiling, since a surrogate that fails has been paid for in vain


class Surrogate(NamedTuple):
    """Stands where a `Method` does, for cells whose only reading is their own position: see `index_cells`."""

    is_log: dict[str, Bool[Any, ""]]  # for each parameter that it depends on, whether it takes its logarithm
    blocks: Int[Any, " cells"]  # which each cell is in
    leaders: Int[Any, " blocks"]  # a cell of each
    regressions: Network | Process  # with a leading axis for the blocks
    heat: Any = 1.0  # the temperature at which chains see it. Above 1 they roam, to find where it must be taught.
    moves: Int[Any, ""] = np.array(1)  # of the sampler, for each true value

    def gather(self, params: Params, cells: Any, arrays: Any = jnp) -> Float[Any, "chosen names"]:
        """The natural values of its parameters in those cells."""
        columns = [params[name][cells] if np.ndim(params[name]) else params[name] for name in sorted(self.is_log)]
        return arrays.stack([arrays.broadcast_to(column, len(cells)) for column in columns], axis=1)

    def score(self, equations: Equations, cells: Cells, exhaustive: Any) -> Float[Array, " cells"]:
        """A block's cells share its log-likelihood equally."""
        is_log = jnp.stack([self.is_log[name] for name in sorted(self.is_log)])[None]

        def predict(regressions: Network | Process, values: Array) -> Array:
            return predict_each(regressions, jnp.where(is_log, jnp.log(jnp.where(is_log, values, 1.0)), values))

        if len(self.leaders) < len(self.blocks) or cells.count == len(self.blocks):  # not a selection of cells
            totals = predict(self.regressions, self.gather(cells.params, self.leaders))
            return (totals / jnp.bincount(self.blocks, length=len(self.leaders)))[self.blocks]
        own = self.blocks[cells.series[0, 0].astype(int)]
        return predict(
            jax.tree.map(lambda x: x[own], self.regressions), self.gather(cells.params, np.arange(cells.count))
        )


def index_cells(cells: Cells) -> Cells:
    """The cells as a surrogate reads them, which still says who they are after a selection."""
    return Cells(cells.params, cells.schedule.segment(slice(1)), jnp.arange(cells.count, dtype=float)[None, None])  # type: ignore[arg-type]


def design_surrogate(is_positive: Mapping[str, bool], keys: Sequence[Int[np.ndarray, " cells"]]) -> Surrogate:
    """One that knows nothing yet, of those parameters. Cells that agree in all the `keys` have the same values."""
    _, leaders, blocks = np.unique(np.transpose(keys), axis=0, return_index=True, return_inverse=True)
    size = len(is_positive)
    capacity = min(_POINTS_PER_ARGUMENT * max(size, 2), _MOST_TERMS // (1 + size))
    blank = make_blank_network(size) if len(leaders) <= _MOST_NETWORKS else make_blank_process(size, capacity)
    blanks = jax.tree.map(lambda each: np.tile(each, (len(leaders), *[1] * each.ndim)), blank)
    return Surrogate({name: np.array(flag) for name, flag in is_positive.items()}, blocks.ravel(), leaders, blanks)


def restore_surrogate(arrays: Mapping[str, np.ndarray], prefix: str) -> Surrogate | None:
    """From its arrays, named by their paths after `prefix`. None if they are not among these."""
    own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    if not own:
        return None
    is_log = {name.removeprefix("is_log."): flag for name, flag in own.items() if name.startswith("is_log.")}
    fields = {name.partition(".")[2]: x for name, x in own.items() if name.startswith(("regressions.", "processes."))}
    regressions = (Network if "peak" in fields else Process)(**fields)
    return Surrogate(is_log, own["blocks"], own["leaders"], regressions, moves=own.get("moves", np.array(1)))


def is_worthwhile(blank: Surrogate, method: Method, equations: Equations, cells: Cells, steps: int) -> bool:
    """Whether it is likely to cost less than so many steps by true gradients.

    This goes by sizes and not by a clock, so that a seed gives the same draws on a busy machine.
    """
    is_gaussian = isinstance(method, GaussianMethod)
    equations = approximate_memory(equations, method.effort.delay_states) if is_gaussian else equations  # type: ignore[attr-defined]
    is_affine = equations.kinetics.is_affine and not any(law.uses_time for law in equations.flow_laws)
    lanes = max(cells.count * (PHASES if equations.is_settled else 1), count_points_at_once(method, 1))
    cost = _GRADIENT_COSTS["affine" if is_affine else "nonlinear"] * len(cells.series) * lanes * equations.size**2
    if count_points_at_once(method, 1) == 1 or not hasattr(method.make_filter(equations), "restart"):  # type: ignore[attr-defined]
        cost *= _SLOWER if is_gaussian else _SLOWER**2
    gradients = _GRADIENTS_PER_STEP * steps
    blocks = len(blank.leaders)
    own_cost = _LEAST_SAVING + blocks * (_LEARNING_COST + _SURROGATE_COST * gradients)
    return len(blank.is_log) <= _MOST_ARGUMENTS and cost * gradients > own_cost
