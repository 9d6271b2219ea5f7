"""The Gaussian state of a block of cells, and the setting in which it crosses a segment."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import sympy as sp
from jaxtyping import Array, Bool, Float

from ..data.schedule import Schedule
from ..model.binding import Params
from ..model.closures import covariance
from ..model.dynamics import Local
from ..model.equations import Equations
from ..model.scope import Scope, Value
from ..model.symbols import TIME
from .lanes import product, transpose


class Moments(NamedTuple):
    """Of the species, followed by one running integral for each channel that aggregates, any accumulators,
    and the species of any sisters who wait.

    Cells are the lanes.
    """

    mean: Float[Array, "size lanes"]
    cov: Float[Array, "size size lanes"]
    path: Float[Array, "species lanes"] | None = None  # what the LNA expands about, if that is not the mean
    transition: Float[Array, "size size lanes"] | None = None  # from the segment's start, if a smoother needs it

    def anchor(self, species: int) -> Float[Array, "species lanes"]:
        return (self.mean if self.path is None else self.path)[:species]

    def begin_transition(self) -> "Moments":
        """With the identity, if it carries a transition."""
        identity = jnp.broadcast_to(jnp.eye(len(self.mean))[..., None], self.cov.shape)
        return self if self.transition is None else self._replace(transition=identity)

    def open(self, kept: Bool[Array, "size lanes"]) -> "Moments":
        """Ready for a segment: the rows that are not `kept` begin again from zero."""
        both = kept[:, None] & kept[None]
        transition = None if self.transition is None else jnp.where(kept[:, None], self.transition, 0.0)
        return Moments(jnp.where(kept, self.mean, 0.0), jnp.where(both, self.cov, 0.0), self.path, transition)

    def map(self, linear: Callable[[Array], Array]) -> "Moments":
        """After a `linear` map of the rows."""
        transition = None if self.transition is None else linear(self.transition)
        return Moments(linear(self.mean), linear(linear(self.cov).swapaxes(0, 1)), self.path, transition)

    def pad(self, count: int) -> "Moments":
        """With further rows that are zero."""
        more = (0, count)
        return self._replace(mean=jnp.pad(self.mean, (more, (0, 0))), cov=jnp.pad(self.cov, (more, more, (0, 0))))

    def take_moving(self, equations: Equations) -> "Moments":
        """The species and running integrals. If other rows stand still, these carry a transition, for `rejoin`."""
        size = equations.size
        if size == len(self.mean):
            return self
        cov = self.cov[:size, :size]
        path = None if self.path is None else self.path[: len(equations.species)]
        return Moments(self.mean[:size], cov, path, cov).begin_transition()

    def rejoin(self, moved: "Moments") -> "Moments":
        """With the moving rows as they are after a segment."""
        size = len(moved.mean)
        if size == len(self.mean):
            return moved
        assert moved.transition is not None
        across = product(moved.transition, self.cov[:size, size:])
        top = jnp.concatenate([moved.cov, across], axis=1)
        bottom = jnp.concatenate([transpose(across), self.cov[size:, size:]], axis=1)
        transition = self.transition
        if transition is not None:
            transition = jnp.concatenate([product(moved.transition, transition[:size]), transition[size:]])
        mean = jnp.concatenate([moved.mean, self.mean[size:]])
        path = (
            None
            if self.path is None or moved.path is None
            else jnp.concatenate([moved.path, self.path[len(moved.path) :]])
        )
        return Moments(mean, jnp.concatenate([top, bottom]), path, transition)


class Context(NamedTuple):
    """Everything but time and state that an expression needs within one segment."""

    equations: Equations
    params: Params
    segment: Schedule  # one slice of it
    held: Mapping[sp.Expr, Value] = MappingProxyType({})  # switches fixed on one side, or time stopped
    closure: str | None = None  # as for `MomentClosure`

    def scope(self, t: Value, x: Sequence[Value] | Array = ()) -> Scope:
        segment = self.segment
        ramps = {name: segment.levels[name] + slope * (t - segment.start) for name, slope in segment.slopes.items()}
        return self._scope(t, x, {**segment.levels, **ramps})

    def closing_scope(self, x: Sequence[Value] | Array = ()) -> Scope:
        """At the segment's end, after any jump of an input there."""
        return self._scope(self.segment.end, x, self.segment.closing_levels)

    def _scope(self, t: Value, x: Sequence[Value] | Array, inputs: Mapping[str, Value]) -> Scope:
        named = {**self.params, **inputs, **dict(zip(self.equations.species, x, strict=False))}
        return Scope({TIME: t, **{sp.Symbol(name): value for name, value in named.items()}, **self.held}, self.closure)

    def freeze(self, length: Float[Array, " lanes"]) -> "Context":
        """A segment of this length, in which time and the inputs stay as they are at the start."""
        return self._replace(segment=self.segment._replace(slopes={}, length=length), held={TIME: self.segment.start})

    def given(self, cov: Float[Array, "size size lanes"] | Sequence[Sequence[Value]]) -> "Context":
        """With the covariances that a closure's expressions use."""
        if self.closure is None:
            return self
        pairs = itertools.combinations_with_replacement(range(len(self.equations.species)), 2)
        return self._replace(held={**self.held, **{covariance(i, j): cov[i][j] for i, j in pairs}})

    def spread(self) -> "Context":
        """For evaluating on arrays (points, lanes): everything gains a leading axis."""

        def lifted(value: Value) -> Array:
            return jnp.reshape(value, (1, -1))

        params, segment = jax.tree.map(lifted, (self.params, self.segment))
        return self._replace(
            params=params, segment=segment, held={key: lifted(each) for key, each in self.held.items()}
        )

    @property
    def is_autonomous(self) -> bool:
        """Whether the laws stay the same throughout a segment."""
        laws = self.equations.flow_laws
        return TIME in self.held or not any(law.uses_time or set(law.names) & set(self.segment.slopes) for law in laws)

    def local(self, t: Value, x: Sequence[Value] | Array) -> Local:
        """The dynamics of the species and the integrals together, near `x`."""
        return self.equations.linearise(self.scope(t, x))


class Propagator(Protocol):
    """Carries moments across a segment. Where it cannot, it leaves NaN."""

    def init(self, context: Context, state: Moments) -> Any:
        """What it keeps from one segment to the next."""

    def cross(self, context: Context, state: Moments, memory: Any) -> tuple[Moments, Any]: ...

    def gave_up(self, memory: Any) -> Bool[Array, " lanes"] | bool:
        """Where a solver ran out of steps, so that another might do better."""
