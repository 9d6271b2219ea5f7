"""What every approximation offers."""

import abc
import inspect
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..data.schedule import Schedule
from ..errors import ModelError
from ..model.model import Model
from ..propagation.driver import Cells


class Paths(NamedTuple):
    """At the end of every segment."""

    score: Float[Array, " cells"]
    mean: Float[Array, "segments species cells"]
    cov: Float[Array, "segments species species cells"]
    predicted: Float[Array, "segments channels cells"]  # each reading, from those before its time
    predicted_variance: Float[Array, "segments channels cells"]


class Method(eqx.Module):
    @abc.abstractmethod
    def _scores(self, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        """Each cell's log-likelihood, differentiable in `cells.params`; -inf where it cannot be had.

        Unless `exhaustive`, one cell that fails may make others -inf too.
        """

    @abc.abstractmethod
    def _paths(self, model: Model, cells: Cells, smooth: bool) -> Paths: ...

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """What its constructor was given."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._arguments().items())})"

    def _rough(self, stiff: bool) -> Self:
        """For a search through wild parameter values: less accurate, and quick to give up, at once unless `stiff`."""
        return self

    def _fine(self) -> Self:
        """For differences of gradients: more accurate."""
        return self


def methods(base: type = Method) -> dict[str, type]:
    """Every approximation, by name."""
    found = {name: kind for child in base.__subclasses__() for name, kind in methods(child).items()}
    return found if inspect.isabstract(base) else {base.__name__: base} | found


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ModelError(f"method must be an approximation such as aj.LNA(), not {method!r}.")


@jax.jit
def series_of(values: Float[Array, "cells times channels"], schedule: Schedule) -> Float[Array, "segments channels cells"]:
    """The readings by the segment at whose end they arrive, and NaN for the other segments."""
    values, reading = jnp.transpose(jnp.asarray(values), (1, 2, 0)), schedule.reading[:, None]
    taken = values[reading[:, 0, 0]] if reading.shape[-1] == 1 else jnp.take_along_axis(values, reading, axis=0)
    return jnp.where(reading >= 0, taken, jnp.nan)
