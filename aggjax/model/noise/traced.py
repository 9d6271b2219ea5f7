"""A user's noise model as traced code, so that what it holds or closes over reaches the engines as settings."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import ModelError
from ..traced import MOST_NUMBERS, Code, count_weights, list_numbers, trace_code
from .base import Noise

# What a likelihood calls, and how many arguments each takes before the settings.
_MEMBERS = {"variance": 2, "log_density": 2, "mean_factor": 0}


class TracedNoise(eqx.Module):
    """Stands where a `Noise` would in a likelihood.

    Its settings are the noise's own, then each member's numbers.
    """

    # Each member's code, or why it has none, and the places of its numbers among the settings.
    members: tuple[tuple[Code | str, range], ...] = eqx.field(static=True)
    settings: tuple[str, ...] = eqx.field(static=True)  # this and the rest are as in `Noise`
    is_gaussian: bool = eqx.field(static=True)
    is_multiplicative: bool = eqx.field(static=True)
    least_reading: float = eqx.field(static=True)

    @classmethod
    def of(cls, noise: Noise, owner: str, lift: bool) -> tuple["TracedNoise", dict[str, Array]]:
        """With the values of its further settings, by name."""
        noise = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, noise)
        members: list[tuple[Code | str, range]] = []
        numbers: dict[str, Array] = {}
        for name, count in _MEMBERS.items():
            member = jax.tree_util.Partial(getattr(type(noise), name), noise)
            example = [jax.ShapeDtypeStruct((1,), float)] * (count + len(noise.settings))
            code: Code | str
            try:
                code, arrays = trace_code(member, *example, lift=lift and count_weights(member) <= MOST_NUMBERS)
            except ModelError:
                raise
            except Exception as error:  # the method in use may never call it
                code = f"{type(noise).__name__}.{name} could not be traced by JAX: {type(error).__name__}: {error}"
                arrays = []
            own = list_numbers(arrays, f"{owner} ({name})")
            first = len(noise.settings) + len(numbers)
            members.append((code, range(first, first + len(own))))
            numbers |= own
        traits = noise.is_gaussian, noise.is_multiplicative, noise.least_reading
        return cls(tuple(members), noise.settings, *traits), numbers

    @property
    def has_reverse_rule(self) -> bool:
        """Whether it uses a `custom_vjp`, which only its traced code lets the engines follow."""
        return any(isinstance(code, Code) and code.has_reverse_rule for code, _ in self.members)

    def _call(self, name: str, given: Sequence[Array], settings: Sequence[Array]) -> Any:
        code, places = self.members[list(_MEMBERS).index(name)]
        if isinstance(code, str):
            raise ModelError(code)
        if code.results is None:
            return None
        arguments = [*given, *settings[: len(self.settings)]]

        def of_one(*values: Array) -> Array:
            result = code(values[len(arguments) :], *(each[None] for each in values[: len(arguments)]))
            return jnp.reshape(result, ())

        values = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (*arguments, *(settings[i] for i in places))))
        return jnp.vectorize(of_one)(*values) if values else of_one()

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return self._call("variance", (mean, spread), settings)

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        return self._call("log_density", (value, signal), settings)

    def mean_factor(self, *settings: Array) -> Array | None:
        return self._call("mean_factor", (), settings)
