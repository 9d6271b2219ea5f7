"""Names, labels and remarks as arrays, so that data of one shape compile once, whatever their cells are called."""

import threading
from collections.abc import Hashable, Iterable
from typing import Any, Literal, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from ..errors import ModelError
from ..tracers import is_traced

# "remarks" have one number for all their entries, whose count does not then matter. "pinned" is known when compiling.
Kind = Literal["text", "number", "truth", "remarks", "pinned"]

_codes: dict[Hashable, int] = {}
_texts: list[Any] = []
_lock = threading.Lock()


def encode(texts: Iterable[Hashable]) -> Int[np.ndarray, " texts"]:
    """A number for each, which holds throughout this process."""
    texts = list(texts)
    with _lock:
        for text in texts:
            if _codes.setdefault(text, len(_texts)) == len(_texts):
                _texts.append(text)
    return np.array([_codes[text] for text in texts], np.int32)


@jax.tree_util.register_pytree_node_class
class Column(tuple):  # type: ignore[type-arg]
    """A tuple, which JAX sees as one array."""

    kind: Kind
    is_readable: bool = True  # its entries are not known while JAX traces it, nor where different ones were stacked
    _leaf: Any

    def __new__(cls, entries: Iterable[Any] = (), kind: Kind = "text") -> "Column":
        column = super().__new__(cls, entries)
        column.kind = kind
        return column

    @property
    def leaf(self) -> Any:
        if not hasattr(self, "_leaf"):
            entries = tuple(self)
            is_text = self.kind in ("text", "remarks")
            self._leaf = encode([entries] if self.kind == "remarks" else entries) if is_text else np.array(self, float)
        return self._leaf

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        if self.kind == "pinned":
            return (), (self.kind, tuple(self))
        return (self.leaf,), (self.kind, 0 if self.kind == "remarks" else len(self))

    @classmethod
    def tree_unflatten(cls, form: Any, leaves: Any) -> "Column":
        kind, size = form
        if kind == "pinned":
            return cls(size, kind)
        (leaf,) = leaves
        entries = _decode(leaf, kind, size)
        column = cls([None] * size if entries is None else entries, kind)
        column._leaf = leaf
        column.is_readable = entries is not None
        return column

    def take(self, index: Any) -> "Column":
        """By an `index` that may be traced."""
        return Column.tree_unflatten((self.kind, len(index)), [jnp.asarray(self.leaf)[index]])

    def find(self, text: Hashable) -> Bool[Any, " entries"]:
        """Where it holds this text."""
        return self.leaf == encode([text])[0]

    def _refuse(self) -> NoReturn:
        raise ModelError(
            "The cells' names and their labels of text cannot be read while JAX traces the data, or once different "
            "ones are stacked. Read them beforehand, close over the Data, or compare a label with ==."
        )

    def __iter__(self) -> Any:
        return super().__iter__() if self.is_readable or not len(self) else self._refuse()

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if self.is_readable else self._refuse()

    def __contains__(self, entry: Any) -> bool:
        return super().__contains__(entry) if self.is_readable else self._refuse()

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(other) if self.is_readable else self.find(other)

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(other) if self.is_readable else ~self.find(other)

    def __repr__(self) -> str:
        return super().__repr__() if self.is_readable else f"<{len(self)} traced>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has other numbers."""
        return Column, (tuple(self), self.kind)

    __hash__ = tuple.__hash__


def _decode(leaf: Any, kind: Kind, size: int) -> Any:
    """None unless `leaf` is a known array, whose rows are all alike if it has several."""
    if not isinstance(leaf, np.ndarray | jax.Array) or is_traced(leaf) or leaf.shape[-1:] != (size or 1,):
        return None
    rows = np.asarray(leaf).reshape(-1, size or 1)
    if not len(rows) or not np.array_equal(rows[1:], rows[:-1], equal_nan=rows.dtype.kind == "f"):
        return None
    if kind in ("number", "truth"):
        convert = float if kind == "number" else bool
        return (
            [None if np.isnan(entry) else convert(entry) for entry in rows[0].tolist()]
            if rows.dtype.kind == "f"
            else None
        )
    if rows.dtype.kind != "i" or not ((rows >= 0) & (rows < len(_texts))).all():
        return None
    entries = [_texts[code] for code in rows[0].tolist()]
    if kind == "remarks":
        return entries[0] if isinstance(entries[0], tuple) else None
    return entries
