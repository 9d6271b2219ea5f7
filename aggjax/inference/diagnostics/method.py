"""Whether the method is good enough here: its bias, its own doubts, and its start and delays."""

from typing import Any, NamedTuple

import jax
import numpy as np
import sympy as sp
from jaxtyping import Float

from ...data.arrays import spread_over
from ...findings.record import KINDS, Finding, judge, leave_out
from ...methods.advice import list_offers
from ...methods.gaussian.method import MOST_DELAY_STATES, GaussianMethod
from ...methods.method import Method, Request, judge_concerns
from ...methods.stand_in import choose_stand_in
from ...modules import replace_fields
from ...propagation.multistability import has_several_stable_states
from ...randomness import as_key
from ..density.groups import strip_level
from ..uncertainty.estimate import Estimate
from ..uncertainty.information import Fisher, measure_influence
from ..uncertainty.replicates import COPIES, Replicates, linearise_initial_counts

_SIGNIFICANT = 3.0  # a simulated figure fails only if it is also this many of its own errors from the ideal
_RESOLVED = 0.5  # molecules. A count that is known this well lies within one peak.
_MANY = 5.0  # molecules, from which the peaks in a gain lie close


class Bias(NamedTuple):
    """By parameter, in standard errors. For a per-cell parameter, that of a typical cell."""

    bias: Float[np.ndarray, " names"]
    bias_error: Float[np.ndarray, " names"]
    spread: Float[np.ndarray, " names"]
    log_spread_error: Float[np.ndarray, " names"]


@np.errstate(all="ignore")
def measure_bias(replicates: Replicates, fisher: Fisher) -> Bias:
    """The simulated cells' mean influence is the bias, and its variance a sandwich's (White 1982).

    They keep their own fitted values, and so hold more information than a population's likelihood does. Only the
    variance beyond that counts.
    """
    layout = replicates.estimate.layout
    influence = measure_influence(replicates.estimate)
    shifts = np.einsum("cij,rcj->rci", influence, replicates.gradients).reshape(-1, len(layout.inferred))
    shifts = shifts[np.isfinite(shifts).all(axis=1)]
    # One freak among so many copies would decide the variance, and says nothing of a usual experiment.
    shifts = shifts[np.argsort(np.abs(shifts).max(axis=1))[:-1]]
    cells = np.array([layout.cells] * len(layout.shared) + [1] * len(layout.local))
    squares = np.square(shifts - shifts.mean(axis=0))
    variance = cells * squares.mean(axis=0)
    expected = cells * (influence @ fisher * influence).sum(axis=2).mean(axis=0)
    spread = np.sqrt(variance / np.maximum(expected * bool(layout.populations), 1))
    log_spread_error = squares.std(axis=0) / squares.mean(axis=0) / np.sqrt(len(shifts)) / 2
    return Bias(cells * shifts.mean(axis=0), np.sqrt(variance * cells / len(shifts)), spread, log_spread_error)


@np.errstate(all="ignore")
def check_bias(estimate: Estimate, replicates: Replicates | str, fisher: Any) -> list[Finding]:
    """`replicates` may be the reason why there are none."""
    if isinstance(replicates, str):
        return [leave_out("bias", replicates), leave_out("real_spread", replicates)]
    found = measure_bias(replicates, fisher)
    is_biased = np.abs(found.bias) > np.maximum(KINDS["bias"].limit, _SIGNIFICANT * found.bias_error)
    # A few wild cells make the spread itself uncertain, but that excuses no more than the limit once again.
    limit = KINDS["real_spread"].limit
    is_spread = found.spread > np.fmin(np.maximum(limit, np.exp(_SIGNIFICANT * found.log_spread_error)), limit**2)

    def judge_each(code: str, flags: np.ndarray, values: np.ndarray, style: str) -> Finding:
        names = {estimate.layout.inferred[place]: values[place] for place in np.flatnonzero(flags)}
        offers = list_offers(estimate.problem.method, code, estimate.equations, estimate.cells) if names else []
        facts: dict[str, Any] = dict(zip(("first", "second"), offers, strict=False))
        facts |= {
            "figures": ", ".join([style.format(value, name) for name, value in names.items()][:8]),
            "can_be_robust": bool(estimate.layout.shared) and estimate.layout.cells > 1,
        }
        return judge(code, names, np.fmax.reduce(np.abs(values)), parameters=list(names), **facts)

    return [
        judge_each("bias", is_biased, found.bias, "{:+.1f} standard errors in {!r}"),
        judge_each("real_spread", is_spread, found.spread, "{:.1f} times in {!r}"),
    ]


def check_own_doubts(estimate: Estimate) -> list[Finding]:
    """The method's own, such as a truncation or an iteration that does not settle."""
    method = estimate.problem.method
    only_linearises = type(method).list_concerns is GaussianMethod.list_concerns
    if type(method).list_concerns is Method.list_concerns or (
        only_linearises and estimate.equations.has_linear_signals
    ):
        return []
    is_slow = choose_stand_in(method, estimate.equations) is not method
    paths = estimate.filtered if is_slow or only_linearises else estimate.run_filter(estimate.cells.series, smooth=True)
    return [
        *judge_concerns(method.list_concerns(jax.device_get(paths.diagnostics or {})), estimate.cell_names),
        *_check_peaks(estimate),
    ]


def _check_peaks(estimate: Estimate) -> list[Finding]:
    """A method that counts molecules has a peak for every integer that a gain or an initial count can stand for."""
    equations = estimate.equations
    counted = estimate.problem.method.list_counted_species(equations)
    if not counted:
        return []
    shares = ((estimate.filtered.variance < _RESOLVED) & (estimate.filtered.mean > _MANY)).mean(axis=(0, 2))
    resolved = [name for name in counted if shares[equations.species.index(name)] > 0.25]
    trees = [tree for tree in equations.snapshots.trees if tree.has(*map(sp.Symbol, resolved))]
    inferred = dict.fromkeys(map(strip_level, estimate.layout.inferred))
    if gains := [name for name in inferred if any(tree.has(sp.Symbol(name)) for tree in trees)]:
        return [judge("lattice_peaks", True, parameters=gains, resolved=resolved)]
    lines = linearise_initial_counts(estimate).items()
    started = [name for name, (_, row) in lines if name in counted and np.linalg.norm(row) < _RESOLVED]
    trees = [equations.start.trees[equations.species.index(name)] for name in started]
    setters = [name for name in inferred if any(tree.has(sp.Symbol(name)) for tree in trees)]
    return [judge("lattice_peaks", started, parameters=setters, started=started)]


def check_gaussian_start_and_delays(estimate: Estimate) -> list[Finding]:
    """A Gaussian method's stationary start holds one stable state, and its fixed delays are a few states each."""
    equations = estimate.equations
    method = estimate.problem.method
    findings: list[Finding] = []
    if not isinstance(method, GaussianMethod):
        return findings
    if equations.is_stationary and not equations.kinetics.is_affine:
        cells = estimate.cells.take(spread_over(estimate.cells.count, COPIES // 2))
        has_several = bool(np.any(has_several_stable_states(equations, cells)))
        findings.append(judge("stable_states", has_several, 1 + has_several))
    if not all(node.args[2:] for node in equations.delays):
        more = (3 * method.effort.delay_states + 1) // 2
        finer = replace_fields(method, effort=replace_fields(method.effort, delay_states=more))
        terms = finer.find_paths(equations, estimate.cells, Request(False), as_key(0)).scores
        change = abs(np.sum(terms) - np.sum(estimate.filtered.scores))
        enough = min(2 * method.effort.delay_states, MOST_DELAY_STATES)
        findings.append(judge("delay_states", change > KINDS["delay_states"].limit, change, enough=enough))
    return findings
