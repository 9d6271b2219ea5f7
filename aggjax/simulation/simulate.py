"""Simulating cells and their readings."""

import dataclasses
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..data.arrays import as_floats, spread_over
from ..data.data import Data, blank_unstamped, refill
from ..data.inputs import Input, cells_named_by
from ..data.labels import list_labels
from ..data.names import Names, adopt_names, default_names, match_rows, names_of, row_names_of, unique_names
from ..data.own_stamps import is_by_channel
from ..data.schedule import pick_readings
from ..errors import ModelError, check_positive, check_whole, quote, warn
from ..findings.record import list_warnings, raise_warnings
from ..model.binding import Params, check_exposure, check_inputs, check_values, unwrap, weigh_windows
from ..model.equations import Equations
from ..model.model import Model
from ..model.oversights import find_rates_without_reactants
from ..propagation.driver import Cells
from ..propagation.negative_rates import describe_negative_rates, name_bad_rates, point_to_suspects
from ..randomness import Seed, as_key, make_generator
from ..workers import run_in_parallel
from .engine import SIMULATORS, STEPPERS, Simulated, simulate_block
from .settling import diagnose_settling, list_settling_concerns
from .walk import Fault, Limits

MAX_EVENTS = 5_000_000
_BLOCK = 128
_QUIET_BLOCK = 32
# Where cells differ, the stationary start is checked in this many, which costs less than simulating
# them.
_MOST_CHECKED = 512


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`.

    - `data`: the readings, or None if the model has no channel.
    - `states`: the true `(cells, times, species)` at each time stamp. `species` names its last
      axis.
    - `params`: the values used, those drawn from a `Population` included.
    - `cells`: the cells' names.
    """

    data: Data | None
    species: tuple[str, ...]
    states: Float[np.ndarray, "cells times species"]
    params: dict[str, Any]
    cells: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Simulation of {quote(self.species)} in {len(self.states)} cell(s) at {self.states.shape[1]} time(s)"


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
) -> Simulation:
    """Simulate `cells` cells. `times`, `exposure`, `start`, `inputs`, `labels` and `overlap` are as for `Data`.

    - `cells`: their number, or their names. Given a number, they take their names from any value
      that has them. Labels with more entries than one say how many there are.
    - `simulator`: `"gillespie"` (exact; the default for networks), `"tau_leap"`, `"langevin"` (the
      default for a nonlinear SDE), `"lna"`, or `"exact"` (for a linear SDE, and its default).
    - `step`: the time step of `"tau_leap"` and `"langevin"`. By default, 2% of the fastest time
      scale.
    - `max_events`: a cell that needs more reactions or steps than this ends the simulation with an
      error. A stationary start may take a fiftieth as many again to settle, and at least 100,000.
    """
    equations = unwrap(model)
    key = as_key(seed)
    simulator = choose_simulator(equations, simulator)
    offers = [*map(names_of, params.values())] if isinstance(params, Mapping) else []
    given = () if isinstance(cells, str) or np.ndim(cells) != 1 else unique_names(cells)  # type: ignore[arg-type]
    by_channel: list[Any] = [
        x
        if isinstance(x, Mapping) and x.keys() & set(equations.channels) and is_by_channel(x, equations.channels, given)
        else None
        for x in (times, exposure)
    ]
    rows = [row for own, x in zip(by_channel, (times, exposure), strict=True) for row in (own.values() if own else [x])]
    offers += [names_of(start), *map(row_names_of, rows), *cells_named_by(inputs)]
    columns = list_labels(labels).values()
    if isinstance(cells, int) and cells == 1:
        cells = max((len(x) for x in columns if np.ndim(x) or isinstance(x, Mapping)), default=1)
    names = _name_cells(cells, [*offers, *map(names_of, columns)])
    count = len(names)

    def leave_blank(times: Any) -> np.ndarray:
        return np.full((count, np.atleast_1d(as_floats(match_rows(times, names, "times"), "times")).shape[-1]), np.nan)

    blank: Any = (
        {
            name: leave_blank((by_channel[0] or {}).get(name, 0.0 if by_channel[0] else times))
            for name in equations.channels
        }
        if any(by_channel)
        else leave_blank(times)
    )
    design = Data(
        blank, times, exposure=exposure, start=start, inputs=inputs, cells=names, labels=labels, overlap=overlap
    )
    check_inputs(equations, design.inputs)
    check_exposure(equations, design)
    design = weigh_windows(equations, design)
    values = check_values(equations, params, design, make_generator(key))
    step = 0.0 if step is None else check_positive("step", step)
    limits = Limits(float(check_whole("max_events", max_events)), step, True)  # type: ignore[arg-type]
    result = simulate_cells(equations, design, values, np.arange(count), simulator, key, limits)
    _raise_for_fault(equations, design, values, result, max_events)
    raise_warnings(describe_negative_rates(equations, values, design.setup.schedule, result.states, is_noisy=True))
    states, readings = (pick_readings(each, design.setup.schedule, design.times.shape[1]) for each in result[:2])
    readings = blank_unstamped(design, readings)
    is_stamped = ~np.isnan(blank_unstamped(design, design.times[..., None]))
    if (np.isnan(readings) & is_stamped).any() or np.isinf(readings).any():
        raise ModelError(
            "Some readings are not finite. Check that no noise level is negative and no signal is undefined."
        )
    data = refill(design, readings, equations.channels) if equations.channels else None
    used = {name: np.asarray(each)[()] for name, each in values.items()}
    return Simulation(data, equations.species, states, used, names)


def _name_cells(cells: Any, offers: list[Names | None]) -> Names:
    if not isinstance(cells, str) and np.ndim(cells) == 1 and len(cells):
        return unique_names(cells)
    count = check_whole("cells", cells)
    return adopt_names(count, offers, default_names(count))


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
