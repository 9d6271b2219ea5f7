"""Helpers for Equinox modules."""

import inspect
from typing import Any, TypeVar

Module = TypeVar("Module")


def replace_fields(module: Module, **fields: Any) -> Module:
    """Static ones too, and without running the constructor again."""
    other = object.__new__(type(module))  # Equinox would keep what copy.copy makes for ever
    vars(other).update(vars(module), **fields)
    return other


def list_subclasses(base: Any) -> dict[str, Any]:
    """Those that are not abstract, by name.

    Study files and saved results find methods and noise models so.
    """
    found = {name: kind for child in base.__subclasses__() for name, kind in list_subclasses(child).items()}
    return found if inspect.isabstract(base) else {base.__name__: base} | found
