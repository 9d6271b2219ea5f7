"""A prior's arrays, in an order that is the same in every process.

NumPyro flattens a distribution in the order of a set, which follows Python's hash seed. Compiled
code would then miss its cache, and a checkpoint would not know its own priors.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for the leaf at this place in the flattened tree."""

    index: int


def _slots(node: Any) -> Iterator[int]:
    if isinstance(node, _Slot):
        yield node.index
    elif isinstance(node, list | tuple):
        for each in node:
            yield from _slots(each)
    elif not jax.tree_util.all_leaves([node]):
        fields = node if isinstance(node, dict) else getattr(node, "__dict__", {})
        yield from _slots([fields[name] for name in sorted(fields)])


class Ordered(eqx.Module):
    """Holds any pytree, with its leaves sorted by the names of the attributes that lead to them."""

    leaves: list[Any]
    # Each sorted leaf's place in the flattened tree.
    order: tuple[int, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)  # that tree's definition

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        found = _slots(self.structure.unflatten(map(_Slot, range(len(leaves)))))
        self.order = tuple(dict.fromkeys([*found, *range(len(leaves))]))
        self.leaves = [leaves[index] for index in self.order]

    @property
    def tree(self) -> Any:
        by_index = dict(zip(self.order, self.leaves, strict=True))
        return self.structure.unflatten(by_index[index] for index in sorted(by_index))
