"""Users' JAX code as a value: a jaxpr that equals any other which computes the same.

A Python function cannot key a compilation cache, since what it closes over may change or be a tracer. So it is traced
afresh for each verb. Its constants join the key, and its tracers become arguments (closure conversion).
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ..compiling import isolate_rule
from ..errors import ModelError
from ..reversible import is_moving
from ..tracers import is_traced

# Each is a parameter of its own, and so lengthens the compilation.
MOST_NUMBERS = 5000
# The moment equations hold one derivative of a rate, and their gradient a second.
_ORDERS_OF_RULES = 2


class Code:
    """Call it with its `numbers`, which are scalars, and then with arguments like those that it was traced on."""

    def __init__(self, traced: Any, results: Any, held: Sequence[Any], description: "Description") -> None:
        self._jaxpr = traced.jaxpr
        self._constants = len(traced.consts)  # how many of `held` the jaxpr closes over
        self._held = held  # each a constant, or the shape and type of one that the numbers fill
        self._are_open = [isinstance(each, jax.ShapeDtypeStruct) for each in held]
        self.key = description.key
        self._hash = hash(description.key)
        self._source = description.source
        self.has_reverse_rule = description.has_reverse_rule
        self.products = description.products
        self.results = results  # their shapes and types
        self.retrace: Callable[[], Any] | None = None  # makes it again, unless that would keep a tracer alive

    def __call__(self, numbers: Sequence[Array], *arguments: Any) -> Any:
        vector: Any = jnp.stack(numbers) if numbers else np.zeros(0)
        arrays = []
        first = 0
        for each in itertools.compress(self._held, self._are_open):
            arrays.append(vector[first : (first := first + each.size)].reshape(each.shape))
        return self.call_with_arrays(arrays, *arguments)

    def call_with_arrays(self, arrays: Sequence[Array], *arguments: Any) -> Any:
        """With its numbers in their own shapes."""
        evaluate = _allow_forward_mode(self._evaluate) if self.has_reverse_rule else self._evaluate
        return jax.tree.unflatten(jax.tree.structure(self.results), evaluate(*arrays, *jax.tree.leaves(arguments)))

    def _evaluate(self, *arguments: Array) -> list[Array]:
        given = iter(arguments)
        pairs = zip(self._held, self._are_open, strict=True)
        held = [jnp.asarray(next(given), each.dtype) if is_open else each for each, is_open in pairs]
        return jax.core.eval_jaxpr(self._jaxpr, held[: self._constants], *held[self._constants :], *given)

    def reads(self, argument: int) -> bool:
        """Whether this leaf of its arguments is used."""
        variable = self._jaxpr.invars[len(self._held) - self._constants + argument]
        operands = [*self._jaxpr.outvars, *(each for equation in self._jaxpr.eqns for each in equation.invars)]
        return any(each is variable for each in operands)

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so its function is."""
        return _trace_again, (self.retrace,)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.key, self._source) == (other.key, other._source)


def trace_code(
    function: Callable[..., Any], *example: Any, lift: bool = False, orders: int = _ORDERS_OF_RULES
) -> tuple[Code, list[Any]]:
    """`function` as it is at present, and the arrays that `list_numbers` turns into its numbers.

    Those are the tracers that it closes over. With `lift` they are also the floats that it holds as a pytree, so that
    other weights compile nothing. Custom rules are compared up to derivatives of this many `orders`.
    """
    leaves, rest = eqx.partition(function, eqx.is_inexact_array)
    weights = jax.tree.leaves(leaves)
    traced, results = jax.make_jaxpr(lambda leaves, *x: eqx.combine(leaves, rest)(*x), return_shape=True)(
        leaves, *example
    )
    values = [*traced.consts, *weights]
    are_open = [is_traced(each) for each in traced.consts] + [lift or is_traced(each) for each in weights]
    held = [_leave_open(value) if is_open else _copy(value) for value, is_open in zip(values, are_open, strict=True)]
    variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    moving = {each for each, is_open in zip(variables, are_open + [True] * len(variables), strict=False) if is_open}
    description = Description(traced.jaxpr, held, moving, orders, eqx.filter(rest, eqx.is_array, inverse=True))
    opened = [value for value, is_open in zip(values, are_open, strict=True) if is_open]
    code = Code(traced, results, held, description)
    if not is_traced(opened):
        code.retrace = functools.partial(trace_code, function, *example, lift=lift, orders=orders)
    return code, opened


def _trace_again(retrace: Callable[[], Any] | None) -> Code | None:
    """Code that held tracers is never run outside their trace: its model traces the function afresh."""
    return retrace and retrace()[0]


def count_weights(function: Any) -> int:
    """The floats that it holds as a pytree."""
    return sum(each.size for each in jax.tree.leaves(eqx.filter(function, eqx.is_inexact_array)))


def list_numbers(arrays: Sequence[Any], owner: str) -> dict[str, Array]:
    """Each entry as a parameter, under a name that no typed one can be."""
    count = sum(math.prod(each.shape) for each in arrays)
    if count > MOST_NUMBERS:
        raise ModelError(
            f"{owner} holds or closes over {count:,} numbers that JAX is tracing; the limit is {MOST_NUMBERS:,}. "
            "Keep the arrays that need no gradient out of the arguments of jit, grad and vmap. The rates or drift of "
            "a model from_function have no such limit under aj.LNA()."
        )
    if not count:
        return {}
    vector = jnp.concatenate([jnp.ravel(each).astype(float) for each in arrays])
    return {f"held by {owner} {index:04}": each for index, each in enumerate(jnp.unstack(vector))}


def is_held(name: str) -> bool:
    """Whether `list_numbers` made this name."""
    return name.startswith("held by ")


def is_users(thing: Any) -> bool:
    """Whether it is of a class from outside the package, or holds a module that is."""
    if not type(thing).__module__.startswith(__name__.partition(".")[0] + "."):
        return True
    return any(isinstance(each, eqx.Module) and is_users(each) for each in vars(thing).values())


def _is_real(value: Any) -> bool:
    return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _leave_open(value: Any) -> jax.ShapeDtypeStruct:
    if not _is_real(value):
        raise ModelError(
            f"Your code holds or closes over a traced value of type {value.dtype}. Only real numbers can be traced "
            "there: keep this one out of the arguments of jit, grad and vmap."
        )
    return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype))


def _copy(value: Any) -> Any:
    """A NumPy array can be changed in place."""
    return value if isinstance(value, jax.Array) else np.array(value)


def _refuse_rule() -> ModelError:
    return ModelError(
        "A custom_jvp or custom_vjp function closes over a value that JAX is tracing, so its rule cannot give the "
        "derivative in that value. Pass the value to the function as an argument."
    )


class Description:
    """All that a jaxpr's results and their derivatives depend on, in a form that can be compared."""

    def __init__(self, jaxpr: Any, held: Sequence[Any], moving: set[Any], orders: int, source: Any) -> None:
        self.has_reverse_rule = False
        self.products = 0  # the entries of the matrices that it multiplies by
        self._is_opaque = False
        self.key = self._of_jaxpr(jaxpr, moving, orders), self._of_setting(held, (), 0)
        # What a callback does cannot be seen, so the function that made it stands for it.
        self.source = jax.tree.flatten(source) if self._is_opaque else None

    def _of_jaxpr(self, jaxpr: Any, moving: set[Any], orders: int) -> tuple[Any, ...]:
        """`moving` are the variables that may have a derivative."""
        places: dict[Any, int] = {}

        def describe(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return self._of_setting(np.asarray(atom.val), (), 0)
            return places.setdefault(atom, len(places)), atom.aval.shape, atom.aval.dtype

        parts: list[Any] = [tuple(map(describe, [*jaxpr.constvars, *jaxpr.invars]))]
        for equation in jaxpr.eqns:
            are_moving = [not isinstance(each, core.Literal) and each in moving for each in equation.invars]
            if any(are_moving):
                moving.update(equation.outvars)
            if equation.primitive.name in ("dot_general", "conv_general_dilated"):
                self.products += max(each.aval.size for each in equation.invars)
            atoms = tuple(map(describe, [*equation.invars, *equation.outvars]))
            parts.append((equation.primitive, atoms, self._of_settings(equation, are_moving, orders)))
        return *parts, tuple(map(describe, jaxpr.outvars))

    def _of_settings(self, equation: Any, are_moving: Sequence[bool], orders: int) -> Any:
        settings = equation.params
        if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
            return self._of_setting(sorted(settings.items()), are_moving, orders)
        self.has_reverse_rule |= orders > 0 and equation.primitive.name == "custom_vjp_call"
        primal = self._of_setting(settings["call_jaxpr"], (), 0)
        if not orders or not any(are_moving):
            return primal
        if any(are_moving[: settings["num_consts"]]):
            raise _refuse_rule()
        try:
            rule = isolate_rule(equation, are_moving)
        except jax.errors.UnexpectedTracerError:
            raise _refuse_rule() from None
        except Exception:  # a rule that fails says so itself, if it is ever needed
            return primal
        return primal, self._of_setting(rule, [True] * len(rule.in_avals), orders - 1)

    def _of_setting(self, value: Any, are_moving: Sequence[bool], orders: int) -> Any:
        if isinstance(value, jax.core.Tracer):
            raise _refuse_rule()
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            jaxpr = getattr(value, "jaxpr", value)
            # A jaxpr's arguments are the last of its equation's operands.
            pairs = zip(reversed(jaxpr.invars), reversed(are_moving), strict=False)
            moving = {each for each, moves in pairs if moves}
            return self._of_jaxpr(jaxpr, moving, orders), self._of_setting(getattr(value, "consts", ()), (), 0)
        if isinstance(value, list | tuple):
            return tuple(self._of_setting(each, are_moving, orders) for each in value)
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return np.shape(value), value.dtype, np.asarray(value).tobytes()
        if (callable(value) and not isinstance(value, type | jax.sharding.Mesh)) or type(value).__hash__ is None:
            self._is_opaque = True
            return None
        return value


def _allow_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """For code with a `custom_vjp`. The engines need forward derivatives, so those are made from reverse ones."""

    @jax.custom_jvp
    def wrapped(*arguments: Array) -> Any:
        # Under vmap a result must be batched wherever its tangent is, so each is made to depend on every argument.
        either = sum(each.sum() for each in arguments) > 0
        return jax.tree.map(lambda each: jnp.where(either, each, each), function(*arguments))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        value = wrapped(*primals)
        change = jax.tree.map(jnp.zeros_like, value)
        for index, tangent in enumerate(tangents):
            if is_moving(tangent) and tangent.size:
                jacobian = _allow_forward_mode(jax.jacrev(function, index))(*primals)
                along = functools.partial(jnp.tensordot, b=tangent, axes=tangent.ndim)
                change = jax.tree.map(jnp.add, change, jax.tree.map(along, jacobian))
        return value, change

    return wrapped
