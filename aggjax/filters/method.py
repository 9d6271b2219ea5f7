"""What every approximation offers."""

import abc
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.data import Data
from ..data.schedule import series_of
from ..data.sharding import AXIS, across_devices
from ..errors import ModelError, listed
from ..model.binding import Params, channel_order
from ..model.model import Model
from ..propagation.driver import Cells


class Paths(NamedTuple):
    """At the end of every segment."""

    scores: Float[Array, "segments cells"]  # they sum to the log-likelihood
    mean: Float[Array, "segments species cells"]
    cov: Float[Array, "segments species species cells"]
    predicted: Float[Array, "segments channels cells"]  # each reading, from those before its time
    predicted_variance: Float[Array, "segments channels cells"]
    diagnostics: dict[str, Float[Array, " cells"]] | None = None
    marginals: dict[str, Float[Array, "segments counts cells"]] | None = None
    samples: Float[Array, "segments paths species cells"] | None = None


class Request(NamedTuple):
    smooth: bool
    paths: int = 0  # how many to sample


class Method(eqx.Module):
    _samples_paths: ClassVar[bool] = False
    _is_random: ClassVar[bool] = False  # its likelihood is an unbiased estimate, with no gradient
    _can_doubt: ClassVar[bool] = False  # its paths have diagnostics

    @abc.abstractmethod
    def _scores(self, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        """Each cell's log-likelihood, differentiable in `cells.params`; -inf where it cannot be had.

        Unless `exhaustive`, one cell that fails may make others -inf too.
        """

    @abc.abstractmethod
    def _paths(self, model: Model, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths: ...

    @abc.abstractmethod
    def _check(self, model: Model) -> None:
        """Refuse a model that it cannot treat, and name a method that can."""

    def _concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        """Each doubt about its own accuracy, with the cells that it is about."""
        return []

    def _surrogate(self, model: Model) -> "Method":
        """A cheap method with much the same optimum, for the search."""
        return self

    def _reseeded(self, key: PRNGKeyArray) -> Self:
        return self

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """What its constructor was given."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._arguments().items())})"

    def _rough(self, stiff: bool) -> Self:
        """For a search through wild parameter values: less accurate, and quick to give up, at once unless `stiff`."""
        return self

    def _points_at_once(self, cells: int) -> int:
        """How many sets of parameters to map it over in one call; a power of two up to 16."""
        return 1

    def _fine(self) -> Self:
        """For differences of gradients: more accurate."""
        return self


def methods(base: Any = Method) -> dict[str, type]:
    """Every approximation, by name."""
    found = {name: kind for child in base.__subclasses__() for name, kind in methods(child).items()}
    return found if inspect.isabstract(base) else {base.__name__: base} | found


def check_method(method: Any, model: Model) -> None:
    if not isinstance(method, Method):
        raise ModelError(f"method must be an approximation such as aj.LNA(), not {method!r}.")
    method._check(model)


def worded(concerns: Sequence[tuple[np.ndarray, str]], cells: Sequence[str]) -> list[str]:
    named = [([cells[index] for index in np.flatnonzero(affected).tolist()], text) for affected, text in concerns]
    return [f"In {len(names)} cell(s) ({listed(names, 5)}), {text}" for names, text in named if names]


def cells_of(model: Model, data: Data, values: Any, params: Params) -> Cells:
    """`values` are the data's, with the channels in the model's order."""
    shards = data._shards
    if shards is None:
        return Cells(params, data._schedule, series_of(values, data._schedule))
    if shards.placement.hosts > 1 and any(np.ndim(value) for value in params.values()):
        raise ModelError("With cells on several hosts, every parameter must be shared by all cells.")
    order = channel_order(model, data)
    series = shards.series if order == list(range(shards.series.shape[1])) else shards.series[:, np.array(order, int)]
    return Cells(params, shards.schedule, series, shards.placement)


def scores_of(method: Method, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
    """`method._scores`, with each device working on its own cells if they are sharded."""
    placement = cells.placement
    if placement is None:
        return method._scores(model, cells, exhaustive)

    def on_one_device(method: Method, cells: Cells, exhaustive: Array) -> Array:
        own = method._reseeded(jax.random.key(lax.axis_index(AXIS)))
        return lax.all_gather(own._scores(model, cells, exhaustive), AXIS, tiled=True)

    params = {name: value[placement.occupants] if value.ndim else value for name, value in cells.params.items()}
    cells = cells._replace(params=params, placement=None)
    whole = PartitionSpec()
    layout = whole, jax.tree.map(lambda leaf: across_devices(leaf.ndim), cells), whole
    run = jax.shard_map(on_one_device, mesh=placement.mesh, in_specs=layout, out_specs=whole, check_vma=False)
    return run(method, cells, jnp.asarray(exhaustive))[placement.slots]
