"""The posterior density for users' own loops."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ...data.data import Data
from ...data.lineages import as_units
from ...errors import quote
from ...methods.lna import DEFAULT_METHOD
from ...methods.method import Method
from ...model.model import Model
from .density import TargetDensity
from .layout import Layout


@dataclasses.dataclass(frozen=True)
class _CellNames:
    """All are equal, so that other names compile nothing again. No compiled code may depend on them."""

    names: tuple[str, ...] = dataclasses.field(compare=False)


class Target(eqx.Module):
    """The posterior on an unconstrained vector, for your own blackjax or optax loop.

    The vector has `size` entries, labelled by `names`: first the shared parameters and levels, then each per-cell
    parameter with its cells side by side. A `Target` can be passed to a jitted function as an argument, and its
    methods can be jitted. Switch times whose order the model's text implies are kept in it: `constrain` sorts those
    with the same bounds, and otherwise the density is -inf out of order. `layout` splits and joins the vector.
    """

    _density: TargetDensity
    _cell_names: _CellNames = eqx.field(static=True)

    def __init__(self, model: Model, data: Data, params: Mapping[str, Any], *, method: Method = DEFAULT_METHOD) -> None:
        self._density = TargetDensity(model, data, params, method)
        self._cell_names = _CellNames(as_units(data).cells)

    @property
    def layout(self) -> Layout:
        return self._density.layout

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.layout.size

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each entry of the vector: `name`, or `name[position of the cell]`."""
        return self.layout.names

    def log_density(self, vector: Float[ArrayLike, " size"]) -> Float[Array, ""]:
        """Likelihood times priors times the Jacobian of `constrain`; -inf, with a finite gradient, where that fails."""
        return self._density.log_density(vector)

    def constrain(self, vector: Float[ArrayLike, " size"]) -> dict[str, Array]:
        """From a vector `(size,)` to every parameter's value, the fixed ones too: a scalar, or `(cells,)`."""
        return self._density.constrain(vector)

    def unconstrain(self, params: Mapping[str, ArrayLike]) -> Float[Array, " size"]:
        """The inverse of `constrain`. Fixed parameters may be left out."""
        return self._density.unconstrain(params, self._cell_names.names)

    def __hash__(self) -> int:
        """`jax.jit` hashes a bound method, and so its target, whose arrays have no hash."""
        return id(self)

    def __repr__(self) -> str:
        return f"Target({quote(self.names)})"
