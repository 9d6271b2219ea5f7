"""Finding switch times, by taking switches out and putting them in elsewhere.

No gradient leads a switch to a pulse that lies hours away, and a start that is drawn afresh loses the switches that
were right. So one or two are moved at a time, and the levels are fitted to the new times before those are let go.
"""

import itertools

import numpy as np

from .clock import Clock
from .descent import Found, descend
from .objective import MOST_ROUNDS, Objective
from .timetable import Times, Timetable

_MOVES_PER_SWITCH = 12
_SETTLING = 8  # evaluations for the levels to settle
_TRYING = 25  # and for the best quarter of the moves to show where they lead
# Moves are random, so one round that gains less than `_GAIN` log units does not end the search.
_PATIENCE = 2
_GAIN = 0.1
# The shares of moves that take one switch, and two neighbours to make a pulse. The rest place all anew.
_SINGLES = 0.4
_PULSES = 0.5
# A switch's time is known more sharply than a level's logarithm, so it takes shorter steps.
_PACE = 0.3


def relocate_switches(objective: Objective, found: Found, rng: np.random.Generator) -> Found:
    """`found`, and the optima that moving its best one's switches leads to."""
    timetable = Timetable(objective)
    if not timetable.movable:
        return found
    # Switches with no order between them may each have taken the other's place.
    exchanges = [[a, b] for a, b in itertools.combinations(timetable.movable, 2) if not timetable.has_order(a, b)]
    drawn = _MOVES_PER_SWITCH * len(timetable.movable)
    size = found.points.shape[2]
    count = drawn + len(exchanges)
    is_time = np.isin(np.arange(size), timetable.columns)
    pace = np.where(is_time, _PACE, 1.0)
    idle = np.where(np.isfinite(found.losses).any(axis=1), 0, _PATIENCE)
    for _ in range(_PATIENCE * MOST_ROUNDS):
        if not (chosen := np.flatnonzero(idle < _PATIENCE)).size:
            break
        best = found.best(1)
        points = np.repeat(best.points[:, 0], count, axis=0)
        times = timetable.read(points)
        for rows in np.split(times, objective.batch_size):
            rows[:drawn, timetable.movable] = _draw_moves(rows[:drawn, timetable.movable], objective.clock, rng)
            for row, pair in zip(rows[drawn:], exchanges, strict=True):
                row[pair] = row[pair[::-1]]
        starts = timetable.move(points, times).reshape(-1, count, size)[chosen]
        moves = descend(objective, starts, _SETTLING, chosen, ~is_time).best(count // 4)
        moves = descend(objective, moves.points, _TRYING, chosen, pace).best(3)
        found = found.extend(chosen, descend(objective, moves.points, "trial", chosen, pace))
        idle = np.where(found.losses.min(axis=1) < best.losses[:, 0] - _GAIN, 0, idle + 1)
    return found


def _draw_moves(times: Times, clock: Clock, rng: np.random.Generator) -> Times:
    """Every row of `times` is the same, and each comes back moved in its own way."""
    count, switches = times.shape
    span = clock.last - clock.first
    by_time = np.argsort(times[0])
    singles = round(_SINGLES * count)
    pulses = round(_PULSES * count) * (switches > 1)

    def spread(count: int) -> np.ndarray:
        return clock.first + span * (rng.permutation(count) + rng.random(count)) / max(count, 1)

    times[np.arange(singles), np.arange(singles) % switches] = spread(singles)
    if pulses:
        rows = singles + np.arange(pulses)
        neighbour = np.arange(pulses) % (switches - 1)
        # From two readings to a third of the record.
        widths = span * np.exp(
            np.interp(rng.random(pulses), [0, 1], np.sort(np.log([2 / max(clock.readings, 2), 1 / 3])))
        )
        starts = clock.first + (spread(pulses) - clock.first) * (1 - widths / span)
        times[rows, by_time[neighbour]] = starts
        times[rows, by_time[neighbour + 1]] = starts + widths
    times[singles + pulses :] = np.stack([spread(count - singles - pulses) for _ in range(switches)], axis=1)
    return times
