"""Draws from a posterior."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from .diagnostics import Statistics
from .locate import Problem
from .tables import described, summary_table

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `sample`.

    - `draws[name]`: `(chains, draws)` for a shared parameter, `(chains, draws, cells)` for a per-cell one.
    - `stats[name]`: `(chains, draws)`, with a last axis for the cells if not pooled. The names are `lp` (the log
      density on the unconstrained scale, up to a constant), `acceptance_rate`, `diverging`, `n_steps` and `failed_solves`.
    - `warnings`: the text of each `InferenceWarning` that was raised.
    """

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    _statistics: Statistics
    _problem: Problem

    def summary(self) -> "pd.DataFrame":
        """A row for each parameter: `mean`, `sd`, the `5%`, `50%` and `95%` quantiles, `ess_bulk`, `ess_tail`, `r_hat`."""
        measures = {
            "mean": lambda values: values.mean(axis=(0, 1)),
            "sd": lambda values: values.std(axis=(0, 1), ddof=min(1, values.shape[1] - 1)),
            **{f"{q}%": lambda values, q=q: np.percentile(values, q, axis=(0, 1)) for q in (5, 50, 95)},
        }
        columns = {title: {name: measure(x) for name, x in self.draws.items()} for title, measure in measures.items()}
        return summary_table(columns | self._statistics, self._problem.data.cells)

    def _parameter_sets(self, count: int) -> list[dict[str, Any]]:
        """Complete parameter values at draws spread evenly over all chains."""
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()}
        total = len(next(iter(flat.values())))
        chosen = np.unique(np.linspace(0, total - 1, count).astype(int))
        return [self._problem.params | {name: values[index] for name, values in flat.items()} for index in chosen]

    def __repr__(self) -> str:
        chains, draws = self.stats["lp"].shape[:2]
        counts = f"{self.stats['diverging'].sum()} divergence(s), {self.stats['failed_solves'].sum()} failed solve(s)"
        return described(f"Posterior: {chains} chain(s) of {draws} draws; {counts}", self.summary(), self.warnings)
