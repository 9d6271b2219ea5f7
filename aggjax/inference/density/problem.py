"""What a fit or a posterior is of."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ...data.data import Data
from ...errors import ModelError
from ...methods.method import Method
from ...methods.stand_in import choose_stand_in
from ...model.binding import add_defaults, bind
from ...model.model import Model
from ...randomness import Seed, as_key
from .density import TargetDensity
from .parameters import PerCell, Population, is_inferred


class Problem(NamedTuple):
    model: Model
    data: Data
    params: dict[str, Any]
    method: Method
    pooled: bool
    seed: int | list[int]  # a key is held as its numbers

    @classmethod
    def of(
        cls, model: Model, data: Data, params: Mapping[str, Any], method: Method, pooled: bool, seed: Seed
    ) -> "Problem":
        numbers = np.asarray(jax.random.key_data(as_key(seed))).tolist()
        given = add_defaults(bind(model, data)[0], params, data.inputs, data.cells)
        return cls(
            model, data, given, method, bool(pooled), int(seed) if isinstance(seed, int | np.integer) else numbers
        )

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
        return TargetDensity(self.model, self.data, params, self.method)


def _make_per_cell(name: str, value: Any) -> Any:
    if isinstance(value, Population):
        raise ModelError(f"{name!r} has a Population, which ties the cells together. Use it with pooled=True.")
    prior = value.prior if isinstance(value, PerCell) else value
    if getattr(prior, "batch_shape", ()):
        raise ModelError(
            f"With pooled=False every cell has the same priors, but that of {name!r} differs between them."
        )
    return PerCell(prior) if is_inferred(value) else value
