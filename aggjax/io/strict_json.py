"""JSON that any parser reads. It has no infinity or NaN, so those are written as {"$float": "inf"} and so on."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_TAG = "$float"  # no species or parameter can have this name


def dump_json(record: Any) -> str:
    return json.dumps(_tag(record), allow_nan=False)


def parse_json(text: str) -> Any:
    """It also takes the bare `Infinity` and `NaN` of version 1 files."""
    return json.loads(text, object_hook=_untag)


def _tag(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _tag(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_tag(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    return {_TAG: repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _untag(table: dict[str, Any]) -> Any:
    return float(table[_TAG]) if len(table) == 1 and table.get(_TAG) in ("inf", "-inf", "nan") else table
