"""R-hat and effective sample sizes."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

Draws = Mapping[str, np.ndarray]
Statistics = dict[str, dict[str, np.ndarray]]

_FEWEST_DRAWS = 8


def _normal_scores(draws: Float[np.ndarray, "chains draws columns"]) -> np.ndarray:
    """Each draw's rank in its column, as a normal quantile. Ties share their rank."""
    from scipy.special import ndtri

    columns = draws.reshape(-1, draws.shape[2]).T
    pairs = zip(np.sort(columns), columns, strict=True)
    ranks = [(ordered.searchsorted(x) + ordered.searchsorted(x, "right") + 1) / 2 for ordered, x in pairs]
    return ndtri((np.transpose(ranks) - 3 / 8) / (columns.shape[1] + 1 / 4)).reshape(draws.shape)


@np.errstate(all="ignore")
def _compute_statistics(draws: Float[np.ndarray, "chains draws columns"]) -> dict[str, np.ndarray]:
    """By NumPyro's functions, which need no compiling."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    low, middle, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(0, 1))
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - middle))
    count = split[..., 0].size

    def effective(values: np.ndarray) -> np.ndarray:
        """Draws that alternate can be worth more than their number, but an estimate of that is noisy."""
        return count / np.maximum(count / effective_sample_size(values.astype(float)), 1 / np.log10(count))

    tail = np.minimum(effective(split <= low), effective(split <= high))
    r_hat = np.nan_to_num(np.fmax(gelman_rubin(bulk), gelman_rubin(folded)), nan=np.inf, posinf=np.inf)
    found = {"ess_bulk": effective(bulk), "ess_tail": tail, "r_hat": r_hat}
    return {title: np.where(np.isfinite(draws).all(axis=(0, 1)), x, np.nan) for title, x in found.items()}


def measure_convergence(draws: Draws) -> Statistics:
    """Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021), by statistic and then by name."""
    matrix = np.concatenate([np.atleast_3d(values) for values in draws.values()], axis=2)
    columns = dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.full(matrix.shape[2], np.nan))
    if matrix.shape[1] >= _FEWEST_DRAWS:
        columns = _compute_statistics(matrix)
    edges = np.cumsum([values[0, 0].size for values in draws.values()])[:-1]
    parts = {title: zip(draws, np.split(column, edges), strict=True) for title, column in columns.items()}
    return {title: {name: x.reshape(draws[name].shape[2:]) for name, x in each} for title, each in parts.items()}
