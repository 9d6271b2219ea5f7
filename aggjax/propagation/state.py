"""The Gaussian state of a block of cells, and the setting in which it crosses a segment."""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array, Bool, Float

from ..data.schedule import Schedule
from ..model.binding import Params
from ..model.closures import covariance
from ..model.dynamics import Local
from ..model.equations import Equations
from ..model.scope import Scope, Value
from ..model.symbols import TIME


class Moments(NamedTuple):
    """Of the species, followed by one running integral for each channel that aggregates.

    Cells are the lanes.
    """

    mean: Float[Array, "size lanes"]
    cov: Float[Array, "size size lanes"]
    path: Float[Array, "species lanes"] | None = None  # what the LNA expands about, if that is not the mean
    transition: Float[Array, "size size lanes"] | None = None  # from the segment's start, if a smoother needs it

    def anchor(self, species: int) -> Float[Array, "species lanes"]:
        return self.mean[:species] if self.path is None else self.path

    def open(self, opens: Bool[Array, " lanes"], species: int) -> "Moments":
        """Ready for a segment: the integrals begin again where a window opens."""
        size = len(self.mean)
        kept = (np.arange(size) < species)[:, None] | ~opens[None]
        both = kept[:, None] & kept[None]
        transition = self.transition
        if transition is not None:
            transition = jnp.broadcast_to(jnp.where(both, jnp.eye(size)[..., None], 0.0), transition.shape)
        return Moments(jnp.where(kept, self.mean, 0.0), jnp.where(both, self.cov, 0.0), self.path, transition)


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
        scope = self.scope(t, x)
        species = len(self.equations.species)
        drift, jacobian, diffusion = self.equations.kinetics.linearise(scope)
        signals, gradients = self.equations.integrands.linearise(scope)
        return Local(
            drift + signals, jacobian | {(species + i, j): entry for (i, j), entry in gradients.items()}, diffusion
        )


class Propagator(Protocol):
    """Carries moments across a segment. Where it cannot, it leaves NaN."""

    def init(self, context: Context, state: Moments) -> Any:
        """What it keeps from one segment to the next."""

    def cross(self, context: Context, state: Moments, memory: Any) -> tuple[Moments, Any]: ...

    def gave_up(self, memory: Any) -> Bool[Array, " lanes"] | bool:
        """Where a solver ran out of steps, so that another might do better."""
