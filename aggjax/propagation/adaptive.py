"""Crossing a segment with `diffrax.diffeqsolve`, for a block of cells at once."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import reversible
from ..modules import replace_fields
from .lanes import largest
from .leg import FIRST_SHARE, Leg, System
from .moment_system import MomentSystem, Packed
from .pieces import Pieces
from .solvers import Measured
from .state import Context, Moments

# A user's solver measures errors against the values, which are far larger than their sds. It may
# not grow steps fast.
_OWN_SOLVER_TIGHTENING = 100
_OWN_SOLVER_FIRST_SHARE = 0.01


class _BothModes(diffrax.AbstractAdjoint):
    """The discrete adjoint, over the accepted steps alone. diffrax's own calls back to the host, and has no jvp."""

    def loop(
        self, *, solver: Any, throw: Any, passed_solver_state: Any, passed_controller_state: Any, **rest: Any
    ) -> Any:  # type: ignore[override]
        def outer_loop(goes_on: Any, advance: Any, start: Any, max_steps: int | None, **_: Any) -> Any:
            def is_allowed(state: Any) -> Array:
                return goes_on(state) & (max_steps is None or state.num_steps < max_steps)

            return reversible.while_loop(is_allowed, advance, start, lambda state: state.num_accepted_steps)

        if getattr(solver, "scan_kind", "") is None:
            solver = replace_fields(solver, scan_kind="bounded")
        return self._loop(solver=solver, inner_while_loop=None, outer_while_loop=outer_loop, **rest)


def _solve(leg: Leg, *arguments: Any, **options: Any) -> Any:
    adjoint = _BothModes() if leg.context.equations.is_reversible else diffrax.ForwardMode()
    return diffrax.diffeqsolve(*arguments, adjoint=adjoint, throw=False, **options)


class Progress(NamedTuple):
    """What the solver carries from one segment to the next."""

    step: Float[Array, ""]  # the next step to try, in units of time; 0 before the first
    gave_up: Bool[Array, " lanes"]  # where it ran out of steps


class _Resuming(diffrax.PIDController):
    """A traced first step that is given to `diffeqsolve` itself is checked by a call back to the host."""

    first_step: Any = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:  # type: ignore[override]
        return super().init(terms, t0, t1, y0, self.first_step, *rest)


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """One step size serves the whole block.

    A cell that keeps it small for `max_steps` steps is dropped.
    """

    solver: Any
    rtol: Array
    atol: Array
    max_steps: Array | int

    def init(self, context: Context, state: Moments) -> Progress:
        return Progress(jnp.zeros(()), jnp.zeros(state.mean.shape[1:], bool))

    def gave_up(self, memory: Progress) -> Bool[Array, " lanes"]:
        return memory.gave_up

    def cross(self, context: Context, state: Moments, memory: Progress) -> tuple[Moments, Progress]:
        system = MomentSystem.of(context, state)
        y, memory = self.across(system, context, system.pack(state), state.anchor(system.species), memory)
        return system.unpack(y), memory

    def across(
        self,
        system: System,
        context: Context,
        y: Packed,
        x: Float[Array, "species lanes"],
        memory: Progress,
        sign: int = 1,
    ) -> tuple[Packed, Progress]:
        """`x` is a typical state, at which pulses are looked for.

        A `sign` of -1 crosses backwards.
        """
        segment = context.segment
        pieces = Pieces.of(context, x)
        first, last = (segment.start, segment.end)[::sign]
        rtol = self.rtol if pieces is None else pieces.tighten(self.rtol)

        def cross_leg(
            context: Context, start: Array, span: Array, y: Packed, memory: Progress
        ) -> tuple[Packed, Progress]:
            leg = Leg.of(system, context, start, span, y, x, rtol, self.atol)
            length = sign * span
            alive = ~jnp.isnan(y[0])
            longest = largest(length)

            # Time runs from 0 to 1 in every lane, so cells with their own time stamps still share
            # steps.
            def field(s: Any, y: Packed, _: None) -> Packed:
                return length[None] * leg.field(start + s * span, y)

            # In reverse, computing it again is quicker than storing its many small parts.
            is_reversible = context.equations.is_reversible
            term = diffrax.ODETerm(jax.checkpoint(field, prevent_cse=False) if is_reversible else field)
            step = jnp.where((memory.step > 0) & (longest > 0), jnp.minimum(memory.step / longest, 1.0), FIRST_SHARE)
            after, step, solved = self._solve(term, leg, step, alive)
            y = jnp.where((length > 0)[None], jnp.where(solved[None], after[: len(y)], jnp.nan), y)
            step = jnp.where(longest > 0, step * longest, memory.step)
            return y, Progress(step, memory.gave_up | (alive & jnp.isnan(y[0])))

        if pieces is None:
            return cross_leg(context, first, sign * segment.length, y, memory)

        def next_piece(carry: tuple[Array, Packed, Progress]) -> tuple[Array, Packed, Progress]:
            start, y, memory = carry
            end, held = pieces.after(start, sign)
            y, memory = cross_leg(held, start, end - start, y, memory)
            return end, system.jump(context, pieces.list_due(start, end), y) if pieces.jumps else y, memory

        def unfinished(carry: tuple[Array, Packed, Progress]) -> Array:
            return ((sign * carry[0] < sign * last) & ~jnp.isnan(carry[1][0])).any()

        start = jnp.broadcast_to(first, y.shape[1:]), y, memory
        _, y, memory = context.equations.while_loop(unfinished, next_piece, start)
        # A lane that failed earlier crosses no piece, and its newly opened windows would pass for zero.
        return jnp.where(jnp.isnan(y[:1]), jnp.nan, y), memory

    def _solve(self, term: diffrax.ODETerm, leg: Leg, step: Array, alive: Array) -> tuple[Packed, Array, Array]:
        """The state at the end, a step for the next leg, and which lanes arrived."""
        alive &= jnp.isfinite(leg.first).all(axis=0)
        solver = Measured(self.solver, leg.tolerances, jnp.where(alive, self.max_steps, 0.0))
        controller = _Resuming(rtol=0.0, atol=1.0, factormax=5.0, norm=jnp.max, first_step=step)
        options = {"stepsize_controller": controller, "saveat": diffrax.SaveAt(t1=True, solver_state=True)}
        first = jnp.where(alive[None], leg.first, 1.0)
        solution = _solve(leg, term, solver, 0.0, 1.0, None, first, max_steps=None, **options)  # the budgets end it
        solved = (solution.solver_state[1] > 0) & (solution.result == diffrax.RESULTS.successful)
        return solution.ys[0], 1.0 / solution.stats["num_accepted_steps"], solved


class WithOwnSolver(Adaptive):
    """Any adaptive diffrax solver, for one cell.

    Its controller measures errors against the values themselves.
    """

    def _solve(self, term: diffrax.ODETerm, leg: Leg, step: Array, alive: Array) -> tuple[Packed, Array, Array]:
        end = jnp.where(alive[0], 1.0, 0.0)
        first = jnp.where(alive[0], leg.first, 1.0)
        controller = diffrax.PIDController(self.rtol / _OWN_SOLVER_TIGHTENING, self.atol)
        solution = _solve(
            leg,
            term,
            self.solver,
            0.0,
            end,
            _OWN_SOLVER_FIRST_SHARE,
            first,
            stepsize_controller=controller,
            max_steps=int(self.max_steps),
        )
        return solution.ys[0], step, alive & (solution.result == diffrax.RESULTS.successful)
