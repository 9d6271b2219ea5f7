"""The posterior density that optimisers and samplers work on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...compiling import brief_jit
from ...data.data import Data
from ...data.lineages import as_units
from ...errors import DataError, ModelError, quote
from ...methods.method import Method, check_method, compute_log_likelihoods, gather_cells
from ...methods.sensitivities import make_differentiable, stack_value_and_gradient
from ...model.binding import Params, bind, check_value
from ...model.equations import Equations
from ...model.model import Model
from ...modules import replace_fields
from ...propagation.driver import Cells
from ...workers import run_in_parallel
from .groups import Grouping, expand_params, strip_level
from .layout import Layout
from .order import Order
from .parameters import is_inferred, population_density


class TargetDensity(eqx.Module):
    """Where a method takes `jacobian`, 1 gives the density of the vector and 0 that of the natural values."""

    equations: Equations
    method: Method
    cells: Cells  # its params are the fixed ones
    layout: Layout

    def __init__(
        self, model: Model, data: Data, params: Mapping[str, Any], method: Method, needs_unknowns: bool = True
    ) -> None:
        equations, values = bind(model, data)
        data = as_units(data)
        check_method(method, equations)
        if np.isnan(values).all() and not data.constraints:
            raise DataError("Every reading is missing, so there is nothing to infer from.")
        expanded = expand_params(equations, params, data)
        known = {name: x for name, x in expanded.given.items() if not is_inferred(x) and not isinstance(x, Grouping)}
        fixed = {name: _check_known(name, value, len(data)) for name, value in known.items()}
        cells = gather_cells(equations, data, values, fixed, method)
        self.equations = equations
        self.method = method
        self.layout = Layout(equations, expanded, cells.count)
        if needs_unknowns and not self.layout.inferred:
            raise ModelError("Every parameter is fixed. Give at least one a NumPyro prior or an aj.Free(start).")
        self.cells = cells if cells.placement else jax.device_put(cells)
        if cells.placement and cells.placement.hosts > 1 and (own := [*self.layout.local, *self.layout.groupings]):
            raise ModelError(f"With cells on several hosts, every parameter must be shared, but {quote(own)} is not.")

    @property
    def names(self) -> tuple[str, ...]:
        """Of the vector's entries."""
        return self.layout.names

    @property
    def reported(self) -> tuple[str, ...]:
        """What is inferred, as `constrain` names it."""
        return self.layout.inferred

    def log_density(self, vector: ArrayLike, jacobian: float = 1.0) -> Float[Array, ""]:
        return _differentiable_densities(self.layout.spread(vector), (self, jacobian, False)).sum()

    def constrain(self, vector: ArrayLike) -> Params:
        """Every value. A grouped one is there by cell, and by level."""
        values = self.constrain_stems(vector)
        for stem, grouping in self.layout.groupings.items():
            values = grouping.name_levels(values[stem]) | values
        return values

    def constrain_stems(self, vector: ArrayLike) -> Params:
        return self.transform(self.layout.order.sort(self.layout.spread(vector)))

    def constrain_parameters(self, vector: ArrayLike) -> Params:
        """The model's own parameters, as NumPy arrays. It cannot be called while tracing."""
        return jax.device_get(_constrain_parameters(self, vector))

    def transform(self, positions: Params) -> Params:
        return self.layout.transform(positions, self.cells.params)

    def unconstrain(self, values: Mapping[str, Any], cell_names: Sequence[str] | None = None) -> Float[Array, " size"]:
        return self.layout.join(values, cell_names, self.cells.params)

    def with_precisions(self, data_precision: Any) -> Self:
        """With the levels of each `Population(by=)` in the coordinates that `Draw` describes."""
        return replace_fields(
            self, layout=replace_fields(self.layout, data_precision=np.asarray(data_precision, float))
        )

    def log_priors(self, positions: Params, jacobian: Any, populations: bool = True) -> dict[str, Array]:
        """By stem. Each cell has its own priors, and an equal share of those that it has in common with others."""
        values = self.transform(positions)
        layout = self.layout
        terms = dict.fromkeys(positions, jnp.zeros(layout.cells))
        for names in layout.sharers:
            stem = strip_level(names[0])
            term = layout.priors[names[0]].log_prior(positions[stem], jacobian)
            terms[stem] += jnp.where(layout.groupings[stem].select(names), term, 0.0) if stem != names[0] else term
        for prior, entries in zip(layout.joint_priors, layout.joint_entries, strict=True):
            terms[entries[0]] += prior.tree.log_prob(
                jnp.stack([values[x] for x in entries]).reshape(prior.tree.shape())
            )
        for name, family in layout.families if populations else ():
            terms[name] += population_density(family, positions[name], values[f"{name}_mean"], values[f"{name}_cv"])
        for draw, data_precision in layout.spread_draws() if populations else ():
            terms[draw.name] += draw.log_density(values, data_precision)
        return {stem: term / layout.count_sharers(stem) for stem, term in terms.items()}

    def log_own_terms(self, vector: Array) -> Float[Array, " cells"]:
        """Each cell's likelihood times the density of its own values."""
        positions = self.layout.order.sort(self.layout.spread(vector))
        common = sum(x for stem, x in self.log_priors(positions, 1.0).items() if stem not in self.layout.local)
        return evaluate_densities(positions, (self, jnp.ones(()), jnp.array(True))) - common

    def evaluate_with_gradients(
        self, vector: Array, jacobian: Array, exhaustive: Array
    ) -> Float[Array, "1+stems cells"]:
        """Each cell's share of the log density, and its derivative in the cell's position in each stem."""
        positions = self.layout.spread(vector)
        return stack_value_and_gradient(
            evaluate_densities, self.layout.stems, True, positions, (self, jacobian, exhaustive)
        )

    def use(self, method: Method) -> Self:
        return replace_fields(self, method=method)

    def select(self, index: Int[Array | np.ndarray, " chosen"]) -> Self:
        return replace_fields(self, cells=self.cells.take(index), layout=self.layout.select(index))

    def ignore_order(self) -> Self:
        """The density of a checkpoint that was begun before switch times were kept in order."""
        return replace_fields(self, layout=replace_fields(self.layout, order=Order((), (), {})))

    def run_in_parallel(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Sharded calls already use every device, and would deadlock if they overtook one another."""
        if self.cells.placement is None:
            return run_in_parallel(function, items)
        return [jax.device_get(function(item)) for item in items]


@brief_jit
def _constrain_parameters(target: TargetDensity, vector: Array) -> Params:
    return {name: x for name, x in target.constrain_stems(vector).items() if name in target.equations.parameters}


@jax.jit
def evaluate_densities(positions: Params, rest: tuple[TargetDensity, Array, Array]) -> Float[Array, " cells"]:
    target, jacobian, exhaustive = rest
    positions = target.layout.order.sort(positions)
    values = {name: value for name, value in target.transform(positions).items() if name in target.equations.parameters}
    log_likelihoods = compute_log_likelihoods(
        target.method, target.equations, target.cells.replace(params=values), exhaustive
    )
    densities = log_likelihoods + sum(target.log_priors(positions, jacobian).values())
    return jnp.where(jnp.isfinite(densities) & target.layout.order.holds(values), densities, -jnp.inf)


_differentiable_densities = make_differentiable(evaluate_densities)


def _check_known(name: str, value: Any, cells: int) -> Array:
    value = check_value(name, value, cells)
    if np.isnan(value).any():
        raise ModelError(f"params[{name!r}] is NaN. Give it a number, a NumPyro prior or an aj.Free(start).")
    return value
