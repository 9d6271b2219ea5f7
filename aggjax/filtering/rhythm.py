"""A model's rhythm: its period, how long it keeps time, and whether it needs noise to go on."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import lax
from jaxtyping import Array, Float

from ..compiling import quick_jit
from ..data.arrays import spread_over
from ..data.data import Data
from ..data.schedule import Schedule
from ..errors import ModelError, quote, warn
from ..inference.density.problem import Problem
from ..inference.density.wholes import refuse_if_packed
from ..inference.fit import Fit, find_covariance_factor, list_estimates
from ..inference.posterior import Posterior, summarise_draws
from ..inference.results.derived import Quantities, propagate_errors
from ..inference.results.tables import tabulate_summary
from ..methods.lna import DEFAULT_METHOD
from ..model.binding import Params, check_values, take_wholes, unwrap
from ..model.equations import Equations
from ..model.memory import DELAY_STATES, approximate_memory
from ..model.model import Model
from ..modules import replace_fields
from ..propagation.cycles import Orbit, find_modes, follow_orbit, travel
from ..propagation.lanes import rows
from ..propagation.state import Context
from ..tracers import refuse_tracing

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("period", "quality", "self_sustained")
_MOST_DRAWS = 200  # from each chain
_MOST_POINTS = 20_000  # in all rows together
_UNDECIDED = 0.22  # the verdict's sd where one side is 95% sure
_STEP = 1e-4  # of a parameter's value, for central differences


def rhythm(model: Model, params: Any) -> "pd.DataFrame":
    """A table like `summary()`, for the dynamics without noise at the rates and inputs of the start.

    - `period`: of the cycle, or of the slowest-fading oscillation about the stable state. NaN if
      there is none.
    - `quality`: the radians over which the autocorrelation falls by a factor of e, halved. It keeps
      time for about `quality/3` periods. Round a cycle, noise in the phase sets it.
    - `self_sustained`: 1 on a cycle, and 0 where only noise keeps a rhythm going. For a
      `Posterior`, its mean is the probability. For a `Fit`, its standard error is 0.5 for a
      toss-up, and under 0.22 where the side is 95% sure.

    `params` is a `Fit`, a `Posterior`, or a mapping with a number for each parameter and input of
    the dynamics. Where those differ between groups or cells, each has its own rows.
    """
    refuse_tracing("rhythm", model, params)
    if not isinstance(params, Fit | Posterior):
        quantities, values = _describe_values(*take_wholes(model, params))
        found = _hide_growth(quantities.compute(values))
        return tabulate_summary({"estimate": found, "standard_error": dict.fromkeys(found, 0.0)}, ())
    refuse_if_packed(params.problem.wholes)
    equations = unwrap(params.problem.wholes.fill_in(model))
    effort = getattr(params.method, "effort", DEFAULT_METHOD.effort)
    quantities = _Rhythms(params.problem, equations, effort.delay_states)
    if isinstance(params, Posterior):
        chains, draws = params.stats["lp"].shape[:2]
        affordable = _MOST_POINTS // (chains * len(quantities.rows["period"]))
        chosen = spread_over(draws, int(np.clip(affordable, 8, _MOST_DRAWS)))
        found = quantities.compute({name: x[:, chosen] for name, x in params.draws.items()}, (chains, len(chosen)))
        table = summarise_draws(params, _hide_growth(found))
    else:
        table = _summarise_fit(quantities, params)
    for doubt in list_doubts(params, table):
        warn(doubt)
    return table


def _summarise_fit(quantities: Quantities, fit: Fit) -> "pd.DataFrame":
    """The side has no standard error where it was assumed, or where nothing oscillates that could cross over."""
    from scipy.special import ndtr

    table = propagate_errors(quantities, list_estimates(fit), fit.standard_errors, find_covariance_factor(fit))
    sides = table.index.str.startswith(_NAMES[2])
    growth, error = table[sides].to_numpy().T
    with np.errstate(all="ignore"):
        chance = np.where(np.isnan(_list_periods(table)) | _rules_out_cycles(fit), np.nan, ndtr(growth / error))
    table.loc[sides] = np.c_[np.heaviside(growth, 0), np.sqrt(chance * (1 - chance))]
    return table


def _list_periods(table: "pd.DataFrame") -> np.ndarray:
    return table.iloc[:, 0].filter(regex="^period").to_numpy()


def _rules_out_cycles(result: Fit | Posterior) -> bool:
    equations = result.model.equations
    return equations.kinetics.is_affine or (equations.is_stationary and not equations.is_settled)


def list_doubts(result: Fit | Posterior, table: "pd.DataFrame") -> list[str]:
    """What the table of `rhythm` seems to say, and cannot."""
    periods = _list_periods(table)
    data = result.data
    doubts = []
    times = np.where(np.isnan(data.values).all(axis=2), np.nan, data.times)
    span = np.nanmax(np.fmax.reduce(times, axis=1) - np.fmin.reduce(times, axis=1))
    if (periods > span).any():
        doubts.append(
            f"A period of {np.nanmax(periods):.3g} is longer than any cell was followed ({span:.3g}), so it may "
            "describe a drift and no rhythm. Give the drift a part of its own, and bound the period by a Uniform prior."
        )
    if _rules_out_cycles(result) and not np.isnan(periods).all():
        cause = "a stationary start rules out a cycle"
        remedy = "with"
        if result.model.equations.kinetics.is_affine:
            cause = "a linear model has no cycle"
            remedy = "a feedback that saturates, with"
        doubts.append(f"self_sustained is 0 by assumption, since {cause}. To test it, fit {remedy} initial='settled'.")
    verdicts, qualities = (table.filter(regex=f"^{name}", axis=0).to_numpy() for name in (_NAMES[2], _NAMES[1]))
    if ((verdicts[:, 1] > _UNDECIDED) | ((verdicts[:, 0] > 0.5) & (qualities[:, 0] < np.pi))).any():
        doubts.append(
            "The rhythm is at or near the onset of a cycle, where noise sets its shape. The quality and period of the "
            "dynamics without noise, and their errors, may then be far from the cells' own. Go by the spectrum of "
            "simulated cells."
        )
    return doubts


def _hide_growth(found: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: np.heaviside(x, 0) if name.startswith(_NAMES[2]) else x for name, x in found.items()}


def _describe_values(model: Model, params: Any) -> tuple["_Rhythms", Params]:
    """Those of the readings may be left out."""
    equations = unwrap(model)
    count = 1
    if isinstance(params, Mapping):
        params = dict.fromkeys(set(model.parameters) - set(_list_shaping(equations)), 1.0) | dict(params)
        count = max((len(x) for x in params.values() if np.ndim(x) == 1), default=1)
    cells = Data(np.full((count, 1), np.nan), 0)
    values = check_values(equations, params, cells)
    return _Rhythms(Problem(model, cells, values, DEFAULT_METHOD, True, 0), equations, DELAY_STATES), values


def _list_shaping(equations: Equations) -> list[str]:
    """Initial values count only where they set a conserved total."""
    tied = (
        tree for tree, is_tied in zip(equations.start.trees, equations.kinetics.find_tied(), strict=True) if is_tied
    )
    names = [name for law in (*equations.kinetics.laws, equations.drifts) for name in law.names]
    return sorted({*names, *(str(symbol) for tree in tied for symbol in tree.free_symbols)})


class _Rhythms(Quantities):
    """In place of `self_sustained` it computes the growth rate at the fixed point, which is differentiable."""

    def __init__(self, problem: Problem, equations: Equations, delay_states: int) -> None:
        data = problem.data
        shaping = _list_shaping(equations)
        self.segment = jax.tree.map(lambda field: field[0, 0], data.setup.schedule)._replace(levels={}, slopes={})
        levels = {
            name: np.broadcast_to(x[0], len(data)) for name, x in data.setup.schedule.levels.items() if name in shaping
        }
        same = {name: x[0] for name, x in levels.items() if (x == x[0]).all()}
        data = data.labelled({name: x for name, x in levels.items() if name not in same})
        super().__init__(problem._replace(data=data, params=problem.params | same), {"its own name": 0})
        if unknown := [name for name in shaping if name not in self.given and name not in self.labels]:
            raise ModelError(f"The result has no value of {quote(unknown)}. Pass the model that it is of.")
        self.rows = {name: self.list_rows(name, sp.Add(*map(sp.Symbol, shaping))) for name in _NAMES}
        trees = [x if set(map(str, x.free_symbols)) <= set(shaping) else sp.Integer(1) for x in equations.start.trees]
        plain = replace_fields(equations, start=replace_fields(equations.start, trees=tuple(trees)))
        self.equations = approximate_memory(plain, delay_states)
        self.known = dict[bytes, Any]()

    def evaluate(self, name: str, inputs: Mapping[str, Any]) -> Any:
        shape = np.shape(next(iter(inputs.values()), [0]))
        flat = {key: np.ravel(value) for key, value in inputs.items()} | {"any name": np.zeros(shape).ravel()}
        key = b"".join(each.tobytes() for each in flat.values())
        if key not in self.known:
            self.known[key] = np.asarray(_measure_many(self.equations, self.segment, flat))
        return self.known[key][:, _NAMES.index(name)].reshape(shape)

    def differentiate(self, name: str, inputs: Mapping[str, Any]) -> dict[str, Any]:
        steps = {key: _STEP * np.where(value == 0, 1.0, value) for key, value in inputs.items()}
        ahead, behind = (
            {key: self.evaluate(name, {**inputs, key: inputs[key] + way * x}) for key, x in steps.items()}
            for way in (1, -1)
        )
        return {key: (ahead[key] - behind[key]) / (2 * step) for key, step in steps.items()}

    def warn_if_undefined(self, found: Mapping[str, np.ndarray]) -> None:
        """A period of NaN is an answer."""
        if any(np.isnan(x).any() for name, x in found.items() if name.startswith(_NAMES[2])):
            warn(
                "At some of these values, neither a stable state nor a cycle round a fixed point was found. If a "
                "baseline or gain wanders without end, let it return, by writing it as `fluctuating`."
            )


@quick_jit
def _measure_many(equations: Equations, segment: Schedule, params: Params) -> Float[Array, "points 3"]:
    return lax.map(lambda own: _measure(Context(equations, own, segment)), params)


def _measure(context: Context) -> Float[Array, " 3"]:
    """The period, the quality factor, and the growth rate at the fixed point."""
    origin = rows(context.equations.start.values(context.scope(context.segment.start)), ())
    orbit = follow_orbit(context, origin, inwards=True)
    values, _ = find_modes(orbit.held, orbit.held.linearise(orbit.centre)[1])
    rings = jnp.abs(values.imag) > 1e-3 * jnp.abs(values)
    slowest = values[jnp.argmax(jnp.where(rings, values.real, -jnp.inf))]
    speed = jnp.abs(slowest.imag)
    damped = jnp.where(rings.any(), jnp.stack([2 * jnp.pi / speed, -speed / slowest.real / 2]), jnp.array([jnp.nan, 0]))
    is_cycle = orbit.mode.growth > 0
    cycle = lax.cond(is_cycle, functools.partial(_measure_cycle, orbit), lambda: damped)
    return jnp.where(jnp.isfinite(orbit.centre + orbit.offsets[0]).all(), jnp.append(cycle, orbit.mode.growth), jnp.nan)


def _measure_cycle(orbit: Orbit) -> Float[Array, " 2"]:
    """Over one lap, the LNA's covariance along the phase's own gradient is the variance of the period.

    That is phase diffusion in the weak-noise limit (Gaspard 2002).
    """
    held = orbit.held
    size = orbit.held.basis.shape[1]
    first = orbit.centre + orbit.offsets[0]

    def field(y: Array) -> Array:
        drift, jacobian, diffusion = held.linearise(first + held.basis @ y[:size])
        flow, cov = y[size:].reshape(2, size, size)
        cov_change = jacobian @ cov + cov @ jacobian.T + diffusion
        return jnp.concatenate([drift, (jacobian @ flow).ravel(), cov_change.ravel()])

    start = jnp.concatenate([jnp.zeros(size), jnp.eye(size).ravel(), jnp.zeros(size**2)])
    flow, cov = travel(field, start, orbit.period, orbit.mode, jnp.array(False))[0][size:].reshape(2, size, size)
    values, vectors = jnp.linalg.eig(jnp.nan_to_num(flow.T))
    gradient = vectors[:, jnp.argmin(jnp.abs(values - 1))].real
    gradient /= gradient @ held.linearise(first)[0]
    return jnp.stack([orbit.period, orbit.period**2 / (2 * jnp.pi * gradient @ cov @ gradient)])
