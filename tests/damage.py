"""What failing disks and broken downloads do to a file."""


def damage(content, step):
    """Copies with one bit flipped, cut short, or with a stretch or the whole tail zeroed."""
    size = len(content)
    for place in sorted({*range(64), *range(0, size, step), *range(size - 100, size)}):
        yield content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]
    for place in sorted({*range(1, size, 10 * step), *range(size - 100, size)}):
        yield content[:place]
        yield content[:place].ljust(size, b"\0")
        yield (content[:place] + bytes(512) + content[place + 512 :])[:size]
