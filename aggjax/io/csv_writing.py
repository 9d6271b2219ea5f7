"""A table as a CSV file that a spreadsheet opens as it was meant."""

import csv
from typing import TYPE_CHECKING, Any

from .tables.guards import SEPARATOR, add_guards

if TYPE_CHECKING:
    import pandas as pd


def encode_csv(table: "pd.DataFrame") -> bytes:
    """Names stay text in a spreadsheet, whichever delimiter it takes the file to have."""
    header = [add_guards(name, place == 0) for place, name in enumerate(table.columns)]
    table = table.set_axis(range(len(header)), axis=1)
    texts = set(header)
    for place in (place for place in table if table[place].dtype.kind not in "fiub"):
        table[place] = [add_guards(entry, place == 0) if isinstance(entry, str) else entry for entry in table[place]]
        texts.update(table[place])
    needs_quotes = any(isinstance(text, str) and SEPARATOR.search(text) for text in texts)
    quoting: Any = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    # Without a byte-order mark, Excel takes the file to be in the system's own code page.
    return table.to_csv(index=False, header=header, quoting=quoting).encode("utf-8-sig")
