"""The hybrid filter.

Between readings it is the method of conditional moments (Hasenauer, Wolf, Kazeroonian and Theis
2014), to second order.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiling import brief_jit, quick_jit
from ...data.schedule import Schedule
from ...errors import ModelError, check_positive, check_whole
from ...model.binding import Params
from ...model.equations import Equations
from ...modules import replace_fields
from ...native.compiler.machine import find_host
from ...native.products import multiply_natively
from ...propagation.driver import Cells, run_in_blocks
from ...randomness import as_key
from ..fsp.lattice import read_bounds
from ..fsp.method import FSP
from ..lna import LNA
from ..method import Method, Paths, Precision, Request
from ..sensitivities import ByCell, keep_finite, seal_log_likelihood
from ..stand_in import choose_stand_in
from .field import Crossing
from .jumps import check_split_jumps
from .paths import filter_forwards, find_paths, find_paths_by_flows
from .shared_flows import evaluate_by_flows, find_pattern
from .split import Split, list_counted, split_species
from .start import MOST_UNKNOWNS, count_entries, count_unknowns

_WORST_TRUNCATION = 1e-2
_REACH = 8.0  # standard deviations above the mean, which is enough for a geometric tail
_MOST_STATES_OF_A_FLOW = 500  # its cost grows as their cube
_MOST_OFFERED_STATES = 20_000  # for FSP, which is too slow to fit with beyond that
_BLOCK_ENTRIES = 2**14  # in one block's moments, so that a solver's stages stay in cache
_BRIEF_ENTRIES = 2**20  # in all moments, up to which optimised code saves less time than it takes to compile
_ROUGH_STEPS = 300.0


class Hybrid(Method):
    """The master equation for the scarce species, and in each of its states a Gaussian for the rest and the integrals.

    - `bounds`: the largest count of each species on the lattice, such as `{"R": 45}` for a bursting
      gene's mRNA. Those that a conserved total of up to 10 limits, such as a promoter's states,
      join it by themselves.
    - `max_states`: a larger lattice is refused.
    - `rtol`, `max_steps`: the solver's, for a segment that has no closed form.

    A reaction that would leave the bounds is blocked. `diagnostics["truncation"]` is the
    probability of that from one reading to the next, on average. Over 1% in all cells or 5% in one,
    it gives a warning with larger bounds. `Trajectories.marginals` has the species on the
    lattice. With all of them there and snapshots only, this is `FSP`.
    """

    bounds: tuple[tuple[str, int], ...] = eqx.field(static=True)
    max_states: int = eqx.field(static=True)
    rtol: Any
    max_steps: Any
    takes_events: ClassVar[bool] = True

    def __init__(
        self, bounds: Mapping[str, int], *, max_states: int = 3000, rtol: float = 1e-5, max_steps: int = 20_000
    ) -> None:
        self.bounds = read_bounds(bounds)
        self.max_states = check_whole("max_states", max_states)
        self.rtol = check_positive("rtol", rtol)
        self.max_steps = float(check_whole("max_steps", max_steps))

    def _as_fsp(self, equations: Equations) -> FSP | None:
        counted = dict(list_counted(equations, self.bounds))
        return None if equations.integrands.trees or len(counted) < len(equations.species) else FSP(counted)

    def check(self, equations: Equations) -> None:
        if not equations.kinetics.is_network:
            raise ModelError("Hybrid needs a reaction network. For an SDE, use method=aj.LNA() or aj.EP().")
        if exact := self._as_fsp(equations):
            return exact.check(equations)
        super().check(equations)
        split = split_species(equations, self.bounds, self.max_states)
        check_split_jumps(equations, split)
        if equations.is_stationary and count_unknowns(split) > MOST_UNKNOWNS:
            raise ModelError(
                f"A stationary start on this lattice has {count_unknowns(split):,} moments, and the limit is "
                f"{MOST_UNKNOWNS:,}. Tighten the bounds, or give initial values and a start= some lifetimes earlier."
            )

    def survey(self, schedule: Schedule) -> Any:
        return find_pattern(schedule)

    def make_stand_in(self, equations: Equations) -> Method | None:
        """Without a restart, a first-order network's readings have their exact means and covariances."""
        exact = self._as_fsp(equations)
        return choose_stand_in(exact, equations) if exact else LNA(restart=not equations.kinetics.is_affine)

    def _has_flows(self, equations: Equations, cells: Cells) -> bool:
        split = split_species(equations, self.bounds, self.max_states)
        is_small = split.lattice.states.shape[1] <= _MOST_STATES_OF_A_FLOW
        return is_small and split.is_linear and cells.pattern is not None and cells.context(equations).is_autonomous

    def score(self, equations: Equations, cells: Cells, exhaustive: Array | bool) -> Float[Array, " cells"]:
        if exact := self._as_fsp(equations):
            return exact.score(equations, cells, exhaustive)
        has_flows = self._has_flows(equations, cells)

        def engines(names: tuple[str, ...], reference: ByCell) -> tuple[ByCell, ByCell]:
            if not has_flows:
                return reference, reference
            on_cpu = functools.partial(_evaluate_by_flows, names, _choose_product())
            elsewhere = functools.partial(_evaluate_by_flows, names, jnp.matmul)
            return on_cpu, elsewhere

        evaluate = seal_log_likelihood(_evaluate, engines, cells.count)
        return evaluate(cells.params, (self, equations, cells.replace(params={})))

    def find_paths(self, equations: Equations, cells: Cells, request: Request, key: PRNGKeyArray) -> Paths:
        if exact := self._as_fsp(equations):
            return exact.find_paths(equations, cells, request, key)
        if self._has_flows(equations, cells):
            entries = count_entries(_plan(self, equations, cells)[0], cells.context(equations))
            is_brief = entries * len(cells.series) * cells.count <= _BRIEF_ENTRIES
            paths = (_find_few_paths if is_brief else _find_many_paths)(self, equations, cells, request.smooth)
        else:
            paths = _find_paths(self, equations, cells.replace(pattern=None), request.smooth)
        enough = {name: np.full(cells.count, float(most)) for name, most in self.bounds}
        if _is_truncated(paths.diagnostics["truncation"]).any():
            reach = find_reach(equations, cells, key)
            enough = {name: np.fmax(reach[equations.species.index(name)], most) for name, most in enough.items()}
            if all((x == most).all() for x, (_, most) in zip(enough.values(), self.bounds, strict=True)):
                enough = {name: 2 * most + 1 for name, most in enough.items()}
        return paths._replace(diagnostics=paths.diagnostics | {f"bound {name}": x for name, x in enough.items()})

    def list_concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        enough = {name[6:]: int(np.ceil(x.max())) for name, x in diagnostics.items() if name.startswith("bound ")}
        if not enough and self.bounds:
            return FSP({}).list_concerns(diagnostics)
        lost = diagnostics["truncation"]
        text = (
            f"the lattice's edge held back up to {lost.max():.1%} of the probability from one reading to the next. "
            f"Use method=aj.Hybrid({enough})."
        )
        return [(_is_truncated(lost), text)]

    def list_counted_species(self, equations: Equations) -> tuple[str, ...]:
        return tuple(name for name, _ in list_counted(equations, self.bounds))

    @classmethod
    def offer_replacement(cls, method: Method, failure: str, equations: Equations, cells: Cells) -> str | None:
        """The scarcest species, as many as a quick lattice holds.

        If that is all of them on snapshots, it is FSP.
        """
        if not equations.kinetics.is_network or equations.has_lineages:
            return None
        reach = find_reach(equations, cells, as_key(0)).max(axis=1).astype(int).tolist()
        tied = dict(list_counted(equations, ()))
        bounds = {name: most for name, most in zip(equations.species, reach, strict=True) if name not in tied}
        states = math.prod(most + 1 for most in bounds.values()) * math.prod(most + 1 for most in tied.values()) ** 0.5
        if not equations.integrands.trees and not equations.jumps and states <= _MOST_OFFERED_STATES:
            return f"FSP({bounds}), which is exact"
        counted = method.list_counted_species(equations)
        chosen = {name: most for name, most in bounds.items() if name in counted}
        for name in sorted(set(bounds) - set(chosen), key=bounds.__getitem__):
            if _is_quick(equations, chosen | {name: bounds[name]}):
                chosen[name] = bounds[name]
        if {*chosen, *tied} <= set(counted) or not _is_quick(equations, chosen):
            return None
        return f"Hybrid({chosen}), which counts the scarce molecules one by one"

    def retune(self, precision: Precision) -> Self:
        if precision == "fine":
            return replace_fields(self, rtol=self.rtol / 10)
        return replace_fields(self, rtol=10 * self.rtol, max_steps=min(self.max_steps, _ROUGH_STEPS))

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {"bounds": dict(self.bounds), "max_steps": int(self.max_steps)}


def _is_quick(equations: Equations, bounds: dict[str, int]) -> bool:
    """Whether a fit on this lattice takes minutes.

    Rates that are nonlinear in the other species need a solver.
    """
    method = Hybrid(bounds, max_states=_MOST_STATES_OF_A_FLOW)
    try:
        method.check(equations)
        split = split_species(equations, method.bounds, method.max_states)
    except ModelError:
        return False
    return split.is_linear or split.lattice.states.shape[1] <= _MOST_STATES_OF_A_FLOW // 5


def _choose_product() -> Any:
    return multiply_natively if jnp.result_type(float) == jnp.float64 and find_host() else jnp.matmul


def _is_truncated(lost: Any) -> np.ndarray:
    """A cell or two in their largest bursts do no harm."""
    return np.asarray(lost) > _WORST_TRUNCATION * (1 if np.mean(lost) > _WORST_TRUNCATION else 5)


def find_reach(equations: Equations, cells: Cells, key: PRNGKeyArray) -> Float[np.ndarray, "species cells"]:
    """A count that each species seldom passes, before the readings or given them."""
    method = LNA(restart=not equations.kinetics.is_affine)
    blank = np.full(cells.series.shape, np.nan)
    both = [method.find_paths(equations, cells.replace(series=x), Request(False), key) for x in (blank, cells.series)]
    reach = [
        x.mean + far * (1 + np.sqrt(np.abs(x.variance))) for x, far in zip(both, (_REACH, _REACH / 2), strict=True)
    ]
    return np.ceil(np.nan_to_num(reach).max(axis=(0, 1)))


def _plan(method: Hybrid, equations: Equations, cells: Cells) -> tuple[Split, Crossing, int]:
    split = split_species(equations, method.bounds, method.max_states)
    entries = count_entries(split, cells.context(equations))
    return split, Crossing(split, method.rtol, method.max_steps), int(np.clip(_BLOCK_ENTRIES // entries, 1, 64))


Rest = tuple[Hybrid, Equations, Cells]


@jax.jit
def _evaluate(params: Params, rest: Rest) -> Float[Array, " cells"]:
    method, equations, cells = rest
    _, crossing, width = _plan(method, equations, cells)
    log_likelihoods = run_in_blocks(
        lambda block: filter_forwards(crossing, equations, block).updated.log_likelihood.sum(axis=0),
        cells.replace(params=params),
        width,
    )
    return jnp.where(jnp.isfinite(log_likelihoods), log_likelihoods, -jnp.inf)


@functools.partial(jax.jit, static_argnames=("names", "times"))
def _evaluate_by_flows(names: tuple[str, ...], times: Any, params: Params, rest: Rest) -> Float[Array, "1+names cells"]:
    method, equations, cells = rest
    return keep_finite(
        evaluate_by_flows(_plan(method, equations, cells)[0], equations, names, cells.replace(params=params), times)
    )


def _find_paths_by_flows(method: Hybrid, equations: Equations, cells: Cells, smooth: Array) -> Any:
    return find_paths_by_flows(_plan(method, equations, cells)[0], equations, cells, smooth)


_find_few_paths = brief_jit(_find_paths_by_flows)
_find_many_paths = quick_jit(_find_paths_by_flows)


@functools.partial(quick_jit, static_argnames="smooth")
def _find_paths(method: Hybrid, equations: Equations, cells: Cells, smooth: bool) -> Any:
    _, crossing, width = _plan(method, equations, cells)
    return run_in_blocks(functools.partial(find_paths, crossing, equations, smooth), cells, width)
