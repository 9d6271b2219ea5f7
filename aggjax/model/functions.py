"""Laws that are given as JAX code."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import sympy as sp
from jax.extend import core
from jaxtyping import Array

from ..errors import ModelError
from ..modules import replace_fields
from .laws import Laws, Sparse
from .parser import check_name
from .scope import Scope, Value, tiny_count
from .symbols import TIME
from .traced import MOST_NUMBERS, Code, count_weights, is_held, list_numbers, trace_code
from .wholes import Template, WithWholes, unwrap_whole

# No other value of a parameter would mend these.
_SURE_FAILURES = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError, NameError, KeyError
_MIXING = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "dot_general", "cumsum", "gather", "dynamic_slice")


class Function(Laws):
    """A JAX function `(t, x, params)` of one cell. Its result, of shape `shape`, is flattened.

    The user's network or SDE keeps the function itself. `Equations` keep only its `code`, which
    `freeze` renews.
    """

    # Those that the function holds as a pytree, such as a module's weights. Once frozen, those that the code takes.
    arrays: Any
    skeleton: Any = eqx.field(static=True)  # the rest of the function
    code: Code | None = eqx.field(static=True)  # in its place, once frozen
    shape: tuple[int, ...] | None = eqx.field(static=True)  # None while it waits for parameters that are no scalars
    reads_time: bool = eqx.field(static=True)  # whether its result may depend on `t`
    role: str = eqx.field(static=True)  # the argument that it was given as
    listed: tuple[str, ...] = eqx.field(static=True)  # the names that the user said it reads

    @classmethod
    def of(cls, function: Any, species: tuple[str, ...], what: str, parameters: Sequence[str] | None) -> "Function":
        """Every parameter is tried as a scalar. If that fails, the matter waits until their values are given."""
        if not callable(function):
            raise ModelError(f"{what} must be a function of (t, x, params), not {type(function).__name__}.")
        listed = tuple(check_name(name, "parameters") for name in parameters or ())
        recorder = _Recorder(listed, {})
        law = cls(species, (), (), *eqx.partition(function, eqx.is_array), None, None, True, what, listed)
        try:
            law._look_up(recorder)
        except ModelError as error:
            if not recorder.names or error.__cause__ is None or isinstance(error.__cause__, _SURE_FAILURES):
                raise
            return replace_fields(law, names=tuple(recorder.names))
        return law._describe(function, tuple(recorder.names))

    @property
    def function(self) -> Callable[..., Any]:
        return eqx.combine(self.arrays, self.skeleton)

    @property
    def own_function(self) -> Callable[..., Any]:
        """As the user gave it."""
        function = self.function
        return function.function if isinstance(function, WithWholes) else function

    def _look_up(self, recorder: "_Recorder") -> None:
        """Leaves the names that it reads in the `recorder`."""
        with _explain_failure(self.role):
            jax.eval_shape(lambda t, x: self.own_function(t, x, recorder), 0.0, jnp.ones(len(self.species)))
        for name in recorder.names:
            if check_name(name, f"A parameter of {self.role}") in self.species:
                raise ModelError(f"{self.role} reads params[{name!r}], but {name!r} is a species. Take it from x.")

    def _describe(self, function: Any, names: tuple[str, ...]) -> "Function":
        code, _ = _trace(function, self.species, names, self.role, lift=True)
        arrays, skeleton = eqx.partition(function, eqx.is_array)
        found = {"shape": code.results.shape, "reads_time": code.reads(0)}
        return replace_fields(self, names=names, arrays=arrays, skeleton=skeleton, **found)

    def fill_in(self, known: Mapping[str, Any], templates: Sequence[Template]) -> tuple["Function", list[str]]:
        """With these whole parameters, and the names of those that it reads. A template's entries become scalars."""
        wholes = dict(known) | {each.name: each.example for each in templates}
        recorder = _Recorder(self.listed, jax.tree.map(_as_array, {key: unwrap_whole(x) for key, x in wholes.items()}))
        self._look_up(recorder)
        used = [name for name in recorder.names if name in wholes]
        templates = tuple(each for each in templates if each.name in used)
        names = [name for name in recorder.names if name not in wholes]
        names += [entry for each in templates for entry in each.entries]
        own = {name: unwrap_whole(value) for name, value in known.items() if name in used}
        return self._describe(WithWholes(self.own_function, own, templates), tuple(names)), used

    def try_vector(self, name: str, length: int) -> str | None:
        """What it would do with a vector in place of that scalar: "mix" its entries, take them "apart", or fail."""

        def call(vector: Array) -> Array:
            params = dict.fromkeys(self.names, jnp.ones(())) | {name: vector}
            return _call_for_floats(self.function, jnp.zeros(()), jnp.ones(len(self.species)), params)

        try:
            traced, result = jax.make_jaxpr(call, return_shape=True)(jnp.ones(length))
        except Exception:
            return None
        if result.shape != self.shape:
            return None
        return "mix" if _mixes(traced.jaxpr, set(traced.jaxpr.invars)) else "apart"

    def freeze(self, most_scalars: float | None) -> tuple["Function", dict[str, Array]]:
        """With nothing but the code as it is at present, and the values of the names which that adds.

        The tracers that it closes over, and the floats that it holds, become scalar parameters. If they are more than
        `most_scalars`, they stay arrays. With None, what is not traced is a constant of the code.
        """
        if self.shape is None:
            self._look_up(_Recorder(self.listed, {}))
        function = self.function
        lift = most_scalars is not None and (most_scalars < math.inf or count_weights(function) <= MOST_NUMBERS)
        code, arrays = _trace(function, self.species, self.names, self.role, lift)
        if code.results.shape != self.shape:
            raise ModelError(f"{self.role} returned shape {self.shape} at first, and then {code.results.shape}.")
        frozen = replace_fields(self, arrays=None, skeleton=None, code=code, reads_time=code.reads(0))
        if most_scalars is not None and sum(each.size for each in arrays) > most_scalars:
            return replace_fields(frozen, arrays=tuple(arrays)), {}
        numbers = list_numbers(arrays, self.role)
        return replace_fields(frozen, names=(*self.names, *numbers)), numbers

    def _of_one_cell(self, x: Array, t: Array, params: dict[str, Array]) -> Array:
        if self.code is None:
            return _call_for_floats(self.function, t, x, params).ravel()
        values = {name: jnp.asarray(params[name], x.dtype) for name in self.names}
        if self.arrays:
            return self.code.call_with_arrays(self.arrays, jnp.asarray(t, x.dtype), x, values).ravel()
        numbers = [values.pop(name) for name in self.names if is_held(name)]
        return self.code(numbers, jnp.asarray(t, x.dtype), x, values).ravel()

    def _over_lanes(self, function: Callable[..., Any], scope: Scope) -> Any:
        state = [scope(sp.Symbol(name)) for name in self.species]
        arguments = (state, scope(TIME), {name: scope(sp.Symbol(name)) for name in self.names})
        lanes = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
        state, t, params = jax.tree.map(lambda value: jnp.broadcast_to(value, lanes), arguments)
        for _ in lanes:
            function = jax.vmap(function, in_axes=-1, out_axes=-1)
        return function(jnp.stack(state).astype(float), t, params)

    def values(self, scope: Scope) -> list[Value]:
        return list(self._over_lanes(self._of_one_cell, scope))

    def linearise(self, scope: Scope) -> tuple[list[Value], Sparse]:
        def with_jacobian(x: Array, t: Array, params: dict[str, Array]) -> tuple[Array, Array]:
            x = jnp.where(x == 0, x + tiny_count(), x)  # powers have no finite curvature at zero
            # One call gives both, or a gradient in reverse would go through the function twice.
            return jax.jacfwd(lambda x: (self._of_one_cell(x, t, params),) * 2, has_aux=True)(x)[::-1]

        values, derivatives = self._over_lanes(with_jacobian, scope)
        return list(values), {
            (i, j): derivative for i, row in enumerate(derivatives) for j, derivative in enumerate(row)
        }

    @property
    def uses_time(self) -> bool:
        return self.reads_time


@contextlib.contextmanager
def _explain_failure(what: str) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"{what}(t, x, params) could not be traced by JAX: {type(error).__name__}: {error}\n"
            "Write it with jax.numpy, take the species from x, and take parameters as params['name']. Those are "
            "scalars: give a vector or another pytree as aj.Shared(value)."
        ) from error


def _as_array(leaf: Any) -> Any:
    """NumPy's cannot be indexed by a tracer."""
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf


def _mixes(jaxpr: core.Jaxpr, reached: set[Any]) -> bool:
    """Whether anything that is computed from the variables in `reached` is summed over, or looked up."""
    for equation in jaxpr.eqns:
        if any(not isinstance(each, core.Literal) and each in reached for each in equation.invars):
            inner = core.jaxprs_in_params(equation.params)
            if equation.primitive.name in _MIXING or any(_mixes(each, set(each.invars)) for each in inner):
                return True
            reached.update(equation.outvars)
    return False


def _call_for_floats(function: Callable[..., Any], t: Array, x: Array, params: Any) -> Array:
    return jnp.asarray(function(t, x, params), dtype=x.dtype)


def _trace(
    function: Any, species: tuple[str, ...], names: tuple[str, ...], what: str, lift: bool
) -> tuple[Code, list[Any]]:
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    example = number, jax.ShapeDtypeStruct((len(species),), number.dtype), dict.fromkeys(names, number)
    with _explain_failure(what):
        return trace_code(jax.tree_util.Partial(_call_for_floats, function), *example, lift=lift)


@jax.tree_util.register_static
class _Recorder(Mapping[str, Array]):
    """Stands in for `params` to learn which names a function reads.

    A jitted one is traced for each, as they differ.
    """

    def __init__(self, names: Sequence[str], wholes: Mapping[str, Any]) -> None:
        self.names = dict.fromkeys(names)
        self.wholes = wholes

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(f"params is a mapping from names to values, but it was indexed with {name!r}")
        self.names[name] = None
        return self.wholes[name] if name in self.wholes else jnp.ones(())

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.names))

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
