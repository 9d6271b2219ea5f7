"""A Gaussian method on the diffrax engine: its value, its paths, and its gradient in either mode."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model.binding import Params
from ...model.equations import Equations
from ...modules import replace_fields
from ...propagation.driver import Cells, run_over_cells
from ...propagation.exact import is_worth_solving_exactly
from ...propagation.state import Propagator
from ...reversible import is_moving, substitute
from ..method import Paths
from ..sensitivities import keep_finite, push_forward, refuse_gradient, stack_value_and_gradient
from .filter import Filter

# A `GaussianMethod`, which is built on this module; the cells without their parameters; and `exhaustive`.
Rest = tuple[Any, Equations, Cells, Array]

# One pass in reverse costs about as much as so many forwards.
_FEWEST_NAMES_IN_REVERSE = 4


def _score(method: Any, equations: Equations, propagator: Propagator, block: Cells) -> tuple[Array, Array]:
    log_likelihoods, gave_up = method.make_filter(equations).score(equations, propagator, block)
    # Giving up after a cell's last reading does no harm.
    return log_likelihoods, gave_up & ~jnp.isfinite(log_likelihoods)


@jax.jit
def evaluate(params: Params, rest: Rest) -> Float[Array, " cells"]:
    method, equations, cells, exhaustive = rest
    run = functools.partial(_score, method, equations)
    return run_over_cells(run, equations, cells.replace(params=params), method.effort, exhaustive)


@functools.partial(jax.jit, static_argnames="smooth")
def find_paths(method: Any, equations: Equations, cells: Cells, smooth: bool) -> Paths:
    run = functools.partial(method.make_filter(equations).find_paths, equations, smooth)
    return run_over_cells(run, equations, cells, method.effort)


def _is_cheaper_in_reverse(names: tuple[str, ...], method: Any, equations: Equations, cells: Cells) -> bool:
    """In reverse each cell has its own copy of the parameters, so cells share neither a flow nor a settled start."""
    maths = method.make_filter(equations)
    is_one_pass = isinstance(maths, Filter) or getattr(maths, "single_pass", None) is not None
    has_shared_work = equations.is_settled or is_worth_solving_exactly(cells.context(equations))
    is_usual = is_one_pass and not has_shared_work and method.effort.solver is None
    return is_usual and len(names) >= _FEWEST_NAMES_IN_REVERSE


@functools.partial(jax.jit, static_argnames="names")
def differentiate(names: tuple[str, ...], params: Params, rest: Rest) -> Float[Array, "1+names cells"]:
    """Each cell's log-likelihood, followed by its derivative in each of `names`."""
    method, equations, cells, exhaustive = rest
    cells = cells.replace(params=params)
    if not _is_cheaper_in_reverse(names, method, equations, cells):
        return stack_value_and_gradient(evaluate, names, True, params, rest)
    reversible = replace_fields(equations, is_reversible=True)

    def forwards(propagator: Propagator, block: Cells) -> tuple[Array, Array]:
        def score(params: Params) -> tuple[Array, Array]:
            return _score(method, equations, propagator, block.replace(params=params))

        (values, gave_up), (gradients, _) = push_forward(score, names, block.params)
        return jnp.concatenate([values[None], gradients]), gave_up

    def backwards(propagator: Propagator, block: Cells) -> tuple[Array, Array]:
        def score(own: list[Array]) -> tuple[Array, Array]:
            params = block.params | dict(zip(names, own, strict=True))
            return _score(method, reversible, propagator, block.replace(params=params))

        own = [jnp.broadcast_to(block.params[name], block.count) for name in names]
        values, pull_back, gave_up = jax.vjp(score, own, has_aux=True)
        terms = jnp.stack([values, *pull_back(jnp.ones(block.count))[0]])
        # In reverse, an overflow in a branch that was not taken spoils a derivative. Forwards it does not.
        return terms, gave_up | (jnp.isfinite(values) & ~jnp.isfinite(terms).all(axis=0))

    return keep_finite(run_over_cells(forwards, equations, cells, method.effort, exhaustive, backwards))


def differentiate_in_all(function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The `jax.jvp` of `function(method, equations, cells)`, which JAX can also turn round.

    It takes the parameters, the arrays that the equations hold, the readings and the inputs.
    """
    method, equations, cells = primals
    if any(map(is_moving, jax.tree.leaves(tangents[0]))):
        raise refuse_gradient()
    if any(map(is_moving, tangents[2].schedule.levels.values())):  # equal levels would otherwise share a flow
        schedule = cells.schedule._replace(is_new=jnp.ones_like(cells.schedule.is_new))
        cells = cells.replace(schedule=schedule)
    leaves, structure = jax.tree.flatten((replace_fields(equations, is_reversible=True), cells))
    changes = jax.tree.leaves(tangents[1:])
    chosen = list(map(is_moving, changes))

    def call(*moving: Array) -> Any:
        return function(method, *jax.tree.unflatten(structure, substitute(leaves, chosen, moving)))

    places = [place for place, is_chosen in enumerate(chosen) if is_chosen]
    return jax.jvp(call, [leaves[place] for place in places], [changes[place] for place in places])
