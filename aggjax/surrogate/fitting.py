"""Fitting a surrogate's regressions to the true evaluations so far."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .likelihood import Surrogate
from .network import Network, fit_network
from .process import Process, fit_process
from .region import Points, choose_shallow, whiten

_LENGTHS = (1.5, 4.0, 10.0, 25.0)  # in standard deviations of the points
_NUGGETS = (1e-10, 1e-7, 1e-4)  # more than the least is for a likelihood with kinks
_WIDE = 0.15  # a logarithm with a smaller sd is as good as linear
_JUDGED_BLOCKS = 4


class Lessons(NamedTuple):
    """True evaluations, by block."""

    values: Float[np.ndarray, "blocks points names"]  # of the parameters, on their natural scale
    log_likelihoods: Float[np.ndarray, "blocks points"]
    gradients: Float[np.ndarray, "blocks points names"]

    def read_block(self, block: int, is_log: Any) -> tuple[Points, Float[np.ndarray, " points"], Points]:
        """In the logarithms of the parameters for which `is_log`."""
        values, log_likelihoods, gradients = (each[block] for each in self)
        scales = np.where(is_log, values, 1.0)
        return np.where(is_log, np.log(scales), values), log_likelihoods, gradients * scales


class Shape(NamedTuple):
    """What is chosen for all blocks' processes alike."""

    is_log: tuple[bool, ...]
    length: float = _LENGTHS[2]
    nugget: float = _NUGGETS[0]


def _spread_out(points: Float[np.ndarray, "points size"], count: int) -> list[int]:
    """Farthest-point sampling (Gonzalez 1985), from the first."""
    z = (points - points.mean(axis=0)) @ whiten(points)[0].T
    chosen = [0]
    distances = np.full(len(z), np.inf)
    while len(chosen) < min(count, len(z)):
        distances = np.minimum(distances, np.linalg.norm(z - z[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return chosen


def _fit_block(lessons: Lessons, block: int, shape: Shape, capacity: int) -> tuple[Process, float] | None:
    """The process, and its typical error at a point that is left out. None if it cannot be had."""
    points, log_likelihoods, gradients = lessons.read_block(block, shape.is_log)
    kept = choose_shallow(log_likelihoods, points.shape[1])
    if not kept.size:
        return None
    try:
        kept = kept[_spread_out(points[kept], capacity)]
        process, errors = fit_process(points[kept], log_likelihoods[kept], gradients[kept], *shape[1:], capacity)
    except np.linalg.LinAlgError:
        return None
    return process, float(np.log1p(np.abs(errors)).mean())


def _choose_shape(lessons: Lessons, shape: Shape, is_positive: np.ndarray, capacity: int) -> Shape:
    """One sweep over its settings, by the errors at points that are left out.

    A logarithm straightens a product's ridge. But where a value may well be near zero, the likelihood is a plateau in
    its logarithm, and a simple curve in the value itself.
    """
    judged = np.unique(np.linspace(0, len(lessons.values) - 1, _JUDGED_BLOCKS).astype(int))
    losses: dict[Shape, float] = {}

    def measure(shape: Shape) -> float:
        if shape not in losses:
            fits = [_fit_block(lessons, block, shape, capacity) for block in judged]
            losses[shape] = sum(fit[1] if fit else 1e30 for fit in fits)
        return losses[shape]

    def list_neighbours(options: tuple[float, ...], current: float) -> tuple[float, ...]:
        return options[max(options.index(current) - 1, 0) : options.index(current) + 2]

    widths = np.log(np.where(is_positive, lessons.values[judged], 1.0)).std(axis=1).max(axis=0)
    for place in np.flatnonzero(widths > _WIDE):
        flipped = tuple(flag != bool(index == place) for index, flag in enumerate(shape.is_log))
        shape = min(shape, shape._replace(is_log=flipped), key=measure)
    shape = min((shape._replace(length=each) for each in list_neighbours(_LENGTHS, shape.length)), key=measure)
    return min((shape._replace(nugget=each) for each in list_neighbours(_NUGGETS, shape.nugget)), key=measure)


class Fitter:
    """Each fit goes on from the last."""

    def __init__(self, blank: Surrogate) -> None:
        self.surrogate = blank
        self.rounds: list[Lessons] = []
        self.names = sorted(blank.is_log)
        self.is_positive = np.array([blank.is_log[name] for name in self.names])
        self.shape = Shape(tuple(self.is_positive.tolist()))

    def __call__(self, more: Lessons) -> Surrogate | None:
        """From these lessons and all before them. None if a block's regression cannot be had."""
        self.rounds.append(more)
        lessons = Lessons(*(np.concatenate(each, axis=1) for each in zip(*self.rounds, strict=True)))
        old = self.surrogate.regressions
        fits = self._fit_networks(lessons, old) if isinstance(old, Network) else self._fit_processes(lessons, old)
        if not all(fits):
            return None
        regressions = jax.tree.map(lambda *each: np.stack(each), *fits)
        is_log = dict(zip(self.names, map(np.array, self.shape.is_log), strict=True))
        self.surrogate = self.surrogate._replace(is_log=is_log, regressions=regressions)
        return self.surrogate

    def _fit_networks(self, lessons: Lessons, old: Network) -> list[Any]:
        by_block = map(Network._make, zip(*old, strict=True))
        return [fit_network(*lessons.read_block(block, self.is_positive), x) for block, x in enumerate(by_block)]

    def _fit_processes(self, lessons: Lessons, old: Process) -> list[Any]:
        blocks, capacity, _ = old.points.shape
        self.shape = _choose_shape(lessons, self.shape, self.is_positive, capacity)
        fits = [_fit_block(lessons, block, self.shape, capacity) for block in range(blocks)]
        return [fit and fit[0] for fit in fits]
