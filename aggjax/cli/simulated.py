"""A simulation as tables that `read` takes back."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.arrays import as_floats
from ..data.data import Data
from ..data.names import Names, match_rows
from ..simulation.simulate import Simulation

if TYPE_CHECKING:
    import pandas as pd


def tabulate_simulation(result: Simulation, times: Any, channels: Names) -> dict[str, "pd.DataFrame"]:
    """By the name of the file. `times` are those that were asked for."""
    import pandas as pd

    data = result.data
    has_own_stamps = data is not None and (isinstance(times, dict) or bool(data.parents))
    times = data.times if data and has_own_stamps else as_floats(match_rows(times, result.cells, "times"), "times")
    tables = {"states.csv": _long_table(result.cells, times, result.states, result.species)}
    if data is None:
        return tables
    if data.channels is None and times.ndim == 1 and not data.labels and not data.events:
        return tables | {"data.csv": pd.DataFrame(np.c_[times, data.values[..., 0].T], columns=["time", *data.cells])}
    mothers = {"parent": list(map(data.parents.get, data.cells))} if data.parents else {}
    readings = _long_table(result.cells, times, data.values, channels, mothers | data.labels)
    return tables | {"data.csv": pd.concat([readings, *_tabulate_events(data)])}


def _tabulate_events(data: Data) -> list["pd.DataFrame"]:
    """Each occurrence has a row of its own."""
    tables = []
    for name, event in data.events.items():
        values = np.broadcast_to(1.0 if event.values is None else event.values, (len(data), event.times.shape[1]))
        tables.append(_long_table(data.cells, event.times, values[..., None], (name,)))
    return tables


def _long_table(cells: Names, times: np.ndarray, values: np.ndarray, names: Names, labels: Any = ()) -> "pd.DataFrame":
    import pandas as pd

    own = pd.DataFrame([*zip(cells, *dict(labels).values(), strict=True)], columns=["cell", *labels])
    stamps = np.broadcast_to(times, values.shape[:2]).reshape(-1, 1)
    numbers = pd.DataFrame(np.c_[stamps, values.reshape(len(stamps), -1)], columns=["time", *names])
    table = pd.concat([own.iloc[own.index.repeat(values.shape[1])].reset_index(drop=True), numbers], axis=1)
    return table[~np.isnan(stamps[:, 0])]
