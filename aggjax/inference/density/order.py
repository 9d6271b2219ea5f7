"""Keeping switch times in the order that the model's text implies.

The density is that of the priors as given, cut off where times are out of order. Times with the same bounds are
sorted, which mirrors the density at a tie: each ordered point is then met equally often, and no sampler or optimiser
meets a feasibility boundary. Any other order is one.
"""

import graphlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array, Bool

from ...compiling import keep_unfused
from ...model.binding import Params
from ...model.equations import Equations
from ...model.scope import Scope
from ...model.stages import find_switching
from .groups import Grouping
from .parameters import Free, PerCell, Population, is_inferred
from .supports import bounds_of
from .unknowns import Unknown


class Order(eqx.Module):
    runs: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # of parameters that are sorted, the earliest first
    gaps: tuple[sp.Expr, ...] = eqx.field(static=True)  # the other intervals, which may not be negative
    gauges: dict[str, np.ndarray]  # a position times its gauge rises with the value, alike throughout a run

    @classmethod
    def of(cls, equations: Equations, given: Mapping[str, Any], unknowns: Mapping[str, Unknown]) -> "Order":
        inferred = {sp.Symbol(name): name for name, x in given.items() if is_inferred(x) or isinstance(x, Grouping)}
        intervals = (later - earlier for earlier, later in find_switching(equations).pairs)
        gaps = [sp.factor_terms(each).as_content_primitive()[1] for each in intervals]
        gaps = [gap for gap in gaps if gap.has(*inferred) and set(map(str, gap.free_symbols)) <= given.keys()]
        ends = ((a, gap + a, gap) for gap in gaps for a in gap.free_symbols & inferred.keys())
        pairs = {(inferred[a], inferred[b]): gap for a, b, gap in ends if b in inferred}
        ranges = {name: _find_range(name, given[name]) for pair in pairs for name in pair}
        runs = _find_runs([(a, b) for a, b in pairs if ranges[a] == ranges[b]])
        ensured = {gap for pair, gap in pairs.items() if any(set(pair) <= set(run) for run in runs)}
        gauges = {name: _find_gauge(unknowns.get(name)) for run in runs for name in run}
        return cls(runs, tuple(gap for gap in gaps if gap not in ensured), gauges)

    def sort(self, positions: Mapping[str, Any], arrays: ModuleType = jnp) -> dict[str, Any]:
        positions = dict(positions)
        for run in self.runs:
            if run[0] in positions:
                keys = keep_unfused(arrays.stack([positions[name] * self.gauges[name] for name in run]))
                keys = arrays.sort(keys, axis=0)
                positions |= {name: key / self.gauges[name] for name, key in zip(run, keys, strict=True)}
        return positions

    def holds(self, values: Params) -> Bool[Array, "*cells"] | bool:
        scope = Scope({sp.Symbol(name): value for name, value in values.items()})
        holds = True
        for gap in self.gaps:
            holds &= scope(gap) >= 0
        return holds


def _find_range(name: str, value: Any) -> tuple[bool, Any, Any]:
    """Whether it differs between cells, and its bounds."""
    if isinstance(value, Grouping):  # like no other, so that its order is a feasibility boundary
        return True, name, name
    if isinstance(value, Population):
        return True, 0.0, np.inf
    prior = value.prior if isinstance(value, PerCell) else value
    lower, upper = (prior.lower, prior.upper) if isinstance(prior, Free) else bounds_of(name, prior)
    return prior is not value, np.asarray(lower).tolist(), np.asarray(upper).tolist()


def _find_gauge(unknown: Unknown | None) -> np.ndarray:
    if unknown is None:
        return np.ones(())
    derivative = np.mean(np.asarray(unknown.transform(np.float64(1)) - unknown.transform(np.float64(0)), float))
    return np.asarray(derivative if unknown.is_real else np.sign(derivative))


def _find_runs(pairs: list[tuple[str, str]]) -> tuple[tuple[str, ...], ...]:
    sorter = graphlib.TopologicalSorter[str]()
    for earlier, later in pairs:
        sorter.add(later, earlier)
    try:
        names = list(sorter.static_order())
    except graphlib.CycleError:
        return ()
    runs: list[list[str]] = []
    for name in names:
        if run := next((run for run in runs if (run[-1], name) in pairs), None):
            run.append(name)
        else:
            runs.append([name])
    return tuple(tuple(run) for run in runs if len(run) > 1)
