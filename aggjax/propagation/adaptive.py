"""Crossing a segment with an error-controlled solver."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .equations import Equations, Packed
from .lanes import anywhere, largest
from .leg import Leg, System
from .pieces import Pieces
from .state import Context, Moments

_SMALLEST_STEP = 1e-14


class Progress(NamedTuple):
    step: Float[Array, ""]  # the next step to try, in units of time; 0 before the first
    gave_up: Bool[Array, " lanes"]


class _Loop(NamedTuple):
    done: Float[Array, ""]  # as a fraction of the piece, like `step`
    step: Float[Array, ""]
    y: Packed
    solver_state: Any
    budget: Float[Array, " lanes"]  # how many more steps each lane may hold the others back; 0 once it is out
    attempts: Array


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """One step size serves the whole block. A cell that keeps it small for `max_steps` steps is dropped."""

    solver: Any
    rtol: Array
    atol: Array
    max_steps: Array | int

    def init(self, context: Context, state: Moments) -> Progress:
        return Progress(jnp.zeros(()), jnp.zeros(state.mean.shape[1:], bool))

    def gave_up(self, memory: Progress) -> Bool[Array, " lanes"]:
        return memory.gave_up

    def cross(self, context: Context, state: Moments, memory: Progress) -> tuple[Moments, Progress]:
        equations = Equations.of(context, state)
        y, memory = self.across(equations, context, equations.pack(state), state.anchor(equations.species), memory)
        return equations.unpack(y), memory

    def across(
        self,
        system: System,
        context: Context,
        y: Packed,
        x: Float[Array, "species lanes"],
        memory: Progress,
        sign: int = 1,
    ) -> tuple[Packed, Progress]:
        """`x` is a typical state, at which pulses are looked for. A `sign` of -1 crosses backwards."""
        segment, pieces = context.segment, Pieces.of(context, x)
        first, last = (segment.start, segment.end)[::sign]
        rtol = self.rtol if pieces is None else pieces.tighten(self.rtol)

        def cross_leg(
            context: Context, start: Array, span: Array, y: Packed, memory: Progress
        ) -> tuple[Packed, Progress]:
            leg, length, alive = (
                Leg.of(system, context, start, span, y, x, rtol, self.atol),
                sign * span,
                ~jnp.isnan(y[0]),
            )
            # Time runs from 0 to 1 in every lane, so cells with their own time stamps still share steps.
            term = diffrax.ODETerm(lambda s, y, _: length[None] * leg.field(start + s * span, y))
            longest = largest(length)
            step = jnp.where((memory.step > 0) & (longest > 0), memory.step / longest, 0.2)
            after, step, solved = self._solve(term, leg, step, alive)
            y = jnp.where((length > 0)[None], jnp.where(solved[None], after[: len(y)], jnp.nan), y)
            return y, Progress(
                jnp.where(longest > 0, step * longest, memory.step), memory.gave_up | (alive & jnp.isnan(y[0]))
            )

        if pieces is None:
            return cross_leg(context, first, sign * segment.length, y, memory)

        def next_piece(carry: tuple[Array, Packed, Progress]) -> tuple[Array, Packed, Progress]:
            start, y, memory = carry
            end, held = pieces.after(start, sign)
            return end, *cross_leg(held, start, end - start, y, memory)

        def unfinished(carry: tuple[Array, Packed, Progress]) -> Array:
            return anywhere((sign * carry[0] < sign * last) & ~jnp.isnan(carry[1][0]))

        return lax.while_loop(unfinished, next_piece, (jnp.broadcast_to(first, y.shape[1:]), y, memory))[1:]

    def _solve(
        self, term: diffrax.ODETerm, leg: Leg, step: Array, alive: Array
    ) -> tuple[Packed, Array, Bool[Array, " lanes"]]:
        def attempt(loop: _Loop) -> _Loop:
            # Even steps are as few as full ones with a short last one, and are refused less often.
            steps_left = jnp.ceil((1 - loop.done) / (1.01 * loop.step))
            is_last = steps_left <= 1
            end = jnp.where(is_last, 1.0, loop.done + (1 - loop.done) / steps_left)
            y, error, _, state, _ = self.solver.step(term, loop.done, end, loop.y, None, loop.solver_state, False)
            ratio = jnp.abs(error) / leg.tolerances(loop.y, y, end)
            ratio = largest(jnp.where((ratio >= 0) & jnp.isfinite(y), ratio, jnp.inf), (0,))
            ratio = jnp.where(loop.budget > 0, ratio, 0.0)
            worst, taken = largest(ratio), end - loop.done
            accepted = worst <= 1
            step = taken * jnp.clip(0.9 * worst ** (-1 / self.solver.error_order(term)), 0.2, 5.0)
            step = jnp.where(accepted & is_last, jnp.maximum(step, jnp.where(taken < loop.step, loop.step, 0.0)), step)
            is_stuck = step < _SMALLEST_STEP + 8 * jnp.finfo(y.dtype).eps * loop.done
            budget = jnp.where(ratio >= worst / 4, jnp.where(is_stuck, 0.0, loop.budget - 1), loop.budget)
            moved = jax.tree.map(
                lambda new, old: jnp.where(accepted, new, old), (end, y, state), (loop.done, loop.y, loop.solver_state)
            )
            return _Loop(moved[0], jnp.where(is_stuck, 1e-3, step), moved[1], moved[2], budget, loop.attempts + 1)

        def unfinished(loop: _Loop) -> Array:
            return (loop.done < 1) & (largest(loop.budget) > 0) & (loop.attempts < 3 * self.max_steps)

        zero, budget = jnp.zeros(()), jnp.where(alive, self.max_steps, 0.0)
        loop = _Loop(zero, step, leg.first, self.solver.init(term, zero, step, leg.first, None), budget, zero)
        loop = lax.while_loop(unfinished, attempt, loop)
        return loop.y, loop.step, (loop.done >= 1) & (loop.budget > 0)


class ThroughDiffeqsolve(Adaptive):
    """Any adaptive diffrax solver, for one cell. Its controller measures errors against the values themselves."""

    def _solve(
        self, term: diffrax.ODETerm, leg: Leg, step: Array, alive: Array
    ) -> tuple[Packed, Array, Bool[Array, " lanes"]]:
        end = jnp.where(alive[0], 1.0, 0.0)
        solution = diffrax.diffeqsolve(
            term,
            self.solver,
            0.0,
            end,
            0.01,
            jnp.where(alive[0], leg.first, 1.0),
            stepsize_controller=diffrax.PIDController(self.rtol / 100, self.atol),
            adjoint=diffrax.ForwardMode(),
            max_steps=int(self.max_steps),
            throw=False,
        )
        return solution.ys[0], step, alive & (solution.result == diffrax.RESULTS.successful)
