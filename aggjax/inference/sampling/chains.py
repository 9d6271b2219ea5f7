"""Running chains: compiled chunks on threads, with the adaptation that chains share done between chunks."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiling import quick_jit
from ...mcmc.kernels import Kernel, Outcome, Point
from ...mcmc.surrogate_transition import is_too_poor, repeat_move, step_on_surrogate
from ...modules import replace_fields
from ...surrogate.likelihood import COOL, Surrogate, index_cells
from ..density.density import TargetDensity
from .densities import transport_density
from .transport import Transport

CHUNK = 50
_SETTLING = 20  # the last iterations of a warm-up on a surrogate, which take true values
# Steps on a surrogate are cheap, so they are tuned to be refused so much less often. They then pass a narrow neck.
_SURROGATE_CARE = 3
_LARGEST_DENSE_METRIC = 40  # beyond this, a warm-up has too few draws to estimate one
# Noise in a likelihood caps the acceptance rate, and tuning to more than that cap would shrink the step for ever.
# The step stays between these multiples of the first. At the lower, its size costs only a tenth of the acceptances.
# The upper spares the simulation of wild rates, which is slow.
_NOISY_STEP_RANGE = 0.1, 4.0
# A kernel splits its key in two, which gives the same keys as folding in 0 and 1.
_LIKELIHOOD_STREAM = 2
_LOG_DRAW_OF_STEP = 0.7  # tuning is drawn towards twice the step, not blackjax's ten times: the start is close
# An estimated metric is shrunk as if by this many draws: for each dimension if dense, and in all if diagonal.
_DENSE_SHRINKAGE = 5
_DIAGONAL_SHRINKAGE = 50


@dataclasses.dataclass(frozen=True)
class Plan:
    kernel: Kernel
    pooled: bool
    chains: int
    warmup: int
    draws: int
    thin: int
    tunes_step: bool

    @property
    def metric_updates(self) -> list[int]:
        """A very short warm-up keeps the metric from the optimum."""
        return [round(self.warmup * part) for part in self.kernel.metric_updates] if self.warmup >= 50 else []

    @property
    def roaming(self) -> int:
        """For so many iterations, a chain on a surrogate tunes itself without true values."""
        return max(self.warmup - _SETTLING, 0)

    def next_stop(self, done: int) -> int:
        edges = [*self.metric_updates, self.roaming, self.warmup, self.warmup + self.draws]
        return min(done + CHUNK, *(edge for edge in edges if edge > done))


class Chain(NamedTuple):
    """What a chain carries from one iteration to the next. Arrays lead with (chains, batch) on the host."""

    point: Point
    tuning: Any  # blackjax's dual averaging of the step size
    metric: Array


class Record(NamedTuple):
    z: Float[Array, " size"]
    lp: Float[Array, ""]  # the density of z
    outcome: Outcome


class Run(NamedTuple):
    """Everything that the rest of a run depends on. Records are (chains, batch, iterations, ...), warm-up included."""

    done: int
    chains: Chain
    records: Record
    surrogate: Surrogate | None = None  # on which the chains move. It is never taught again.


@functools.partial(quick_jit, static_argnames=("kernel", "pooled"))
def advance(
    kernel: Kernel,
    pooled: bool,
    target: TargetDensity,
    transport: Transport,
    chain: Chain,
    key: PRNGKeyArray,
    surrogate: Surrogate | None,
    span: tuple[Array, ...],
) -> tuple[Chain, Record]:
    """One chunk of one chain, for every member."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    number, first, count, thin, adapting = span
    acceptance = kernel.target_acceptance
    _, tune, _ = dual_averaging_adaptation(1 - (1 - acceptance) / _SURROGATE_CARE if surrogate else acceptance)

    def run_member(transport: Transport, chain: Chain, member: Array) -> tuple[Chain, Record]:
        stream = jax.random.fold_in(jax.random.fold_in(key, number), member)

        def step(index: Array, carry: tuple[Chain, Record]) -> tuple[Chain, Record]:
            (point, tuning, metric), records = carry
            size = jnp.exp(tuning.log_step_size)
            row = index // thin
            iteration = first * thin + index
            step_key = jax.random.fold_in(stream, iteration)
            # Fresh random numbers at each step make a chain on an unbiased estimate exact.
            reseeded = target.use(target.method.reseed(jax.random.fold_in(step_key, _LIKELIHOOD_STREAM)))
            density = transport_density(reseeded, transport, None if pooled else member)
            move = functools.partial(kernel.step, size=size, metric=metric)
            if surrogate is None:
                point, outcome = move(step_key, point, density)
            else:
                stand_in = replace_fields(target, method=surrogate, cells=index_cells(target.cells))
                densities = transport_density(stand_in, transport, None if pooled else member), density
                moves = repeat_move(move, surrogate.moves)
                point, outcome = step_on_surrogate(moves, step_key, point, densities, surrogate.heat, iteration)
            tuned = tune(tuning, outcome.acceptance_rate)
            if target.method.is_random:
                limits = np.log(_NOISY_STEP_RANGE) + np.log(kernel.first_step_size(len(point.position)))
                tuned = tuned._replace(log_step_size=jnp.clip(tuned.log_step_size, *limits.tolist()))
            tuning = jax.tree.map(lambda a, b: jnp.where(adapting, a, b), tuned, tuning)
            outcome = outcome._replace(
                acceptance_rate=outcome.acceptance_rate / thin, surrogate_acceptance=outcome.surrogate_acceptance / thin
            )
            outcome = jax.tree.map(lambda column: column[row], records.outcome).add(outcome)
            totals = jax.tree.map(lambda column, new: column.at[row].set(new), records.outcome, outcome)
            records = Record(records.z.at[row].set(point.position), records.lp.at[row].set(point.logdensity), totals)
            return Chain(point, tuning, metric), records

        return lax.fori_loop(0, count * thin, step, (chain, jax.tree.map(jnp.asarray, _blank((CHUNK,), chain.point))))

    if not pooled:
        return jax.vmap(run_member)(transport, chain, jnp.arange(len(chain.metric)))
    transport, chain = jax.tree.map(lambda leaf: leaf[0], (transport, chain))
    return jax.tree.map(lambda leaf: leaf[None], run_member(transport, chain, jnp.array(0)))


def _blank(shape: tuple[int, ...], point: Point) -> Record:
    real = jnp.result_type(float)
    whole = jnp.result_type(int)
    outcome = Outcome(*(np.zeros(shape, kind) for kind in (real, bool, whole, whole, real, whole, real)))  # type: ignore[arg-type]
    return Record(np.zeros((*shape, point.position.shape[-1]), real), np.zeros(shape, real), outcome)  # type: ignore[arg-type]


def _begin_tuning(step_size: np.ndarray) -> Any:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState

    log_size = np.log(step_size).astype(jnp.result_type(float))
    steps = np.ones(log_size.shape, jnp.result_type(int))
    mu = log_size + log_size.dtype.type(_LOG_DRAW_OF_STEP)
    no_error = np.zeros_like(log_size)
    return DualAveragingAdaptationState(
        log_step_size=log_size, log_step_size_avg=log_size, step=steps, avg_error=no_error, mu=mu
    )


def begin_run(plan: Plan, starts: Point, surrogate: Surrogate | None = None) -> Run:
    *shape, size = starts.position.shape
    unit = np.eye(size) if size <= _LARGEST_DENSE_METRIC else np.ones(size)
    metric = np.broadcast_to(unit, (*shape, *unit.shape)).astype(jnp.result_type(float))
    chains = Chain(starts, _begin_tuning(np.full(shape, plan.kernel.first_step_size(size))), metric)  # type: ignore[arg-type]
    return Run(0, chains, _blank((*shape, plan.warmup + plan.draws), starts), surrogate)


def run_chunk(
    plan: Plan, target: TargetDensity, transport: Transport, key: PRNGKeyArray, run: Run, count: int, chain: int
) -> tuple[Chain, Record]:
    state = jax.tree.map(lambda leaf: leaf[chain], run.chains)
    span = run.done, count, plan.thin, plan.tunes_step and run.done < plan.warmup
    surrogate = run.surrogate
    if surrogate and run.done < plan.roaming:
        surrogate = surrogate._replace(heat=max(surrogate.heat, COOL))
    return advance(plan.kernel, plan.pooled, target, transport, state, key, surrogate, (chain, *span))


def rehearse(plan: Plan, target: TargetDensity, key: PRNGKeyArray, surrogate: Surrogate | None) -> None:
    """Take no step from nowhere, which compiles the sampler."""
    batch_size = 1 if plan.pooled else target.cells.count
    real = jnp.result_type(float)
    shared, local = (
        (len(target.layout.shared), len(target.layout.local)) if plan.pooled else (len(target.layout.local), 0)
    )
    cells = target.cells.count if local else 1
    shapes = (shared,), (shared, shared), (local, cells), (local, local, cells), (local, shared, cells)
    transport: Any = Transport._make(np.zeros((batch_size, *shape), real) for shape in shapes)  # type: ignore[misc]
    z: Any = np.zeros((1, batch_size, shared + local * cells), real)
    run = begin_run(dataclasses.replace(plan, draws=0), Point(z, z[..., 0], z), surrogate)
    run_chunk(plan, target, jax.device_put(transport), key, run, 0, 0)


def continue_run(plan: Plan, target: TargetDensity, transport: Transport, key: PRNGKeyArray, run: Run) -> Iterator[Run]:
    """The run after each further chunk. Its draws depend on the key and the iteration alone, not on any pause."""
    run_next = functools.partial(run_chunk, plan, target, jax.device_put(transport), key)
    while run.done < plan.warmup + plan.draws:
        stop = plan.next_stop(run.done)
        chunks = target.run_in_parallel(functools.partial(run_next, run, stop - run.done), range(plan.chains))
        chains, records = jax.tree.map(lambda *leaves: np.stack(leaves), *chunks)
        for whole, part in zip(jax.tree.leaves(run.records), jax.tree.leaves(records), strict=True):
            whole[:, :, run.done : stop] = part[:, :, : stop - run.done]
        run = run._replace(done=stop, chains=chains)
        if stop in plan.metric_updates or stop == plan.warmup:
            run = run._replace(chains=_pool_adaptation(plan, run))
        has_started = np.isfinite(run.records.lp[..., 0])
        if run.surrogate and is_too_poor(run.records.outcome.surrogate_acceptance[has_started, plan.roaming : stop]):
            # All is done again by true gradients. The first step then lacks one, which a warm-up can bear.
            z, density, _ = run.chains.point
            run = begin_run(plan, Point(z, density, 0 * z))
        yield run


def _pool_adaptation(plan: Plan, run: Run) -> Chain:
    """The chains pool what they have learnt."""
    chains = run.chains
    log_size = np.broadcast_to(np.median(chains.tuning.log_step_size_avg, axis=0), chains.tuning.step.shape)
    metric = chains.metric
    if run.done < plan.warmup:
        metric = estimate_metric(run.records.z[:, :, run.done // 4 : run.done], metric)
    return Chain(chains.point, _begin_tuning(np.exp(log_size)), metric)


def estimate_metric(z: Float[Any, "chains batch draws size"], like: Any) -> Any:
    z = z - z.mean(axis=2, keepdims=True)
    count = z.shape[0] * z.shape[2]
    size = z.shape[3]
    dense = like.ndim == 4
    scatter = np.einsum("cgni,cgnj->gij", z, z) if dense else np.square(z).sum(axis=(0, 2))
    # Shrunk towards the shape that the optimum gave, at the size that the draws show.
    variances = (np.diagonal(scatter, axis1=1, axis2=2) if dense else scatter) / count + 1e-3
    prior = variances[..., None] * np.eye(size) if dense else np.ones(size)
    weight = _DENSE_SHRINKAGE * size if dense else _DIAGONAL_SHRINKAGE
    return np.broadcast_to((scatter + weight * prior) / (count + weight), like.shape).astype(like.dtype)
