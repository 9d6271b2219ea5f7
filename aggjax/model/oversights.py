"""Things that are allowed, and yet are more often a slip than a choice."""

from collections import Counter, defaultdict

import numpy as np
import sympy as sp

from ..data.arrays import spread_over
from ..data.data import Data
from ..data.events import DIVISION
from ..data.lineages import as_cells
from ..data.starts import is_about_late_cells
from ..findings.record import Finding, judge, pick, raise_warnings
from .equations import Equations
from .model import Model
from .network import NetworkKinetics
from .noise.outliers import omit_outliers
from .stages import find_switching
from .symbols import TIME

_ZEROS_IN_A_ROW = 3
_FEWEST_ALIKE = 3
_LARGE_COUNT = 50
_FEW_COPIES = 10
_CELLS_COMPARED = 200
_FEWEST_COPIES = 8
_SHARE_COPIED = 0.9


def find_oversights(model: Model, data: Data) -> list[Finding]:
    equations = model.equations
    data = as_cells(data)
    finders = (
        _list_doubts,
        _find_zeros_for_missing,
        _find_repeated_frame,
        _find_repeated_cells,
        _find_noiseless_readings,
        _find_background_left_in,
        _find_late_inputs,
        _find_late_switches,
        _find_missing_divisions,
        _find_unused_events,
    )
    rates = [*find_rates_without_reactants(equations), *equations.kinetics.list_net_rates()]
    return [*rates, *(x for find in finders for x in find(equations, data))]


def warn_of_oversights(model: Model, data: Data) -> list[Finding]:
    """Before any long work, which a slip would waste or make fail."""
    found = find_oversights(model, data)
    raise_warnings(found)
    return found


def find_rates_without_reactants(equations: Equations) -> list[Finding]:
    network = equations.kinetics
    state = set(map(sp.Symbol, equations.species))
    if not isinstance(network, NetworkKinetics):
        return []
    return [
        judge("rate_without_reactant", True, number=number, name=name, rate=reaction.rate.strip())
        for number, (reaction, rate) in enumerate(zip(network.reactions, network.rates.trees, strict=False), start=1)
        for name, _ in reaction.reactants[:1]
        if not rate.free_symbols & state
    ]


def _list_doubts(equations: Equations, data: Data) -> list[Finding]:
    """When a cell began is all one to a stationary model that nothing drives."""
    uses_time = any(tree.has(TIME) for law in equations.flow_laws for tree in law.trees)
    is_timeless = equations.is_stationary and not (data.inputs or data.events or uses_time)
    return [
        judge("doubtful_table", True, cells=[doubt.cell] * bool(doubt.cell), text=doubt.text)
        for doubt in data.doubts
        if doubt.cell is not None and not (is_timeless and is_about_late_cells(doubt.text))
    ]


def _may_fall_silent(equations: Equations, channel: str) -> bool:
    """Whether a switch, such as a promoter of a few copies, turns its signal off."""
    starts = zip(equations.species, equations.start.trees, equations.kinetics.find_tied(), strict=True)
    switches = [name for name, start, is_tied in starts if is_tied and start.is_Number and start <= _FEW_COPIES]
    signal = equations.find_signal(channel)
    return any(signal.xreplace({sp.Symbol(name): sp.S.Zero}) == 0 for name in switches)


def _find_zeros_for_missing(equations: Equations, data: Data) -> list[Finding]:
    """Trackers often write 0 once a cell is lost."""
    findings = []
    for name, values in zip(data.channels or equations.channels, np.moveaxis(data.values, 2, 0), strict=False):
        if values.shape[1] <= _ZEROS_IN_A_ROW or not (values == 0).any() or _may_fall_silent(equations, name):
            continue
        windows = np.lib.stride_tricks.sliding_window_view(values, _ZEROS_IN_A_ROW + 1, axis=1)
        noise = equations.observe[name].noise
        sizes = np.nan_to_num(np.abs(values))
        # A small count may well fall to zero and stay there.
        may_be_counts = noise is None or omit_outliers(noise)[0].least_reading == 0 or not (sizes % 1).any()
        typical = sizes.sum(axis=1) / np.maximum(np.count_nonzero(sizes, axis=1), 1)
        least = np.maximum(typical / 4, _LARGE_COUNT * may_be_counts)
        drops = (np.abs(windows[..., 0]) > least[:, None]) & (windows[..., 1:] == 0).all(axis=2)
        if drops.any():
            cell, reading = np.argwhere(drops)[0]
            cells = pick(data.cells, drops.any(axis=1))
            findings.append(
                judge("zeros_for_missing", True, cells=cells, channel=name, time=data.times[cell, reading + 1])
            )
    return findings


def _find_repeated_frame(equations: Equations, data: Data) -> list[Finding]:
    """As when a stack holds one image twice.

    Counts and saturated readings agree by chance, but on few values.
    """
    chosen = spread_over(len(data), _CELLS_COMPARED)
    copies = defaultdict(list)
    cells = Counter[float]()
    for times, values in zip(data.times[chosen], data.values[chosen, :, 0], strict=True):
        first: dict[float, float] = {}
        for time, value in np.c_[times, values][np.isfinite(values)].tolist():
            cells[time] += 1
            if first.setdefault(value, time) != time:
                copies[first[value], time].append(value)
    return [
        judge("repeated_frame", True, earlier=earlier, later=later)
        for (earlier, later), values in copies.items()
        if len(set(values)) >= _FEWEST_COPIES and len(values) >= _SHARE_COPIED * min(cells[earlier], cells[later])
    ][:1]


def _find_repeated_cells(equations: Equations, data: Data) -> list[Finding]:
    """As when a wildcard takes two exports of one region. Short runs of counts agree by chance."""
    first = dict[bytes, str]()
    pairs = []
    for cell, values in zip(data.cells, data.values, strict=True):
        if (original := first.setdefault(values.tobytes(), cell)) != cell:
            distinct = np.unique(values[np.isfinite(values)])
            pairs += [(cell, original)] * (len(distinct) >= _FEWEST_COPIES)
    copies = [cell for cell, _ in pairs]
    return [judge("repeated_cell", True, cells=copies, copy=cell, original=original) for cell, original in pairs[:1]]


def _find_noiseless_readings(equations: Equations, data: Data) -> list[Finding]:
    """Among readings that have noise and decimals, exact agreement was made by a program."""
    findings = []
    for name, values in zip(data.channels or equations.channels, np.moveaxis(data.values, 2, 0), strict=False):
        noise = equations.observe[name].noise
        is_read = np.isfinite(values)
        if noise is None or len(np.unique(values[is_read] % 1)) < _FEWEST_COPIES:
            continue
        expects_zeros = omit_outliers(noise)[0].least_reading == 0 or _may_fall_silent(equations, name)
        values = np.where((values == 0) & expects_zeros, np.nan, values)
        is_flat = np.fmax.reduce(values, axis=1) == np.fmin.reduce(values, axis=1)
        if (is_flat := is_flat & (is_read.sum(axis=1) > _ZEROS_IN_A_ROW)).any() and not is_flat.all():
            findings.append(judge("constant_cell", True, cells=pick(data.cells, is_flat), channel=name))
        first = values[is_read[:, 0], 0]
        if len(first) >= _FEWEST_ALIKE and not np.ptp(first) and first[0] in (0, 1, 100):
            findings.append(judge("normalised_readings", True, channel=name, value=first[0]))
    return findings


def _find_late_switches(equations: Equations, data: Data) -> list[Finding]:
    times = find_switching(equations).times
    last = np.nanmax(data.times)
    if not times or not all(time.is_number and float(time) > last for time in times):
        return []
    return [judge("late_switch", True, first=min(map(float, times)), last=last)]


def _find_missing_divisions(equations: Equations, data: Data) -> list[Finding]:
    is_missing = any(each.name == DIVISION for each in equations.jumps) and DIVISION not in data.setup.schedule.events
    return [judge("no_divisions", True)] if is_missing else []


def _find_unused_events(equations: Equations, data: Data) -> list[Finding]:
    """An SDE's variables may be concentrations, which a division leaves as they are."""
    happened = [name for name, event in data.events.items() if not np.isnan(event.times).all()]
    happened += [DIVISION] * bool(data.parents and equations.kinetics.is_network)
    unused = sorted(set(happened) - {each.name for each in equations.jumps})
    return [judge("unused_event", True, name=name, species=equations.species[0]) for name in unused]


def _find_background_left_in(equations: Equations, data: Data) -> list[Finding]:
    if data.setup.background is None:
        return []
    empty = dict.fromkeys(map(sp.Symbol, equations.species), sp.Integer(0))
    if all(equations.find_signal(name).xreplace(empty) != 0 for name in equations.channels):
        return []
    return [judge("background_left_in", True)]


def _find_late_inputs(equations: Equations, data: Data) -> list[Finding]:
    last = np.nanmax(data.times)
    findings = []
    for name, signal in data.inputs.items():
        knots, levels = np.broadcast_arrays(signal.times, signal.values)
        begins = knots[:, 1:] if signal.interpolation == "step" else knots[:, :-1]
        first = begins[np.diff(levels) != 0].min(initial=np.inf)
        if name in equations.parameters and last < first < np.inf:
            findings.append(judge("late_input", True, name=name, first=first, last=last))
    return findings
