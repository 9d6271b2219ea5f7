"""The record of one check. Warnings, a result's `checks`, the report and saved files are all made from it."""

import importlib.resources
import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ..errors import quote, warn

if TYPE_CHECKING:
    import pandas as pd

Status = Literal["passed", "unclear", "failed", "not needed", "not made"]


class Kind(NamedTuple):
    """One table of `wording.toml`, whose first lines describe the fields."""

    title: str
    meaning: str
    advice: str
    warning: str
    remarks: Mapping[str, str] = {}
    limit: float = math.nan
    is_routine: bool = False
    explains: Sequence[str] = ()


_WORDING = tomllib.loads(importlib.resources.files(__package__).joinpath("wording.toml").read_text("utf-8"))
KINDS = {code: Kind(**table) for code, table in _WORDING["kinds"].items()}
_PASSED = {"passed": True, "unclear": True, "not needed": True, "failed": False, "not made": None}
_ROW_ORDER = (
    "bias real_spread residual_spread residual_correlation cells_alike cells_independent worst_reading "
    "feasibility_boundary stable_states delay_states tree_depth"
)


class Finding(NamedTuple):
    code: str  # its kind, in `KINDS`
    status: Status  # "unclear" is over its limit, but perhaps by chance
    message: str  # its warning if it failed, why it was left out, or else what its figure is
    figure: float = math.nan
    limit: float = math.nan
    parameters: tuple[str, ...] = ()  # those that a failure is about
    cells: tuple[str, ...] = ()  # likewise, the worst first

    @property
    def has_failed(self) -> bool:
        return self.status == "failed"


def pick(names: Sequence[str], flags: Any) -> list[str]:
    """The names whose flags are set, each once."""
    return list(dict.fromkeys(str(names[place]) for place in np.flatnonzero(flags).tolist()))


def judge(
    code: str,
    has_failed: Any,
    figure: Any = math.nan,
    *,
    limit: float | None = None,
    parameters: Sequence[str] = (),
    cells: Sequence[str] = (),
    among: int = 0,
    **facts: Any,
) -> Finding:
    """`facts` fill in the wording. `among` is the number of cells, where each was treated on its own."""
    kind = KINDS[code]
    figure = float(figure)
    limit = kind.limit if limit is None else float(limit)
    if not has_failed:
        return Finding(code, "unclear" if kind.is_routine and figure > limit else "passed", kind.meaning, figure, limit)
    fields = {name: quote(fact, 5) if isinstance(fact, list) else fact for name, fact in facts.items()}
    fields |= {"figure": figure, "limit": limit, "parameters": quote(parameters, 20)}
    fields |= {"cells": quote(cells, 5), "count": len(cells), "among": among}
    sentences = [kind.warning, *(remark for name, remark in kind.remarks.items() if facts.get(name))]
    opening = _WORDING["phrases"]["among"] if among else ""
    message = (opening + " ".join(sentences)).format(**fields)
    return Finding(code, "failed", message, figure, limit, tuple(parameters), tuple(cells))


def leave_out(code: str, reason: str) -> Finding:
    """For a check that was not needed or could not be made. `reason` is a key of the wording's reasons."""
    status: Status = "not needed" if reason in ("exact", "gaussian") else "not made"
    return Finding(code, status, _WORDING["reasons"][reason], limit=KINDS[code].limit)


def excuse(finding: Finding, cause: str) -> Finding:
    """A figure over its limit is not judged, where it may follow from the failure of another check."""
    if finding.status not in ("failed", "unclear"):
        return finding
    message = _WORDING["reasons"]["follows"].format(cause=KINDS[cause].title)
    return finding._replace(status="not made", message=message, parameters=(), cells=())


def rank(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The likeliest cause first, with what follows from it excused. Only routine checks are kept where they pass."""
    ranked = []
    causes: dict[str, str] = {}
    for finding in sorted(findings, key=lambda each: list(KINDS).index(each.code)):
        if finding.code in causes:
            finding = excuse(finding, causes[finding.code])
        if finding.has_failed:
            causes = dict.fromkeys(KINDS[finding.code].explains, finding.code) | causes
        if finding.has_failed or KINDS[finding.code].is_routine:
            ranked.append(finding)
    return tuple(ranked)


def list_warnings(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(finding.message for finding in findings if finding.has_failed)


def raise_warnings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.has_failed:
            warn(finding.message, finding.code)


def word_gaps(findings: Sequence[Finding]) -> list[str]:
    """What a reader who saw no warning should know: that checks were skipped, or that some were unclear."""
    titles = [KINDS[finding.code].title for finding in findings if finding.status == "unclear"]
    if not any(finding.code == "bias" for finding in findings):
        return [_WORDING["phrases"]["unchecked"]]
    return [_WORDING["phrases"]["unclear"].format(titles=", ".join(titles))] if titles else []


def tabulate(findings: Iterable[Finding]) -> "pd.DataFrame":
    """Routine checks keep fixed places, on which programs may rely. The others follow."""
    import pandas as pd

    places = {code: place for place, code in enumerate(_ROW_ORDER.split())}
    rows = sorted(findings, key=lambda finding: places.get(finding.code, len(places)))
    table = pd.DataFrame(rows, columns=Finding._fields).astype({"figure": float, "limit": float})
    table["passed"] = pd.array([_PASSED[finding.status] for finding in rows], "boolean")
    table.index = pd.Index([KINDS[finding.code].title for finding in rows], name="check")
    return table[["figure", "limit", "passed", "message", "code", "status", "parameters", "cells"]]


def restore(record: Mapping[str, Any]) -> Finding:
    """From a file's record. Before version 3, that had a title and `passed` in place of a code and a status."""
    if "code" in record:
        return Finding(**record)._replace(parameters=tuple(record["parameters"]), cells=tuple(record["cells"]))
    code = next(code for code, kind in KINDS.items() if kind.title == record["check"])
    status: Status = "unclear" if record["figure"] > record["limit"] else "passed"
    if not record["passed"]:
        status = "not made" if record["passed"] is None else "failed"
    elif record["message"].startswith("Not needed"):
        status = "not needed"
    return Finding(code, status, record["message"], record["figure"], record["limit"])
