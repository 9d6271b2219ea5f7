"""Whether an optimum means anything: bounds, flat directions, rivals, skew and the feasibility boundary.

The curvature only says where to look. Each verdict rests on the profile likelihood (Raue and others 2009), so a curved
ridge is found too.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...findings.record import KINDS, Finding, judge, pick
from ...model.symbols import Step
from ..density.groups import strip_level
from ..density.problem import Problem
from ..optimisation.curvature import AGREEMENT
from ..optimisation.descent import Found
from ..optimisation.marginal import Marginal
from ..optimisation.optimum import FAR, RESOLVED, WIDEST, Optimum
from ..optimisation.scales import DECADE, NEGLIGIBLE, ONE_SIGMA, measure_plateaus
from ..uncertainty.profile import measure_profile
from ..uncertainty.replicates import SMALL_SHARE

Flags = Bool[np.ndarray, "batch size"]

_INTERVAL_RISE = 1.92  # log units, at the ends of a 95% profile interval
_WIDE = 0.35  # a standard deviation, in spans, that is worth a profile. A ridge can bend from half of it.
# The likelihood falls steeply towards the edge of stability, which with many cells keeps the optimum many standard
# errors away and yet within this relative change.
_CLOSE_CHANGE = 0.05


class Identifiability(NamedTuple):
    on_bound: Flags
    flat: Flags
    endless: Flags  # so flat that no standard error describes it


def examine(optimum: Optimum) -> Identifiability:
    objective = optimum.objective
    axes = objective.axes
    is_real = objective.is_real @ axes
    widths = optimum.root.standard_deviations() / optimum.spans
    is_shared = np.isfinite(optimum.losses)[:, None] & axes[: len(objective.shared)].any(axis=0)
    is_suspect = is_shared & (widths > _WIDE)
    on_bound = _find_on_bound(optimum, is_suspect & ~is_real)
    # A real parameter's effect may level off. Two distances tell that from one that repeats.
    alone = [measure_profile(optimum, is_shared & is_real, far * optimum.spans, "held") for far in (1, DECADE)]
    is_suspect |= np.max(alone, axis=0).min(axis=0) < _INTERVAL_RISE
    loosest = _find_loosest(optimum)
    rises = measure_profile(
        optimum, (is_suspect & ~on_bound) | (loosest & (widths > _WIDE)), DECADE * optimum.spans, "refitted"
    )
    # A real parameter has no size that makes an error large. If its profile is the curvature's parabola, all is well.
    errors = optimum.curvature.invert(RESOLVED).standard_deviations() / optimum.spans
    is_parabola = np.isclose(rises, (DECADE / errors) ** 2 / 2, AGREEMENT, 0).all(axis=0)
    is_in_doubt = ~(is_real & is_parabola & (errors < RESOLVED / 3))
    # One long tail spoils a standard error, but draws show it as it is.
    one_side = ONE_SIGMA if objective.jacobian else _INTERVAL_RISE
    flat = is_in_doubt & ((rises.min(axis=0) < one_side) | (rises.max(axis=0) < _INTERVAL_RISE))
    endless = is_in_doubt & (rises.min(axis=0) < NEGLIGIBLE)
    # Refitting every cell's own value would cost a fit apiece. The least certain stands for those like it.
    thresholds = np.where((endless & loosest)[:, None] & axes, widths[:, None], WIDEST).min(axis=2) @ axes
    endless |= ~axes[: len(objective.shared)].any(axis=0) & (widths > (1 - AGREEMENT) * thresholds)
    return Identifiability(on_bound, flat | endless, endless)


def _find_on_bound(optimum: Optimum, eligible: Flags) -> Flags:
    """Nothing changes on one side. A value well inside an interval is on no bound, however well an end may fit."""
    unknowns = optimum.objective.target.layout.unknowns
    eligible = eligible.copy()
    for place in np.flatnonzero(eligible.any(axis=0)):
        ends = unknowns[optimum.objective.shared[place]].transform(np.array([-np.inf, np.inf]))
        eligible[:, place] &= ~(np.isfinite(ends).all() & (np.abs(optimum.points[:, place]) < WIDEST))
    members, coordinates = np.nonzero(eligible)
    rises = measure_plateaus(optimum.objective, optimum.points[members], members, coordinates)
    eligible[members, coordinates] = ((rises.min(axis=1) < NEGLIGIBLE) & (rises.max(axis=1) > ONE_SIGMA)).any(axis=0)
    return eligible


def _find_loosest(optimum: Optimum) -> Flags:
    """For each parameter with a value in each cell, the cell that says least of it. Draws show that by themselves."""
    objective = optimum.objective
    loosest = np.zeros(optimum.points.shape, bool)
    if objective.local and not objective.jacobian and np.isfinite(optimum.losses).all():
        widths = objective.axes[len(objective.shared) :] * optimum.root.standard_deviations()
        loosest[0, widths.argmax(axis=1)] = True
    return loosest


def _find_rivals(optimum: Optimum, rivals: Found) -> Flags:
    """The coordinates that differ in another optimum. With no hill between two, they are one with a long tail."""
    is_apart = np.abs(rivals.points - optimum.points[:, None]) > FAR * optimum.root.standard_deviations()[:, None]
    members, index = np.nonzero(is_apart.any(axis=2) & (rivals.losses < optimum.losses[:, None] + _INTERVAL_RISE))
    differs = np.zeros(optimum.points.shape, bool)
    if members.size:
        between, _ = optimum.objective((rivals.points[members, index] + optimum.points[members]) / 2, members)
        np.logical_or.at(
            differs, members, is_apart[members, index] & (between > rivals.losses[members, index] + 1)[:, None]
        )
    return differs


@np.errstate(all="ignore")
def _step_far(optimum: Optimum, tried: Flags) -> Float[np.ndarray, "2 batch size"]:
    """The distances to `FAR` standard errors either side, on the scale that is reported. NaN past a bound."""
    objective = optimum.objective
    steps = np.multiply.outer([-1, 1], FAR * optimum.root.standard_deviations())
    for name, own in zip(objective.names, objective.axes, strict=True):
        if tried[:, own].any():
            transform = objective.target.layout.unknowns[name].transform
            here = optimum.points[:, own]
            value, derivative = jax.device_get(jax.jvp(transform, (here,), (np.ones_like(here),)))
            steps[..., own] = np.asarray(transform.inv(value + derivative * steps[..., own])) - here
    return np.abs(steps)


def _find_misleading_errors(optimum: Optimum, is_doubtful: Flags) -> tuple[Flags, Flags]:
    """Where a profile interval reaches twice as far as the standard error says: at a kink, and from skew."""
    objective = optimum.objective
    equations = objective.target.equations
    axes = objective.axes
    split = len(objective.shared)
    stems = np.array([strip_level(name) for name in objective.names])[axes.argmax(axis=0)]
    is_shared = np.arange(len(stems)) < split
    sd = optimum.root.standard_deviations()
    eligible = optimum.converged[:, None] & ~is_doubtful
    # What sets a switch or a threshold often comes to rest on a kink.
    trees = [tree for law in (*equations.flow_laws, equations.snapshots) for tree in law.trees]
    setters = [str(symbol) for tree in trees for step in tree.atoms(Step) for symbol in step.free_symbols]
    is_setter = eligible & is_shared & np.isin(stems, setters)
    # A ridge can bend only where some parameter moves far along it.
    moves = sd / optimum.spans
    ridges = optimum.root.shared @ optimum.root.shared.mT / sd[:, :split, None]
    moves[:, :split] = np.abs(ridges / optimum.curvature.spans[:, None, :split]).max(axis=2, initial=0)
    # A spread from a few dishes or readings is always skewed, and is seldom the question.
    spreads = [*map(strip_level, objective.target.layout.spreads), *equations.list_noise_levels()]
    may_bend = (is_shared | _find_loosest(optimum)) & (moves > _WIDE / 2) & ~np.isin(stems, spreads)
    may_bend &= eligible.all(axis=1, keepdims=True)
    tried = is_setter | may_bend
    is_long = (measure_profile(optimum, tried, _step_far(optimum, tried), "refitted", True) < _INTERVAL_RISE).any(
        axis=0
    )
    # At a minimum, letting the others move can only widen an error.
    alone = np.abs(np.diagonal(optimum.curvature.shared, axis1=1, axis2=2)) ** 0.5
    rough = is_long & is_setter
    rough[:, :split] |= (sd[:, :split] * alone < 1 - AGREEMENT) & (eligible & (moves < _WIDE))[:, :split]
    return rough, is_long & ~rough.any(axis=1, keepdims=True)


def _judge_flags(
    code: str, problem: Problem, optimum: Optimum, flags: Flags, figure: Any = np.nan, **facts: Any
) -> Finding:
    objective = optimum.objective
    names = pick([*objective.shared, *np.repeat(objective.local, objective.cells)], flags.any(axis=0))
    if not problem.pooled:
        facts |= {"cells": pick(problem.data.cells, flags.any(axis=1)), "among": len(problem.data)}
    return judge(code, flags.any(), figure, parameters=names, **facts)


def check_optimum(problem: Problem, optimum: Optimum, verdict: Identifiability, rivals: Found | None) -> list[Finding]:
    """What concerns standard errors alone is left out where the optimum is only the start of a sampler."""
    objective = optimum.objective
    is_fit = not objective.jacobian
    has_failed = np.broadcast_to(~np.isfinite(optimum.losses)[:, None], optimum.points.shape)
    is_doubtful = verdict.on_bound | verdict.flat
    flags = {"no_likelihood": has_failed, "on_bound": verdict.on_bound, "unidentifiable": verdict.flat}
    if rivals is not None:
        flags["second_optimum"] = _find_rivals(optimum, rivals) & ~is_doubtful.any(axis=1, keepdims=True)
        is_doubtful = is_doubtful | flags["second_optimum"]
    if is_fit:
        flags["rough_likelihood"], flags["skewed_likelihood"] = _find_misleading_errors(optimum, is_doubtful)
    findings = [
        _judge_flags(code, problem, optimum, x, is_fit=is_fit, is_sampled=not is_fit) for code, x in flags.items()
    ]
    is_stuck = is_fit & ~optimum.converged[:, None] & ~has_failed
    decrement = optimum.decrement.max(where=is_stuck.any(axis=1), initial=0)
    findings.append(_judge_flags("not_converged", problem, optimum, is_stuck, decrement))
    if is_fit and isinstance(objective, Marginal) and not has_failed.any():
        # Where a cell's curvature vanishes, Laplace's term has a spike that draws the fit in and passes for precision.
        widths = objective.measure_widths(optimum.points[0])
        is_wide = widths > KINDS["laplace_approximation"].limit
        names = pick([name for name, _ in objective.target.layout.families], is_wide.any(axis=0))
        cells = pick(problem.data.cells, is_wide.any(axis=1))
        findings.append(judge("laplace_approximation", names, widths.max(), parameters=names, cells=cells))
    return [*findings, _check_signs(optimum)]


def _check_signs(optimum: Optimum) -> Finding:
    """A prior with a tenth of its mass below zero says that the user expects either sign."""
    layout = optimum.objective.target.layout
    signed = {
        stem.removesuffix("_mean"): None
        for name, each in layout.unknowns.items()
        if (stem := strip_level(name)) in [f"{population}_mean" for population in layout.populations]
        and np.mean(np.asarray(each.transform(np.asarray(each.quantiles))) < 0) > SMALL_SHARE
    }
    return judge("signed_population", signed, parameters=list(signed))


def check_feasibility(problem: Problem, optimum: Optimum) -> Finding:
    """Whether values with no likelihood lie near: along each shared parameter's ridge, or just beside it."""
    if isinstance(marginal := optimum.objective, Marginal):  # the cells' own values need only follow, and not be fitted
        vector = marginal.vector(optimum.points)[None]
        optimum = optimum._replace(objective=marginal.joint, points=vector, curvature=optimum.joint_curvature)
    objective = optimum.objective
    equations = objective.target.equations
    axes = objective.axes
    sd = optimum.root.standard_deviations()
    tried = np.isfinite(optimum.losses)[:, None] & axes[: len(objective.shared)].any(axis=0)
    close = _CLOSE_CHANGE * optimum.spans
    is_close = np.isinf(
        measure_profile(optimum, tried & ~(objective.is_real @ axes) & equations.is_stationary, close, "held")
    )
    nearest = np.where(is_close.any(axis=0), close / sd, np.inf)
    limit = nearest.max(where=np.isfinite(nearest), initial=KINDS["feasibility_boundary"].limit)
    for distance in np.arange(KINDS["feasibility_boundary"].limit, 0, -0.5):
        tried &= np.isinf(measure_profile(optimum, tried, distance * sd, "following")).any(axis=0)
        nearest = np.where(tried, np.minimum(nearest, distance), nearest)
    is_near = np.isfinite(nearest)
    is_stationary = equations.is_stationary and not equations.is_settled
    facts = {"limit": limit, "is_stationary": is_stationary, "is_other": not is_stationary}
    return _judge_flags(
        "feasibility_boundary", problem, optimum, is_near, nearest.min() if is_near.any() else np.nan, **facts
    )
