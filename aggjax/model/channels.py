"""How a signal becomes a reading."""

from typing import ClassVar

import equinox as eqx

from ..errors import ModelError
from .noise.base import Noise
from .parser import parse
from .scope import Value


class Channel(eqx.Module):
    """`aggregates` says whether the signal is gathered over the exposure."""

    signal: str = eqx.field(static=True)  # an expression of species, parameters, inputs and time
    noise: Noise | None  # None for none
    aggregates: ClassVar[bool] = True

    def __init__(self, signal: str | float, noise: Noise | None = None) -> None:
        if noise is not None and not isinstance(noise, Noise):
            raise ModelError(f"A channel's noise is None or a noise model such as aj.noise.Normal(sd), not {noise!r}.")
        self.signal = parse(signal, f"The signal of {type(self).__name__}").text
        self.noise = noise

    def weigh(self, exposure: Value) -> Value:
        """What the signal's integral is multiplied by."""
        return 1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.signal!r}{f', {self.noise!r}' if self.noise else ''})"


class Integral(Channel):
    """The integral of the expression `signal` over the exposure, with `noise` (None for none).

    A reading has the signal's unit times the unit of time, so a gain in `signal` is per molecule
    and per time.
    """


class Average(Channel):
    """The mean of the expression `signal` over the exposure, in the signal's unit, with `noise` (None for none)."""

    def weigh(self, exposure: Value) -> Value:
        return 1 / exposure


class Snapshot(Channel):
    """The value of the expression `signal` at the time stamp, in its own unit, with `noise` (None for none)."""

    aggregates: ClassVar[bool] = False
