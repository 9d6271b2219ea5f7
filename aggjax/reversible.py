"""A while loop of unknown length that JAX can differentiate in reverse, and forwards too.

The gradient is the discrete adjoint, by checkpointing (Griewank and Walther 2008, chapter 12). Of the loop, only its
start and its last few states are kept. On the way back it is run again for each earlier window of states.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Leaves = Sequence[Any]

# Each window runs the loop from its start, so the rounds beyond one window cost more than their share.
_LONGEST_WINDOW = 16
_WINDOW_BYTES = 2**22


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def is_moving(tangent: Any) -> bool:
    """For the tangents of a `custom_jvp` with symbolic zeros."""
    return not isinstance(tangent, SymbolicZero) and is_float(tangent)


def substitute(leaves: Leaves, chosen: Sequence[bool], others: Leaves) -> list[Any]:
    """`leaves`, with `others` in the `chosen` places."""
    remaining = iter(others)
    return [next(remaining) if is_chosen else leaf for leaf, is_chosen in zip(leaves, chosen, strict=True)]


def _make_zero_tangent(leaf: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


class _Loop(NamedTuple):
    """Each takes the constants and the state, as lists of arrays."""

    goes_on: Callable[[Leaves, Leaves], Array]
    advance: Callable[[Leaves, Leaves], list[Array]]
    count_rounds: Callable[[Leaves], Array]

    def run(self, constants: Leaves, state: Leaves) -> list[Array]:
        return lax.while_loop(lambda x: self.goes_on(constants, x), lambda x: self.advance(constants, x), list(state))

    def record(self, constants: Leaves, start: Leaves, stop: Any = math.inf) -> tuple[Leaves, Leaves]:
        """The state after `stop` rounds, and in a ring that before each of the latest."""
        window = max(2, min(_LONGEST_WINDOW, _WINDOW_BYTES // sum(leaf.size * leaf.dtype.itemsize for leaf in start)))

        def advance(carry: Any) -> Any:
            state, ring = carry
            place = self.count_rounds(state) % window
            ring = [lax.dynamic_update_index_in_dim(old, new, place, 0) for old, new in zip(ring, state, strict=True)]
            return self.advance(constants, state), ring

        def is_short(carry: tuple[Leaves, Leaves]) -> Array:
            return (self.count_rounds(carry[0]) < stop) & self.goes_on(constants, carry[0])

        blank = [jnp.zeros((window, *leaf.shape), leaf.dtype) for leaf in start]
        return lax.while_loop(is_short, advance, (list(start), blank))

    def pull_back(
        self, constants: Leaves, chosen: Sequence[bool], start: Leaves, ring: Leaves, rounds: Array, cotangents: Leaves
    ) -> list[Array]:
        """From those of the final state's floats, to those of the `chosen` constants and the start's floats."""
        floats = list(map(is_float, start))
        moving = list(itertools.compress(constants, chosen))
        window = len(ring[0])

        def undo_round(ring: Leaves, carry: tuple[Array, Leaves, Leaves]) -> tuple[Array, Leaves, Leaves]:
            done, in_constants, in_state = carry
            state = [lax.dynamic_index_in_dim(each, (done - 1) % window, keepdims=False) for each in ring]

            def advance(moving: Leaves, own: Leaves) -> list[Array]:
                after = self.advance(substitute(constants, chosen, moving), substitute(state, floats, own))
                return list(itertools.compress(after, floats))

            gained, in_state = jax.vjp(advance, moving, list(itertools.compress(state, floats)))[1](in_state)
            return done - 1, jax.tree.map(jnp.add, in_constants, gained), in_state

        def undo_window(pair: Any) -> Any:
            carry, ring = pair
            first = jnp.maximum(carry[0] - window, 0)
            carry = lax.while_loop(lambda carry: carry[0] > first, functools.partial(undo_round, ring), carry)
            return carry, self.record(constants, start, first)[1]

        last = rounds, list(map(jnp.zeros_like, moving)), list(cotangents)
        _, in_constants, in_start = lax.while_loop(lambda pair: pair[0][0] > 0, undo_window, (last, list(ring)))[0]
        return [*in_constants, *in_start]


def while_loop(
    goes_on: Callable[[Any], Any], advance: Callable[[Any], Any], start: Any, count_rounds: Any = None
) -> Any:
    """As `lax.while_loop`.

    `count_rounds(state)` is for a loop that refuses some of its own attempts. Those must leave what has a derivative
    as it was, and are passed over on the way back, where their overflows would do harm.
    """
    if count_rounds is None:
        counted = lambda pair: goes_on(pair[1]), lambda pair: (pair[0] + 1, advance(pair[1]))
        return while_loop(*counted, (jnp.array(0), start), lambda pair: pair[0])[1]
    start = jax.tree.map(lambda old, new: jnp.asarray(old, new.dtype), start, jax.eval_shape(advance, start))
    leaves, structure = jax.tree.flatten(start)
    test, body = (jax.make_jaxpr(each)(start) for each in (goes_on, advance))
    split = len(test.consts)
    loop = _Loop(
        lambda constants, state: jax.core.eval_jaxpr(test.jaxpr, constants[:split], *state)[0],
        lambda constants, state: jax.core.eval_jaxpr(body.jaxpr, constants[split:], *state),
        lambda state: count_rounds(jax.tree.unflatten(structure, state)),
    )
    return jax.tree.unflatten(structure, _run(loop, list(map(jnp.asarray, [*test.consts, *body.consts])), leaves))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(loop: _Loop, constants: Leaves, start: Leaves) -> Leaves:
    return loop.run(constants, start)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _(loop: _Loop, primals: tuple[Leaves, Leaves], tangents: tuple[Leaves, Leaves]) -> tuple[Leaves, Leaves]:
    constants, start = primals
    chosen = list(map(is_moving, tangents[0]))
    floats = list(map(is_float, start))
    given = [*itertools.compress(tangents[0], chosen), *itertools.compress(tangents[1], floats)]
    given = [each if is_moving(each) else jnp.zeros(each.shape, each.dtype) for each in given]
    count = len(constants)
    size = count + len(start)

    def forwards(known: Leaves, tangents: Leaves) -> list[Array]:
        def run(*moving: Array) -> list[Array]:
            leaves = substitute(known[:size], chosen + floats, moving)
            return list(itertools.compress(loop.run(leaves[:count], leaves[count:]), floats))

        return jax.jvp(run, list(itertools.compress(known[:size], chosen + floats)), list(tangents))[1]

    def backwards(known: Leaves, cotangents: Leaves) -> list[Array]:
        return loop.pull_back(known[:count], chosen, known[count:size], known[size:-1], known[-1], cotangents)

    end, ring = loop.record(constants, start)
    known = [*constants, *start, *ring, loop.count_rounds(end)]
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in itertools.compress(end, floats))
    changes = _linear.bind(*known, *given, maps=(forwards, backwards), known=len(known), shapes=shapes)
    return end, substitute(list(map(_make_zero_tangent, end)), floats, changes)


# A linear map with a transpose of its own, as `jax.custom_derivatives.linear_call` is. That one cannot be batched.
_linear = core.Primitive("aggjax_linear_map")
_linear.multiple_results = True


@_linear.def_impl
def _apply(*operands: Array, maps: Any, known: int, shapes: Any) -> list[Array]:
    return maps[0](operands[:known], operands[known:])


@_linear.def_abstract_eval
def _describe(*avals: Any, maps: Any, known: int, shapes: Any) -> list[Any]:
    return list(itertools.starmap(jax.core.ShapedArray, shapes))


def _transpose(cotangents: Leaves, *operands: Any, maps: Any, known: int, shapes: Any) -> list[Array | None]:
    found = maps[1](operands[:known], list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(operands[known:], found, strict=True)
    return [*[None] * known, *(each if ad.is_undefined_primal(operand) else None for operand, each in pairs)]


def _differentiate(operands: Leaves, tangents: Leaves, **settings: Any) -> tuple[Leaves, Leaves]:
    return jax.jvp(functools.partial(_apply, **settings), list(operands), list(map(ad.instantiate_zeros, tangents)))


def _map(axis: Any, operands: Leaves, dims: Sequence[int | None], *, maps: Any, known: int, shapes: Any) -> Any:
    if all(dim is None for dim in dims):
        return _linear.bind(*operands, maps=maps, known=known, shapes=shapes), [None] * len(shapes)
    tangents = [
        jnp.broadcast_to(each, (axis.size, *each.shape)) if dim is None else jnp.moveaxis(each, dim, 0)
        for each, dim in zip(operands[known:], dims[known:], strict=True)
    ]

    def map_over(function: Any) -> Any:
        return lambda given, linear: jax.vmap(function, (list(dims[:known]), 0))(list(given), list(linear))

    shapes = tuple(((axis.size, *shape), dtype) for shape, dtype in shapes)
    found = _linear.bind(*operands[:known], *tangents, maps=tuple(map(map_over, maps)), known=known, shapes=shapes)
    return found, [0] * len(found)


mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.fancy_primitive_batchers[_linear] = _map


def call_unless_spoilt(function: Callable[[], Any], is_spoilt: Callable[[Any], Array]) -> Any:
    """`function()`, with a derivative of zero in all that it closes over if its result `is_spoilt`.

    In reverse, a result that is thrown away would otherwise still send back its NaNs.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    structure = jax.tree.structure(shapes)

    @jax.custom_jvp
    def call(*constants: Array) -> Leaves:
        return jax.core.eval_jaxpr(traced.jaxpr, constants)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(constants: Leaves, tangents: Leaves) -> tuple[Leaves, Leaves]:
        chosen = list(map(is_moving, tangents))

        def run(*moving: Array) -> list[Array]:
            return jax.core.eval_jaxpr(traced.jaxpr, substitute(constants, chosen, moving))

        results, push = jax.linearize(run, *itertools.compress(constants, chosen))
        is_sound = ~is_spoilt(jax.tree.unflatten(structure, results))
        changes = push(*(jnp.where(is_sound, each, 0.0) for each in itertools.compress(tangents, chosen)))
        return results, [jnp.where(is_sound, each, 0.0) if is_float(each) else each for each in changes]

    return jax.tree.unflatten(structure, call(*map(jnp.asarray, traced.consts)))


def scan_in_chunks(advance: Callable[[Any, Any], tuple[Any, Any]], start: Any, items: Any) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient's memory grows as the root of its length, at the price of one more pass."""
    length = len(jax.tree.leaves(items)[0])
    size = math.isqrt(length)
    count = length // size
    chunks = jax.tree.map(lambda each: each[: count * size].reshape(count, size, *each.shape[1:]), items)
    state, head = lax.scan(jax.checkpoint(functools.partial(lax.scan, advance)), start, chunks)
    state, tail = lax.scan(advance, state, jax.tree.map(lambda each: each[count * size :], items))
    return state, jax.tree.map(lambda a, b: jnp.concatenate([a.reshape(count * size, *b.shape[1:]), b]), head, tail)
