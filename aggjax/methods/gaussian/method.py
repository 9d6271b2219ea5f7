"""The base of the Gaussian methods, and its choice of engine."""

import abc
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiling import quick_jit
from ...errors import ModelError, check_positive, check_whole, quote
from ...model.binding import Params
from ...model.equations import Equations
from ...model.functions import Function
from ...model.memory import DELAY_STATES, approximate_memory
from ...model.traced import is_users, list_numbers, trace_code
from ...modules import replace_fields
from ...native.compiler.machine import find_host
from ...native.compiler.node_arrays import Unsupported
from ...native.engine import Along, Native, find_stationary_start
from ...propagation.driver import Cells, Effort
from ..method import Method, Paths, Precision, Request
from ..sensitivities import ByCell, keep_finite, make_differentiable, push_forward, seal_log_likelihood
from . import by_diffrax
from .by_diffrax import Rest
from .filter import Filter, Passes
from .hidden import mix_log_likelihoods, mix_phases, repeat_for_phases, reveal_species
from .linearisation_error import WORST_LINEARISATION_ERROR

RTOL = 1e-4
ATOL = 1e-10
MAX_STEPS = 2048
MOST_DELAY_STATES = 24
# Of a function of the user's own. With more, diffrax compiles in less time than the native engine saves.
MOST_NATIVE_WEIGHTS = 500
_MOST_SCALARS_ON_DIFFRAX = 16
BACKENDS = ("auto", "native", "diffrax")
# A search needs only the basin. These are its rtol, and its most steps for the first solver and for
# diffrax's second.
_ROUGH_RTOL = 1e-2
_ROUGH_STEPS = {"rough": (64.0, 0.0), "stiff": (256.0, 128.0)}
# A hundred times the accuracy takes a solver of order 4 about three times the steps.
_FINE_ACCURACY = 100
_FINE_STEPS = 4


def _check_solver(solver: Any) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ModelError(f"solver must be an adaptive diffrax solver, such as diffrax.Kvaerno5(), not {solver!r}.")
    terms = solver.term_structure
    if not isinstance(terms, type) or not issubclass(diffrax.ODETerm, terms):
        raise ModelError(
            f"{type(solver).__name__} needs an equation in several parts. Use a solver for one ODE, such as "
            "diffrax.Kvaerno5()."
        )
    if getattr(solver, "scan_kind", None) == "checkpointed":
        raise ModelError("A solver with scan_kind='checkpointed' has no forward derivative. Leave scan_kind out.")


def check_effort(
    solver: Any, rtol: float, atol: float, max_steps: int, backend: str = "auto", delay_states: int = DELAY_STATES
) -> Effort:
    """A `GaussianMethod`'s `effort`, from arguments like those of `LNA`."""
    if solver is not None:
        _check_solver(solver)
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ModelError(f"backend must be one of {quote(BACKENDS)}, not {backend!r}.")
    if solver is not None and backend == "native":
        raise ModelError("backend='native' has its own solvers. Leave out either solver or backend.")
    steps = check_whole("max_steps", max_steps)
    tolerances = check_positive("rtol", rtol), check_positive("atol", atol)
    if check_whole("delay_states", delay_states) > MOST_DELAY_STATES:
        raise ModelError(f"delay_states is at most {MOST_DELAY_STATES}, not {delay_states}.")
    return Effort(
        *tolerances, float(steps), float(steps), solver, 0 if solver is None else steps, backend, int(delay_states)
    )


class GaussianMethod(Method):
    """Carries a mean and a covariance, on either engine.

    A subclass needs `make_filter`, and may set `effort`.
    """

    effort: Effort  # the solver, its tolerances and its most steps
    takes_memory: ClassVar[bool] = True
    takes_events: ClassVar[bool] = True
    takes_lineages: ClassVar[bool] = True

    def __init__(self) -> None:
        self.effort = check_effort(None, RTOL, ATOL, MAX_STEPS)

    @abc.abstractmethod
    def make_filter(self, equations: Equations) -> Passes:
        """The `Filter` that says how moments are closed and readings taken in."""

    def score(self, equations: Equations, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        equations = approximate_memory(equations, self.effort.delay_states)
        if equations.is_settled:  # a cell may fail from one phase and not from another
            cells = repeat_for_phases(cells)
            exhaustive = True
        code, traced = _trace_users_filter(self, equations, cells)
        if traced:
            log_likelihoods = self._evaluate_with_tracers(equations, cells, exhaustive)
        else:
            equations = replace_fields(equations, users_code=(*equations.users_code, code)) if code else equations
            engines = functools.partial(_list_engines, self._choose_backend(equations))
            evaluate = seal_log_likelihood(by_diffrax.evaluate, engines, cells.count, _differentiate_in_rest)
            log_likelihoods = evaluate(cells.params, (self, equations, cells.replace(params={}), exhaustive))
        return mix_log_likelihoods(log_likelihoods) if equations.is_settled else log_likelihoods

    def _evaluate_with_tracers(self, equations: Equations, cells: Cells, exhaustive: Array | bool) -> Array:
        """For a filter that closes over tracers.

        The whole pass is traced at once, and they become parameters.
        """
        if self.effort.backend == "native":
            raise _refuse_natively("the method's filter closes over a value that JAX is tracing")

        def run(params: Params, rest: tuple[Cells, Array]) -> Array:
            return by_diffrax.evaluate.__wrapped__(params, (self, equations, *rest))  # type: ignore[attr-defined]

        rest = cells.replace(params={}), jnp.asarray(exhaustive)
        code, traced = trace_code(run, cells.params, rest, orders=0)
        numbers = list_numbers(traced, type(self).__name__)
        own = tuple(cells.params)
        held = tuple(numbers)

        def evaluate(params: Params, rest: tuple[Cells, Array]) -> Array:
            return code([params[name] for name in held], {name: params[name] for name in own}, rest)

        return make_differentiable(evaluate)(cells.params | numbers, rest)

    def find_paths(self, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        lanes = repeat_for_phases(cells) if equations.is_settled else cells
        paths = _find_paths(self, approximate_memory(equations, self.effort.delay_states), lanes, request.smooth)
        paths = reveal_species(equations, lanes, paths) if equations.has_memory else paths
        return mix_phases(paths, request.smooth) if equations.is_settled else paths

    def list_concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        if "bend" not in diagnostics:
            return []
        text = (
            "a reading lay so far from its forecast that the signal's curvature matters, which this method ignores. "
            "The species there may be many sd off, and so may the estimates. Put the readings on a scale where the "
            "signal is linear, such as their logarithm for exp(X). Or use method=aj.Particle(...), exact but slow."
        )
        return [(diagnostics["bend"] > WORST_LINEARISATION_ERROR, text)]

    def _choose_backend(self, equations: Equations) -> str:
        """The native engine writes out every product of a matrix, which for a large one takes minutes."""
        products = sum(law.code.products for law in equations.kinetics.laws if isinstance(law, Function) and law.code)
        is_large = self.effort.backend == "auto" and products > MOST_NATIVE_WEIGHTS
        return "diffrax" if self.effort.solver is not None or is_large else self.effort.backend

    def retune(self, precision: Precision) -> Self:
        rtol = self.effort.rtol
        steps = (self.effort.max_steps, self.effort.stiff_steps)
        if precision == "fine":
            floor = 1e3 * float(jnp.finfo(jnp.result_type(float)).eps)
            numbers = max(rtol / _FINE_ACCURACY, floor), *(_FINE_STEPS * each for each in steps)
        else:
            numbers = max(rtol, _ROUGH_RTOL), *map(min, steps, _ROUGH_STEPS[precision])
        return eqx.tree_at(lambda m: (m.effort.rtol, m.effort.max_steps, m.effort.stiff_steps), self, numbers)

    @property
    def arguments(self) -> dict[str, Any]:
        known = vars(self.effort) | {"max_steps": int(self.effort.max_steps)} | vars(self)
        given = {name: known[name] for name in inspect.signature(type(self)).parameters}
        # These defaults are left out, so that a checkpoint's fingerprint of the method holds
        # everywhere.
        return {
            name: x
            for name, x in given.items()
            if (name, x) not in (("backend", "auto"), ("delay_states", DELAY_STATES))
        }


def _list_engines(backend: str, names: tuple[str, ...], reference: ByCell) -> tuple[ByCell, ByCell]:
    """For a CPU, and for any other device."""
    both = functools.partial(_evaluate_natively, names), functools.partial(by_diffrax.differentiate, names)
    return _choose_engine(backend, *both, True), _choose_engine(backend, *both, False)


def _differentiate_in_rest(primals: tuple[Params, Rest], tangents: tuple[Params, Rest]) -> tuple[Array, Array]:
    def evaluate(method: GaussianMethod, equations: Equations, cells: Cells) -> Array:
        return by_diffrax.evaluate(cells.params, (method, equations, cells.replace(params={}), primals[1][3]))

    gathered = ((*rest[:2], rest[2].replace(params=params)) for params, rest in (primals, tangents))
    return by_diffrax.differentiate_in_all(evaluate, *gathered)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _find_paths(method: GaussianMethod, equations: Equations, cells: Cells, smooth: bool) -> Paths:
    engines = _find_paths_natively, by_diffrax.find_paths
    run = _choose_engine(method._choose_backend(equations), *engines, jax.default_backend() == "cpu")
    return run(method, equations, cells, smooth)


@functools.partial(_find_paths.defjvp, symbolic_zeros=True)
def _(smooth: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Paths, Paths]:
    return by_diffrax.differentiate_in_all(functools.partial(by_diffrax.find_paths, smooth=smooth), primals, tangents)


def _choose_engine(backend: str, natively: Callable[..., Any], otherwise: Callable[..., Any], is_cpu: bool) -> Any:
    def run(*arguments: Any) -> Any:
        try:
            if backend != "diffrax":
                if not is_cpu:
                    raise Unsupported("it runs on a CPU only")
                return natively(*arguments)
        except Unsupported as reason:
            if backend == "native":
                raise _refuse_natively(reason) from None
        return otherwise(*arguments)

    return run


def _refuse_natively(reason: Any) -> ModelError:
    return ModelError(f"backend='native' cannot do this, because {reason}. Use backend='auto' or 'diffrax'.")


def _trace_users_filter(method: GaussianMethod, equations: Equations, cells: Cells) -> tuple[Any, list[Any]]:
    """What a filter with code of the user's own does at a segment's edges, and the tracers that it closes over."""
    maths: Any = method.make_filter(equations) if is_users(method) else None
    if not isinstance(maths, Filter) or (type(maths) is Filter and maths.update is Filter().update):
        return None, []

    def visit_edges(cells: Cells) -> Any:
        context = cells.context(equations)
        state, first = maths.begin(context, cells.count)
        context = context._replace(closure=maths.closure)
        return first, maths.close(context, maths.open(context, state), cells.series[0])[:2]

    code, traced = trace_code(visit_edges, cells)
    return code.key, traced


def count_most_scalars(method: Any) -> float:
    """Up to how many weights of a function become parameters of their own. More stay arrays, for diffrax."""
    if getattr(method, "is_random", False):
        return 0
    if not isinstance(method, GaussianMethod) or method.effort.backend == "native":
        return math.inf
    may_be_native = method.effort.backend == "auto" and method.effort.solver is None and jax.default_backend() == "cpu"
    return MOST_NATIVE_WEIGHTS if may_be_native else _MOST_SCALARS_ON_DIFFRAX


def skip_gradient(method: Method) -> Method:
    """The same values from the same compiled gradient, in less time. Its derivatives must not be used."""
    if not isinstance(method, GaussianMethod):
        return method
    return eqx.tree_at(lambda m: m.effort.runs_backwards, method, False)


def count_points_at_once(method: Method, cells: int) -> int:
    """How many sets of parameters fill the native engine's lanes, which few cells leave empty."""
    is_native = (
        isinstance(method, GaussianMethod) and method.effort.solver is None and method.effort.backend != "diffrax"
    )
    host = find_host() if is_native else None
    return host.lanes // math.gcd(cells, host.lanes) if host and cells < 2 * host.lanes else 1


@functools.partial(jax.jit, static_argnames="names")
def _evaluate_natively(names: tuple[str, ...], params: Params, rest: Rest) -> Float[Array, "1+names cells"]:
    method = rest[0]
    equations = rest[1]
    cells = rest[2].replace(params=params)
    engine = Native(method.effort, rest[3])
    if not names:
        return method.make_filter(equations).score(equations, engine, cells)[0][None]
    along = Along(names, *push_forward(functools.partial(find_stationary_start, equations, cells), names, params))
    return keep_finite(method.make_filter(equations).differentiate(equations, engine, cells, along))


@functools.partial(quick_jit, static_argnames="smooth")
def _find_paths_natively(method: GaussianMethod, equations: Equations, cells: Cells, smooth: bool) -> Paths:
    return method.make_filter(equations).find_paths(equations, smooth, Native(method.effort), cells)[0]
