"""The outcome of one check, and the table of them all."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd


class Check(NamedTuple):
    """A figure beyond its limit fails only if it is far beyond chance too."""

    check: str
    figure: float  # NaN if none was needed, or none could be had
    limit: float
    passed: bool | None  # None if it could not be made
    message: str  # what the figure is; if the check failed, its warning


def judge(name: str, figure: float, limit: float, has_failed: Any, meaning: str, warning: str) -> Check:
    return Check(name, float(figure), float(limit), not has_failed, warning if has_failed else meaning)


def list_failures(checks: Sequence[Check]) -> list[str]:
    return [check.message for check in checks if check.passed is False]


def find_unclear(checks: "pd.DataFrame") -> "pd.Series":
    """Those that passed only because their figures may be chance."""
    return checks["passed"].fillna(False).astype(bool) & (checks["figure"] > checks["limit"])


def word_unclear(checks: "pd.DataFrame") -> str:
    names = ", ".join(checks.index[find_unclear(checks)])
    return f"Over the limit, though perhaps by chance: {names}. See the fit's figures before you rely on the model."


def tabulate_checks(checks: Sequence[Check]) -> "pd.DataFrame":
    import pandas as pd

    kinds = {"figure": float, "limit": float, "passed": "boolean"}
    return pd.DataFrame(list(checks), columns=Check._fields).astype(kinds).set_index("check")
