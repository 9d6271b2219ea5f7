"""What every method offers."""

import abc
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.data import Data
from ..data.schedule import Schedule, arrange_series
from ..data.sharding import AXIS, Shards, across_devices
from ..errors import ModelError
from ..findings.record import Finding, judge, pick
from ..model.binding import Params, channel_order, weigh_windows
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..tracers import forbid_gradient, is_traced


class Paths(NamedTuple):
    """At the end of every segment: its log-likelihood in `scores`, the species' `mean` and `cov`,
    and the `predicted` readings with their `predicted_variance`. The rest may be left out.
    """

    scores: Float[Array, "segments cells"]  # they sum to the log-likelihood
    mean: Float[Array, "segments species cells"]
    cov: Float[Array, "segments species species cells"]
    predicted: Float[Array, "segments channels cells"]  # each reading, from those before its time
    predicted_variance: Float[Array, "segments channels cells"]
    diagnostics: dict[str, Float[Array, " cells"]] | None = None  # what `list_concerns` judges
    # By species, the probability of each count.
    marginals: dict[str, Float[Array, "segments counts cells"]] | None = None
    # Paths drawn from the posterior.
    samples: Float[Array, "segments paths species cells"] | None = None
    # What the earlier channels at the same time add to each reading's mean, and to its variance.
    earlier_channels: Float[Array, "2 segments channels cells"] | None = None
    outlier: Float[Array, "segments channels cells"] | None = None  # each reading's probability of being one

    @property
    def conditional_moments(self) -> Float[np.ndarray, "2 segments channels cells"]:
        """Each reading's mean and variance, given the earlier channels at its time too where that is known."""
        moments = np.stack([self.predicted, self.predicted_variance])
        return moments if self.earlier_channels is None else moments + self.earlier_channels

    @property
    def variance(self) -> Float[np.ndarray, "segments species cells"]:
        """The diagonal of `cov`."""
        return np.diagonal(self.cov, axis1=1, axis2=2).mT


class Request(NamedTuple):
    """Whether to `smooth` or only filter, and how many `paths` to sample."""

    smooth: bool
    paths: int = 0


# "rough" is for a search through wild values: less accurate, and quick to give up. "stiff" is the
# same with more patience. "fine" is for differences of gradients.
Precision = Literal["rough", "stiff", "fine"]


class Method(eqx.Module):
    """A way to compute the likelihood. A subclass needs `score` and `find_paths`, and may change the rest.

    With `is_exact`, it samples paths, its bias is not checked, and a Gaussian method does the wide
    search for it. With `is_random`, its likelihood is an unbiased estimate that has no gradient.
    Without `takes_memory`, it is spared models with a delay or a fluctuating quantity; without `takes_events`, those
    with an event; and without `takes_lineages`, data with parents.
    """

    is_exact: ClassVar[bool] = False
    is_random: ClassVar[bool] = False
    takes_memory: ClassVar[bool] = False
    takes_events: ClassVar[bool] = False
    takes_lineages: ClassVar[bool] = False

    @abc.abstractmethod
    def score(self, equations: Equations, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        """Each cell's log-likelihood, differentiable in `cells.params`; -inf where it cannot be had.

        Unless `exhaustive`, one cell that fails may make others -inf too.
        """

    @abc.abstractmethod
    def find_paths(self, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        """The filtered or smoothed species, and the prediction of each reading."""

    def check(self, equations: Equations) -> None:
        """Refuse a model that it cannot treat, and name a method that can.

        By default, it refuses one with constraints.
        """
        if equations.losses.trees:
            raise ModelError(
                f"{type(self).__name__} takes no constraints. Use method=aj.EP(), aj.FSP(...) or aj.Particle(...)."
            )

    def list_concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        """Each worry about its own accuracy, with the cells that it is about."""
        return []

    def list_counted_species(self, equations: Equations) -> tuple[str, ...]:
        """The species whose molecules it counts one by one.

        By default, all of a network's species if it `is_exact`, and otherwise none.
        """
        return equations.species if self.is_exact and equations.kinetics.is_network else ()

    @classmethod
    def offer_replacement(cls, method: "Method", failure: str, equations: Equations, cells: Cells) -> str | None:
        """Its own call and the reason for it, if it would do better where `method` fails the check `failure`.

        That is `"bias"` or `"real_spread"`. A warning puts "Use method=aj." before the text.
        """
        return None

    def survey(self, schedule: Schedule) -> Any:
        """What it wants to know of the schedule when compiling.

        That must be hashable, and becomes `cells.pattern`.
        """
        return None

    def make_stand_in(self, equations: Equations) -> "Method | None":
        """A quick method to do the wide search on its behalf.

        With None, only one that `is_exact` gets any.
        """
        return None

    def retune(self, precision: Precision) -> Self:
        """The same method, cheaper or more accurate."""
        return self

    def reseed(self, key: PRNGKeyArray) -> Self:
        """The same method with other random numbers."""
        return self

    @property
    def arguments(self) -> dict[str, Any]:
        """What its constructor was given, for printing and saving.

        By default, the fields of the same names.
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.arguments.items())})"


def check_method(method: Any, equations: Equations) -> None:
    if not isinstance(method, Method):
        raise ModelError(f"method must be an approximation such as aj.LNA(), not {method!r}.")
    if equations.has_memory and not method.takes_memory:
        raise ModelError(
            f"{type(method).__name__} takes no delay and nothing fluctuating. Use method=aj.LNA(), aj.MomentClosure(), "
            "aj.EP() or aj.Particle(...)."
        )
    if equations.jumps and not method.takes_events:
        raise ModelError(f"{type(method).__name__} takes no events. Use method=aj.LNA() or aj.Particle(...).")
    if equations.has_lineages and not method.takes_lineages:
        raise ModelError(
            f"{type(method).__name__} takes no lineages. Use method=aj.LNA() or aj.Particle(...), or follow one line "
            "of each, with its divisions as an aj.Event."
        )
    if not method.is_exact and (jumps := equations.find_delayed_jumps()):
        raise ModelError(
            f"{jumps[0].text!r} changes what a fixed delay is of, and {type(method).__name__} cannot hold a history "
            "with a jump in it. Give the delay a shape, as in delay(P, tau, 8), or use method=aj.Particle(...)."
        )
    method.check(equations)


def judge_concerns(concerns: Sequence[tuple[np.ndarray, str]], cells: Sequence[str]) -> list[Finding]:
    """One finding for each result of `Method.list_concerns`."""
    return [judge("method_accuracy", np.any(flags), cells=pick(cells, flags), text=text) for flags, text in concerns]


def gather_cells(equations: Equations, data: Data, values: Any, params: Params, method: Method) -> Cells:
    """`values` are the data's, with the channels in the model's order."""
    data = weigh_windows(equations, data)
    shards = data.setup.shards
    if shards is None:
        schedule = data.setup.schedule
        pattern = method.survey(jax.device_get(schedule)) if not is_traced(schedule) else None
        return Cells(params, schedule, arrange_series(values, schedule), pattern=pattern)
    if shards.placement.hosts > 1 and any(np.ndim(value) for value in params.values()):
        raise ModelError("With cells on several hosts, every parameter must be shared by all cells.")
    forbid_gradient(
        (values, data.inputs), "Sharded data have no gradient in their readings or inputs. Leave out sharded()."
    )
    order = channel_order(equations, data)
    series = shards.series if order == list(range(shards.series.shape[1])) else shards.series[:, np.array(order, int)]
    pattern = method.survey(jax.device_get(shards.schedule)) if _is_readable(shards) else None
    return Cells(params, shards.schedule, series, shards.placement, pattern)


def _is_readable(shards: Shards) -> bool:
    return shards.placement.hosts == 1 and not isinstance(shards.schedule.length, jax.core.Tracer)


def compute_log_likelihoods(
    method: Method, equations: Equations, cells: Cells, exhaustive: Array | bool
) -> Float[Array, " cells"]:
    """`method.score`, with each device working on its own cells if they are sharded."""
    placement = cells.placement
    if placement is None:
        return method.score(equations, cells, exhaustive)

    def on_one_device(method: Method, cells: Cells, exhaustive: Array) -> Array:
        own = method.reseed(jax.random.key(lax.axis_index(AXIS)))
        return lax.all_gather(own.score(equations, cells, exhaustive), AXIS, tiled=True)

    params = {name: value[placement.occupants] if value.ndim else value for name, value in cells.params.items()}
    cells = cells.replace(params=params, placement=None)
    replicated = PartitionSpec()
    layout = replicated, jax.tree.map(lambda leaf: across_devices(leaf.ndim), cells), replicated
    run = jax.shard_map(on_one_device, mesh=placement.mesh, in_specs=layout, out_specs=replicated, check_vma=False)
    return run(method, cells, jnp.asarray(exhaustive))[placement.slots]
