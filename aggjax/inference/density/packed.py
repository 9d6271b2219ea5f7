"""The posterior density of many weights, whose gradient takes one pass in reverse."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...data.data import Data
from ...errors import ModelError
from ...leaves import Ordered
from ...methods.gaussian.method import GaussianMethod
from ...methods.method import Method
from ...model.binding import Params
from ...model.model import Model, fill_in_wholes, renew_equations
from ...modules import replace_fields
from .density import TargetDensity, evaluate_densities
from .parameters import Free, Population
from .supports import build_transform
from .wholes import MOST_ENTRIES, Wholes, find_bounds


class PackedDensity(TargetDensity):
    """The vector holds what the `layout` says, and then the entries of each whole parameter in turn."""

    wholes: Wholes = eqx.field(static=True)
    transforms: list[Any]  # for each of them, from the real line; None if it has no bounds
    priors: list[Ordered | None]
    start: Float[np.ndarray, " size"]

    def __init__(self, model: Model, data: Data, params: Mapping[str, Any], method: Method, wholes: Wholes) -> None:
        if not isinstance(method, GaussianMethod) or method.effort.backend == "native":
            raise ModelError(
                f"Vectors and modules with over {MOST_ENTRIES} entries in all are inferred by a Gaussian method that "
                "may run on diffrax. Use method=aj.LNA() or aj.EP()."
            )
        super().__init__(model, data, params, method, needs_unknowns=False)
        given = [(each, wholes.given[each.name]) for each in wholes.templates]
        self.wholes = wholes
        self.transforms = [build_transform(each.name, *find_bounds(each.name, x, each)) for each, x in given]
        self.priors = [None if isinstance(x, Free) else Ordered(x) for _, x in given]
        scalars = [
            np.full(self.layout.cells if x in self.layout.local else 1, self._find_centre(x, params))
            for x in self.layout.inferred
        ]
        self.start = np.concatenate(
            [*scalars, *self._unconstrain_wholes({x.name: x.example for x in wholes.templates})]
        )

    def _find_centre(self, name: str, params: Mapping[str, Any]) -> float:
        """A population's values begin at its mean."""
        stem = name.partition("[")[0]
        if not isinstance(params.get(stem), Population):
            return self.layout.unknowns[name].centre
        means = [
            x.transform(np.asarray(x.centre))
            for key, x in self.layout.unknowns.items()
            if key.startswith(f"{stem}_mean")
        ]
        means += [x for key, x in self.cells.params.items() if key.startswith(f"{stem}_mean")]
        return float(np.log(np.abs(np.mean(means)) or 1.0))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.layout.names, *self.wholes.entries)

    @property
    def reported(self) -> tuple[str, ...]:
        return (*self.layout.inferred, *(each.name for each in self.wholes.templates))

    def _split(self, vector: ArrayLike) -> list[Array]:
        """The layout's part, and then each whole's."""
        vector = jnp.asarray(vector, float)
        if vector.shape != self.start.shape:
            raise ModelError(f"The vector must have shape {self.start.shape}, not {vector.shape}.")
        return jnp.split(vector, np.cumsum([self.layout.size, *(len(x.entries) for x in self.wholes.templates)])[:-1])

    def constrain(self, vector: ArrayLike) -> Params:
        """Each whole is one flat array."""
        scalars, *parts = self._split(vector)
        triples = zip(self.wholes.templates, self.transforms, parts, strict=True)
        return super().constrain(scalars) | {each.name: f(x) if f else x for each, f, x in triples}

    def _unconstrain_wholes(self, values: Mapping[str, Any]) -> list[Any]:
        if missing := [each.name for each in self.wholes.templates if each.name not in values]:
            raise ModelError(f"unconstrain needs a value for {missing[0]!r}.")
        vectors = (each.flatten(values[each.name]) for each in self.wholes.templates)
        return [f.inv(x) if f else x for f, x in zip(self.transforms, vectors, strict=True)]

    def unconstrain(self, values: Mapping[str, Any], cell_names: Sequence[str] | None = None) -> Float[Array, " size"]:
        scalars = [super().unconstrain(values, cell_names)] if self.layout.inferred else []
        return jnp.concatenate([*scalars, *self._unconstrain_wholes(values)])

    def log_density(self, vector: ArrayLike, jacobian: float = 1.0) -> Float[Array, ""]:
        return self.evaluate(vector, jacobian)[0]

    def evaluate(self, vector: ArrayLike, jacobian: Any) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The log density, and the priors' part of it."""
        scalars, *parts = self._split(vector)
        values = self.constrain(vector)
        filled = self.wholes.known | {each.name: each.unflatten(values[each.name]) for each in self.wholes.templates}
        kinetics = renew_equations(fill_in_wholes(self.wholes.model, filled), most_scalars=0)[0].kinetics
        density = replace_fields(self, equations=replace_fields(self.equations, kinetics=kinetics))
        positions = self.layout.spread(scalars)
        of_wholes = jnp.zeros(())
        for each, prior, transform, part in zip(
            self.wholes.templates, self.priors, self.transforms, parts, strict=True
        ):
            if prior is not None:
                of_wholes += prior.tree.log_prob(values[each.name].reshape(prior.tree.shape())).sum()
                of_wholes += (
                    jacobian * transform.log_abs_det_jacobian(part, values[each.name]).sum() if transform else 0
                )
        total = evaluate_densities(positions, (density, jacobian, False)).sum() + of_wholes
        of_scalars = sum(each.sum() for each in jax.tree.leaves(self.log_priors(positions, jacobian)))
        return jnp.where(jnp.isnan(total), -jnp.inf, total), of_wholes + of_scalars
