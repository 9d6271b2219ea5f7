"""What a fit and a posterior have in common."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from ...data.data import Data
from ...data.lineages import as_cells
from ...errors import ModelError, quote
from ...findings.record import Finding, list_warnings, raise_warnings, rank, tabulate
from ...methods.method import Method
from ...model.model import Model
from ..density.problem import Problem
from ..density.wholes import refuse_if_packed
from .encoding import Unstored

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`problem` holds the model, data, priors, method and seed together."""

    problem: Problem
    warnings: tuple[str, ...]
    _checks: tuple[Finding, ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def checks(self) -> "pd.DataFrame":
        """A row for each routine check and each warning, with its `code`, `figure`, `limit` and `message`.

        Its `status` is "passed", "unclear" (over the limit, perhaps by chance), "failed", "not needed" or "not made".
        `passed` is false where it failed, and NA where it was not made. `parameters` and `cells` are those at fault.
        """
        return tabulate(self._checks)

    @property
    def model(self) -> Model:
        """The model that was given."""
        if isinstance(self.problem.model, Unstored):
            raise ModelError("This result's model was made from a JAX function, which a saved file cannot hold.")
        return self.problem.wholes.model or self.problem.model

    @property
    def data(self) -> Data:
        """The data that were given."""
        return as_cells(self.problem.data)

    @property
    def priors(self) -> dict[str, Any]:
        """The `params` that were given, with the model's defaults filled in."""
        entries = set(self.problem.wholes.entries)
        return {name: x for name, x in self.problem.params.items() if name not in entries} | self.problem.wholes.given

    @property
    def method(self) -> Method:
        """The approximation that was used."""
        return self.problem.method

    def _contents(self) -> str:
        fields = {field.name for field in dataclasses.fields(self)} | set(dir(type(self)))
        public = sorted(name for name in fields if not name.startswith("_"))
        place = "draws" if "draws" in public else "params"
        return f"A parameter's values are in .{place}[name], and a table in .summary(). It has {quote(public, 20)}."

    if not TYPE_CHECKING:  # a type checker would let any name pass

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"A {type(self).__name__} has no {name!r}. {self._contents()}")

        def __getitem__(self, name: object) -> NoReturn:
            raise TypeError(f"A {type(self).__name__} cannot be indexed. {self._contents()}")


Kind = TypeVar("Kind", bound=Result)


def conclude(result: Kind, slips: Sequence[Finding], findings: Iterable[Finding]) -> Kind:
    """Raises the warnings of `findings`, and keeps them after the `slips` that were said at the outset."""
    ranked = rank(findings)
    raise_warnings(ranked)
    return dataclasses.replace(result, warnings=list_warnings([*slips, *ranked]), _checks=(*slips, *ranked))


def list_findings(result: Result) -> tuple[Finding, ...]:
    return result._checks


def describe_findings(result: Result) -> dict[str, Any]:
    return {"warnings": result.warnings, "checks": [finding._asdict() for finding in result._checks]}


def require_problem(result: Result) -> Problem:
    """For computing more from a result, which may have come from a file."""
    _ = result.model
    refuse_if_packed(result.problem.wholes)
    for name, value in (result.priors | {"the method": result.method}).items():
        if isinstance(value, Unstored):
            raise ModelError(f"The saved file could not hold the {value.description} given for {name}. Run it again.")
    return result.problem
