"""What failing disks and broken downloads do to a file."""

import numpy as np

import aggjax as aj


def damage(content, step):
    """Copies with one bit flipped, cut short, or with a stretch or the whole tail zeroed."""
    size = len(content)
    for place in sorted({*range(64), *range(0, size, step), *range(size - 100, size)}):
        yield content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]
    for place in sorted({*range(1, size, 10 * step), *range(size - 100, size)}):
        yield content[:place]
        yield content[:place].ljust(size, b"\0")
        yield (content[:place] + bytes(512) + content[place + 512 :])[:size]


def assert_read_whole_or_refused(path, read):
    whole, refusals = read(path), []
    for content in damage(path.read_bytes(), step=23):
        path.write_bytes(content)
        try:
            np.testing.assert_equal(read(path), whole)
        except aj.DataError as error:
            refusals.append(str(error))
    assert refusals
    assert all("is damaged" in refusal for refusal in refusals)
