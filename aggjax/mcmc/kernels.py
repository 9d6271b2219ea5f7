"""One step of each Markov chain sampler, on blackjax, in coordinates where the posterior is nearly standard normal."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..matrices import cholesky

Density = Callable[[Array], Array]

# NUTS doubles its path at most this often, as in Stan: 1,023 gradients for one step.
GREATEST_TREE_DEPTH = 10


class Point(NamedTuple):
    position: Float[Array, " size"]
    logdensity: Float[Array, ""]
    logdensity_grad: Float[Array, " size"]  # random walks leave it as it is


class Outcome(NamedTuple):
    acceptance_rate: Float[Array, ""]
    diverging: Bool[Array, ""]
    n_steps: Array
    failed_solves: Array
    energy: Float[Array, ""]  # the Hamiltonian of the state that was kept
    tree_depth: Array
    surrogate_acceptance: Any = 0.0  # the chance that a true value accepted the move, if that was on a surrogate

    def add(self, step: "Outcome") -> "Outcome":
        """The outcome of a draw that takes several steps, after one more."""
        totals = jax.tree.map(jnp.add, self, step)
        return totals._replace(energy=step.energy, tree_depth=jnp.maximum(self.tree_depth, step.tree_depth))


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """`metric` is the covariance to assume: a matrix, or just its diagonal."""

    target_acceptance: float
    default_acceptance: ClassVar[float] = 0.85
    default_warmup: ClassVar[int] = 300
    # The fractions of the warm-up after which the metric is estimated again.
    metric_updates: ClassVar[tuple[float, ...]] = (0.35, 0.7)
    # The fields of an Outcome that mean nothing for this sampler.
    lacks: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, point: Point, density: Density, size: Array, metric: Array
    ) -> tuple[Point, Outcome]: ...

    def first_step_size(self, dimensions: int) -> float:
        return dimensions**-0.25

    def default_thinning(self, dimensions: int) -> int:
        return 1


def _to_state(point: Point) -> Any:
    from blackjax.mcmc.hmc import HMCState

    return HMCState(position=point.position, logdensity=point.logdensity, logdensity_grad=point.logdensity_grad)


def _to_point(state: Any) -> Point:
    return Point(state.position, state.logdensity, state.logdensity_grad)


def _outcome(info: Any, energy: Array, tree_depth: Array | int, *ends: Any) -> Outcome:
    has_failed = ~jnp.isfinite(jnp.array([end.logdensity for end in ends])).all()
    steps, failures, depth = (jnp.asarray(x, int) for x in (info.num_integration_steps, has_failed, tree_depth))
    return Outcome(info.acceptance_rate, info.is_divergent, steps, failures, energy, depth)


class Nuts(Kernel):
    def step(
        self, key: PRNGKeyArray, point: Point, density: Density, size: Array, metric: Array
    ) -> tuple[Point, Outcome]:
        from blackjax.mcmc import nuts

        state, info = nuts.build_kernel()(
            key, _to_state(point), density, size, metric, max_num_doublings=GREATEST_TREE_DEPTH
        )
        ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        return _to_point(state), _outcome(info, info.energy, info.num_trajectory_expansions, *ends)


class Hmc(Kernel):
    lacks = ("tree_depth",)

    def step(
        self, key: PRNGKeyArray, point: Point, density: Density, size: Array, metric: Array
    ) -> tuple[Point, Outcome]:
        from blackjax.mcmc import hmc, metrics

        key, length_key = jax.random.split(key)
        # About a quarter of a Gaussian's period, and random so that it cannot resonate.
        length = jax.random.uniform(length_key, minval=0.25 * math.pi, maxval=0.75 * math.pi)
        steps = jnp.clip(jnp.ceil(length / size), 1, 256).astype(int)
        state, info = hmc.build_kernel()(key, _to_state(point), density, size, metric, steps)
        # blackjax reports the proposal's energy even if it was refused.
        at_start = metrics.default_metric(metric).kinetic_energy(info.momentum) - point.logdensity
        return _to_point(state), _outcome(info, jnp.where(info.is_accepted, info.energy, at_start), 0, info.proposal)


class Metropolis(Kernel):
    """A random walk shaped by the curvature at the optimum. Warm-up tunes only its scale."""

    default_acceptance = 0.3
    default_warmup = 500
    lacks = ("energy", "tree_depth")
    metric_updates: ClassVar[tuple[float, ...]] = ()

    def step(
        self, key: PRNGKeyArray, point: Point, density: Density, size: Array, metric: Array
    ) -> tuple[Point, Outcome]:
        from blackjax.mcmc import random_walk

        key, mixture_key = jax.random.split(key)
        root = self.proposal(mixture_key, size * (cholesky(metric) if metric.ndim == 2 else jnp.sqrt(metric)))
        state = random_walk.RWState(position=point.position, logdensity=point.logdensity)
        failed = []

        def watched(position: Array) -> Array:  # blackjax reports the state that it kept, not the one that it tried
            failed.append(density(position))
            return failed[-1]

        state, info = random_walk.build_additive_step()(key, state, watched, random_walk.normal(root))
        failures = (~jnp.isfinite(failed[0])).astype(int)
        outcome = Outcome(info.acceptance_rate, jnp.array(False), jnp.array(1), failures, jnp.zeros(()), jnp.array(0))
        return Point(state.position, state.logdensity, point.logdensity_grad), outcome

    def proposal(self, key: PRNGKeyArray, root: Array) -> Array:
        return root

    def first_step_size(self, dimensions: int) -> float:
        return 2.38 / math.sqrt(dimensions)

    def default_thinning(self, dimensions: int) -> int:
        """A random walk needs about three steps for each dimension to reach a new place."""
        return 3 * dimensions


class AdaptiveMetropolis(Metropolis):
    """Folia and Rattray (2018), appendix A.9: the draws' own covariance, and one time in twenty a small fixed one."""

    metric_updates = (0.1, 0.2, 0.35, 0.55, 0.8)

    def proposal(self, key: PRNGKeyArray, root: Array) -> Array:
        unit = jnp.eye(len(root)) if root.ndim == 2 else jnp.ones(len(root))
        return jnp.where(jax.random.bernoulli(key, 0.05), 0.1 / math.sqrt(len(root)) * unit, root)


KERNELS: dict[str, type[Kernel]] = {"nuts": Nuts, "hmc": Hmc, "mh": Metropolis, "adaptive_mh": AdaptiveMetropolis}
