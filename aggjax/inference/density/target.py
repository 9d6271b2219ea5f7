"""The posterior density for users' own loops."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from ...data.data import Data, bring_to_host
from ...data.lineages import as_units
from ...errors import ModelError, quote
from ...methods.lna import DEFAULT_METHOD
from ...methods.method import Method
from ...model.binding import check_vectors
from ...model.model import Model
from ...tracers import is_staging, is_traced
from .density import TargetDensity
from .layout import Layout
from .problem import build_density
from .wholes import Wholes, open_wholes


@dataclasses.dataclass(frozen=True)
class _CellNames:
    """All are equal, so that other names compile nothing again. No compiled code may depend on them."""

    names: tuple[str, ...] = dataclasses.field(compare=False)


class Target(eqx.Module):
    """The posterior on an unconstrained vector, for your own blackjax or optax loop.

    The vector has `size` entries, labelled by `names`: first the shared parameters and levels, then each per-cell
    parameter with its cells side by side. A `Target` can be passed to a jitted function as an argument, and its
    methods can be jitted. Switch times whose order the model's text implies are kept in it: `constrain` sorts those
    with the same bounds, and otherwise the density is -inf out of order. `layout` splits and joins the vector,
    but for the entries of large vectors and modules, which come last.
    """

    _density: TargetDensity
    _wholes: Wholes = eqx.field(static=True)
    _cell_names: _CellNames = eqx.field(static=True)

    def __init__(self, model: Model, data: Data, params: Mapping[str, Any], *, method: Method = DEFAULT_METHOD) -> None:
        if is_traced(model, data, params):
            raise ModelError(
                "JAX is tracing the model, the data or params. Make the Target outside jit, grad and vmap."
            )
        with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
            model, params, self._wholes = open_wholes(model, params)
            self._density = build_density(model, bring_to_host(data), params, method, self._wholes)
            check_vectors(model, params)
        self._cell_names = _CellNames(tuple(as_units(data).cells))

    @property
    def layout(self) -> Layout:
        return self._density.layout

    @property
    def size(self) -> int:
        """The length of the vector."""
        return len(self.names)

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each entry of the vector: `name`, `name[position of the cell]`, or one such as `w[0]`."""
        return self._density.names

    def log_density(self, vector: Float[ArrayLike, " size"]) -> Float[Array, ""]:
        """Likelihood times priors times the Jacobian of `constrain`; -inf, with a finite gradient, where that fails."""
        return self._density.log_density(vector)

    def constrain(self, vector: Float[ArrayLike, " size"]) -> dict[str, Any]:
        """From a vector `(size,)` to every parameter's value, the fixed ones too: a scalar, or `(cells,)`.

        One that a function takes whole is a module or a `Shared`.
        """
        values = self._density.constrain(vector)
        if not self._wholes.is_packed:
            return self._wholes.gather(values)
        return values | self._wholes.known | {x.name: x.unflatten(values[x.name]) for x in self._wholes.templates}

    def unconstrain(self, params: Mapping[str, ArrayLike]) -> Float[Array, " size"]:
        """The inverse of `constrain`. Fixed parameters may be left out."""
        values = params if self._wholes.is_packed else self._wholes.scatter(params)
        return self._density.unconstrain(values, self._cell_names.names)

    def __hash__(self) -> int:
        """`jax.jit` hashes a bound method, and so its target, whose arrays have no hash."""
        return id(self)

    def __repr__(self) -> str:
        return f"Target({quote(self.names)})"
