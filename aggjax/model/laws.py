"""Vectors of functions of time, state and parameters, typed as text or given as JAX code."""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import sympy as sp
from jaxtyping import Array

from ..errors import ModelError
from ..modules import replace_fields
from .closures import Form, close_moments, used_species
from .parser import Expression, check_name
from .rounding import mark_differences
from .scope import Scope, Value, tiny_count
from .symbols import SIGNED, TIME, Floored, Power, Step, Where
from .traced import Code, is_held, list_numbers, trace_code

# The entries of a matrix that are not always zero.
Sparse = dict[tuple[int, int], Value]


class Laws(eqx.Module):
    """`names` are the parameters and inputs in use. `trees` is empty for JAX code."""

    species: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    trees: tuple[sp.Expr, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def values(self, scope: Scope) -> list[Value]: ...

    @abc.abstractmethod
    def linearise(self, scope: Scope) -> tuple[list[Value], Sparse]:
        """The values, and their derivatives by (law, species).

        Under a closure, their expectations.
        """

    def remainders(self, scope: Scope) -> Sparse:
        """Under a closure, the part of each law's covariance with each species that the derivatives do not give."""
        return {}

    @property
    @abc.abstractmethod
    def uses_time(self) -> bool: ...

    @property
    def degree(self) -> int | None:
        """In the species: 0 if constant, 1 if affine, and None otherwise or if it cannot be told."""
        return None


class Formulas(Laws):
    counts: bool = eqx.field(static=True)  # the species are molecule numbers

    @classmethod
    def of(cls, expressions: Sequence[Expression], species: tuple[str, ...], counts: bool) -> "Formulas":
        names = dict.fromkeys(name for each in expressions for name in each.names if name not in species)
        return cls(species, tuple(names), tuple(each.tree for each in expressions), counts)

    def values(self, scope: Scope) -> list[Value]:
        return [scope(mark_differences(tree)) for tree in self.trees]

    def _forms(self, closure: str | None) -> list[Form]:
        trees = (_floor_counts(tree, self.species) if self.counts else tree for tree in self.trees)
        return [close_moments(mark_differences(tree, self.species), self.species, closure) for tree in trees]

    def linearise(self, scope: Scope) -> tuple[list[Value], Sparse]:
        forms = self._forms(scope.closure)
        derivatives = {
            (row, column): scope(derivative)
            for row, form in enumerate(forms)
            for column, derivative in form.derivatives.items()
        }
        return [scope(form.value) for form in forms], derivatives

    def remainders(self, scope: Scope) -> Sparse:
        forms = enumerate(self._forms(scope.closure))
        return {(row, column): scope(each) for row, form in forms for column, each in form.remainders.items()}

    @property
    def uses_time(self) -> bool:
        return any(tree.has(TIME) for tree in self.trees)

    @property
    def degree(self) -> int | None:
        state = set(map(sp.Symbol, self.species))
        derivatives = [derivative for form in self._forms(None) for derivative in form.derivatives.values()]
        conditions = [node.args[0] for tree in self.trees for node in tree.atoms(Step, Where)]
        if any(tree.free_symbols & state for tree in derivatives + conditions):
            return None
        return 1 if derivatives else 0


@functools.lru_cache(maxsize=4096)
def _floor_counts(tree: sp.Expr, species: tuple[str, ...]) -> sp.Expr:
    floors = {
        symbol: Floored(symbol) for symbol in used_species(tree, species).values() if not symbol.name.startswith(SIGNED)
    }
    singular = [*tree.atoms(Power), *(node for node in tree.atoms(sp.Pow) if node.exp < 0 and node.base.is_Symbol)]
    return tree.xreplace({node: node.xreplace(floors) for node in singular})


class Function(Laws):
    """A JAX function `(t, x, params)` of one cell. Its result, of shape `shape`, is flattened.

    The user's network or SDE keeps the function itself. `Equations` keep only its `code`, which
    `freeze` renews.
    """

    arrays: Any  # those that the function holds as a pytree, such as a module's weights
    skeleton: Any = eqx.field(static=True)  # the rest of it
    code: Code | None = eqx.field(static=True)  # in place of those two, once frozen
    shape: tuple[int, ...] = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)  # whether its result may depend on `t`
    role: str = eqx.field(static=True)  # the argument that it was given as

    @classmethod
    def of(cls, function: Any, species: tuple[str, ...], what: str, parameters: Sequence[str] | None) -> "Function":
        if not callable(function):
            raise ModelError(f"{what} must be a function of (t, x, params), not {type(function).__name__}.")
        recorder = _Recorder([check_name(name, "parameters") for name in parameters or ()])
        with _explain_failure(what):
            jax.eval_shape(lambda t, x: function(t, x, recorder), 0.0, jnp.ones(len(species)))
        for name in recorder.names:
            if check_name(name, f"A parameter of {what}") in species:
                raise ModelError(f"{what} reads params[{name!r}], but {name!r} is a species. Take it from x.")
        names = tuple(recorder.names)
        code, _ = _trace(function, species, names, what, lift=False)
        return cls(
            species, names, (), *eqx.partition(function, eqx.is_array), None, code.results.shape, code.reads(0), what
        )

    @property
    def function(self) -> Callable[..., Any]:
        return eqx.combine(self.arrays, self.skeleton)

    def freeze(self, lift: bool) -> tuple["Function", dict[str, Array]]:
        """With nothing but the code as it is at present, and the values of the names which that adds."""
        code, arrays = _trace(self.function, self.species, self.names, self.role, lift)
        if code.results.shape != self.shape:
            raise ModelError(f"{self.role} returned shape {self.shape} at first, and then {code.results.shape}.")
        numbers = list_numbers(arrays, self.role)
        fields = {"arrays": None, "skeleton": None, "code": code, "reads_time": code.reads(0)}
        return replace_fields(self, names=(*self.names, *numbers), **fields), numbers

    def _of_one_cell(self, x: Array, t: Array, params: dict[str, Array]) -> Array:
        if self.code is None:
            return _call_for_floats(self.function, t, x, params).ravel()
        values = {name: jnp.asarray(params[name], x.dtype) for name in self.names}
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
            return self._of_one_cell(x, t, params), jax.jacfwd(self._of_one_cell)(x, t, params)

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
            "Write it with jax.numpy, take the species from x, and take parameters as params['name']."
        ) from error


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

    def __init__(self, names: Sequence[str]) -> None:
        self.names = dict.fromkeys(names)

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(f"params is a mapping from names to values, but it was indexed with {name!r}")
        self.names[name] = None
        return jnp.ones(())

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.names))

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
