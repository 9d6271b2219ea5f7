"""Whether a figure is beyond chance. A check fails only if it is that and also large, so large datasets can pass.

A `null` holds the same terms from simulated replicates. It is empty where there are none, and then the terms are taken
as Gaussian, or as heavy-tailed as they themselves show.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, fdtrc, ndtr, ndtri

from ..uncertainty.replicates import SMALL_SHARE

Terms = Float[np.ndarray, "..."]  # NaN where there is none

CHANCE = 5e-3  # of a false alarm, for each check. The figures of one check share it.


def _flatten(terms: Terms) -> Terms:
    return terms[np.isfinite(terms)]


def _find_nearest_expected(mean: float, ideal: float, null: Terms) -> float:
    """A right model gives the ideal value, or what the method's approximation makes of it."""
    return float(np.median([mean, ideal, null.mean() if null.size else ideal]))


@np.errstate(all="ignore")
def weigh_variance(squares: Terms, null: Terms, has_own_tails: bool, kurtosis: float = 0.0) -> tuple[float, float]:
    """Their mean over that expected, and the chance of a ratio so large.

    By an F distribution with matched moments (Satterthwaite 1946). The terms' excess `kurtosis`, or that of a sample if
    it is more, counts twice, since matching two moments understates a heavy tail.
    """
    squares = _flatten(squares)
    null = _flatten(null)
    if not squares.size:
        return 1.0, 0.5
    ratio = squares.mean() / _find_nearest_expected(squares.mean(), 1.0, null)
    samples = [each for each in (null, squares)[: 1 + has_own_tails] if each.any()]
    freedom = 1 / (1 + max([kurtosis, *(each.var() / each.mean() ** 2 - 2 for each in samples)]))
    count = freedom * squares.size
    return float(ratio), float(fdtrc(count, freedom * null.size, ratio) if null.size else chdtrc(count, count * ratio))


def weigh_correlation(products: Terms, null: Terms, allowance: float = 0.0) -> tuple[float, float]:
    """The size of their mean beyond that expected, and its chance. Fitting may have lowered it by `allowance`."""
    products = _flatten(products)
    null = _flatten(null)
    if not products.size:
        return 0.0, 1.0
    excess = products.mean() - _find_nearest_expected(products.mean(), 0.0, null)
    variance = max(1.0, products.var(), null.var() if null.size else 0.0)
    error = np.sqrt(variance / products.size + (variance / null.size if null.size else 0.0))
    return abs(excess), float(2 * ndtr((allowance * (excess < 0) - abs(excess)) / error))


def studentise(residuals: Float[np.ndarray, "... segments channels cells"]) -> Terms:
    """In each channel's typical size, which a few wild ones cannot raise as they do a fitted noise level."""
    sizes = np.abs(np.where(np.isnan(residuals).all(axis=(-3, -1), keepdims=True), 1.0, residuals))
    typical = np.nanquantile(sizes, 1 - SMALL_SHARE, axis=(-3, -1), keepdims=True, method="lower")
    return residuals / np.maximum(typical / ndtri(1 - SMALL_SHARE / 2), 0.25)


def find_largest(terms: Terms) -> float:
    return float(np.abs(_flatten(terms)).max(initial=0))
