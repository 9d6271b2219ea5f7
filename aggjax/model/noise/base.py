"""What every noise model offers."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...errors import ModelError
from ..parser import parse
from ..rounding import NEGLIGIBLE_SETTING, lift_to_zero


class Noise(eqx.Module):
    """A reading's distribution given its signal. A subclass sets `settings`, and needs the three abstract methods.

    The methods take the values of `settings` as further arguments, and give NaN where those are
    impossible. `is_gaussian` says that it is exactly Gaussian, with a variance that is free of the
    signal. `is_multiplicative` says that only a signal of zero reads zero. Data below
    `least_reading` are refused.
    """

    settings: tuple[str, ...] = eqx.field(static=True)
    is_gaussian: ClassVar[bool] = False
    is_multiplicative: ClassVar[bool] = False
    least_reading: ClassVar[float] = -math.inf

    @abc.abstractmethod
    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        """The reading's variance given the signal, averaged over a signal of this mean and variance."""

    @abc.abstractmethod
    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        """Of the reading `value`."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        """A reading for each entry of `signal`."""

    def mean_factor(self, *settings: Array) -> Array | None:
        """The reading's mean over the signal, if that is not 1."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.settings))})"


def check_setting(source: str | float, where: str) -> str:
    """A number or an expression as the text for `Noise.settings`.

    A negative one is refused, as `where`.
    """
    expression = parse(source, where)
    if (expression.tree + NEGLIGIBLE_SETTING).is_negative:
        raise ModelError(f"{where} is {expression.text}, but it cannot be negative.")
    return expression.text


def non_negative(setting: Array) -> Array:
    return jnp.where(setting > -NEGLIGIBLE_SETTING, lift_to_zero(setting, NEGLIGIBLE_SETTING), jnp.nan)


def gaussian_log_density(value: Array, mean: Array, variance: Array | float) -> Array:
    """With no variance the reading is exact, and this is the logarithm of a probability of 0 or 1."""
    safe = jnp.where(variance == 0, 1.0, variance)
    exact = jnp.where(jnp.abs(value - mean) <= 1e-6 * jnp.abs(value) + 1e-12, 0.0, -jnp.inf)
    return jnp.where(variance == 0, exact, -(jnp.log(2 * jnp.pi * safe) + (value - mean) ** 2 / safe) / 2)
