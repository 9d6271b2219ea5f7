"""Measurement noise. Each setting is a number, or an expression of parameters, inputs and time."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..errors import ModelError
from .parser import parse

__all__ = ["Normal"]


class Noise(eqx.Module):
    """The methods take the values of `_settings` as further arguments."""

    _settings: tuple[str, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def _variance(self, signal: Array, *settings: Array) -> Array:
        """What the noise adds to a reading's variance; NaN where the settings are impossible."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._settings))})"


class Normal(Noise):
    """Additive Gaussian noise with standard deviation `sd`, in the reading's own unit."""

    def __init__(self, sd: str | float) -> None:
        self._settings = (_level(sd, "Normal's sd"),)

    def _variance(self, signal: Array, *settings: Array) -> Array:
        (sd,) = settings
        return jnp.where(sd >= 0, sd**2, jnp.nan)

    def _draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        return signal + jnp.sqrt(self._variance(signal, *settings)) * jax.random.normal(key, signal.shape)


def _level(source: str | float, where: str) -> str:
    expression = parse(source, where)
    if expression.tree.is_negative:
        raise ModelError(f"{where} is {expression.text}, but it cannot be negative.")
    return expression.text
