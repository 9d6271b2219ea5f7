"""The posterior density as a function of one unconstrained vector."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...data.data import Data
from ...errors import DataError, ModelError, listed
from ...filters.likelihood import DEFAULT_METHOD
from ...filters.method import Method, cells_of, check_method, scores_of
from ...filters.sensitivities import differentiable, with_slopes
from ...model.binding import Params, bound, fixed_value, with_defaults
from ...model.model import Model
from ...modules import changed
from ...propagation.driver import Cells
from ...workers import in_parallel
from .order import Order
from .parameters import PerCell, Population, is_inferred, population_density
from .unknowns import Unknown, unknown


@dataclasses.dataclass(frozen=True)
class _CellNames:
    """All are equal, so that other names compile nothing again. No compiled code may depend on them."""

    names: tuple[str, ...] = dataclasses.field(compare=False)


class Target(eqx.Module):
    """The posterior on an unconstrained vector, for your own blackjax or optax loop.

    The vector has `size` entries, labelled by `names`: first the shared parameters, then each per-cell parameter
    with its cells side by side. A `Target` can be passed to a jitted function as an argument, and its
    methods can be jitted. Switch times whose order the model's text implies are kept in it: `constrain` sorts those
    with the same bounds, and otherwise the density is -inf out of order.
    """

    _model: Model
    _method: Method
    _cells: Cells  # its params are the fixed ones
    _unknowns: dict[str, Unknown]
    _order: Order
    _cell_names: _CellNames = eqx.field(static=True)
    _shared: tuple[str, ...] = eqx.field(static=True)
    _local: tuple[str, ...] = eqx.field(static=True)
    _families: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of the local names that have a population

    def __init__(self, model: Model, data: Data, params: Mapping[str, Any], *, method: Method = DEFAULT_METHOD) -> None:
        model, values = bound(model, data)
        check_method(method, model)
        if np.isnan(values).all() and not data.constraints:
            raise DataError("Every reading is missing, so there is nothing to infer from.")
        given = _with_population_settings(with_defaults(model, params, data.inputs, data.cells), model)
        fixed = {name: _known(name, value, len(data)) for name, value in given.items() if not is_inferred(value)}
        self._local = tuple(name for name, value in given.items() if isinstance(value, PerCell | Population))
        self._shared = tuple(name for name in given if name not in fixed and name not in self._local)
        if not self._shared + self._local:
            raise ModelError("Every parameter is fixed. Give at least one a NumPyro prior or an aj.Free(start).")
        self._families = tuple((name, value.family) for name, value in given.items() if isinstance(value, Population))
        self._unknowns = {name: unknown(name, given[name]) for name in self._shared} | {
            name: unknown(name, given[name].prior, len(data))
            for name in self._local
            if isinstance(given[name], PerCell)
        }
        self._order = Order.of(model, given, self._unknowns)
        self._model, self._method, self._cell_names = model, method, _CellNames(data.cells)
        self._cells = cells_of(model, data, values, fixed)
        if self._cells.placement is None:
            self._cells = jax.device_put(self._cells)
        elif self._cells.placement.hosts > 1 and self._local:
            raise ModelError(
                f"With cells on several hosts, every parameter must be shared, but {listed(self._local)} is not."
            )

    @property
    def size(self) -> int:
        """The length of the vector."""
        return len(self._shared) + len(self._local) * self._cells.count

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each entry of the vector: `name`, or `name[position of the cell]`."""
        return (*self._shared, *(f"{name}[{cell}]" for name in self._local for cell in range(self._cells.count)))

    def log_density(self, vector: Float[ArrayLike, " size"]) -> Float[Array, ""]:
        """Likelihood times priors times the Jacobian of `constrain`; -inf, with a finite gradient, where that fails."""
        return self._total(vector, 1.0)

    def constrain(self, vector: Float[ArrayLike, " size"]) -> dict[str, Array]:
        """From a vector `(size,)` to every parameter's value, the fixed ones too: a scalar, or `(cells,)`."""
        return self._values(self._order.sort(self._split(vector)))

    def unconstrain(self, params: Mapping[str, ArrayLike]) -> Float[Array, " size"]:
        """The inverse of `constrain`. Fixed parameters may be left out."""
        if missing := [name for name in self._shared + self._local if name not in params]:
            raise ModelError(f"unconstrain needs a value for {listed(missing)}.")
        parts = []
        for name in self._shared + self._local:
            value = jnp.asarray(fixed_value(name, params[name], self._cell_names.names if name in self._local else 1))
            position = self._unknowns[name].transform.inv(value) if name in self._unknowns else jnp.log(value)
            parts.append(jnp.broadcast_to(position, self._cells.count if name in self._local else 1))
        return jnp.concatenate(parts)

    def _split(self, vector: ArrayLike) -> Params:
        vector = jnp.asarray(vector, float)
        if vector.shape != (self.size,):
            raise ModelError(
                f"The vector must have shape ({self.size},), for {listed(self.names)}, not {vector.shape}."
            )
        shared = vector[: len(self._shared)]
        local = vector[len(self._shared) :].reshape(-1, self._cells.count)
        return dict(zip(self._shared + self._local, [*shared, *local], strict=True))

    def _total(self, vector: ArrayLike, jacobian: float) -> Float[Array, ""]:
        return _differentiable_densities(self._split(vector), (self, jacobian, False)).sum()

    def _values(self, positions: Params) -> Params:
        return self._cells.params | {
            name: self._unknowns[name].transform(position) if name in self._unknowns else jnp.exp(position)
            for name, position in positions.items()
        }

    def _log_priors(
        self, positions: Params, jacobian: Array | float, populations: bool = True
    ) -> Float[Array, " cells"]:
        """Each cell has its own priors, and an equal share of those that all have in common."""
        values, count = self._values(positions), self._cells.count
        terms = [
            each.log_prior(positions[name], jacobian) / (count if name in self._shared else 1)
            for name, each in self._unknowns.items()
        ]
        for name, family in self._families if populations else ():
            terms.append(population_density(family, positions[name], values[f"{name}_mean"], values[f"{name}_cv"]))
        return sum(terms, jnp.zeros(count))

    def _own_terms(self, vector: Array) -> Float[Array, " cells"]:
        """Each cell's likelihood times the density of its own values."""
        positions = self._order.sort(self._split(vector))
        common = sum(self._unknowns[name].log_prior(positions[name], 1.0) for name in self._shared)
        return _densities(positions, (self, jnp.ones(()), jnp.array(True))) - common / self._cells.count

    def _with_slopes(self, vector: Array, jacobian: Array, exhaustive: Array) -> Float[Array, "1+names cells"]:
        """Each cell's share of the log density, and its slopes in the shared parameters and in the cell's own."""
        return with_slopes(
            _densities, self._shared + self._local, True, self._split(vector), (self, jacobian, exhaustive)
        )

    def _using(self, method: Method) -> "Target":
        return changed(self, _method=method)

    def _in_parallel(self, function: Callable[[Any], Any], items: Iterable[Any], compiled: bool = True) -> list[Any]:
        """Sharded calls already use every device, and would deadlock if they overtook one another."""
        if self._cells.placement is None:
            return in_parallel(function, items, compiled=compiled)
        return [jax.device_get(function(item)) for item in items]

    def _of_cells(self, index: Int[Array | np.ndarray, " chosen"]) -> "Target":
        return eqx.tree_at(lambda target: target._cells, self, self._cells.take(index))

    def _ignoring_order(self) -> "Target":
        """The density of a checkpoint that was begun before switch times were kept in order."""
        return changed(self, _order=Order((), (), {}))

    def __hash__(self) -> int:
        """`jax.jit` hashes a bound method, and so its target, whose arrays have no hash."""
        return id(self)

    def __repr__(self) -> str:
        return f"Target({listed(self.names)})"


@jax.jit
def _densities(positions: Params, rest: tuple[Target, Array, Array]) -> Float[Array, " cells"]:
    target, jacobian, exhaustive = rest
    positions = target._order.sort(positions)
    values = {name: value for name, value in target._values(positions).items() if name in target._model.parameters}
    scores = scores_of(target._method, target._model, target._cells._replace(params=values), exhaustive)
    densities = scores + target._log_priors(positions, jacobian)
    return jnp.where(jnp.isfinite(densities) & target._order.holds(values), densities, -jnp.inf)


_differentiable_densities = differentiable(_densities)


def _with_population_settings(given: dict[str, Any], model: Model) -> dict[str, Any]:
    expanded: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(value, Population):
            settings = {f"{name}_mean": value.mean, f"{name}_cv": value.cv}
            if taken := [setting for setting in settings if setting in model.parameters]:
                raise ModelError(f"The Population of {name!r} needs the name {taken[0]!r}, which the model uses too.")
            expanded |= settings
        expanded[name] = value
    return expanded


def _known(name: str, value: Any, cells: int) -> Array:
    value = fixed_value(name, value, cells)
    if np.isnan(value).any():
        raise ModelError(f"params[{name!r}] is NaN. Give it a number, a NumPyro prior or an aj.Free(start).")
    return value
