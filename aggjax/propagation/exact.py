"""Affine models cross a segment in closed form: their moments obey one linear equation with constant coefficients.

Its matrix exponential is taken by scaling and squaring (Moler and Van Loan 2003), block by block,
which costs size^4 and not size^6.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .lanes import apply_matrix, dense, lanes_of, largest, product, sandwich, transpose
from .state import Context, Moments

TAYLOR_TERMS = 11
_SCALED_NORM = 0.125
MOST_DOUBLINGS = 100


class Flow(NamedTuple):
    """With u = (1, state), a segment adds `change @ u` to u, and `u[k] * noise[k]` to the transported covariance.

    The change is kept apart from the identity, or a slow rate beside a fast one would be lost to
    rounding.
    """

    change: Float[Array, "1+size 1+size lanes"]
    noise: Float[Array, "1+species size size lanes"]

    @property
    def transition(self) -> Float[Array, "1+size 1+size lanes"]:
        return self.change + jnp.eye(len(self.change))[..., None]


def is_exact(context: Context) -> bool:
    equations = context.equations
    is_affine = equations.kinetics.is_affine and equations.integrands.degree is not None
    return is_affine and context.is_autonomous and not equations.has_memory


def is_worth_solving_exactly(context: Context) -> bool:
    """A flow costs ten times a solver's step, so it pays only if it is used again."""
    names = {name for law in context.equations.flow_laws for name in law.names}
    return is_exact(context) and not names & set(context.segment.busy_inputs)


def build_generator(context: Context) -> Flow:
    """The rates of change at the start of a flow."""
    equations = context.equations
    start = context.segment.start
    size = equations.size
    origin = [0.0] * len(equations.species)
    local = context.local(start, origin)
    diffusions = [local.diffusion, *equations.differentiate_diffusion(context.scope(start, origin))]
    drift = {(1 + i, 0): value for i, value in enumerate(local.drift)}
    drift |= {(1 + i, 1 + j): value for (i, j), value in local.jacobian.items()}
    lanes = lanes_of(drift, diffusions, start)
    noise = jnp.concatenate([dense(each, (size, size), lanes, symmetric=True)[None] for each in diffusions])
    return Flow(dense(drift, (1 + size, 1 + size), lanes), noise)


def _mix(noise: Float[Array, "k size size lanes"], weights: Float[Array, "k j lanes"]) -> Array:
    """For each column of `weights`, that combination of the matrices in `noise`."""
    count, size, _, lanes = noise.shape
    flat = product(transpose(weights), noise.reshape(count, size * size, lanes))
    return flat.reshape(-1, size, size, flat.shape[-1])


def count_doublings(generator: Flow, length: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    """How often a step short enough for Taylor's series must be doubled to reach `length`; NaN if too often."""
    inner = len(generator.noise)  # the constant and the species; integrals feed nothing
    norm = (inner - 1) * largest(jnp.abs(generator.change[1:inner, 1:inner]), (0, 1)) * length
    needed = jnp.maximum(jnp.ceil(jnp.log2(norm / _SCALED_NORM)), 0.0)
    return jnp.where(needed <= MOST_DOUBLINGS, needed, jnp.nan)


def scale_down(length: Float[Array, " lanes"], needed: Float[Array, " lanes"], doublings: Array) -> Array:
    return jnp.where(needed <= doublings, length * jnp.exp2(-doublings), jnp.nan)


def add_term(generator: Flow, step: Float[Array, " lanes"], index: Array, flow: Flow) -> Flow:
    """Horner's rule, from a flow of zeros and an `index` of 0."""
    inner = len(generator.noise)
    rates = generator.change[:, :inner]
    transition = flow.transition[:inner]
    weight = step / (TAYLOR_TERMS - index)
    spread = product(rates[1:, 1:], flow.noise[:, : inner - 1])
    noise = spread + transpose(spread) + _mix(generator.noise, transition[:, :inner])
    return Flow(product(rates, transition) * weight[None, None], noise * weight[None, None, None])


def double(flow: Flow) -> Flow:
    inner = len(flow.noise)
    transition = flow.transition
    noise = sandwich(transition[1:, 1:], flow.noise) + _mix(flow.noise, transition[:inner, :inner])
    return Flow(2 * flow.change + product(flow.change[:, :inner], flow.change[:inner]), noise)


def compute_flow(context: Context) -> Flow:
    generator = build_generator(context)
    length = context.segment.length
    needed = count_doublings(generator, length)
    doublings = jnp.maximum(largest(needed), 0.0)
    add = functools.partial(add_term, generator, scale_down(length, needed, doublings))
    flow = lax.fori_loop(0, TAYLOR_TERMS, add, jax.tree.map(jnp.zeros_like, generator))
    loop = context.equations.while_loop
    return loop(lambda pair: pair[0] > 0, lambda pair: (pair[0] - 1, double(pair[1])), (doublings.astype(int), flow))[1]


class Exact:
    """Keeps the flows of the two latest kinds of segment, which are usually the exposure and the gap."""

    def init(self, context: Context, state: Moments) -> tuple[Flow, Flow]:
        empty = jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(lambda: build_generator(context)))
        return empty, empty

    def cross(self, context: Context, state: Moments, memory: tuple[Flow, Flow]) -> tuple[Moments, tuple[Flow, Flow]]:
        segment = context.segment

        def choose(first: Flow, second: Flow) -> Flow:
            return jax.tree.map(lambda a, b: jnp.where(segment.slot[0] == 0, a, b), first, second)

        def renewed() -> tuple[Flow, Flow]:
            flow = compute_flow(context)
            return choose(flow, memory[0]), choose(memory[1], flow)

        memory = lax.cond(segment.is_new[0], renewed, lambda: memory)
        return apply_flow(state, choose(*memory)), memory

    def gave_up(self, memory: tuple[Flow, Flow]) -> bool:
        return False


def apply_flow(state: Moments, flow: Flow) -> Moments:
    species = len(flow.noise) - 1
    transition = flow.transition[1:, 1:]
    anchor = state.anchor(species)

    def change_from(x: Float[Array, "species lanes"]) -> Float[Array, "size lanes"]:
        return flow.change[1:, 0] + apply_matrix(flow.change[1:, 1 : 1 + species], x)

    cov = sandwich(transition, state.cov) + flow.noise[0] + _mix(flow.noise[1:], anchor[:, None])[0]
    path = None if state.path is None else state.path + change_from(state.path)[:species]
    so_far = None if state.transition is None else product(transition, state.transition)
    return Moments(state.mean + change_from(state.mean[:species]), cov, path, so_far)
