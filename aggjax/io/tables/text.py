"""Text files: their encoding, their delimiter, and their rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ...errors import DataError
from .tokens import clean, looks_like_data
from .written_times import is_written_time

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLED_LINES = 200


def decode_text(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and a note if its encoding had to be assumed."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if not marked and not encoding and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    note = None
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'shift_jis'.") from None
    except UnicodeError as error:
        if marked or encoding:
            raise DataError(
                f"it is not valid {marked or encoding} text ({error}). Save it again, or pass encoding=."
            ) from None
        # Digits are the same in every code page, so only names can come out wrong.
        text = content.decode("cp1252", "replace")
        note = "not UTF-8, so taken as Windows-1252 (encoding= changes that)"
    text = text.rstrip("\0\x1a").removeprefix("\ufeff")
    if "\0" in text:
        raise DataError("it is neither text nor an Excel workbook. Export it as CSV or xlsx.")
    return re.sub(r"\r\r?\n?", "\n", text), note


def split_fields(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    """Each row with its line number, and the name of the delimiter."""
    if declared := re.match(r'"?sep=([\t;|, ])"?[\t;|, ]*\n', text, re.IGNORECASE):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        lines = [line[:20_000] for line in text[-2_000_000:].split("\n") if line.strip()][-_SAMPLED_LINES:]
        fits = {delimiter: _fit(lines, delimiter) for delimiter in _DELIMITERS}
        delimiter = max(fits, key=lambda each: fits[each]) if max(fits.values()) > 0 else "\t"
    return list(_rows(text, delimiter)), _DELIMITERS[delimiter]


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _fit(lines: list[str], delimiter: str) -> float:
    """The share of the characters that lie in fields which look like data. A wrong delimiter glues numbers together."""
    try:
        rows: list[list[str]] = [next(_reader([line], delimiter), []) for line in lines]
    except csv.Error:
        return 0.0
    split = Counter(len(row) > 1 for row in rows)
    fields = ([field for field in map(clean, row) if not field.endswith(",")] for row in rows if len(row) > 1)
    counts = [sum(len(x) for x in row if looks_like_data(x) or is_written_time(x)) for row in fields]
    if not counts or (split[True] < 2 and split[False]):
        return 0.0
    # Decimal commas and grouped digits split into numbers too, so commas and spaces must win clearly.
    return (1 + sum(counts)) * {",": 0.8, " ": 0.7}.get(delimiter, 1.0)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader, line = _reader(io.StringIO(text), delimiter), 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, delimiter):
                raise csv.Error("a quotation mark opens there and is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} cannot be split into fields: {error}.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    continuations = [line for field in row for line in field.split("\n")[1:]]
    return any(delimiter in line and looks_like_data(line.split(delimiter)[0].strip()) for line in continuations)
