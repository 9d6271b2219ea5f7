"""The netCDF file of a result: groups of named arrays, and one JSON record of everything else."""

import datetime
import hashlib
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError
from .checksums import compute_checksum
from .files import PathLike, write_file
from .strict_json import dump_json, parse_json

FORMAT_VERSION = 3
# A result saved under such a name would mislead, and could replace the very data that it came from.
_OTHER_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".toml", ".html", ".xml")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

# Each array, with the names of its axes.
Group = Mapping[str, tuple[tuple[str, ...], Any]]
_Arrays = dict[str, dict[str, np.ndarray]]  # by group and name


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

    datasets = {name: dataset(group) for name, group in groups.items() if group}
    text = dump_json(record)
    checksums = {
        title.rpartition("/")[2]: {name: compute_checksum(x.values) for name, x in each.data_vars.items()}
        for title, each in datasets.items()
    }
    root = {
        "aggjax_format": FORMAT_VERSION,
        "aggjax_record": text,
        "aggjax_checksums": dump_json({"record": compute_checksum(text), "arrays": checksums}),
    }
    # HDF5 never meets the disk, since after a failed write it crashes on closing the file.
    image = io.BytesIO()
    xr.DataTree.from_dict({"/": xr.Dataset(attrs=root)} | datasets).to_netcdf(image, engine="h5netcdf")
    content = image.getvalue()
    write_file(path, content + _make_trailer(content))


def read_result(path: PathLike) -> tuple[dict[str, Any], _Arrays]:
    import xarray as xr

    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError(f"{os.fspath(path)} is a folder. Give the .nc file in it.")
    if not file.is_file():
        raise DataError(f"{os.fspath(path)}: there is no such file.")
    try:
        content = file.read_bytes()
    except OSError as error:
        raise DataError(f"{os.fspath(path)} cannot be opened: {error.strerror}.") from error
    try:
        _check_bytes(content)
        with xr.open_datatree(
            io.BytesIO(content), engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            attributes = dict(tree.attrs)
            version = int(attributes["aggjax_format"])
            groups = {
                str(node.name): {str(key): x.values for key, x in node.data_vars.items()} for node in tree.descendants
            }
        if version <= FORMAT_VERSION:
            if version not in (1, 2) or "aggjax_checksums" in attributes:
                groups = _select_verified(attributes, groups)
            return parse_json(attributes["aggjax_record"]), groups
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        cause = str(error) if isinstance(error, DataError) else repr(error)
        raise DataError(f"{os.fspath(path)} is not a result saved by aggjax, or is damaged ({cause}).") from error
    raise DataError(
        f"{os.fspath(path)} has format version {version}, and the latest known is {FORMAT_VERSION}. Upgrade aggjax."
    )


def _make_trailer(content: bytes | memoryview) -> bytes:
    return f"\naggjax sha256 {hashlib.sha256(content).hexdigest()}\n".encode("ascii")


def _check_bytes(content: bytes) -> None:
    """HDF5 can hang on a damaged file, so the bytes are checked before it sees them.

    It ignores what follows the end that its superblock gives, and drops that when another program edits the file.
    See the HDF5 File Format Specification, "Format Signature and Superblock".
    """
    if not content.startswith(_HDF5_SIGNATURE) or len(content) < 64:
        raise DataError("it does not begin as a netCDF-4 file does")
    place = {0: 40, 1: 44}.get(content[8], 28)  # by the superblock's version
    end = int.from_bytes(content[place : place + 8], "little")
    if end > len(content):
        raise DataError("it is cut short")
    if end == len(content):
        _check_heaps(content)
    elif content[end:] != _make_trailer(memoryview(content)[:end]):
        raise DataError("its bytes do not match their checksum")


def _check_heaps(content: bytes) -> None:
    """Text lies in heaps that HDF5 has no checksum for, and it loops for ever on an object of no size there.

    See "Global Heap" in the same specification.
    """
    header = 16  # bytes, of a heap and of each object in it. The last 8 give the size.

    def read_size(place: int) -> int:
        return int.from_bytes(content[place + 8 : place + header], "little")

    for heap in re.finditer(b"GCOL\x01\0\0\0", content):
        end = heap.start() + read_size(heap.start())
        place = heap.start() + header
        while place + header <= end:
            is_free_space = content[place : place + 2] == b"\0\0"
            size = read_size(place)
            length = size if is_free_space else header + size + -size % 8
            place += length
            if length < header or place > min(end, len(content)):
                raise DataError("its text is garbled")


def _select_verified(attributes: Mapping[Any, Any], groups: _Arrays) -> _Arrays:
    """The arrays that were saved, without any that another program has added."""
    checksums = parse_json(attributes["aggjax_checksums"])
    if compute_checksum(attributes["aggjax_record"]) != checksums["record"]:
        raise DataError("its record does not match its checksum")
    for title, group in checksums["arrays"].items():
        for name, checksum in group.items():
            if compute_checksum(groups[title][name]) != checksum:
                raise DataError(f"{title}/{name} does not match its checksum")
    return {title: {name: groups[title][name] for name in group} for title, group in checksums["arrays"].items()}
