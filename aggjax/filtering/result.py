"""What `filter`, `smooth` and `moments` return."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..data.data import Data, has_own_windows, spread_exposure
from ..errors import DataError, ModelError, check_whole, quote, suggest
from ..model.equations import Equations
from ..tracers import choose_arrays

if TYPE_CHECKING:
    import pandas as pd

ByReading = Float[np.ndarray, "cells readings channels"]


def find_sd(variance: Any) -> Any:
    """0 for a variance that is not positive, with a finite derivative there."""
    arrays = choose_arrays(variance)
    is_positive = variance > 0
    return arrays.where(is_positive, arrays.sqrt(arrays.where(is_positive, variance, 1.0)), 0 * abs(variance))


class Course(NamedTuple):
    """One species' `mean` and `sd`, each `(cells, times)`."""

    mean: Float[np.ndarray, "cells times"]
    sd: Float[np.ndarray, "cells times"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The mean and covariance of the species over time. It is a pytree.

    - `times`: `(times,)`, or `(cells, times)` where the cells' times differ. `species` and `cells`
      are names.
    - `mean` and `sd`: `(cells, times, species)`, in molecules for a network. `cov`:
      `(cells, times, species, species)`. Indexing by a species' name, as in `result["P"].mean`,
      gives its `mean` and `sd` alone, `(cells, times)`.
    - `predicted` and `predicted_sd`: each reading as predicted from the earlier ones, noise
      included. `residuals`: its error in those standard deviations. All three are shaped like
      `data.values`, and are None for `moments`.
    - `outlier`: shaped like those too, each reading's probability of being one of the `Outliers` of its noise, given
      the readings that the result is given. Predictions and residuals are for a reading that is none.
    - `log_likelihood`: of each cell. `diagnostics`: the method's own, by name and cell.
    - `marginals[species]`: on the lattice of `FSP` or `Hybrid`, the probability of each count from
      0, `(cells, times, counts)`.
    - `paths`: those sampled by `smooth(paths=...)`, `(paths, cells, times, species)`.
    """

    times: Float[np.ndarray, "*cells times"]
    species: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    cells: tuple[str, ...]
    mean: Float[np.ndarray, "cells times species"]
    cov: Float[np.ndarray, "cells times species species"]
    predicted: ByReading | None = None
    predicted_sd: ByReading | None = None
    residuals: ByReading | None = None
    log_likelihood: Float[np.ndarray, " cells"] | None = None
    diagnostics: dict[str, Float[np.ndarray, " cells"]] = dataclasses.field(default_factory=dict)
    marginals: dict[str, Float[np.ndarray, "cells times counts"]] | None = None
    paths: Float[np.ndarray, "paths cells times species"] | None = None
    _source: tuple[Equations, Data, dict[str, Any]] | None = None  # with each parameter's values, by draw
    outlier: ByReading | None = None

    @property
    def sd(self) -> Float[np.ndarray, "cells times species"]:
        """The square root of `cov`'s diagonal, `(cells, times, species)`."""
        return find_sd(self.cov.diagonal(axis1=-2, axis2=-1))

    def __getitem__(self, species: str) -> "Course":
        if not isinstance(species, str) or species not in self.species:
            raise ModelError(
                f"There is no species {species!r}.{suggest(species, self.species)} Choose from "
                f"{quote(self.species, 20)}; for one cell, index the result's mean or sd."
            )
        index = self.species.index(species)
        return Course(self.mean[..., index], self.sd[..., index])

    def autocorrelation(self, lags: int = 10) -> "pd.DataFrame":
        """Of the residuals, over all cells, by channel and by lag in readings.

        If the model is right it is zero at every lag, give or take the `standard_error`.
        """
        import pandas as pd

        if self.residuals is None or self._source is None:
            raise DataError("These trajectories saw no data, so they have no residuals. Use aj.filter or aj.smooth.")
        equations, data, _ = self._source
        rows = {}
        kept = np.where(np.asarray(self.outlier, float) > 0.5, np.nan, self.residuals)
        for place, name in enumerate(data.channels or equations.channels):
            is_own = ~np.isnan(spread_exposure(data)[..., place])  # lags are in the channel's own stamps
            order = np.argsort(~is_own if has_own_windows(data) else 0 * is_own, axis=1, kind="stable")
            residuals = np.take_along_axis(kept[..., place], order, axis=1)
            for lag in range(1, check_whole("lags", lags) + 1):
                earlier = residuals[:, :-lag]
                later = residuals[:, lag:]
                paired = np.isfinite(earlier) & np.isfinite(later)
                earlier = earlier[paired]
                later = later[paired]
                size = np.sqrt((earlier @ earlier) * (later @ later))
                rows[name, lag] = (earlier @ later / size, paired.sum() ** -0.5) if size else (np.nan, np.nan)
        index = pd.MultiIndex.from_tuples(list(rows), names=["channel", "lag"])
        return pd.DataFrame(list(rows.values()), index, ["autocorrelation", "standard_error"])

    def __repr__(self) -> str:
        return (
            f"Trajectories of {quote(self.species)} in {len(self.cells)} cell(s) at {np.shape(self.mean)[-2]} time(s)"
        )
