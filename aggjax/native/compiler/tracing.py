"""Running a JAX function on NumPy arrays of nodes.

Every slice, gather and broadcast then disappears.
"""

import contextvars
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ...compiling import isolate_rule
from .graph import Node, Value, apply, graft, is_nan, select
from .indexing import cut, find_extreme, gather, make_scatter, overwrite
from .node_arrays import Nodes, Unsupported, as_nodes, map_nodes

_LONGEST_UNROLLED_LOOP = 64
_is_inside_rule = contextvars.ContextVar("is_inside_rule", default=False)


def trace(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], Any]:
    """`function` for pytrees of node arrays that are shaped like `example`, and the shapes and types of its result."""
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(np.shape(each), float), example)
    closed, result = jax.make_jaxpr(function, return_shape=True)(*shapes)

    def on_nodes(*arguments: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(result), _run(closed, *map(as_nodes, jax.tree.leaves(arguments))))

    return on_nodes, result


def evaluate(function: Callable[..., Any], *arguments: Any) -> Any:
    return trace(function, *arguments)[0](*arguments)


def _known(constant: Any) -> Nodes:
    if isinstance(constant, jax.core.Tracer):
        raise Unsupported("a function closes over a value that JAX is tracing")
    if not isinstance(constant, int | float) and np.dtype(constant.dtype).kind not in "biuf":
        raise Unsupported(f"it uses values of type {constant.dtype}")
    return np.asarray(constant, float).astype(object)


def _run(closed: Any, *arguments: Nodes) -> list[Nodes]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_known, getattr(closed, "consts", ())), *arguments], strict=True)
    )

    def read(variable: Any) -> Nodes:
        return _known(variable.val) if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _apply_primitive(equation, *map(read, equation.invars))
        results = results if equation.primitive.multiple_results else [results]
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = np.broadcast_to(np.asarray(result, dtype=object), variable.aval.shape)
    return [read(variable) for variable in jaxpr.outvars]


def _apply_primitive(equation: Any, *operands: Nodes) -> Any:
    name = equation.primitive.name
    settings = equation.params
    is_integer = equation.outvars and np.dtype(equation.outvars[0].aval.dtype).kind in "iu"
    if is_integer and name in ("and", "or", "not", "xor"):
        raise Unsupported("it works on the bits of integers")
    if name == "convert_element_type":
        kind = np.dtype(settings["new_dtype"]).kind
        if kind == "c":
            raise Unsupported("it uses complex numbers")
        is_cut = is_integer and np.dtype(equation.invars[0].aval.dtype).kind == "f"
        return map_nodes(
            _truncate if is_cut else _ELEMENTWISE["ne"] if kind == "b" else _same, *operands, *[0.0] * (kind == "b")
        )
    if name == "div" and is_integer:
        return map_nodes(lambda a, b: _truncate(apply("div", a, b)), *operands)
    if name == "integer_pow":
        return map_nodes(functools.partial(_integer_power, exponent=settings["y"]), *operands)
    if name == "round" and settings["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return map_nodes(functools.partial(apply, "rint"), *operands)
    if name in _ELEMENTWISE:
        return map_nodes(_ELEMENTWISE[name], *operands)
    if name in _STRUCTURAL:
        return _STRUCTURAL[name](*operands, **settings)
    if name in _REDUCTIONS:
        combine, empty = _REDUCTIONS[name]
        moved = np.moveaxis(operands[0], settings["axes"], range(len(settings["axes"])))
        rows = moved.reshape(math.prod(moved.shape[: len(settings["axes"])]), *moved.shape[len(settings["axes"]) :])
        return functools.reduce(functools.partial(map_nodes, _ELEMENTWISE[combine]), rows) if len(rows) else empty
    if name in ("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"):
        return _run(settings.get("jaxpr") or settings["call_jaxpr"], *operands)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _apply_with_rule(equation, operands)
    # Newer versions of JAX keep `searchsorted` whole. Giving integers, it has no derivative that could be lost.
    if name == "call_hi_primitive" and not any(map(_is_float, equation.outvars)):
        shapes = (jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars)
        return _run(jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **settings))(*shapes), *operands)
    raise Unsupported(f"it uses JAX's operation {name!r}")


def _apply_with_rule(equation: Any, operands: Sequence[Nodes]) -> list[Nodes]:
    """The function's values, with the derivatives that its rule gives.

    The graph takes only first ones.
    """
    is_nested = _is_inside_rule.get()
    token = _is_inside_rule.set(True)
    try:
        results = _run(equation.params["call_jaxpr"], *operands)
        are_moving = [
            _is_float(variable) and any(type(each) is Node for each in np.ravel(operand))
            for variable, operand in zip(equation.invars, operands, strict=True)
        ]
        if is_nested or not any(are_moving):
            return results
        if equation.primitive.name != "custom_jvp_call":
            raise Unsupported("it uses a custom_vjp")
        try:
            rule = isolate_rule(equation, are_moving)
        except Exception as error:
            raise Unsupported(f"a custom_jvp's rule raised {error!r}") from error
        # The rule is linear in its tangents. Given the operands as those, its derivative in them is
        # the one wanted.
        held = [map_nodes(_ELEMENTWISE["stop_gradient"], each) for each in operands]
        linear = iter(_run(rule, *held, *itertools.compress(operands, are_moving)))
    finally:
        _is_inside_rule.reset(token)
    pairs = zip(equation.outvars, results, strict=True)
    return [map_nodes(graft, result, next(linear)) if _is_float(variable) else result for variable, result in pairs]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _same(x: Value) -> Value:
    return x


def _truncate(x: Value) -> Value:
    return select(x < 0, apply("ceil", x), apply("floor", x))


def _integer_power(base: Value, exponent: int) -> Value:
    if exponent < 0:
        return _integer_power(apply("div", 1.0, base), -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    half = _integer_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)


def _power(base: Value, exponent: Value) -> Value:
    if type(exponent) is not Node and abs(exponent) < 1e3 and exponent == int(exponent):
        return _integer_power(base, int(exponent))
    is_integer, is_even = (apply("equal", apply("floor", each), each) for each in (exponent, exponent * 0.5))
    of_root = select(base > -math.inf, math.nan, 1.0)
    sign = select(base < 0, select(is_even, 1.0, select(is_integer, -1.0, of_root)), 1.0)
    at_zero = select(
        exponent > 0, select(apply("equal", exponent, 1.0), base, 0.0), select(exponent < 0, math.inf, 1.0)
    )
    return select(apply("equal", base, 0.0), at_zero, sign * apply("exp", exponent * apply("log", abs(base))))


def _larger(a: Value, b: Value) -> Value:
    """As in JAX, NaN wins, and a tie shares the derivative."""
    return select(a > b, a, select(a < b, b, a * 0.5 + b * 0.5))


def _smaller(a: Value, b: Value) -> Value:
    return select(a < b, a, select(a > b, b, a * 0.5 + b * 0.5))


def _case(which: Value, *cases: Value) -> Value:
    return select(which, _case(which - 1.0, *cases[1:]), cases[0]) if len(cases) > 1 else cases[0]


_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{
        name: functools.partial(apply, name)
        for name in "add sub mul div neg abs sqrt floor ceil exp expm1 log log1p sin cos tanh lgamma and or not".split()  # noqa: SIM905
    },
    "add_any": functools.partial(apply, "add"),
    "stop_gradient": functools.partial(apply, "hold"),
    "lt": functools.partial(apply, "less"),
    "le": functools.partial(apply, "at_most"),
    # In the total order of sorting and searching, NaN comes last.
    "lt_to": lambda a, b: apply("or", apply("less", a, b), apply("and", is_nan(b), apply("equal", a, a))),
    "le_to": lambda a, b: apply("or", apply("at_most", a, b), is_nan(b)),
    "eq": functools.partial(apply, "equal"),
    "gt": lambda a, b: apply("less", b, a),
    "ge": lambda a, b: apply("at_most", b, a),
    "ne": lambda a, b: apply("not", apply("equal", a, b)),
    "is_finite": lambda a: apply("less", abs(a), math.inf),
    "copy": _same,
    "copy_p": _same,
    "square": lambda a: a * a,
    "rsqrt": lambda a: apply("div", 1.0, apply("sqrt", a)),
    "exp2": lambda a: apply("exp", a * math.log(2)),
    "log2": lambda x: apply("log", x) * (1 / math.log(2)),
    "tan": lambda a: apply("div", apply("sin", a), apply("cos", a)),
    "logistic": lambda a: apply("div", 1.0, apply("exp", select(a < -700.0, 700.0, -a)) + 1.0),
    "sign": lambda a: select(a > 0, 1.0, select(a < 0, -1.0, select(is_nan(a), math.nan, 0.0))),
    "rem": lambda a, b: a - b * _truncate(apply("div", a, b)),
    "pow": _power,
    "max": _larger,
    "min": _smaller,
    "clamp": lambda low, x, high: _smaller(_larger(x, low), high),
    "select_n": _case,
}
_REDUCTIONS = {
    "reduce_sum": ("add", 0.0),
    "reduce_prod": ("mul", 1.0),
    "reduce_max": ("max", -math.inf),
    "reduce_min": ("min", math.inf),
    "reduce_and": ("and", 1.0),
    "reduce_or": ("or", 0.0),
}


def _broadcast(x: Nodes, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])


def _pad(x: Nodes, fill: Nodes, padding_config: Sequence[tuple[int, int, int]]) -> Nodes:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + np.arange(x.shape[axis]) * (between + 1)
        source = np.full(before + after + x.shape[axis] + max(x.shape[axis] - 1, 0) * between, -1)
        inside = (places >= 0) & (places < len(source))
        source[places[inside]] = np.flatnonzero(inside)
        filler = np.broadcast_to(fill, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.take(np.concatenate([x, filler], axis), source, axis)
    return x


def _contract(a: Nodes, b: Nodes, dimension_numbers: Any, **_: Any) -> Nodes:
    summed, batch = dimension_numbers
    leading = [(*batch[side], *summed[side]) for side in (0, 1)]
    a, b = (np.moveaxis(x, axes, range(len(axes))) for x, axes in zip((a, b), leading, strict=True))
    shape = a.shape[: len(batch[0])]
    axes = range(len(summed[0]))
    parts = [np.tensordot(a[(*place, ...)], b[(*place, ...)], (axes, axes)) for place in np.ndindex(shape)]
    return np.stack(parts).reshape((*shape, *parts[0].shape))


def _branch(which: Nodes, *operands: Nodes, branches: Sequence[Any], **_: Any) -> list[Nodes]:
    return [
        map_nodes(_case, which, *cases) for cases in zip(*(_run(each, *operands) for each in branches), strict=True)
    ]


def _unroll(*operands: Nodes, jaxpr: Any, length: int, reverse: bool, **settings: Any) -> list[Nodes]:
    if not 0 < length <= _LONGEST_UNROLLED_LOOP:
        raise Unsupported(f"it has a loop of {length} rounds")
    # What is scanned over, or stacked, has one more axis outside the loop than inside.
    scanned = sum(x.ndim > inner.ndim for x, inner in zip(operands, jaxpr.in_avals, strict=True))
    carried = settings["num_carry"] if "num_carry" in settings else len(settings["ft_in"].unpack()[1])
    first = len(operands) - scanned - carried
    carry = list(operands[first : first + carried])
    results = []
    for index in range(length)[:: -1 if reverse else 1]:
        found = _run(jaxpr, *operands[:first], *carry, *(x[index, ...] for x in operands[first + carried :]))
        carry = found[:carried]
        results.append(found[carried:])
    return [*carry, *(np.stack(each[:: -1 if reverse else 1]) for each in zip(*results, strict=True))]


_STRUCTURAL: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "tile": lambda x, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, list(itertools.accumulate(sizes))[:-1], axis),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "dynamic_slice": cut,
    "argmax": functools.partial(find_extreme, _ELEMENTWISE["gt"]),
    "argmin": functools.partial(find_extreme, _ELEMENTWISE["lt"]),
    "dynamic_update_slice": overwrite,
    "iota": lambda shape, dimension, **_: np.indices(shape, float)[dimension].astype(object),
    "cumsum": lambda x, axis, reverse: np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis),
    "pad": _pad,
    "gather": gather,
    "scatter": make_scatter(lambda old, new: new),
    "scatter-add": make_scatter(_ELEMENTWISE["add"]),
    "dot_general": _contract,
    "cond": _branch,
    "scan": _unroll,
}
