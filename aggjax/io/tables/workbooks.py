"""Excel workbooks, as rows of values by sheet."""

import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...errors import DataError
from .ledger import MAX_BYTES, check_entries
from .tokens import Kind, classify

_HAS_FORMULA_OR_HIDDEN = re.compile(rb"<(?:\w+:)?f[ />]|hidden=.(?:1|true)")
_ASKS_FOR_RECALCULATION = re.compile(rb"fullCalcOnLoad=.(?:1|true)")
_LONGEST_DURATION = 60  # days; a larger serial number is a date
_LAST_COLUMN = 16_384


class Sheet(NamedTuple):
    """Rows and columns are numbered from 1."""

    rows: list[list[Any]]
    hidden_rows: list[int]
    hidden_columns: list[int]
    uncomputed: list[str]  # the cells, such as "B4", whose formula has no result


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheets(content: bytes) -> dict[str, Sheet]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return _read_xlsx(content) if content.startswith(b"PK") else _read_xls(content)
    except DataError:
        raise
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        raise DataError(
            f"it cannot be opened as an Excel workbook ({type(error).__name__}: {error}). "
            "If it has a password or is of another kind, save it as xlsx or CSV."
        ) from error


@functools.lru_cache(maxsize=256)
def _shows_minutes(number_format: str) -> bool:
    """Such as mm:ss, [m]:ss or mm:ss.0."""
    codes = re.sub(r'"[^"]*"|\\(?!:).|\\|\[[^\]m][^\]]*\]', "", number_format.lower().replace("[h", "h["))
    return bool(re.search(r"m\]?:s", codes)) and not re.search("[hdy]", codes)


def _as_shown(value: Any, number_format: str) -> Any:
    """A time that is shown as minutes and seconds becomes that text, and so is read as in a CSV of the sheet."""
    kind, hours = classify(value, ".")
    if kind != Kind.CLOCK or hours < 0 or not _shows_minutes(number_format):
        return value
    minutes, milliseconds = divmod(round(hours * 3_600_000), 60_000)
    return f"{minutes:02}:{milliseconds / 1000:06.3f}".removesuffix(".000")


def _read_xlsx(content: bytes) -> dict[str, Sheet]:
    from openpyxl.reader.excel import ExcelReader

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise DataError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes.")
    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    is_stale = bool(_ASKS_FOR_RECALCULATION.search(reader.archive.read(reader.parser.workbook_part_name)))

    def value(cell: Any) -> Any:
        is_time = isinstance(cell.value, datetime.time | datetime.timedelta | datetime.datetime)
        return _as_shown(cell.value, cell.number_format) if is_time else cell.value

    sheets = {}
    entries = 0
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones, which would cut the table short
        rows = []
        for row in sheet.iter_rows():
            check_entries(entries := entries + len(row))
            rows.append(list(map(value, row)))
        sheets[sheet.title] = _inspect(rows, reader.archive.read(parts[sheet.title]), is_stale)
    return sheets


def _inspect(rows: list[list[Any]], xml: bytes, is_stale: bool) -> Sheet:
    """With what openpyxl does not tell when it only reads values."""
    sheet = Sheet(rows, [], [], [])
    line = 0
    for tag, element in _walk(xml) if _HAS_FORMULA_OR_HIDDEN.search(xml) else ():
        is_hidden = element.get("hidden") in ("1", "true")
        if tag == "col" and is_hidden:
            last = min(int(element.attrib["max"]), _LAST_COLUMN)
            sheet.hidden_columns.extend(range(max(int(element.attrib["min"]), 1), last + 1))
        elif tag == "row":
            line = int(element.get("r", line + 1))
            sheet.hidden_rows.extend([line] * is_hidden)
            sheet.uncomputed.extend(x.get("r", f"on line {line}") for x in element if _is_uncomputed(x, is_stale))
            element.clear()
    return sheet


def _walk(xml: bytes) -> Iterator[tuple[str, ElementTree.Element]]:
    return ((element.tag.rpartition("}")[2], element) for _, element in ElementTree.iterparse(io.BytesIO(xml)))


def _is_uncomputed(cell: ElementTree.Element, is_stale: bool) -> bool:
    """openpyxl stores no result. XlsxWriter stores 0, and marks the workbook as one to compute when it is opened."""
    if cell.find("{*}f") is None:
        return False
    result = cell.findtext("{*}v") or ""
    return (not result and cell.get("t") not in ("str", "inlineStr")) or (is_stale and result == "0")


def _read_xls(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < _LONGEST_DURATION:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _as_shown(datetime.timedelta(days=cell.value), number_format or "")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def list_hidden(by_index: dict[int, Any]) -> list[int]:
        return sorted(index + 1 for index, each in by_index.items() if each.hidden)

    return {
        sheet.name: Sheet(
            [list(map(value, row)) for row in sheet.get_rows()],
            list_hidden(sheet.rowinfo_map),
            list_hidden(sheet.colinfo_map),
            [],
        )
        for sheet in book.sheets()
    }
