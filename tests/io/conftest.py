import pytest

import aggjax as aj


@pytest.fixture
def read(tmp_path):
    """`aj.read` of a file with this text or these bytes."""

    def read(content, **options):
        path = tmp_path / "cells.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return aj.read(path, **options)

    return read
