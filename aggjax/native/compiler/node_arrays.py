"""NumPy arrays of nodes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .graph import Value

Nodes = np.ndarray  # of objects


class Unsupported(Exception):
    """The native engine cannot do this. The message completes "because ..."."""


def as_nodes(values: Any, shape: tuple[int, ...] | None = None) -> Nodes:
    array = np.array(values, dtype=object)
    return array if shape is None else array.reshape(shape)


def flat(nodes: Any) -> list[Value]:
    """Of a pytree of arrays."""
    return [each for leaf in jax.tree.leaves(nodes) for each in np.ravel(leaf)]


def map_nodes(function: Callable[..., Value], *operands: Any) -> Any:
    return np.frompyfunc(function, len(operands), 1)(*(np.asarray(each, dtype=object) for each in operands))
