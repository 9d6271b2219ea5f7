"""How much wider the errors are where cells differ, by one Newton step from the optimum without each cell."""

import numpy as np
from jaxtyping import Float

from ...errors import quote
from .bias import WORST_SPREAD, measure_pulls
from .estimate import Estimate, Slopes

_STEP = 0.05  # in standard errors
_WHOLE_SHARE = 0.98  # a cell with this much of what is known in some direction cannot be left out
_MOST_NAMED, _FEW_CELLS = 8, 20
_ALONE = 0.25  # the share of a variance that no other cell can vouch for


def advise_widening(estimate: Estimate, slopes: Slopes) -> str:
    factors, widest, is_alone = _leave_each_out(estimate, slopes)
    worst = [i for i in np.argsort(-factors) if factors[i] > WORST_SPREAD and not is_alone[i]][:_MOST_NAMED]
    listed = ", ".join(f"of {estimate.shared[i]!r} {factors[i]:.1f} times" for i in worst)
    alone = [estimate.shared[i] for i in np.flatnonzero(is_alone)]
    advice = f" Until then, widen the errors {listed}, going by how far each cell moves the fit." * bool(worst)
    if len(factors) > 1 and widest > WORST_SPREAD:
        advice += f" A fold, or any other derived quantity, may need its error widened up to {widest:.1f} times."
    if advice and estimate.cell_count < _FEW_CELLS:
        advice += f" From only {estimate.cell_count} cells, those factors can be off twofold."
    return advice + f" The errors of {quote(alone, _MOST_NAMED)} rest on single cells, and mean little." * bool(alone)


def _leave_each_out(estimate: Estimate, slopes: Slopes) -> tuple[Float[np.ndarray, " shared"], float, np.ndarray]:
    """Each standard error's factor, the largest for any combination, and whether each rests on one cell.

    A cell's pull alone understates its effect where it draws the fit to itself, as the only well at a dose does.
    """
    root = estimate.root.shared[0]
    count, rows = len(root), root / np.linalg.norm(root, axis=1, keepdims=True)

    def whiten(slopes: Slopes) -> Float[np.ndarray, "cells shared"]:
        return np.linalg.solve(rows, measure_pulls(estimate, slopes)[:count]).T

    # On the model's own mean course. In the real readings, an odd cell's misfit would pass for information.
    course = np.where(np.isnan(estimate.cells.series), np.nan, estimate.unread.predicted)
    pulls, here = whiten(slopes), whiten(estimate.find_slopes(course))
    moved = [whiten(estimate.move(_STEP * axis).find_slopes(course)) for axis in np.eye(count)]
    information = np.nan_to_num(here[..., None] - np.stack(moved, axis=-1)) / _STEP
    shares, axes = np.linalg.eigh((information + information.mT) / 2)
    along = np.einsum("cij,ci->cj", axes, pulls) / (1 - np.clip(shares, 0, _WHOLE_SHARE))
    shifts = np.einsum("cij,cj->ci", axes, along)
    shifts = np.nan_to_num(shifts - shifts.mean(axis=0)) * np.sqrt(estimate.cell_count / len(shifts))
    unmeasured = np.einsum("cij,cj->i", np.square(rows @ axes), shares > _WHOLE_SHARE)
    return np.linalg.norm(shifts @ rows.T, axis=0), float(np.linalg.norm(shifts, 2)), unmeasured > _ALONE
