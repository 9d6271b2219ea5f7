"""Simulating cells and their readings."""

import dataclasses
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..data.arrays import spread_over
from ..data.data import Data, blank_unstamped, refill
from ..data.events import Event
from ..data.inputs import Input
from ..data.lineages import as_units, collect_readings
from ..errors import ModelError, check_positive, check_whole, quote, warn
from ..findings.record import list_warnings, raise_warnings
from ..model.binding import (
    Params,
    check_events,
    check_exposure,
    check_inputs,
    check_values,
    check_vectors,
    take_wholes,
    weigh_windows,
)
from ..model.equations import Equations
from ..model.model import Model, renew_for_simulation
from ..model.oversights import find_rates_without_reactants
from ..modules import replace_fields
from ..propagation.driver import Cells
from ..propagation.negative_rates import describe_negative_rates, name_bad_rates, point_to_suspects
from ..randomness import Seed, as_key, branch, make_generator
from ..tracers import forbid_gradient, is_staging, is_traced
from ..workers import run_in_parallel
from .engine import SIMULATORS, STEPPERS, Simulated, simulate_block
from .plan import grow_lineages, plan_experiment
from .settling import diagnose_settling, list_settling_concerns
from .walker import Fault, Limits

MAX_EVENTS = 5_000_000
_BLOCK = 128
_QUIET_BLOCK = 32
# Where cells differ, the stationary start is checked in this many, which costs less than simulating
# them.
_MOST_CHECKED = 512


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`, which is a pytree.

    - `data`: the readings, or None if the model has no channel.
    - `states`: the true `(cells, times, species)` at each time stamp. `species` names its last
      axis.
    - `params`: the values used, those drawn from a `Population` included. With lineages, they are by lineage.
    - `cells`: the cells' names.
    """

    data: Data | None
    species: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    states: Float[np.ndarray, "cells times species"]
    params: dict[str, Any]
    cells: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Simulation of {quote(self.species)} in {len(self.cells)} cell(s) at {np.shape(self.states)[-2]} time(s)"
        )


def simulate(
    model: Model,
    params: Mapping[str, Any],
    times: ArrayLike | Mapping[Any, Any],
    *,
    exposure: ArrayLike | Mapping[Any, Any] | None = None,
    cells: int | Sequence[str] = 1,
    start: ArrayLike = 0,
    inputs: Mapping[str, Input] | None = None,
    simulator: str | None = None,
    seed: Seed = 0,
    step: float | None = None,
    max_events: int = MAX_EVENTS,
    labels: Mapping[str, Any] | None = None,
    overlap: bool = False,
    events: Mapping[str, Event] | None = None,
    parents: Mapping[Any, Any] | None = None,
    cycle: Any = None,
) -> Simulation:
    """Simulate `cells` cells. `times`, `exposure` and the other arguments that `Data` has are as there.

    - `cells`: their number, or their names. Given a number, they take their names from any value
      that has them. Labels with more entries than one say how many there are.
    - `cycle`: the time from birth to division, or a NumPyro distribution of it. Each of the `cells` then founds a
      lineage, in which `a` has the daughters `a.1` and `a.2`. A cell divides at her last stamp within that time.
    - `simulator`: `"gillespie"` (exact; the default for networks), `"tau_leap"`, `"langevin"` (the
      default for a nonlinear SDE), `"lna"`, or `"exact"` (for a linear SDE, and its default).
    - `step`: the time step of `"tau_leap"` and `"langevin"`. By default, 2% of the fastest time
      scale.
    - `max_events`: a cell that needs more reactions or steps than this ends the simulation with an
      error. A stationary start may take a fiftieth as many again to settle, and at least 100,000.

    It works under `jit` and `vmap`, in `params`, `seed` and inputs' values. A cell that would have ended it with an
    error is then NaN from there on.
    """
    given = params
    model, params = take_wholes(model, params)
    equations, in_noise = renew_for_simulation(model)
    if in_noise:
        raise ModelError("A noise model of your own cannot be simulated while JAX traces what it holds. Use a setting.")
    with jax.ensure_compile_time_eval():
        key = as_key(seed)
        generators = None if is_traced(key) else (make_generator(branch(key, "cycles")), make_generator(key))
    is_drawn = cycle is not None and hasattr(cycle, "sample")
    is_drawn |= isinstance(params, Mapping) and any(hasattr(each, "cv") for each in params.values())
    if is_drawn and generators is None:
        raise ModelError(
            "A Population, and a cycle that varies, are drawn before compiling, so JAX cannot trace the seed. Draw the "
            "cells' values with jax.random and pass those, or give parents."
        )
    for_cycles, for_populations = generators or (np.random.default_rng(0), None)
    simulator = choose_simulator(equations, simulator)
    timing = {"exposure": exposure, "start": start, "overlap": overlap, "events": events, "parents": parents}
    design = plan_experiment(equations.channels, params, cells, times, inputs=inputs, labels=labels, **timing)
    if cycle is not None:
        with jax.ensure_compile_time_eval():
            design = grow_lineages(design, cycle, for_cycles)
    check_inputs(equations, design.inputs)
    check_exposure(equations, design)
    check_events(equations, design)
    design = weigh_windows(equations, design)
    units = as_units(design)
    values = check_values(equations, params, units, for_populations)
    check_vectors(model, params)
    step = 0.0 if step is None else check_positive("step", step)
    is_on_host = not is_traced(equations, values, design, key) and not is_staging()
    limits = Limits(float(check_whole("max_events", max_events)), step, is_on_host)  # type: ignore[arg-type]
    wholes = {name: value for name, value in given.items() if name not in params}
    if not is_on_host:
        result = _simulate_traced(equations, design, values, simulator, key, limits)
        states, readings = (collect_readings(design, each, design.setup.schedule) for each in result[:2])
        data = None
        if equations.channels:
            blank = refill(design, np.full(readings.shape, np.nan), equations.channels)
            data = replace_fields(blank, values=blank_unstamped(design, readings))
        return Simulation(data, equations.species, states, values | _keep_arrays(wholes), design.cells)
    result = simulate_cells(equations, design, values, np.arange(len(units)), simulator, key, limits)
    _raise_for_fault(equations, units, values, result, max_events)
    raise_warnings(describe_negative_rates(equations, values, design.setup.schedule, result.states, is_noisy=True))
    states, readings = (collect_readings(design, each, design.setup.schedule) for each in result[:2])
    readings = blank_unstamped(design, readings)
    is_stamped = ~np.isnan(blank_unstamped(design, design.times[..., None]))
    if (np.isnan(readings) & is_stamped).any() or np.isinf(readings).any():
        raise ModelError(
            "Some readings are not finite. Check that no noise level is negative and no signal is undefined."
        )
    data = refill(design, readings, equations.channels) if equations.channels else None
    used = {name: np.asarray(each)[()] for name, each in values.items()}
    return Simulation(data, equations.species, states, used | wholes, design.cells)


def _keep_arrays(wholes: dict[str, Any]) -> dict[str, Any]:
    """A module's functions cannot come out of a `jit`."""
    return eqx.filter(wholes, eqx.is_array_like)


def _simulate_traced(
    equations: Equations, design: Data, params: Params, simulator: str, key: PRNGKeyArray, limits: Limits
) -> Simulated:
    """In the blocks of `simulate_cells`, so that a seed gives the same cells."""
    forbid_gradient(
        (equations, params, design.inputs),
        "A simulation has no gradient. Differentiate aj.moments or aj.log_likelihood, or use jax.lax.stop_gradient.",
    )
    count = len(as_units(design))
    width = min(count, _BLOCK)
    cells = jax.tree.map(jnp.asarray, Cells(params, design.setup.schedule, jnp.zeros((0, 0, count))))

    def block(first: Array) -> Simulated:
        own = cells.take(jnp.minimum(first + jnp.arange(width), count - 1))
        return simulate_block(simulator, equations, own, jax.random.fold_in(key, first), limits)

    blocks = lax.map(block, jnp.arange(0, count, width))
    return jax.tree.map(lambda each: jnp.concatenate(list(each), axis=-1)[..., :count], blocks)


def choose_simulator(equations: Equations, simulator: str | None) -> str:
    is_network = equations.kinetics.is_network
    is_linear = not is_network and equations.kinetics.is_affine and equations.integrands.degree is not None
    is_linear &= not equations.has_memory
    if simulator is None:
        return "gillespie" if is_network else "exact" if is_linear else "langevin"
    if not isinstance(simulator, str) or simulator not in SIMULATORS:
        raise ModelError(f"simulator must be one of {quote(SIMULATORS)}, not {simulator!r}.")
    if simulator in ("gillespie", "tau_leap") and not is_network:
        raise ModelError(f"simulator={simulator!r} needs reactions to fire. For an SDE, use 'exact' or 'langevin'.")
    if simulator in ("lna", "exact") and (equations.has_memory or (equations.is_settled and not is_linear)):
        other = "'gillespie', 'tau_leap' or 'langevin'" if is_network else "'langevin'"
        raise ModelError(f"simulator={simulator!r} takes no delay, nothing fluctuating and no cycle. Use {other}.")
    if simulator == "exact" and not is_linear:
        other = "gillespie" if is_network else "langevin"
        raise ModelError(f"simulator='exact' is for a linear SDE, typed as text and read linearly. Use {other!r}.")
    return simulator


def simulate_cells(
    equations: Equations,
    design: Data,
    params: Params,
    source: np.ndarray,
    simulator: str,
    key: PRNGKeyArray,
    limits: Limits,
    *,
    quiet: bool = False,
) -> Simulated:
    """One cell for each entry of `source`, with the times and inputs of that cell of `design`.

    Checks and figures are `quiet`: they skip the diagnosis of a stationary start, and share one size of block.
    """
    design = weigh_windows(equations, design)
    count = len(source)
    halt = threading.Event()
    width = _QUIET_BLOCK if quiet else min(count, _BLOCK)

    def cells_at(index: np.ndarray) -> Cells:
        own = {name: np.asarray(value)[index] if value.ndim else value for name, value in params.items()}
        schedule = jax.tree.map(
            lambda each: each[:, source[index]] if each.shape[1] > 1 else each, design.setup.schedule
        )
        return Cells(own, schedule, np.zeros((0, 0, len(index))))  # type: ignore[arg-type]

    if equations.is_stationary and not quiet:
        _warn_if_unsettled(equations, cells_at(spread_over(count, _MOST_CHECKED)), simulator, limits)

    def block(first: int) -> Simulated | None:
        if halt.is_set():
            return None
        cells = cells_at(np.minimum(np.arange(first, first + width), count - 1))
        result = simulate_block(simulator, equations, cells, jax.random.fold_in(key, first), limits)
        if limits.stop_early and np.asarray(result.last.fault).any():
            halt.set()
        return result

    parts = [
        part for part in run_in_parallel(block, range(0, count, width), "blocks of simulated cells") if part is not None
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., :count], *parts)


def _warn_if_unsettled(equations: Equations, cells: Cells, simulator: str, limits: Limits) -> None:
    if simulator not in STEPPERS and equations.kinetics.is_affine:
        return
    integer_counts = simulator in ("gillespie", "tau_leap")
    diagnostics = jax.device_get(diagnose_settling(equations, cells, integer_counts, limits.events))
    if simulator not in STEPPERS:  # these are Gaussian by request, and do not settle
        diagnostics["events_to_settle"] = np.zeros(1)
    for affected, text in list_settling_concerns(diagnostics):
        if affected.any():
            warn(f"In {'all' if affected.all() else 'some'} of the simulated cells, {text}")


def _raise_for_fault(equations: Equations, design: Data, params: Params, result: Simulated, max_events: int) -> None:
    last = result.last
    if not last.fault.any():
        return
    cell = int(np.argmax(last.fault != 0))
    state = ", ".join(f"{name} = {value:g}" for name, value in zip(equations.species, last.x[:, cell], strict=True))
    causes = {
        Fault.TOO_MANY_EVENTS: f"it reached the limit of {max_events:,} events. The population may be exploding. If it "
        "is not, raise max_events, or use a faster simulator: 'tau_leap', 'langevin' or 'lna'.",
        Fault.BAD_RATE: "a reaction's rate is negative or not finite there.",
        Fault.NEGATIVE_COUNT: "a reaction uses molecules that are not there. Its rate must be zero when they run out.",
        Fault.UNBOUNDED_RATE: "a rate changes too fast with time to be bounded. Ask for more times, closer together.",
        Fault.NOT_FINITE: "the state is not finite. Either a parameter is impossible (a negative rate or initial "
        "value, or a stationary start with no stable state: for a cycle, use initial='settled'), or the solution "
        "explodes.",
        Fault.BAD_JUMP: "an event left a count negative or not finite, or one of its random terms is impossible.",
    }
    fault = Fault(int(last.fault[cell]))
    own = {name: value[cell] if value.ndim else value for name, value in params.items()}
    schedule = jax.tree.map(lambda each: each[:, [cell]] if each.shape[1] > 1 else each, design.setup.schedule)
    if fault == Fault.BAD_RATE:
        culprits = name_bad_rates(equations, own, schedule, float(last.t[cell]), np.asarray(last.x[:, cell]))
    else:
        negative = describe_negative_rates(equations, own, schedule, result.states[..., [cell]], is_noisy=True)
        culprits = list(list_warnings(negative))
    cause = " ".join([causes[fault], *culprits[:1], *list_warnings(find_rates_without_reactants(equations))[:1]])
    if fault == Fault.NOT_FINITE and not culprits:
        cause += point_to_suspects(equations, own, schedule)
    raise ModelError(f"Simulating {design.cells[cell]} stopped at time {last.t[cell]:g}, with {state}: {cause}")
