"""Draws from a posterior."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.files import PathLike
from .density.problem import Problem
from .results.derived import Quantities
from .results.result import Result, describe_findings
from .results.storage import save_result
from .results.tables import describe_table, tabulate_summary
from .sampling.convergence import Statistics, measure_convergence

if TYPE_CHECKING:
    import pandas as pd

# ArviZ's plots need one value for each draw, where cells that were sampled apart have one each.
_OVER_CELLS: dict[str, Any] = {"diverging": np.any, "energy": np.nansum}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """The result of `sample`.

    - `draws[name]`: `(chains, draws)` for a shared parameter or a level such as `d[control]`, and
      `(chains, draws, cells)` for a per-cell one. A vector's are there by entry, as in `w[0]`, and under its own
      name as `(chains, draws, *shape)`.
    - `stats[name]`: `(chains, draws)`, with a last axis for the cells if not pooled. The names are `lp`
      (`Target.log_density` at the draw), `acceptance_rate`, `diverging`, `n_steps` (evaluations of the density),
      `failed_solves` and `step_size`; also `energy` for NUTS and HMC, and `tree_depth` for NUTS. If the
      chains moved on a surrogate, those describe that move, and `surrogate_acceptance` is the chance that the true
      value accepted it. With `sampler="laplace"` they are `lp` and `pareto_k`.
    - `log_likelihood`: `(chains, draws, cells)` if `sample` was asked for it, and otherwise None. A cell's own
      parameters are integrated out.
    - `warnings`: the text of each `InferenceWarning` that was raised.
    - `model`, `data`, `priors`, `method`: what was sampled.
    """

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    _statistics: Statistics
    _settings: dict[str, Any]
    log_likelihood: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", self.problem.wholes.index(self.draws))

    def summary(self) -> "pd.DataFrame":
        """A row for each parameter: `mean`, `sd`, `5%`, `50%`, `95%`, `ess_bulk`, `ess_tail` and `r_hat`."""
        return _summarise(self.draws, self._statistics, self.problem.data.cells)

    def derive(self, **expressions: str) -> "pd.DataFrame":
        """Like `summary()`, for expressions such as `fold="d[drug]/d[control]"`, which are computed draw by draw.

        An expression may use the names in `summary()`, fixed parameters, numeric labels, the model's shorthands and
        the expressions before it. If it uses a parameter that differs between groups or cells, it has a row for each.
        """
        return summarise_draws(
            self, Quantities(self.problem, expressions).compute(self.draws, self.stats["lp"].shape[:2])
        )

    def save(self, path: PathLike) -> None:
        """Write one netCDF file in ArviZ's layout, which `aj.load` opens too."""
        stats: dict[str, Any] = dict(self.stats)
        for name, join in _OVER_CELLS.items():
            if np.ndim(stats.get(name, 0)) == 3:
                stats |= {name: join(stats[name], axis=2), f"{name}_by_cell": stats[name]}
        # ArviZ takes every group at the top for one that has chains and draws, or data.
        nested = {f"diagnostics/{title}": values for title, values in self._statistics.items()}
        sampled = {"posterior": self.draws, "sample_stats": stats}
        if self.log_likelihood is not None:
            sampled["log_likelihood"] = {"values": self.log_likelihood}  # named as in observed_data
        details = describe_findings(self) | {"settings": self._settings}
        save_result(path, "posterior", self.problem, details, sampled | nested, sampled=sampled)

    def __repr__(self) -> str:
        chains, draws = self.stats["lp"].shape[:2]
        if "pareto_k" in self.stats:
            counts = f"Pareto k {np.nanmax(self.stats['pareto_k']):.2f}"
        else:
            counts = (
                f"{self.stats['diverging'].sum()} divergence(s), {self.stats['failed_solves'].sum()} failed solve(s)"
            )
        return describe_table(f"Posterior: {chains} chain(s) of {draws} draws; {counts}", self.summary(), self.warnings)


def _summarise(draws: Mapping[str, np.ndarray], statistics: Statistics, cells: Sequence[str]) -> "pd.DataFrame":
    measures = {
        "mean": lambda values: values.mean(axis=(0, 1)),
        "sd": lambda values: values.std(axis=(0, 1), ddof=min(1, values.shape[1] - 1)),
        **{f"{q}%": lambda values, q=q: np.percentile(values, q, axis=(0, 1)) for q in (5, 50, 95)},
    }
    with np.errstate(invalid="ignore"):
        columns = {title: {name: measure(x) for name, x in draws.items()} for title, measure in measures.items()}
    return tabulate_summary(columns | statistics, cells)


def summarise_draws(posterior: Posterior, draws: Mapping[str, np.ndarray]) -> "pd.DataFrame":
    """Of quantities that were computed from the posterior's own."""
    statistics = measure_convergence(draws)
    if "pareto_k" in posterior.stats:  # resampled draws look independent even where they are copies
        least = {title: min(map(np.min, each.values())) for title, each in posterior._statistics.items()}
        statistics = {title: dict.fromkeys(draws, value) for title, value in least.items()}
    return _summarise(draws, statistics, ())


def restore_posterior(problem: Problem, details: Mapping[str, Any], groups: Statistics) -> Posterior:
    draws = groups.pop("posterior")
    stats = groups.pop("sample_stats")
    for name in _OVER_CELLS:
        if f"{name}_by_cell" in stats:
            stats[name] = stats.pop(f"{name}_by_cell")
    by_cell = groups.pop("log_likelihood", {}).get("values")
    return Posterior(problem, tuple(details["warnings"]), draws, stats, groups, details["settings"], by_cell)


def is_cut_short(posterior: Posterior) -> bool:
    return bool(posterior.stats["lp"].shape[1] < posterior._settings["draws"])
