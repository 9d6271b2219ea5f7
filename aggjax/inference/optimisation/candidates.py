"""Points to start a search from. Priors are often vague by many orders of magnitude, so they are only one source."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ...compiling import brief_jit
from ...data.arrays import spread_over
from ...data.spectra import find_peak
from ..density.density import TargetDensity
from ..density.groups import strip_level
from ..density.unknowns import LEVELS, Unknown
from .clock import Clock
from .objective import MOST_CELLS_APART, Objective, Points
from .scales import DECADE

SOURCES = ("prior", "around", "below", "data")
_SCALE_POINTS = 320
# Decades about a prior's centre. Vague priors on rates err upwards far more often than downwards.
_DECADES = {"around": (-3, 2), "below": (-8, 1)}
_LAGS = 0.08, 0.5  # as shares of the period, which is at least twice the delay of a negative feedback
_REDRAWN_SHARE = 0.25  # a hop that redraws more loses what the best point had right


class Candidates:
    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        target = objective.target
        names = objective.shared
        self.unknowns = [target.layout.unknowns[name] for name in names]
        self.rng = rng
        # The levels of one parameter start alike, since few random points would have them all near their values.
        self.leaders = [[*map(strip_level, names)].index(strip_level(name)) for name in names]
        self.centre = np.array([each.centre for each in self.unknowns])
        scales = _list_natural_scales(objective.clock)
        lags = {str(node.args[1]) for node in target.equations.delays}
        period = _find_period(target)
        if np.isfinite(period):  # half of the values become the times and rates of such a rhythm
            times = period * np.geomspace(*_LAGS, len(scales) // 4)
            scales[::2] = np.r_[times, 1 / times]
        self.from_data = [
            _keep_within_bounds(
                each, np.tile(times, 4) if np.isfinite(period) and strip_level(name) in lags else scales
            )
            for name, each in zip(names, self.unknowns, strict=True)
        ]
        self.windows = [objective.clock.windows.get(name) for name in names]

    def draw(self, source: str, count: int) -> Points:
        """A Latin hypercube: every parameter's range is covered evenly."""
        strata = self.rng.permuted(np.tile(np.arange(count), (len(self.unknowns), 1)), axis=1)
        levels = ((strata + self.rng.random(strata.shape)) / count)[self.leaders]
        return np.stack([self._column(source, index, level) for index, level in enumerate(levels)], axis=1)

    def mutate(self, points: Points) -> Points:
        """Each point with a few of its coordinates drawn afresh, and those that have run far out always."""
        drawn = np.stack([self.draw(source, len(points)) for source in SOURCES])
        fresh = np.take_along_axis(drawn, self.rng.integers(len(SOURCES), size=(1, *points.shape)), axis=0)[0]
        redraw = self.rng.random(points.shape) < _REDRAWN_SHARE
        redraw[np.arange(len(points)), self.rng.integers(points.shape[1], size=len(points))] = True
        if len(set(self.leaders)) < len(self.leaders):
            redraw[::2] |= redraw[::2, self.leaders]
        redraw |= (points < drawn.min(axis=(0, 1))) | (points > drawn.max(axis=(0, 1)))
        return np.where(redraw, fresh, points)

    def _column(self, source: str, index: int, level: np.ndarray) -> np.ndarray:
        unknown = self.unknowns[index]
        centre = self.centre[index]
        if source == "prior":
            return np.interp(level, LEVELS, np.asarray(unknown.quantiles))
        window = self.windows[index]
        if window is not None and source == "around":  # whole decades would all miss the recording
            return window[0] + np.ptp(window) * level
        if source == "data":
            return self.from_data[index][(level * len(self.from_data[index])).astype(int)]
        low, high = _DECADES[source]
        offset = DECADE * (low + (high - low) * level)
        return centre + (np.exp(offset) * self.rng.choice([-1, 1], len(level)) if unknown.is_real else offset)


def _find_period(target: TargetDensity) -> float:
    """The periodogram's peak, for a model that is meant to oscillate. Otherwise NaN."""
    equations = target.equations
    cells = target.cells
    if not (equations.is_settled or equations.delays) or cells.placement is not None:
        return np.nan
    chosen = spread_over(cells.count, MOST_CELLS_APART // 4)
    values = np.asarray(cells.series)[:, 0, chosen].T
    times = np.broadcast_to(np.asarray(cells.schedule.end), cells.series.shape[::2])[:, chosen].T
    return find_peak(times, values)


def _list_natural_scales(clock: Clock) -> Float[np.ndarray, " values"]:
    """Values that a rate, a time, a molecule number, a gain or a noise level could have in these data."""
    first, last, readings, size, _ = clock
    span = max(last - first, 1e-30)
    size = size if size > 0 else 1.0
    spacing = span / max(readings, 1)
    ranges = [(0.1 / span, 10 / spacing), (1e-4 / span, 1e3 / span), (1, 1e4)]
    count = _SCALE_POINTS // (len(ranges) + 2)
    # An integral's reading is its signal times a time.
    signals = np.outer([size, size / spacing], np.geomspace(1e-4, 10, count // 2)).ravel()
    return np.concatenate([np.linspace(first, last, count), *(np.geomspace(*ends, count) for ends in ranges), signals])


@brief_jit
def _positions(unknown: Unknown, values: Array) -> Array:
    return jax.vmap(unknown.transform.inv)(values)


def _keep_within_bounds(unknown: Unknown, values: Float[np.ndarray, " values"]) -> Float[np.ndarray, " kept"]:
    positions = np.asarray(_positions(Unknown(None, unknown.transform, LEVELS, False), np.r_[values, -values]), float)
    kept = positions[np.isfinite(positions)]
    return np.sort(kept) if kept.size else np.asarray(unknown.quantiles)
