"""What a fit or a posterior is of."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ...data.data import Data, bring_to_host
from ...data.lineages import as_units
from ...errors import ModelError
from ...methods.method import Method
from ...methods.stand_in import choose_stand_in
from ...model.binding import add_defaults, bind, check_vectors, list_labels_in_use
from ...model.model import Model
from ...randomness import Seed, as_key
from .density import TargetDensity
from .packed import PackedDensity
from .parameters import ByGroup, PerCell, Population, is_inferred
from .wholes import NO_WHOLES, Wholes, open_wholes


class Problem(NamedTuple):
    model: Model
    data: Data  # with a row for each unit
    params: dict[str, Any]
    method: Method
    pooled: bool
    seed: int | list[int]  # a key is held as its numbers
    wholes: Wholes = NO_WHOLES  # which are filled into the model. `params` has their entries, unless they are packed.

    @classmethod
    def of(
        cls, model: Model, data: Data, params: Mapping[str, Any], method: Method, pooled: bool, seed: Seed
    ) -> "Problem":
        numbers = np.asarray(jax.random.key_data(as_key(seed))).tolist()
        model, params, wholes = open_wholes(model, params)
        if wholes.templates and not pooled:
            raise ModelError(
                f"{wholes.templates[0].name!r} is a vector or a module, which all cells share. Use pooled=True, or "
                "fit each cell of the data in a loop."
            )
        data = bring_to_host(data)
        equations = bind(model, data)[0]
        check_vectors(model, params)
        data = as_units(data)
        given = add_defaults(equations, params, data)
        for name in list_labels_in_use(equations, params, data):  # they stay with the data, as inputs do
            del given[name]
        seed = int(seed) if isinstance(seed, int | np.integer) else numbers
        return cls(model, data, given, method, bool(pooled), seed, wholes)  # type: ignore[arg-type]

    def make_smooth(self) -> "Problem":
        """With a method that has a gradient, in place of a random one."""
        if not self.method.is_random:
            return self
        return self._replace(method=choose_stand_in(self.method, bind(self.model, self.data)[0]))

    def build_target(self) -> TargetDensity:
        if not self.pooled and self.data.setup.shards is not None:
            raise ModelError(
                "Cells that are treated separately need no sharding. Leave out sharded(), and give each "
                "host its own cells."
            )
        params = (
            self.params if self.pooled else {name: _make_per_cell(name, value) for name, value in self.params.items()}
        )
        return build_density(self.model, self.data, params, self.method, self.wholes)


def build_density(model: Model, data: Data, params: Any, method: Method, wholes: Wholes) -> TargetDensity:
    if wholes.is_packed:
        return PackedDensity(model, data, params, method, wholes)
    return TargetDensity(model, data, params, method)


def _make_per_cell(name: str, value: Any) -> Any:
    if isinstance(value, Population):
        raise ModelError(f"{name!r} has a Population, which ties the cells together. Use it with pooled=True.")
    if isinstance(value, ByGroup) and is_inferred(value):
        raise ModelError(
            f"{name!r} has a ByGroup, which ties cells together. Use pooled=True, or give it a plain prior."
        )
    prior = value.prior if isinstance(value, PerCell) else value
    if getattr(prior, "batch_shape", ()):
        raise ModelError(
            f"With pooled=False every cell has the same priors, but that of {name!r} differs between them."
        )
    return PerCell(prior) if is_inferred(value) else value
