"""Which reactions have a negative rate at given values and states.

The methods only clip such a rate, or fail.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import sympy as sp
from jaxtyping import Array, Bool, Float

from ..data.schedule import Schedule
from ..findings.record import Finding, judge
from ..model.equations import Equations
from ..model.net_rates import report_net_rate
from ..model.network import NetworkKinetics, has_no_minus
from ..model.rounding import NEGLIGIBLE_AMOUNT, NEGLIGIBLE_SETTING
from ..model.scope import Value
from ..model.symbols import TIME
from .state import Context

_LOOKS = 33  # in each segment
_MOST_POINTS = 2**14  # segments times cells
_SOLVER_ERROR = 1e-3  # as a share of a count
_STRAY = 3.0  # how many Poisson standard deviations a count that was drawn or filtered may lie beyond a pool's end

Values = Mapping[str, Any]
Times = Float[np.ndarray, "looks segments cells"]
Edges = Float[np.ndarray, "species 1+segments cells"]  # the states at the start and at each segment's end
Found = Bool[np.ndarray, "reactions looks segments cells"]


def _list_negatives(params: Values) -> frozenset[str]:
    return frozenset(name for name, value in params.items() if (np.asarray(value) < -NEGLIGIBLE_SETTING).any())


def list_suspects(equations: Equations, params: Values, schedule: Schedule | None = None) -> list[str]:
    """The labels of the reactions whose rates have a minus sign or a negative value, or are JAX code."""
    network = equations.kinetics
    if not isinstance(network, NetworkKinetics):
        return []
    if not network.is_typed:
        return [each.label for each in network.reactions]
    signed = _list_negatives(params)
    if schedule is not None:
        signed |= _list_negatives(schedule.levels) | _list_negatives(schedule.closing_levels)
    pairs = zip(network.reactions, network.rates.trees, strict=True)
    return [each.label for each, rate in pairs if not has_no_minus(rate) or rate.has(*map(sp.Symbol, signed))]


def point_to_suspects(equations: Equations, params: Values, schedule: Schedule | None = None) -> str:
    """A sentence to end a message with, where a failure left no state to look at.

    It may be empty.
    """
    suspects = list_suspects(equations, params, schedule)
    return f" See whether the rate of {' or '.join(suspects[:5])} is negative." if suspects else ""


def describe_negative_rates(
    equations: Equations,
    params: Values,
    schedule: Schedule,
    states: Float[Array | np.ndarray, "segments species cells"],
    *,
    is_noisy: bool,
) -> list[Finding]:
    """`states` are at each segment's end, and NaN after a failure.

    Unless `is_noisy`, they are the model's means.
    """
    if not list_suspects(equations, params, schedule):
        return []
    network = equations.network
    verdicts = network.judge_rates(_list_negatives(params))
    context, edges = _sample_cells(Context(equations, dict(params), schedule), np.asarray(states))
    shares = np.linspace(0, 1, _LOOKS)[:, None, None] + np.zeros(edges[0, 1:].shape)
    times = np.asarray(context.segment.start + context.segment.length * shares)
    margin = _SOLVER_ERROR * np.abs(edges)
    is_negative = _find_negative(context, times, edges, margin)
    if is_negative.any():
        # A pool's rate is negative between integer counts, and just past its end, where an
        # approximation may stray.
        margin = margin + 1 + is_noisy * _STRAY * np.sqrt(np.abs(edges))
        counts = np.array([verdict.is_counting for verdict in verdicts])[:, None, None, None]
        is_negative &= ~counts | _find_negative(context, times, edges, margin) | _find_negative_drive(context, times)
    # These make the parameters impossible.
    is_negative |= _are_below(network.find_rate_constants(context.scope(times)), times, NEGLIGIBLE_SETTING)
    at_start = network.rates.values(context.scope(times, list(np.floor(edges[:, None, :1] + NEGLIGIBLE_AMOUNT))))
    has_failed = np.isnan(edges[0, 1]) & (edges[:, 0] >= 0).all(axis=0)
    is_negative[:, 0, 0] |= _are_below(at_start, times)[:, 0, 0] & has_failed
    findings = []
    for reaction, found, verdict, declared in zip(
        network.reactions, is_negative, verdicts, network.judge_rates(), strict=True
    ):
        if found.any():
            findings.append(judge("negative_rate", True, reaction=reaction.label, time=times[found].min()))
        elif verdict.may_be_net and not declared.may_be_net:
            findings.append(report_net_rate(reaction))
    return findings


def name_bad_rates(
    equations: Equations, params: Values, schedule: Schedule, t: float, x: Float[np.ndarray, " species"]
) -> list[str]:
    """For one cell that stopped at `t` in the state `x`, on meeting such a rate there or before its next event."""
    index = max(0, int(np.searchsorted(schedule.start[:, 0], t, side="right")) - 1)
    segment = schedule.segment(index)
    times = np.linspace(t, segment.end[0], _LOOKS**2)
    network = equations.network
    rates = network.rates.values(Context(equations, dict(params), segment).scope(times, list(x)))
    is_bad = _are_below([np.where(np.isfinite(rate), rate, -1) for rate in rates], times)
    first = is_bad[:, is_bad.any(axis=0).argmax()]
    labels = [each.label for each, is_culprit in zip(network.reactions, first, strict=True) if is_culprit]
    labels = labels or list_suspects(equations, params, schedule)  # a delay can hide it
    return [f"It is that of {' or '.join(labels[:5])}."] if labels else []


def _are_below(values: Sequence[Value], times: np.ndarray, negligible: float = NEGLIGIBLE_AMOUNT) -> np.ndarray:
    return np.stack([np.broadcast_to(value, times.shape) for value in values]) < -negligible


def _sample_cells(context: Context, states: np.ndarray) -> tuple[Context, Edges]:
    """The context's arrays get the axes (looks, segments, cells)."""
    stride = -(-states[:, 0].size // _MOST_POINTS)

    def sample(value: Any) -> np.ndarray:
        return np.atleast_2d(np.asarray(value))[None, :, ::stride]

    params, schedule = jax.tree.map(sample, (context.params, context.segment))
    context = context._replace(params=params, segment=schedule)
    states = np.moveaxis(states[..., ::stride], 1, 0)
    start = states[:, :1]
    if not context.equations.is_stationary:
        first = context._replace(segment=jax.tree.map(lambda field: field[:, :1], schedule))
        declared = context.equations.start.values(first.scope(first.segment.start))
        start = np.concatenate([np.broadcast_to(each, (1, *start.shape[1:])) for each in declared])
    return context, np.concatenate([start, states], axis=1)


def _find_negative(context: Context, times: Times, edges: Edges, margin: Edges) -> Found:
    """On both sides of the states.

    Inside a segment the state is unknown, so it must hold for those of both ends.
    """

    def at(states: np.ndarray) -> Found:
        scope = context.scope(times, list(np.maximum(states, 0)[:, None]))
        return _are_below(context.equations.network.rates.values(scope), times)

    sides = [edges - margin, edges + margin]
    opening = np.logical_and(*(at(side[:, :-1]) for side in sides))
    # After a failure, the last state that is known stands in.
    closing = np.logical_and(*(at(np.where(np.isnan(x[:, 1:]), x[:, :-1], x[:, 1:])) for x in sides))
    return np.concatenate([opening[:, :1], (opening & closing)[:, 1:-1], closing[:, -1:]], axis=1)


def _find_negative_drive(context: Context, times: Times) -> Found | bool:
    """Where the factor that time or an input brings is negative, as it can be in (1 + 2*sin(t))*(N - X)."""
    rates = context.equations.network.rates
    drivers = [TIME, *map(sp.Symbol, context.segment.levels)]
    factors = [tree.as_independent(*map(sp.Symbol, rates.species), as_Add=False)[0] for tree in rates.trees]
    scope = context.scope(times)
    return bool(factors) and _are_below([scope(each) if each.has(*drivers) else 0.0 for each in factors], times)
