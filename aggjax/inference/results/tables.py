"""Results by name, laid out as rows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def tabulate_summary(columns: Mapping[str, Mapping[str, np.ndarray | float]], cells: Sequence[str]) -> "pd.DataFrame":
    """A row for each shared parameter, and one named `name[cell]` for each value of a per-cell parameter."""
    import pandas as pd

    first = next(iter(columns.values()))
    index = [label for name, value in first.items() for label in _labels(name, np.ndim(value), cells)]
    table = {title: np.concatenate([np.ravel(column[name]) for name in first]) for title, column in columns.items()}
    return pd.DataFrame(table, index=pd.Index(index, name="parameter"))


def _labels(name: str, dimensions: int, cells: Sequence[str]) -> list[str]:
    return [f"{name}[{cell}]" for cell in cells] if dimensions else [name]


def describe_table(title: str, table: "pd.DataFrame", concerns: Sequence[str]) -> str:
    body = table.to_string(float_format=lambda value: f"{value:.4g}", max_rows=30, index_names=False)
    return "\n".join([title, body, *(f"Warning: {concern}" for concern in concerns)])
