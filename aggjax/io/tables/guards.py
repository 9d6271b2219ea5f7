"""The apostrophe that keeps a spreadsheet from running a name as a formula."""

import re

# A spreadsheet may split a line at any of these, whatever the file's own delimiter.
SEPARATOR = re.compile(r"[;\t|\r\n]")
_FORMULA = r"""(?=['"\s]*[=+\-@])"""
_START, _ANY_START = "^", rf"(?:^|(?<={SEPARATOR.pattern}))"


def add_guards(text: str, opens_line: bool) -> str:
    """Quotation marks hold a line's first field together under any delimiter, and the others only under ours."""
    return re.sub(rf"{_START if opens_line else _ANY_START}{_FORMULA}|^(?=[\t\r])", "'", text)


def remove_guards(text: str) -> str:
    return re.sub(f"{_ANY_START}'{_FORMULA}", "", text) if "'" in text else text
