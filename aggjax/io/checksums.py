"""Checksums of what a stored file holds, which do not depend on how the file lays it out."""

import hashlib
from typing import Any

import numpy as np


def compute_checksum(*parts: Any) -> str:
    """The SHA-256 of texts and arrays. An array's type and shape count, but not its byte order or kind of NaN."""
    digest = hashlib.sha256()
    for part in parts:
        array = np.asarray(part, object if isinstance(part, str) else None)
        if array.dtype.kind not in "fiub":
            digest.update(ascii(array.tolist()).encode("ascii"))
            continue
        if array.dtype.kind == "f":
            array = np.where(np.isnan(array), np.nan, array)
        digest.update(f"{array.dtype.name}{array.shape}".encode("ascii"))
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
