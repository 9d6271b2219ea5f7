"""Noise that is Gaussian about the signal."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .base import Noise, check_setting, gaussian_log_density, non_negative


class _Gaussian(Noise):
    """Gaussian about the signal."""

    def log_density(self, value: Array, signal: Array, *settings: Array) -> Array:
        return gaussian_log_density(value, signal, self.variance(signal, jnp.zeros(()), *settings))

    def draw(self, key: PRNGKeyArray, signal: Array, *settings: Array) -> Array:
        sd = jnp.sqrt(self.variance(signal, jnp.zeros(()), *settings))
        return signal + sd * jax.random.normal(key, signal.shape)


class Normal(_Gaussian):
    """Additive Gaussian noise with standard deviation `sd`, in the reading's own unit."""

    is_gaussian: ClassVar[bool] = True

    def __init__(self, sd: str | float) -> None:
        self.settings = (check_setting(sd, "Normal's sd"),)

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        return non_negative(settings[0]) ** 2


class Camera(_Gaussian):
    """Gaussian shot and read noise, of variance `gain * signal + read_sd^2`.

    `gain` is the reading for one photon. It and `read_sd` are in the reading's own unit.
    """

    def __init__(self, gain: str | float, read_sd: str | float) -> None:
        self.settings = check_setting(gain, "Camera's gain"), check_setting(read_sd, "Camera's read_sd")

    def variance(self, mean: Array, spread: Array, *settings: Array) -> Array:
        gain, read_sd = map(non_negative, settings)
        return gain * jnp.where(mean < 0, 0.0, mean) + read_sd**2
