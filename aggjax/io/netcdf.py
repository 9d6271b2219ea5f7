"""The netCDF file of a result: groups of named arrays, and one JSON record of everything else."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError
from .files import PathLike, replacing
from .strict_json import dump_json, parse_json

FORMAT_VERSION = 2
# A result saved under such a name would mislead, and could replace the very data that it came from.
_OTHER_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".toml", ".html", ".xml")

# Each array, with the names of its axes.
Group = Mapping[str, tuple[tuple[str, ...], Any]]


def write_result(
    path: PathLike, record: Mapping[str, Any], groups: Mapping[str, Group], labels: Mapping[str, Any]
) -> None:
    """`labels` are the coordinates of the axes that have any. A group named "a/b" is nested, and is read as "b"."""
    import xarray as xr

    if Path(path).suffix.lower() in _OTHER_SUFFIXES:
        raise DataError(
            f"{os.fspath(path)} was not written: a result is a netCDF file, so name it with .nc. For a table of "
            "the estimates, use summary().to_csv(path)."
        )
    attributes = {
        "inference_library": "aggjax",
        "inference_library_version": record["aggjax"],
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }

    def dataset(group: Group) -> xr.Dataset:
        axes = {axis for names, _ in group.values() for axis in names}
        coordinates = {axis: np.asarray(values) for axis, values in labels.items() if axis in axes}
        return xr.Dataset(dict(group), coordinates, attributes)

    root = xr.Dataset(attrs={"aggjax_format": FORMAT_VERSION, "aggjax_record": dump_json(record)})
    tree = xr.DataTree.from_dict({"/": root} | {name: dataset(group) for name, group in groups.items() if group})
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def read_result(path: PathLike) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    import xarray as xr

    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError(f"{os.fspath(path)} is a folder. Give the .nc file in it.")
    if not file.is_file():
        raise DataError(f"{os.fspath(path)}: there is no such file.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            version = int(tree.attrs["aggjax_format"])
            record = tree.attrs.get("aggjax_record", "")
            groups = {
                str(node.name): {str(key): x.values for key, x in node.data_vars.items()} for node in tree.descendants
            }
        if 1 <= version <= FORMAT_VERSION:
            return parse_json(record), groups
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        raise DataError(f"{os.fspath(path)} is not a result saved by aggjax, or is damaged ({error!r}).") from error
    raise DataError(
        f"{os.fspath(path)} has format version {version}, and the latest known is {FORMAT_VERSION}. Upgrade aggjax."
    )
