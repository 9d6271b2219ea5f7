"""Finding the basin of the best optimum: evaluate widely, descend from the most promising, then try to escape.

The first descents race. If those that finish agree, the evidence is in. Otherwise all are made again in full.
"""

import numpy as np

from ...compiling import run_meanwhile
from ...methods.stand_in import choose_stand_in
from .candidates import SOURCES, Candidates
from .descent import NEAR, Found, descend, drop_repeats, evaluate_losses, join, share_optimum
from .objective import MOST_ROUNDS, Objective
from .optimum import assess, settle
from .plateaus import leave_plateaus
from .relocation import relocate_switches
from .scales import NEGLIGIBLE, ONE_SIGMA

_POINTS_PER_SOURCE = 48
_SCOUTS_PER_SOURCE = 4
_FINALISTS = 6
_QUORUM = 5  # of the finalists and the user's own start
# More cells or readings than these narrow a basin without moving it much. Cells are kept in whole vectors of eight.
_MOST_CELLS = 128
_MOST_READINGS = 1000
_VECTOR = 8
_MOST_STIFF_CELLS = 3
_LEEWAY = 5.0  # log units for each reading, within which the user's own start is worth the stiff solver


def search(objective: Objective, rng: np.random.Generator | None) -> Found:
    """Rough optima of each member, the best first. Their losses are infinite if no point could be evaluated."""
    target = objective.target
    starts = np.tile([target.layout.unknowns[name].centre for name in objective.shared], (objective.batch_size, 1, 1))
    if rng is not None:
        surrogate = choose_stand_in(target.method, target.equations)
        if surrogate is target.method:
            return _search_widely(objective, rng)
        guide = objective.make_guide(surrogate)
        objective = objective.use(target.method.retune("stiff"))
        # It is compiled during the search.
        with run_meanwhile(lambda: evaluate_losses(objective, starts), target.cells.placement is None):
            best = _search_widely(guide, rng).points[:, :1]
        starts = np.concatenate([best, starts], axis=1)
    found = leave_plateaus(objective, descend(objective, starts, "full"))
    return found.best(starts.shape[1])


def _search_widely(objective: Objective, rng: np.random.Generator) -> Found:
    candidates = Candidates(objective, rng)
    method = objective.target.method
    own_start = np.zeros((objective.batch_size, 1), int)
    vectors = _MOST_READINGS * objective.cells // (objective.target.cells.series.size * _VECTOR)
    rough = objective.use(method.retune("rough")).drop_cells(int(np.clip(vectors * _VECTOR, _VECTOR, _MOST_CELLS)))
    stiff = rough.use(method.retune("stiff")).blank_cells(_MOST_STIFF_CELLS)
    pools = _draw_pools(rough, candidates, _POINTS_PER_SOURCE + 4 * len(objective.shared), rounds=5)
    if _count_finite(pools) < _SCOUTS_PER_SOURCE:  # stiff throughout, so nothing is cheap
        rough = stiff
        pools = _draw_pools(stiff, candidates, _POINTS_PER_SOURCE // 2, rounds=2)
    if not _count_finite(pools):  # perhaps long gaps need many steps
        rough = objective
        pools = _draw_pools(objective, candidates, _SCOUTS_PER_SOURCE, rounds=1)
    centre = evaluate_losses(rough, candidates.centre[None])
    starts = join(centre, *(pool.best(_SCOUTS_PER_SOURCE) for pool in pools)).points
    found = _follow_scouts(rough, starts, record=np.full(objective.batch_size, np.inf))
    contenders = (found.losses[:, 1:] < found.best(1).losses + NEAR).sum(axis=1).max()
    found = _keep_leaders(found, max(contenders, _QUORUM - 1))
    is_settled = _is_unanimous(rough, found)
    if not is_settled:  # one may have stalled just short of the others
        found = descend(rough, found.points, "full")
        is_settled = _is_unanimous(rough, found)
    if not is_settled:
        found = join(_follow_scouts(rough, starts), found)
    found = _hop(rough, leave_plateaus(rough, found), candidates, is_settled)
    found = relocate_switches(rough, found, rng)
    own = found.at(own_start).points
    if np.isinf(centre.losses).any():  # it may be stiff and yet close, if it is the user's own
        leeway = _LEEWAY * objective.target.cells.series.size / objective.batch_size
        if (
            evaluate_losses(objective, own).losses < evaluate_losses(objective, found.best(1).points).losses + leeway
        ).any():
            own = descend(stiff, own, "full").points
    finalists = np.concatenate([own, found.best(_FINALISTS).points], axis=1)
    if objective.batch_size == 1:
        finalists = drop_repeats(rough, evaluate_losses(rough, finalists)).points
    if rough.cells < objective.cells:  # rivals can be compared only at their optima for all cells
        finalists = _carry_to_all_cells(rough, objective.use(rough.target.method), finalists)
    found = evaluate_losses(objective, finalists)
    # Of two optima that are as good, the one reached from the user's own start is the one they mean.
    handicap = np.where(np.arange(found.losses.shape[1]) == 0, NEGLIGIBLE, 0.0)
    return found.at(np.argsort(found.losses - handicap, axis=1, kind="stable"))


def _follow_scouts(objective: Objective, starts: np.ndarray, record: np.ndarray | None = None) -> Found:
    """To their optima: the first, which is the user's own start, and the most promising. With a `record`, they race."""
    scouts = descend(objective, starts, "scout", record=record, spared=_QUORUM)
    return descend(objective, _keep_leaders(scouts, _FINALISTS).points, "full", record=record, spared=_QUORUM)


def _keep_leaders(found: Found, count: int) -> Found:
    """The first, and so many of the best others."""
    leaders = 1 + np.argsort(found.losses[:, 1:], axis=1, kind="stable")[:, :count]
    return found.at(np.pad(leaders, ((0, 0), (1, 0))))


def _carry_to_all_cells(few: Objective, whole: Objective, points: np.ndarray) -> np.ndarray:
    """A lone optimum's curvature for the `few` cells shapes the steps, which then are a quarter as many."""
    if points.shape[1] > 1:
        return descend(whole, points, "scout").points
    return settle(assess(few, points[0])._replace(objective=whole), np.zeros(1, int), NEGLIGIBLE / 20)[None]


def _is_unanimous(objective: Objective, found: Found) -> bool:
    """Whether so many starts reached the best optimum that a second of some size would have shown."""
    return bool((share_optimum(objective, found, found.best(1)).sum(axis=1) >= _QUORUM).all())


def _draw_pools(objective: Objective, candidates: Candidates, count: int, rounds: int) -> list[Found]:
    """Points from each source; more of them while few can be solved at all."""
    objective = objective.skip_gradient()
    pools = [evaluate_losses(objective, candidates.draw(source, count)) for source in SOURCES]
    for _ in range(rounds - 1):
        if _count_finite(pools) >= count:
            break
        fresh = [evaluate_losses(objective, candidates.draw(source, count)) for source in SOURCES]
        pools = list(map(join, pools, fresh))
    return pools


def _count_finite(pools: list[Found]) -> float:
    return float(np.median(np.isfinite(join(*pools).losses).sum(axis=1)))


def _hop(objective: Objective, found: Found, candidates: Candidates, is_settled: bool) -> Found:
    """Basin hopping (Wales and Doye 1997). Starts can all agree on a false optimum, such as one that is all noise.

    While the matter `is_settled`, the hops race against the best point.
    """
    chosen = np.arange(objective.batch_size)
    for _ in range(MOST_ROUNDS):
        best = found.best(1)
        copies = np.repeat(best.points[chosen], 2 * _FINALISTS, axis=1)
        starts = candidates.mutate(np.concatenate(copies)).reshape(copies.shape)
        record = best.losses[chosen, 0] if is_settled else None
        landed = descend(objective, starts, "trial", chosen, record=record).best(2)
        is_settled = False
        found = found.extend(chosen, landed)
        chosen = chosen[landed.losses[:, 0] < best.losses[chosen, 0] - ONE_SIGMA]
        if not chosen.size:
            break
    return found
