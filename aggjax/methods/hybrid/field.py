"""How each state's probability and moments change, and crossing a segment by a solver.

A rate is expanded to first order about each state's own mean, and each state's third central
moments are taken as zero. Neither matters where the split `is_linear`. A reaction that would leave
the lattice is blocked.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...model.scope import Value
from ...propagation.jumps import Due
from ...propagation.lanes import ByState, Lanes, largest, total
from ...propagation.state import Context, Moments
from .jumps import jump_states
from .split import Rows, Split, Weighted

# As a share of a row's largest entry: where a solver's error stops being relative, and where only
# error is left.
_FLOOR = 1e-4
_NOISE = 1e-12
_PROBE_ERROR = 0.05


class Rates:
    """The laws in every state, at one time. `y` gives the means to expand them about.

    With `holds_noise`, the Gaussian species' noise is that at those means too, as the LNA's
    smoother has it.
    """

    def __init__(self, split: Split, context: Context, t: Value, y: Weighted, holds_noise: bool = False) -> None:
        self.holds_noise = holds_noise
        self.split = split
        equations = context.equations
        size = split.rows.size
        # As constants, XLA would spend seconds folding them into the compiled code.
        states, self.targets, sources = lax.optimization_barrier(split.lattice)
        self.means: list[Any] = [0.0] * size
        self.still_means = jnp.zeros((max(Rows.of(y).size - size, 0), *y.shape[1:]))  # the accumulators'
        if holds_noise or not split.is_linear:
            weights = jnp.where(y[:1] > 0, y[:1], 0.0)
            first = y[1 : 1 + Rows.of(y).size]
            means = (first + _NOISE * first.sum(axis=1, keepdims=True)) / (weights + _NOISE)
            self.means = [jnp.where((x < 0) & (i < len(split.gaussian)), 0.0, x) for i, x in enumerate(means[:size])]
            self.still_means = means[size:]
        scope = context.spread().scope(jnp.reshape(t, (1, -1)), split.merge(self.means, states))
        self.values = []
        self.derivatives = []
        for law in (equations.network.rates, equations.integrands):
            values, derivatives = law.linearise(scope)
            self.values += values
            self.derivatives += [
                {k: derivatives[row, i] for k, i in enumerate(split.gaussian) if (row, i) in derivatives}
                for row in range(len(values))
            ]
        changes = equations.network.stoichiometry
        self.moves = np.flatnonzero(changes[list(split.counted)].any(axis=0)).tolist()
        self.reactions = changes.shape[1]
        # An integral gains its signal as a species does its rate, but with no noise.
        self.changes = [{k: float(x) for k, x in enumerate(own) if x} for own in changes[list(split.gaussian)].T]
        for reaction, integral, gain in equations.firings.list_gains(scope):
            self.changes[reaction][len(split.gaussian) + integral] = gain
        self.changes += [{k: 1.0} for k in range(len(split.gaussian), size)]
        # States that cannot be reached may have negative rates, as k*(N - X) has above N.
        has_target = (self.targets >= 0)[..., None]
        self.is_open = {r: has_target[r] & jnp.logical_not(self.values[r] < 0) for r in self.moves}
        # What arrives in a state comes from its source, if it has one and that is open.
        self.sources = dict(zip(self.moves, jnp.maximum(sources, 0)[np.array(self.moves, int)], strict=True))
        self.is_fed = {r: (sources[r] >= 0)[:, None] & self._take(r, self.is_open[r]) for r in self.moves}

    def _take(self, reaction: int, values: Array) -> Array:
        """From each state's source."""
        return values.at[self.sources[reaction]].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def find_outflow(self) -> ByState:
        return total([jnp.zeros((1, 1)), *(jnp.where(self.is_open[r], self.values[r], 0.0) for r in self.moves)])

    def find_blocked(self, weights: ByState) -> Lanes:
        """How often a reaction would have left the lattice, in a unit of time."""
        rates = (jnp.where((self.targets[r] < 0)[:, None], jnp.maximum(self.values[r], 0), 0.0) for r in self.moves)
        return (total(rates) * weights).sum(axis=0)

    def change(self, y: Weighted) -> Weighted:
        """The derivative in time of every row of `y`."""
        if not len(self.still_means):
            return self._change_moving(y)
        moving, across, among = Rows.of(y).separate(y, self.split.rows.size)
        return Rows.of(y).rejoin(self._change_moving(moving), *self._change_still(moving, across, among))

    def _tilt(self, derivatives: dict[int, Value], products: Any) -> Value:
        """A law's covariance with a quantity, from that quantity's `products` with 1 and with each that moves."""
        return total(g * (products[1 + k] - self.means[k] * products[0]) for k, g in derivatives.items())

    def _change_still(self, moving: Weighted, across: Array, among: Array) -> tuple[Array, Array]:
        """An accumulator's moments go where the probability goes, and its products gain with their other factor."""
        columns = self.split.rows.as_matrix(moving)
        changes_across = jnp.zeros_like(across)
        changes_among = jnp.zeros_like(among)
        for law, (value, derivatives, changes) in enumerate(
            zip(self.values, self.derivatives, self.changes, strict=True)
        ):

            def flow(own: Array, mean: ByState, law: int = law, value: Value = value) -> tuple[Array, ByState]:
                tilt = self._tilt(self.derivatives[law], own) + 0 * mean
                flux = [value * own[0] + tilt]
                added = [0 * mean, *(self.changes[law].get(i, 0.0) * flux[0] for i in range(len(self.means)))]
                if law in self.moves:
                    others = zip(own[1:], self.means, columns[1:], strict=True)
                    flux += [value * x + m * tilt + mean * self._tilt(self.derivatives[law], y) for x, m, y in others]
                    added = [self._move(law, each, extra) for each, extra in zip(flux, added, strict=True)]
                return jnp.stack(added), tilt

            if law in self.moves or changes:
                gained, tilts = jax.vmap(flow, (1, 0), (1, 0))(across, self.still_means)
                changes_across += gained
            if law in self.moves:
                skew = self.still_means[:, None] * tilts[None] if derivatives else jnp.zeros_like(among)
                move = jax.vmap(jax.vmap(lambda x, y, law=law, value=value: self._move(law, value * x + y, 0.0)))
                changes_among += move(among, skew + skew.swapaxes(0, 1))
        return changes_across, changes_among

    def _change_moving(self, y: Weighted) -> Weighted:
        rows = self.split.rows
        own = list(y)
        means = self.means
        gains: list[list[Value]] = [[] for _ in own]
        laws = zip(self.values, self.derivatives, self.changes, strict=True)
        for law, (value, derivatives, changes) in enumerate(laws):
            # The expectations of the law times 1, each quantity, and each product.
            tilts = [
                total(g * (own[rows.product(k, j)] - means[k] * own[1 + j]) for k, g in derivatives.items())
                for j in range(rows.size)
            ]
            flux = [value * own[0] + total(g * (own[1 + k] - means[k] * own[0]) for k, g in derivatives.items())]
            flux += [value * own[1 + j] + tilts[j] for j in range(rows.size)]
            added: list[list[Value]] = [[], *([changes[j] * flux[0]] if j in changes else [] for j in range(rows.size))]
            firings = value * own[0] if self.holds_noise and law not in self.moves else flux[0]
            for i, j in rows.pairs:
                added.append([changes[a] * flux[1 + b] for a, b in ((i, j), (j, i)) if a in changes])
                if law < self.reactions and {i, j} <= changes.keys():
                    added[-1].append(changes[i] * changes[j] * firings)
            if law in self.moves:
                flux += [
                    value * own[rows.product(i, j)] + means[i] * tilts[j] + means[j] * tilts[i] for i, j in rows.pairs
                ]
                added = [[self._move(law, each, total(extra))] for each, extra in zip(flux, added, strict=True)]
            for row, terms in zip(gains, added, strict=True):
                row += terms
        return jnp.stack([jnp.broadcast_to(total(row), y.shape[1:]) for row in gains])

    def _move(self, reaction: int, leaving: ByState, added: Value) -> ByState:
        arriving = jnp.where(self.is_fed[reaction], self._take(reaction, leaving + added), 0.0)
        return arriving - jnp.where(self.is_open[reaction], leaving, 0.0)


def tidy(y: Weighted) -> Weighted:
    """A solver leaves noise in the least likely states, and their moments must stay those of some distribution."""
    rows = Rows.of(y)
    weights, state = rows.unpack(jnp.where(y[:1] < _NOISE, 0.0, y))
    variance = jnp.moveaxis(jnp.diagonal(state.cov), -1, 0)
    most = lax.stop_gradient(jnp.sqrt(variance[:, None] * variance[None])) * (1 + 1e-6)
    cov = jnp.where(jnp.abs(state.cov) > most, most * jnp.sign(state.cov), state.cov)
    return rows.pack(weights, Moments(state.mean, cov))


@dataclasses.dataclass(frozen=True)
class Crossing:
    """The solver's system, forwards.

    Given the `ends` of the forward crossing, its transpose, which runs backwards.
    """

    split: Split
    rtol: Array
    max_steps: Array
    ends: tuple[Weighted, Weighted] | None = None

    def cross(self, context: Context, y: Weighted) -> Weighted:
        from ...propagation.adaptive import Adaptive, Progress
        from ...propagation.solvers import LeanTsit5

        solver = Adaptive(LeanTsit5(), self.rtol, self.rtol, self.max_steps)
        lanes = y.shape[2]
        means = (self.ends[0] if self.ends else y)[1:].sum(axis=1)[:, None]
        typical = jnp.stack([jnp.broadcast_to(x.mean(axis=0), lanes) for x in self.split.merge(means)])
        memory = Progress(jnp.zeros(()), jnp.zeros(lanes, bool))
        flat, _ = solver.across(self, context, y.reshape(-1, lanes), typical, memory, -1 if self.ends else 1)
        return flat.reshape(y.shape)

    def _unflatten(self, flat: Array) -> Weighted:
        return flat[:-1].reshape(-1, self.split.lattice.states.shape[1], flat.shape[1])

    def _interpolate(self, context: Context, t: Value) -> Weighted:
        """Backwards, the laws are expanded about a mixture of the two ends."""
        assert self.ends is not None
        share = jnp.nan_to_num((t - context.segment.start) / context.segment.length)[None, None]
        return self.ends[0] + share * (self.ends[1] - self.ends[0])

    def jump(self, context: Context, dues: list[Due], flat: Array) -> Array:
        y = flat.reshape(-1, self.split.lattice.states.shape[1], flat.shape[1])
        forwards = functools.partial(jump_states, self.split, context, dues)
        y = jax.vjp(forwards, self._interpolate(context, dues[0].time))[1](y)[0] if self.ends else forwards(y)
        return y.reshape(flat.shape)

    def field(self, context: Context, t: Value, flat: Array) -> Array:
        y = self._unflatten(flat)
        at = self._interpolate(context, t) if self.ends else y
        rates = Rates(self.split, context, t, at, holds_noise=bool(self.ends))
        change = jax.vjp(rates.change, at)[1](y)[0] if self.ends else rates.change(y)
        probe_change = -2 * largest(rates.find_outflow(), (0,))[None] * flat[-1:]
        return jnp.concatenate([change.reshape(len(flat) - 1, -1), probe_change])

    def probe(self, y: Array, rtol: Array, atol: Array) -> Array:
        """It decays as fast as any mode of the master equation, and only has to keep the steps stable."""
        return jnp.ones_like(y[:1])

    def tolerances(self, magnitude: Array, to_come: Array, rtol: Array, atol: Array) -> Array:
        """Backwards, an error counts by the moment that it multiplies."""
        own = self._unflatten(magnitude + to_come)
        sizes = jnp.abs(self.ends[0]) + jnp.abs(self.ends[1]) if self.ends else own
        # A quantity that starts from nothing grows as a high power of time, which no step follows
        # in proportion.
        most = sizes.max(axis=1, keepdims=True) + _FLOOR
        allowed = own + (1 / (sizes + _NOISE * most) if self.ends else _FLOOR * most)
        return jnp.concatenate([allowed.reshape(len(magnitude) - 1, -1), _PROBE_ERROR / rtol + 0 * magnitude[-1:]])
