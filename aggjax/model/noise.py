"""Measurement noise. Each setting is a number, or an expression of parameters, inputs and time.

Gaussian filters match each model's mean and variance. `EP`, `FSP` and `Particle` use its whole density.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, PRNGKeyArray

from ..errors import ModelError
from .parser import parse

__all__ = ["Camera", "LogNormal", "Normal", "Poisson", "StudentT"]


class Noise(eqx.Module):
    """The methods take the values of `_settings` as further arguments, and give NaN where those are impossible."""

    _settings: tuple[str, ...] = eqx.field(static=True)
    _is_gaussian: ClassVar[bool] = False
    _is_multiplicative: ClassVar[bool] = False
    _least_reading: ClassVar[float] = -math.inf

    def _gain(self, *settings: Array) -> Array | None:
        """The reading's mean over the signal, if that is not 1."""
        return None

    @abc.abstractmethod
    def _variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        """The reading's variance given the signal, averaged over a signal of this mean and variance."""

    @abc.abstractmethod
    def _log_density(self, value: Array, signal: Array, *settings: Array) -> Array: ...

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array: ...

    def _matched(self, mean: Array, spread: Array, *settings: Array) -> tuple[Array, Array]:
        """The reading's mean and variance, from the signal's."""
        gain, added = self._gain(*settings), self._variance(mean, spread, *settings)
        return (mean, spread + added) if gain is None else (gain * mean, gain**2 * spread + added)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._settings))})"


def _setting(source: str | float, where: str) -> str:
    expression = parse(source, where)
    if expression.tree.is_negative:
        raise ModelError(f"{where} is {expression.text}, but it cannot be negative.")
    return expression.text


def _valid(setting: Array) -> Array:
    return jnp.where(setting >= 0, setting, jnp.nan)


def gaussian_log_density(value: Array, mean: Array, variance: Array | float) -> Array:
    """With no variance the reading is exact, and this is the logarithm of a probability of 0 or 1."""
    safe = jnp.where(variance == 0, 1.0, variance)
    exact = jnp.where(jnp.abs(value - mean) <= 1e-6 * jnp.abs(value) + 1e-12, 0.0, -jnp.inf)
    return jnp.where(variance == 0, exact, -(jnp.log(2 * jnp.pi * safe) + (value - mean) ** 2 / safe) / 2)


class _Bell(Noise):
    """Gaussian about the signal."""

    def _log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        return gaussian_log_density(value, signal, self._variance(signal, jnp.zeros(()), *settings))

    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return signal + jnp.sqrt(self._variance(signal, jnp.zeros(()), *settings)) * jax.random.normal(
            key, signal.shape
        )


class Normal(_Bell):
    """Additive Gaussian noise with standard deviation `sd`, in the reading's own unit."""

    _is_gaussian: ClassVar[bool] = True

    def __init__(self, sd: str | float) -> None:
        self._settings = (_setting(sd, "Normal's sd"),)

    def _variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return _valid(settings[0]) ** 2


class Camera(_Bell):
    """Gaussian shot and read noise, of variance `gain * signal + read_sd^2`. `gain` is the reading for one photon."""

    def __init__(self, gain: str | float, read_sd: str | float) -> None:
        self._settings = _setting(gain, "Camera's gain"), _setting(read_sd, "Camera's read_sd")

    def _variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        gain, read_sd = map(_valid, settings)
        return gain * jnp.where(mean < 0, 0.0, mean) + read_sd**2


class LogNormal(Noise):
    """The signal times `exp(sigma * Z)` for a standard normal Z, so the signal is the reading's median.

    A signal of zero, and no other, reads zero.
    """

    _is_multiplicative: ClassVar[bool] = True
    _least_reading: ClassVar[float] = 0.0

    def __init__(self, sigma: str | float) -> None:
        self._settings = (_setting(sigma, "LogNormal's sigma"),)

    def _gain(self, *settings: Array) -> Array:
        return jnp.exp(_valid(settings[0]) ** 2 / 2)

    def _variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return self._gain(*settings) ** 2 * jnp.expm1(settings[0] ** 2) * (mean**2 + spread)

    def _log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        centre, log_value = (jnp.log(jnp.where(each > 0, each, 1.0)) for each in (signal, value))
        density = gaussian_log_density(log_value, centre, _valid(settings[0]) ** 2) - log_value
        return jnp.where((signal > 0) == (value > 0), jnp.where(value > 0, density, 0.0), -jnp.inf)

    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return signal * jnp.exp(_valid(settings[0]) * jax.random.normal(key, signal.shape))


def poisson_draws(key: PRNGKeyArray, mean: Array) -> Array:
    """JAX's own are made in single precision, which is too coarse for large means."""
    normal = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(jax.random.fold_in(key, 1), mean.shape))
    return jnp.where(mean < 1e4, jax.random.poisson(key, jnp.where(mean < 1e4, mean, 0)), normal)


class Poisson(Noise):
    """A count of photons whose mean is the signal."""

    _least_reading: ClassVar[float] = 0.0

    def __init__(self) -> None:
        self._settings = ()

    def _variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return jnp.where(mean < 1e-6, 1e-6, mean)  # a dark signal must still be able to read zero

    def _log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        safe = jnp.where(signal > 0, signal, 1.0)
        return jnp.where(
            signal > 0, xlogy(value, safe) - safe - gammaln(value + 1), jnp.where(value == 0, 0.0, -jnp.inf)
        )

    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return poisson_draws(key, jnp.maximum(signal, 0))


class StudentT(Noise):
    """Additive noise with heavy tails. `sd` is its standard deviation, so the degrees of freedom `df` must exceed 2."""

    def __init__(self, sd: str | float, df: str | float) -> None:
        self._settings = _setting(sd, "StudentT's sd"), _setting(df, "StudentT's df")
        if (freedom := parse(df, "").tree).is_Number and freedom <= 2:
            raise ModelError(f"StudentT's df is {df}, but it must exceed 2 for the noise to have a standard deviation.")

    def _variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return jnp.where(settings[1] > 2, _valid(settings[0]) ** 2, jnp.nan)

    def _scale(self, sd: Array, df: Array) -> Array:
        return _valid(sd) * jnp.sqrt(_valid(1 - 2 / df))

    def _log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        scale, df = self._scale(*settings), settings[1]
        normaliser = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(jnp.sqrt(df * jnp.pi) * scale)
        return normaliser - (df + 1) / 2 * jnp.log1p(((value - signal) / scale) ** 2 / df)

    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return signal + self._scale(*settings) * jax.random.t(
            key, jnp.broadcast_to(settings[1], signal.shape), signal.shape
        )
