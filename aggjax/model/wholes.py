"""Parameters that a function takes whole: vectors, pytrees and Equinox modules."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import ModelError
from ..tracers import choose_arrays


class Shared(eqx.Module):
    """An array or any pytree that a model `from_function` gets whole, the same for all cells. `.value` is that.

    An Equinox module needs no such wrapper. One that holds an array can be indexed and converted like it.
    """

    value: Any

    def __init__(self, value: Any) -> None:
        value = value.value if isinstance(value, Shared) else value
        parts = jax.tree.leaves(value, is_leaf=lambda part: hasattr(part, "log_prob") or _is_ours(part))
        if strays := [part for part in parts if hasattr(part, "log_prob") or _is_ours(part) or isinstance(part, str)]:
            raise ModelError(
                f"Shared takes numbers, not a {type(strays[0]).__name__}. To infer them, use aj.Free(start), or a "
                "prior with an event shape, as in dist.Normal(0, 1).expand([12]).to_event(1)."
            )
        self.value = value

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __getitem__(self, index: Any) -> Any:
        return self.value[index]

    def __repr__(self) -> str:
        return f"Shared({self.value!r})"


def _is_ours(value: Any) -> bool:
    """A user's subclass counts too."""
    package = __name__.partition(".")[0] + "."
    return any(kind.__module__.startswith(package) for kind in type(value).__mro__) and not isinstance(value, Shared)


def is_whole(value: Any) -> bool:
    return isinstance(value, eqx.Module) and not _is_ours(value)


def unwrap_whole(value: Any) -> Any:
    """What the function is handed. Plain floats become arrays, so that other values compile nothing."""
    if not isinstance(value, Shared):
        return value
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, value.value)


class Entry(str):
    """The name of one number in a whole parameter. It may look like that of a group's level, and is none."""


def name_leaves(name: str, value: Any) -> dict[str, Any]:
    """Its arrays of floats, each under a name such as `net.layers[0].weight`."""

    def write(key: Any) -> str:
        text = str(key.key) if isinstance(key, jax.tree_util.DictKey) else jax.tree_util.keystr((key,))
        return text if text.startswith((".", "[")) else f".{text}"

    leaves = jax.tree.leaves_with_path(eqx.filter(unwrap_whole(value), eqx.is_inexact_array))
    return {name + "".join(map(write, path)): leaf for path, leaf in leaves}


def name_entries(leaf: str, shape: tuple[int, ...]) -> list[Entry]:
    return [Entry(f"{leaf}[{','.join(map(str, index))}]" if index else leaf) for index in np.ndindex(shape)]


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """The form of a whole parameter that is inferred, and the names of its entries."""

    name: str
    example: Any  # a `Shared` or a module

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {leaf: np.shape(array) for leaf, array in name_leaves(self.name, self.example).items()}

    @functools.cached_property
    def entries(self) -> list[Entry]:
        return [entry for leaf, shape in self.shapes.items() for entry in name_entries(leaf, shape)]

    def flatten(self, value: Any) -> Float[Any, " entries"]:
        """From a value of this form, which may be a plain array where that is a `Shared` one."""
        leaves = name_leaves(
            self.name, value if is_whole(value) else Shared(choose_arrays(value).asarray(value, float))
        )
        if {leaf: np.shape(array) for leaf, array in leaves.items()} != self.shapes:
            raise ModelError(f"{self.name!r} must have the form that it was given in, with the shapes {self.shapes}.")
        arrays = choose_arrays(leaves)
        return arrays.concatenate([arrays.ravel(leaves[leaf]) for leaf in self.shapes]).astype(jnp.result_type(float))

    def unflatten(self, vector: Float[Any, " entries"]) -> Any:
        shapes = list(self.shapes.values())
        edges = np.cumsum([0, *map(math.prod, shapes)])
        leaves = [vector[a:b].reshape(shape) for a, b, shape in zip(edges[:-1], edges[1:], shapes, strict=True)]
        floats, rest = eqx.partition(unwrap_whole(self.example), eqx.is_inexact_array)
        value = eqx.combine(jax.tree.unflatten(jax.tree.structure(floats), leaves), rest)
        return Shared(value) if isinstance(self.example, Shared) else value

    def gather(self, values: Mapping[str, Any]) -> Any:
        """From its entries among `values`."""
        entries = [values[entry] for entry in self.entries]
        return self.unflatten(choose_arrays(entries).stack(entries))


class WithWholes(eqx.Module):
    """A function of `(t, x, params)`, with its whole parameters known, or made from their entries in `params`."""

    function: Callable[..., Any]
    known: dict[str, Any]
    templates: tuple[Template, ...] = eqx.field(static=True)

    def __call__(self, t: Any, x: Any, params: Mapping[str, Any]) -> Any:
        entries = {entry for each in self.templates for entry in each.entries}
        scalars = {name: value for name, value in params.items() if name not in entries}
        gathered = {each.name: unwrap_whole(each.gather(params)) for each in self.templates}
        return self.function(t, x, scalars | self.known | gathered)
