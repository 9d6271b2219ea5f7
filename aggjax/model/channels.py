"""How a signal becomes a reading."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from ..errors import ModelError
from .noise.base import Noise
from .parser import parse
from .scope import Value

_MOST_PARTS = 1000


class Channel(eqx.Module):
    """`aggregates` says whether the signal is gathered over the exposure."""

    signal: str = eqx.field(static=True)  # an expression of species, parameters, inputs and time
    noise: Noise | None  # None for none
    weights: tuple[float, ...] | None = eqx.field(static=True, default=None)  # of the window's parts, the oldest first
    aggregates: ClassVar[bool] = True

    def __init__(self, signal: str | float, noise: Noise | None = None, weights: ArrayLike | None = None) -> None:
        if noise is not None and not isinstance(noise, Noise):
            raise ModelError(f"A channel's noise is None or a noise model such as aj.noise.Normal(sd), not {noise!r}.")
        self.signal = parse(signal, f"The signal of {type(self).__name__}").text
        self.noise = noise
        self.weights = None if weights is None else self._check_weights(weights)

    def _check_weights(self, weights: Any) -> tuple[float, ...]:
        if not self.aggregates:
            raise ModelError("A Snapshot has no window to weigh. Use an Integral, or leave weights out.")
        try:
            numbers = np.array(weights, float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if numbers.ndim != 1 or len(numbers) > _MOST_PARTS or not np.isfinite(numbers).all() or not numbers.any():
            raise ModelError(
                f"weights must list from 1 to {_MOST_PARTS} finite numbers, not all zero, one for each equal part of "
                f"the window, not {weights!r:.80}."
            )
        return tuple(numbers.tolist())

    def weigh(self, exposure: Value) -> Value:
        """What the signal's integral is multiplied by."""
        return 1.0

    def __repr__(self) -> str:
        noise = f", {self.noise!r}" if self.noise else ""
        weights = f", weights={list(self.weights)}" if self.weights else ""
        return f"{type(self).__name__}({self.signal!r}{noise}{weights})"


class Integral(Channel):
    """The integral of the expression `signal` over the exposure, with `noise` (None for none).

    A reading has the signal's unit times the unit of time, so a gain in `signal` is per molecule
    and per time. With `weights`, the window is cut into that many equal parts, the oldest first, and each is
    multiplied by its weight.
    """


class Count(Channel):
    """How often named reactions fired during the exposure, as in `Count("rho*infection", noise)`.

    `signal` is a sum of reactions' names, each times an expression of parameters. Unlike an `Integral` of their rates,
    it has the firings' own noise. `noise` and `weights` are as for `Integral`.
    """


class Average(Channel):
    """The mean of the expression `signal` over the exposure, in the signal's unit, with `noise` (None for none).

    `weights` is as for `Integral`.
    """

    def weigh(self, exposure: Value) -> Value:
        return 1 / exposure


class Snapshot(Channel):
    """The value of the expression `signal` at the time stamp, in its own unit, with `noise` (None for none).

    It has no window, and so no `weights`.
    """

    aggregates: ClassVar[bool] = False
