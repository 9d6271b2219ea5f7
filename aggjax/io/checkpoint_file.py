"""A checkpoint's file: a NumPy archive of named arrays, with a header that holds its version and checksum."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError
from .checksums import compute_checksum
from .strict_json import dump_json, parse_json

FORMAT_VERSION = 3
# Version 1 did not name its arrays.
_ARRAYS_OF_VERSION_1 = [
    f"{owner}.{field}"
    for owner, fields in {
        "transport": "shared root local precision cross",
        "chains.point": "position logdensity logdensity_grad",
        "chains.tuning": "log_step_size log_step_size_avg step avg_error mu",
        "chains": "metric",
        "records": "z lp",
        "records.outcome": "acceptance_rate diverging n_steps failed_solves",
    }.items()
    for field in fields.split()
]


def pack_checkpoint(details: dict[str, Any], named: dict[str, Any]) -> bytes:
    header = {"aggjax_checkpoint": FORMAT_VERSION, "arrays": list(named)} | details
    arrays = list(named.values())
    checksum = compute_checksum(dump_json(header), *arrays)
    image = io.BytesIO()
    np.savez(image, *arrays, header=dump_json(header | {"checksum": checksum}))
    return image.getvalue()


def unpack_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and the arrays by name."""
    content = path.read_bytes()
    try:
        # NumPy parses an array before the archive's own CRC is checked, which is all that versions 1 and 2 have.
        if member := zipfile.ZipFile(io.BytesIO(content)).testzip():
            raise ValueError(f"{member} does not match its CRC")
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            header = parse_json(str(file["header"]))
            version = header["aggjax_checkpoint"]
            if version <= FORMAT_VERSION:
                names = _ARRAYS_OF_VERSION_1 if version == 1 else header["arrays"]
                arrays = [file[f"arr_{i}"] for i in range(len(names))]
                checksum = header.pop("checksum", None)
                if (checksum or version not in (1, 2)) and checksum != compute_checksum(dump_json(header), *arrays):
                    raise ValueError("its contents do not match their checksum")
                return header, dict(zip(names, arrays, strict=True))
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        raise DataError(
            f"{path} is not a checkpoint of aggjax, or is damaged. It was left as it is: delete it to begin again."
        ) from error
    raise DataError(f"The checkpoint {path} has format version {version}. Upgrade aggjax to go on from it.")
