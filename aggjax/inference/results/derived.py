"""Quantities that are computed from the parameters, such as folds, half-lives and burst sizes."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from ...compiling import brief_jit
from ...data.labels import find_levels
from ...errors import ModelError, quote, suggest, warn
from ...model.parser import Expression, parse
from ...model.scope import Scope
from ...model.symbols import Step
from ..density.groups import Grouping, expand_groups
from ..density.parameters import PerCell, Population, is_inferred
from ..density.problem import Problem
from ..uncertainty.covariance import CovarianceFactor
from .encoding import Unstored
from .tables import tabulate_summary

if TYPE_CHECKING:
    import pandas as pd

_DECIDED = 3  # standard errors


class Source(NamedTuple):
    """Where a number is found: under a name, and in a cell if that name has one for each."""

    name: str
    cell: int | None = None

    def pick(self, values: Mapping[str, Any]) -> Any:
        return values[self.name] if self.cell is None else np.asarray(values[self.name])[..., self.cell]


class Row(NamedTuple):
    title: str
    sources: dict[str, Source]  # of each name in the expression
    cell: int  # one of those that it is about


class Quantities:
    """`rows[name]` has one entry, or one for each group or cell among which the expression's value differs."""

    def __init__(self, problem: Problem, expressions: Mapping[str, Any]) -> None:
        if not expressions:
            raise ModelError('derive needs at least one expression, as in derive(half_life="log(2)/d").')
        self.data = problem.data
        self.given = expand_groups(problem.params, problem.data).given
        self.labels = {name: x for name, x in self.data.labels.items() if x.dtype != object and name not in self.given}
        self.by_cell = [name for name, value in self.given.items() if _is_by_cell(value, problem.pooled)]
        self.indexed = {
            f"{name}[{cell}]": Source(name, i) for name in self.by_cell for i, cell in enumerate(self.data.cells)
        }
        known = {} if isinstance(problem.model, Unstored) else dict(problem.model.equations.kinetics.shorthands)
        self.parsed: dict[str, Expression] = {}
        self.rows: dict[str, list[Row]] = {}
        for name, text in expressions.items():
            if name in self.given:
                raise ModelError(f"{name!r} is a parameter. Give the derived quantity another name.")
            earlier = known | self.parsed | self._pin_rows(str(text))
            self.parsed[name] = parse(text, f"The derived {name!r}", earlier, [*self.given, *self.indexed, *earlier])
            self.rows[name] = self.list_rows(name, self.parsed[name].tree)

    def _pin_rows(self, text: str) -> dict[str, Expression]:
        """The earlier rows that `text` names, such as `half_life[drug]`, each in terms of its own group's values."""
        pinned = {}
        for name, rows in self.rows.items():
            for row in (row for row in rows if row.title != name and row.title in text):
                names = {key: f"{key} in {row.title}" for key in row.sources}
                self.indexed |= {names[key]: source for key, source in row.sources.items()}
                tree = self.parsed[name].tree.xreplace({sp.Symbol(key): sp.Symbol(new) for key, new in names.items()})
                pinned[row.title] = self.parsed[name]._replace(tree=tree)
        return pinned

    def list_rows(self, title: str, tree: sp.Expr) -> list[Row]:
        names = sorted(map(str, tree.free_symbols))
        cells = self.data.cells
        usable = [*self.given, *self.labels]
        for name in names:
            if name not in usable and name not in self.indexed:
                usable += [row.title for rows in self.rows.values() for row in rows]
                mean = name.replace("[", "_mean[", 1)
                hint = suggest(name, [mean] if mean in usable else [*usable, *self.indexed])
                raise ModelError(
                    f"The derived {title!r} uses {name!r}, which is no parameter.{hint} It may use {quote(usable, 30)}."
                )
        parts = list(dict.fromkeys(filter(None, map(self._name_groups, names))))
        tags = [", ".join(each) for each in zip(*parts, strict=True)] if cells not in parts else list(cells)
        firsts = {f"{title}[{tag}]": cell for cell, tag in reversed(list(enumerate(tags)))} or {title: 0}
        rows = sorted(firsts.items(), key=lambda row: [self._rank(name, row[1]) for name in names])
        return [Row(text, {name: self._find_source(name, cell) for name in names}, cell) for text, cell in rows]

    def _name_groups(self, name: str) -> tuple[str, ...]:
        """What each cell's value of `name` is called, if they differ."""
        value = self.given.get(name)
        if isinstance(value, Grouping):
            return tuple(value.names[place][len(name) + 1 : -1] for place in value.index)
        if name in self.labels:
            levels, index = find_levels(self.labels, name, self.data.cells)
            return tuple(levels[place] for place in index)
        return self.data.cells if name in self.by_cell else ()

    def _rank(self, name: str, cell: int) -> float:
        value = self.given.get(name)
        if isinstance(value, Grouping):
            return value.index[cell]
        return self.labels[name][cell] if name in self.labels else cell * (name in self.by_cell)

    def _find_source(self, name: str, cell: int) -> Source:
        value = self.given.get(name)
        if isinstance(value, Grouping):
            return Source(value.names[value.index[cell]])
        return self.indexed.get(name) or Source(name, cell if name in self.by_cell or name in self.labels else None)

    def evaluate(self, name: str, inputs: Mapping[str, Any]) -> Any:
        return _evaluate(self.parsed[name].tree, inputs)

    def differentiate(self, name: str, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return _differentiate(self.parsed[name].tree, inputs)

    def list_margins(self, name: str, inputs: Mapping[str, Any]) -> list[tuple[np.ndarray, dict[str, Any]]]:
        """How far each comparison in it is from turning, with the derivatives of that."""
        trees = [step.args[0] for step in self.parsed[name].tree.atoms(Step)] if name in self.parsed else []
        return [(np.asarray(_evaluate(tree, inputs)), _differentiate(tree, inputs)) for tree in trees]

    def gather(self, name: str, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
        """What the expression uses, with its rows along a last axis. `values` are those that were inferred."""
        known = self.labels | self.given | dict(values)
        rows = self.rows[name]
        return {
            key: np.stack([np.broadcast_to(np.asarray(row.sources[key].pick(known), float), shape) for row in rows], -1)
            for key in rows[0].sources
        }

    def compute(self, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> dict[str, np.ndarray]:
        """By row, for values that each begin with axes of this shape."""
        found: dict[str, np.ndarray] = {}
        for name, rows in self.rows.items():
            computed = np.broadcast_to(self.evaluate(name, self.gather(name, values, shape)), (*shape, len(rows)))
            found |= {row.title: computed[..., place] for place, row in enumerate(rows)}
        self.warn_if_undefined(found)
        return found

    def warn_if_undefined(self, found: Mapping[str, np.ndarray]) -> None:
        if undefined := [title for title, each in found.items() if not np.isfinite(each).all()]:
            share = max(np.mean(~np.isfinite(found[title])) for title in undefined)
            warn(f"The derived {quote(undefined)} is not always a finite number: {share:.1%} of its values are not.")


def _evaluate(tree: sp.Expr, inputs: Mapping[str, Any]) -> Any:
    return jnp.asarray(Scope({sp.Symbol(key): jnp.asarray(x, float) for key, x in inputs.items()})(tree), float)


def _differentiate(tree: sp.Expr, inputs: Mapping[str, Any]) -> dict[str, Any]:
    return jax.device_get(_compile_gradient(tree)(inputs))


@functools.lru_cache
def _compile_gradient(tree: sp.Expr) -> Callable[..., Any]:
    return brief_jit(jax.grad(lambda inputs: _evaluate(tree, inputs).sum()))


def _is_by_cell(value: Any, pooled: bool) -> bool:
    if is_inferred(value) or isinstance(value, Unstored):
        return not pooled or isinstance(value, PerCell | Population)
    return not isinstance(value, Grouping) and np.ndim(value) > 0


def propagate_errors(
    quantities: Quantities, values: Mapping[str, Any], errors: Mapping[str, Any], factor: CovarianceFactor
) -> "pd.DataFrame":
    """By the delta method. What rests on a parameter without a standard error has none either."""
    shared = sum(each.ndim == 1 and each.size > 0 for each in factor.values())

    def spread(row: Row, place: int, derivatives: Mapping[str, Any]) -> float:
        common = np.zeros(shared)
        own = dict[Any, Any]()
        mark = 0.0
        for key, source in row.sources.items():
            if source.name in factor and derivatives[key][place] != 0:
                term = derivatives[key][place] * factor[source.name][() if source.cell is None else source.cell]
                common += term[:shared]
                own[source.cell] = own.get(source.cell, 0) + term[shared:]
                mark += 0.0 if np.isfinite(error := source.pick(errors)) else error
        return float(mark + np.linalg.norm(np.concatenate([common, *own.values()])))

    found = {}
    undecided = []
    for name, rows in quantities.rows.items():
        inputs = quantities.gather(name, values)
        derivatives = quantities.differentiate(name, inputs)
        margins = quantities.list_margins(name, inputs)
        for place, row in enumerate(rows):
            found[row.title] = spread(row, place, derivatives)
            if any(not abs(gap[place]) >= _DECIDED * spread(row, place, own) for gap, own in margins):
                found[row.title] = np.nan
                undecided.append(row.title)
    if undecided:
        warn(
            f"In the derived {quote(undecided)}, a comparison could go either way within {_DECIDED} standard errors, "
            "so a fit gives it no error. With sample, the mean of a comparison is its probability."
        )
    return tabulate_summary({"estimate": quantities.compute(values), "standard_error": found}, ())
