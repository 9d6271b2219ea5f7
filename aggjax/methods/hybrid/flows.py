"""Crossing a segment of a linear split in closed form.

The Gaussian quantities at the end are a fixed matrix times those at the start, plus what the
lattice's path added. So the flow needs only the moments of that addition, for each pair of a first
and a last state.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...model.dynamics import sum_by_key
from ...propagation import exact
from ...propagation.lanes import LARGEST_UNROLLED, ByState, dense, largest, total
from ...propagation.state import Context
from .field import Rates
from .split import Rows, Split, Weighted

# No state is left faster than this in the shortest step, where Taylor's series is then right to
# 1e-8.
_SCALED_RATE = 0.4
_TERMS = 8
_MOST_DOUBLINGS = 40

# For each row of the moments, the flow's rows times it: all for the probability, and fewer for the
# higher moments.
Products = list[Float[Array, "rows states lanes"]]


class Flow(NamedTuple):
    """The propagator of the conditional moments across one segment."""

    added: Float[Array, "rows states states"]  # from nothing, by the state at the end and at the start
    affine: exact.Flow  # of the Gaussian quantities that were there


def split_flow(added: Array, size: int, count: int) -> list[Float[Array, "*names rows*states states"]]:
    """The part that multiplies each row of the moments of the first `count` of its `size` quantities."""
    parts = [added[..., :rows, :, :].reshape(*added.shape[:-3], -1, added.shape[-1]) for rows in (None, 1 + size, 1)]
    return [parts[0], *[parts[1]] * count, *[parts[2]] * len(Rows(count).pairs)]


def multiply(parts: list[Array], y: Weighted, times: Any = jnp.matmul) -> Products:
    return [times(part, row).reshape(-1, *row.shape) for part, row in zip(parts, y, strict=True)]


def combine(rows: Rows, count: int, products: Products, affine: exact.Flow, sources: Any = None) -> list[ByState]:
    """The moments at the segment's end, from the `products` of the flow and those at its start.

    `sources` replace the means that set the noise, weighted and carried to the states at the end.
    """
    fresh = products[0]
    by_mean = products[1 : 1 + count]
    sources = [each[0] for each in by_mean] if sources is None else sources
    transition = affine.transition[1:, 1:, None]
    square = [[products[Rows(count).product(k, n)][0] for n in range(count)] for k in range(count)]

    def carry(i: int, parts: list[Array], row: Any = ...) -> Array:
        return total(transition[i, k] * part[row] for k, part in enumerate(parts))

    halves = [[carry(i, row) for row in square] for i in range(rows.size)]
    result = [fresh[0], *(fresh[1 + i] + carry(i, by_mean, 0) for i in range(rows.size))]
    for i, j in rows.pairs:
        noise = total(each[i, j, None] * sources[k] for k, each in enumerate(affine.noise[1:]))
        crossed = carry(i, by_mean, 1 + j) + carry(j, by_mean, 1 + i)
        result.append(fresh[rows.product(i, j)] + crossed + carry(j, halves[i]) + noise)
    return result


def carry_still(added: Array, affine: exact.Flow, across: Array, among: Array) -> tuple[Array, Array]:
    """The moments of accumulators across a segment, laid out as by `Rows.separate`."""

    def times(matrix: Float[Array, "states states"], x: Float[Array, "... states lanes"]) -> Array:
        is_small = len(matrix) <= LARGEST_UNROLLED
        columns = jnp.expand_dims(matrix.T[..., None], range(1, x.ndim - 1))
        return (
            total(columns[s] * x[..., s, None, :] for s in range(len(matrix)))
            if is_small
            else jnp.einsum("ab,...bl->...al", matrix, x)
        )

    carried = times(added[0], across)
    transition = affine.transition[1:, 1:, 0]
    own = [
        times(added[1 + i], across[0]) + total(weight * x for weight, x in zip(row, carried[1:], strict=True))
        for i, row in enumerate(transition)
    ]
    return jnp.stack([carried[0], *own]), times(added[0], among)


def _build_generator(split: Split, rates: Rates) -> exact.Flow:
    size = split.rows.size
    laws = list(zip(rates.derivatives, rates.changes, strict=True))
    drift = sum_by_key(
        ((1 + i, 1 + k), jnp.ravel(a * g)) for own, changes in laws for k, g in own.items() for i, a in changes.items()
    )
    noises = [
        sum_by_key(
            ((i, j), jnp.ravel(a * b * own[k]))
            for own, changes in laws[: rates.reactions]
            if k in own
            for i, a in changes.items()
            for j, b in changes.items()
        )
        for k in range(-1, len(split.gaussian))
    ]
    noise = jnp.stack([dense(x, (size, size), (1,)) for x in noises])
    return exact.Flow(dense(drift, (1 + size, 1 + size), (1,)), noise)


def compute_flow(split: Split, context: Context) -> Flow:
    """For one lane, by scaling and squaring (Moler and Van Loan 2003). NaN if its rates are beyond
    reach.
    """
    rows = split.rows
    length = context.segment.length
    first = rows.extend(jnp.eye(split.lattice.states.shape[1])[None], 0)
    rates = Rates(split, context, context.segment.start, first)
    generator = _build_generator(split, rates)
    largest_entry = largest(jnp.abs(generator.change[: 1 + len(split.gaussian)]))
    fastest = largest(rates.find_outflow()) + len(split.gaussian) * largest_entry
    needed = jnp.maximum(jnp.ceil(jnp.log2(fastest * lax.stop_gradient(length[0]) / _SCALED_RATE)), 0.0)
    doublings = jnp.where(needed <= _MOST_DOUBLINGS, needed, 0.0)
    step = exact.scale_down(length, needed[None], doublings)
    added = lax.fori_loop(0, _TERMS, lambda i, y: first + step[0] / (_TERMS - i) * rates.change(y), first)
    add = functools.partial(exact.add_term, generator, step)
    affine = lax.fori_loop(0, exact.TAYLOR_TERMS, add, jax.tree.map(jnp.zeros_like, generator))

    def double(_: Array, flow: Flow) -> Flow:
        products = multiply(split_flow(flow.added, rows.size, rows.size), flow.added)
        return Flow(jnp.stack(combine(rows, rows.size, products, flow.affine)), exact.double(flow.affine))

    return lax.fori_loop(0, doublings.astype(int), double, Flow(added, affine))
