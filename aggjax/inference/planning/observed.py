"""The curvature of a likelihood that is neither Gaussian nor exact, which differs from its scores' variance."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

ByCell = Float[np.ndarray, "cells stems stems"]

_FLAT = 1e-8  # as an eigenvalue of the information with a unit diagonal
_MOST_RATIO = 4.0  # between the two, either way


@np.errstate(all="ignore")
def measure_observed_information(
    log_likelihoods: Callable[[Float[np.ndarray, "stems cells"]], Float[np.ndarray, " cells"]],
    steps: Float[np.ndarray, "stems cells"],
) -> ByCell:
    """By second differences (Abramowitz and Stegun 1964, 25.3.27). The function takes a move in each stem."""
    here = log_likelihoods(0 * steps)

    def measure_fall(*stems: int) -> np.ndarray:
        move = steps * np.isin(np.arange(len(steps)), stems)[:, None]
        return 2 * here - log_likelihoods(move) - log_likelihoods(-move)

    falls = np.zeros((len(steps), *steps.shape))
    for i in range(len(steps)):
        falls[i, i] = measure_fall(i)
    for i, j in itertools.combinations(range(len(steps)), 2):
        falls[i, j] = falls[j, i] = (measure_fall(i, j) - falls[i, i] - falls[j, j]) / 2
    return np.moveaxis(falls / (steps[:, None] * steps), 2, 0)


def match_curvature(variances: ByCell, observed: ByCell) -> ByCell:
    """The scores' `variances`, all reshaped alike so that their mean is that of the `observed` information.

    One cell's observed information is too noisy to stand for it, and is not zero along a flat direction.
    """
    is_usable = np.isfinite(variances + observed).all(axis=(1, 2))
    if is_usable.sum() < 2:
        return variances
    mean = variances[is_usable].mean(axis=0)
    scales = np.sqrt(np.where(np.diag(mean) > 0, np.diag(mean), 1.0))
    sizes, axes = np.linalg.eigh(mean / scales / scales[:, None])
    axes = axes[:, sizes > _FLAT]
    roots = np.sqrt(sizes[sizes > _FLAT])
    whitening = axes / roots / scales[:, None]
    gaps = whitening.T @ (observed - variances)[is_usable] @ whitening
    gap = gaps.mean(axis=0)
    # What chance explains is taken off, as in James and Stein's positive-part estimator.
    gap *= np.maximum(1 - gaps.var(axis=0) / len(gaps) / np.maximum(np.square(gap), 1e-300), 0)
    excesses, turns = np.linalg.eigh(gap)
    stretches = np.sqrt(np.clip(1 + excesses, 1 / _MOST_RATIO, _MOST_RATIO))
    change = np.eye(len(mean)) + (scales[:, None] * axes * roots) @ (turns * (stretches - 1)) @ turns.T @ whitening.T
    return change @ variances @ change.T
