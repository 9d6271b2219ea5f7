"""One smooth piece of a segment as an ODE, with the probes that make step control cover the gradient too.

A parameter can matter and yet leave no trace in the solution: with `a` at 0, nothing shows that
`a*sin(6*t)` needs short steps. So the laws' derivative in each such parameter is integrated too, as
a row whose error is controlled.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import lax
from jaxtyping import Array, Float

from ..model.symbols import TIME
from .jumps import Due
from .lanes import Lanes, largest, total
from .moment_system import PROBE_SLACK, Packed
from .pieces import landmarks_of
from .state import Context

FIRST_SHARE = 0.2  # of a leg, for the very first step
# The likelihood gathers the errors of many steps, so each is held to this share of `rtol`.
_SHARE_OF_ONE_STEP = 0.2
# An integral's final size is guessed from its growth so far, but never as more than this many times
# that.
_FARTHEST_GUESS = 16.0
# However few ticks of the clock a segment has, the tolerance is never relaxed beyond this.
_COARSEST_CLOCK = 1e-5
# Where in a leg a derivative's size is looked at. They are uneven, so that no period divides them
# all.
_SAMPLED_AT = np.array([0.0, 0.21, 0.5, 0.83, 1.0])


class System(Protocol):
    """The rows of `field` and `tolerances` end with the probe's."""

    def probe(self, y: Packed, rtol: Array, atol: Array) -> Packed:
        """A disturbance whose relaxation limits the step when `y` itself is at rest."""

    def field(self, context: Context, t: Any, y: Packed) -> Packed: ...

    def jump(self, context: Context, dues: list[Due], y: Packed) -> Packed:
        """On `y` without the probe."""

    def tolerances(self, magnitude: Packed, to_come: Packed, rtol: Array, atol: Array) -> Packed:
        """Over `rtol`.

        `to_come` is how much more each row would grow in this leg, at its pace so far.
        """


class Leg(NamedTuple):
    system: System
    context: Context
    rtol: Array
    atol: Array
    first: Packed  # the system's rows and its probe, and then one for each of `forced`
    x: Float[Array, "species lanes"]  # a typical state
    forced: tuple[str, ...]
    weights: Float[Array, "forced lanes"]  # they make each such row's integral about 1

    @classmethod
    def of(
        cls, system: System, context: Context, start: Lanes, span: Lanes, y: Packed, x: Array, rtol: Array, atol: Array
    ) -> "Leg":
        """`span` is negative for a leg that runs backwards."""
        forced = _find_forced_parameters(context)
        x = lax.stop_gradient(x)
        rtol = rtol if context.is_autonomous else jnp.maximum(rtol, _find_clock_resolution(context))
        weights = jnp.zeros((len(forced), *y.shape[1:]))
        if forced:
            sizes = jnp.abs(_differentiate_laws(context, forced, start[None] + _SAMPLED_AT[:, None] * span[None], x))
            weights = 1 / (largest(sizes, (1,)) * lax.stop_gradient(jnp.abs(span))[None])
        first = jnp.concatenate([y, lax.stop_gradient(system.probe(y, rtol, atol)), jnp.zeros_like(weights)])
        return cls(system, context, rtol, atol, first, x, forced, jnp.where(weights < jnp.inf, weights, 0.0))

    @staticmethod
    def count_forced(context: Context) -> int:
        return len(_find_forced_parameters(context))

    @property
    def _own_rows(self) -> slice:
        return slice(len(self.first) - len(self.forced))

    def field(self, t: Lanes, y: Packed) -> Packed:
        own = self.system.field(self.context, t, y[self._own_rows])
        if not self.forced:
            return own
        return jnp.concatenate(
            [own, _differentiate_laws(self.context, self.forced, t[None], self.x)[:, 0] * self.weights]
        )

    def tolerances(self, before: Packed, after: Packed, share: Array) -> Packed:
        """The error allowed in a step that ends when this `share` of the leg is done."""
        before, after, first, share = lax.stop_gradient((jnp.abs(before), jnp.abs(after), jnp.abs(self.first), share))
        magnitude = jnp.where(before < after, after, before)
        own = self._own_rows
        growth = jnp.reshape(jnp.minimum(1 / share, _FARTHEST_GUESS) - 1, (1, -1))
        to_come = jnp.where(magnitude > first, magnitude - first, 0.0) * growth
        allowed = self.system.tolerances(magnitude[own], to_come[own], self.rtol, self.atol)
        return (
            _SHARE_OF_ONE_STEP * self.rtol * jnp.concatenate([allowed, PROBE_SLACK / 10 * (1 + magnitude[own.stop :])])
        )


def _find_clock_resolution(context: Context) -> Array:
    """As a share of the segment.

    Far from the origin, laws see time in ticks, and shorter steps gain no accuracy.
    """
    segment = context.segment
    tick = jnp.finfo(segment.start.dtype).eps * jnp.abs(segment.start)
    shares = jnp.where(segment.length > 0, tick / segment.length, 0.0)
    return jnp.minimum(largest(shares), _COARSEST_CLOCK)


def _find_forced_parameters(context: Context) -> tuple[str, ...]:
    """Those in a law that changes with time within a leg."""
    if context.is_autonomous:
        return ()
    held = {switch: sp.Dummy() for switch in landmarks_of(context).switches}
    moving = {TIME, *map(sp.Symbol, context.segment.slopes)}
    names = set[str]()
    for law in context.equations.flow_laws:
        if not law.trees and (law.uses_time or set(law.names) & set(context.segment.slopes)):
            names.update(law.names)
        for symbols in (tree.xreplace(held).free_symbols for tree in law.trees):
            names.update(map(str, symbols) if symbols & moving else ())
    return tuple(sorted(names & set(context.params)))


def _differentiate_laws(
    context: Context, names: tuple[str, ...], t: Float[Array, "points lanes"], x: Array
) -> Float[Array, "names points lanes"]:
    """Of their sum, weighted so that no two cancel.

    One more molecule keeps a zero factor from hiding any.
    """
    spread = context.spread()
    params, segment, held, t = lax.stop_gradient((spread.params, spread.segment, list(spread.held.values()), t))
    spread = spread._replace(segment=segment, held=dict(zip(spread.held, held, strict=True)))
    shape = (len(t), x.shape[1])

    def summed(moving: list[Array]) -> Array:
        scope = spread._replace(params=params | dict(zip(names, moving, strict=True))).scope(t, x[:, None] + 1)
        values = [value for law in context.equations.flow_laws for value in law.values(scope)]
        return jnp.broadcast_to(total(value / (np.pi + index) for index, value in enumerate(values)), shape).sum()

    derivatives = jnp.stack(jax.grad(summed)([jnp.broadcast_to(params[name], shape) for name in names]))
    return jnp.where(jnp.isfinite(derivatives), derivatives, 0.0)
