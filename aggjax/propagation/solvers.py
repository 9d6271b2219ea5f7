"""diffrax solvers for a block of cells. Each traces its stage once, in a loop.

With `diffrax.Tsit5` in place of `LeanTsit5`, a gradient takes three times as long.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .lanes import largest, total
from .tableaus import EXPLICIT

# As a share of the leg. A lane whose error is too large even then has blown up.
_SMALLEST_STEP = 1e-14


def _lower_triangle(rows: Sequence[Any], width: int) -> np.ndarray:
    return np.array([np.pad(np.asarray(row, float), (0, width - len(row))) for row in rows])


def _combine(weights: Any, stages: Float[Array, "stages ..."]) -> Array:
    # In reverse, unstacking is one concatenation, where indexing would pad each part.
    return total(weights[index] * stage for index, stage in enumerate(jnp.unstack(stages)[: len(weights)]))


def _store(stages: Array, stage: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stages, stage, index, 0, allow_negative_indices=False)


class _Solver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    degree: ClassVar[int]

    def order(self, terms: Any) -> int:
        return self.degree

    def error_order(self, terms: Any) -> int:
        return self.order(terms)

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)


class Measured(_Solver):
    """`solver`, with its errors in units of `tolerances(before, after, end)`, and lanes that can drop out.

    Its state is the solver's, and how many more steps each lane may hold the others back; 0 once it
    is out.
    """

    solver: Any
    tolerances: Callable[[Array, Array, Array], Array]
    budget: Float[Array, " lanes"]

    def order(self, terms: Any) -> int:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> tuple[Any, Array]:
        return self.solver.init(terms, t0, t1, y0, args), self.budget

    def step(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any) -> Any:
        inner, budget = solver_state
        t0, t1 = lax.stop_gradient((t0, t1))
        y1, error, _, inner, result = self.solver.step(terms, t0, t1, y0, args, inner, False)
        ratios = lax.stop_gradient(jnp.abs(error) / self.tolerances(y0, y1, t1))
        ratio = jnp.where((ratios >= 0) & jnp.isfinite(y1), ratios, jnp.inf).max(axis=0)
        is_stuck = (t1 - t0 < _SMALLEST_STEP + 8 * jnp.finfo(y0.dtype).eps * t0) & (ratio > 1)
        ratio = jnp.where((budget > 0) & ~is_stuck, ratio, 0.0)
        budget = jnp.where(is_stuck, 0.0, jnp.where(ratio >= largest(ratio) / 4, budget - 1, budget))
        y1 = jnp.where(((budget > 0) & (ratio < jnp.inf))[None], y1, y0)
        return y1, jnp.broadcast_to(ratio, y0.shape), {"y0": y0, "y1": y1}, (inner, budget), result


class LeanTsit5(_Solver):
    """The 5(4) pair of Tsitouras (2011), for a state that is one array."""

    degree: ClassVar[int] = 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Array, made_jump: Any) -> Any:
        dt = t1 - t0
        if made_jump is not False:
            solver_state = lax.cond(made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state)

        def stage(carry: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
            stages, _ = carry
            index, weights, node = row
            y = y0 + dt * _combine(weights, stages)
            return (_store(stages, terms.vf(t0 + node * dt, y, args), index), y), None

        table: Any = np.arange(1, 7), _lower_triangle(EXPLICIT.rows[1:], 6), np.array(EXPLICIT.nodes[1:])
        (stages, y1), _ = lax.scan(stage, (jnp.broadcast_to(solver_state, (7, *y0.shape)), y0), table)
        error = dt * _combine(EXPLICIT.error, stages)
        return y1, error, {"y0": y0, "y1": y1}, stages[-1], diffrax.RESULTS.successful


# RODAS (Hairer and Wanner 1996, section VI.4), in the form that needs no product with the Jacobian.
_GAMMA = 0.25
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_STATE_WEIGHTS = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1.0],
]
_STAGE_WEIGHTS = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
]


class Rodas4(_Solver):
    """An L-stable Rosenbrock method of order 4(3), for one cell's stiff equations.

    It needs no Newton iteration.
    """

    degree: ClassVar[int] = 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> None:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any) -> Any:
        def field(z: Array) -> Array:  # time is the last component
            return jnp.append(terms.vf(z[-1], z[:-1].reshape(y0.shape), args), 1.0)

        z0 = jnp.append(y0, t0)
        dt = t1 - t0
        matrix = jnp.eye(len(z0)) / _GAMMA - dt * jax.jacfwd(field)(z0)
        inverse = jnp.linalg.inv(lax.stop_gradient(matrix))

        def stage(carry: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
            stages, _ = carry
            index, state_weights, stage_weights = row
            z = z0 + _combine(state_weights, stages)
            target = dt * field(z) + _combine(stage_weights, stages)
            change = lax.custom_linear_solve(
                lambda x: matrix @ x, target, lambda _, b: inverse @ b, lambda _, b: b @ inverse
            )
            return (_store(stages, change, index), z + change), None

        table: Any = np.arange(6), _lower_triangle(_STATE_WEIGHTS, 5), _lower_triangle(_STAGE_WEIGHTS, 5)
        (stages, z1), _ = lax.scan(stage, (jnp.zeros((6, len(z0))), z0), table)
        y1 = z1[:-1].reshape(y0.shape)
        error = stages[-1, :-1].reshape(y0.shape)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
