"""What the methods that carry a mean and a covariance have in common."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..compiling import quick_jit
from ..errors import ModelError, listed, positive_number, whole_number
from ..model.binding import Params
from ..model.model import Model
from ..native.compiler.machine import find_host
from ..native.compiler.tracing import Unsupported
from ..native.engine import Along, Native, settle
from ..propagation.driver import Cells, Effort, over_cells
from ..propagation.state import Propagator
from .method import Method, Paths, Request
from .scan import Engine, Filter
from .sensitivities import ByCell, differentiable_scores, keep_finite, push_forward
from .smoother import keep, paths_of, smoothed

RTOL, ATOL, MAX_STEPS = 1e-4, 1e-10, 2048
BACKENDS = ("auto", "native", "diffrax")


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


def checked_effort(solver: Any, rtol: float, atol: float, max_steps: int, backend: str = "auto") -> Effort:
    if solver is not None:
        _check_solver(solver)
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ModelError(f"backend must be one of {listed(BACKENDS)}, not {backend!r}.")
    if solver is not None and backend == "native":
        raise ModelError("backend='native' has its own solvers. Leave out either solver or backend.")
    steps = whole_number("max_steps", max_steps)
    tolerances = positive_number("rtol", rtol), positive_number("atol", atol)
    return Effort(*tolerances, float(steps), float(steps), solver, 0 if solver is None else steps, backend)


class GaussianMethod(Method):
    _effort: Effort

    @abc.abstractmethod
    def _filter(self, model: Model) -> Filter: ...

    def _block_scores(self, model: Model, engine: Engine, cells: Cells) -> tuple[Array, Bool[Array, " cells"]]:
        scores, _, gave_up = self._filter(model).run(model, engine, cells)
        return scores, gave_up

    def _block_paths(
        self, model: Model, smooth: bool, engine: Engine, cells: Cells
    ) -> tuple[Paths, Bool[Array, " cells"]]:
        score, kept, gave_up = (
            self._filter(model)._replace(record=keep, with_transitions=smooth).run(model, engine, cells)
        )
        return paths_of(model, score, kept, smoothed(kept) if smooth else kept.state), gave_up

    def _native_slopes(self, model: Model, engine: Native, cells: Cells, along: Along) -> Float[Array, "1+names cells"]:
        return engine.differentiate(self._filter(model), model, cells, cells.series, along)[0]

    def _check(self, model: Model) -> None:
        if model._losses.trees:
            raise ModelError(
                f"{type(self).__name__} takes no constraints. Use method=aj.EP(), aj.FSP(...) or aj.Particle(...)."
            )

    def _scores(self, model: Model, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        def engines(names: tuple[str, ...], reference: ByCell) -> tuple[ByCell, ByCell]:
            natively = functools.partial(_native_terms, names)
            return self._on_best_engine(natively, reference, True), self._on_best_engine(natively, reference, False)

        scores = differentiable_scores(_scores, engines, cells.count)
        return scores(cells.params, (self, model, cells._replace(params={}), exhaustive))

    def _paths(self, model: Model, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        run = self._on_best_engine(_native_paths, _paths, jax.default_backend() == "cpu")
        return run(self, model, cells, request.smooth)

    def _on_best_engine(self, natively: Callable[..., Any], by_diffrax: Callable[..., Any], is_cpu: bool) -> Any:
        backend = "diffrax" if self._effort.solver is not None else self._effort.backend

        def run(*arguments: Any) -> Any:
            try:
                if backend != "diffrax":
                    if not is_cpu:
                        raise Unsupported("it runs on a CPU only")
                    return natively(*arguments)
            except Unsupported as reason:
                if backend == "native":
                    raise ModelError(
                        f"backend='native' cannot do this, because {reason}. Use backend='auto' or 'diffrax'."
                    ) from None
            return by_diffrax(*arguments)

        return run

    def _points_at_once(self, cells: int) -> int:
        """The native engine fills the lanes that few cells leave empty."""
        host = find_host() if self._effort.solver is None and self._effort.backend != "diffrax" else None
        return host.lanes // math.gcd(cells, host.lanes) if host and cells < 2 * host.lanes else 1

    def _rough(self, stiff: bool) -> Self:
        effort = self._effort
        return self._with(
            max(effort.rtol, 1e-2),
            min(effort.max_steps, 256.0 if stiff else 64.0),
            min(effort.stiff_steps, 128.0) * stiff,
        )

    def _fine(self) -> Self:
        effort = self._effort
        floor = 1e3 * float(jnp.finfo(jnp.result_type(float)).eps)
        return self._with(max(effort.rtol / 100, floor), 4 * effort.max_steps, 4 * effort.stiff_steps)

    def _with(self, *effort: float) -> Self:
        return eqx.tree_at(lambda m: (m._effort.rtol, m._effort.max_steps, m._effort.stiff_steps), self, effort)

    def _arguments(self) -> dict[str, Any]:
        effort = self._effort
        settings = {
            "solver": effort.solver,
            "rtol": effort.rtol,
            "atol": effort.atol,
            "max_steps": int(effort.max_steps),
        }
        # Left out by default, so that a checkpoint's fingerprint of the method holds on any machine.
        return settings if effort.backend == "auto" else settings | {"backend": effort.backend}


Rest = tuple[GaussianMethod, Model, Cells, Array]


@jax.jit
def _scores(params: Params, rest: Rest) -> Float[Array, " cells"]:
    method, model, cells, exhaustive = rest

    def run(propagator: Propagator, block: Cells) -> tuple[Array, Array]:
        scores, gave_up = method._block_scores(model, propagator, block)
        return scores, gave_up & ~jnp.isfinite(scores)  # giving up after a cell's last reading does no harm

    return over_cells(run, model, cells._replace(params=params), method._effort, exhaustive)


@functools.partial(jax.jit, static_argnames="names")
def _native_terms(names: tuple[str, ...], params: Params, rest: Rest) -> Float[Array, "1+names cells"]:
    method, model, cells = rest[0], rest[1], rest[2]._replace(params=params)
    engine = Native(method._effort, rest[3])
    if not names:
        return method._block_scores(model, engine, cells)[0][None]
    along = Along(names, *push_forward(functools.partial(settle, model, cells), names, params))
    return keep_finite(method._native_slopes(model, engine, cells, along))


@functools.partial(jax.jit, static_argnames="smooth")
def _paths(method: GaussianMethod, model: Model, cells: Cells, smooth: bool) -> Paths:
    return over_cells(functools.partial(method._block_paths, model, smooth), model, cells, method._effort)


@functools.partial(quick_jit, static_argnames="smooth")
def _native_paths(method: GaussianMethod, model: Model, cells: Cells, smooth: bool) -> Paths:
    return method._block_paths(model, smooth, Native(method._effort), cells)[0]
