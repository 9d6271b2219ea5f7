"""The long-run distribution of one cell on either side of a Hopf bifurcation, as Gaussians at even phases.

The cell is nudged from its fixed point by one standard deviation, and followed for a few laps. If
the point is stable, it falls back and the Gaussians coincide. If not, it is followed out to the
cycle. Between the two, nothing jumps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..matrices import eig
from .lanes import rows
from .state import Context
from .stationary import Held, Matrix
from .tableaus import EXPLICIT

PHASES = 8
_LAPS = 8
_LONGEST_LAP = 200.0  # in the mode's time scales
# Near the onset, and with many molecules, the cycle is hundreds of laps away. It is reached to this
# share of its size.
_MOST_LAPS = 1000
_REACHED = 1e-4
# Both as shares of the frequency.
_LEAST_DAMPING = 0.01  # where the damping vanishes, noise keeps the amplitude finite as if it were this
_WELL_DAMPED = 0.2  # with more, the nudge leaves no trace
_ALONG = 0.5  # each Gaussian's sd along the cycle, as a share of the distance between two
_ACROSS = 0.05  # and across it, as a share of the distance from the centre
_RTOL = 1e-6
_MOST_STEPS = 3000
_STAGES = np.array([np.pad(row, (0, 7 - len(row))) for row in EXPLICIT.rows])


class Mode(NamedTuple):
    """The Jacobian's eigenvalue with the least damping for its size."""

    growth: Array  # its real part
    speed: Array  # its size
    section: Array  # the first state with a good part in it; its offset is zero on the Poincaré section


class Orbit(NamedTuple):
    held: Held  # the dynamics
    centre: Float[Array, " species"]  # the fixed point
    mode: Mode  # the least damped one there
    cov: Float[Array, "species species"]  # about the centre, with enough damping to be finite
    offsets: Float[Array, "phases species"]  # from the centre
    period: Array  # 0 if it is well damped


class _Walk(NamedTuple):
    offset: Float[Array, " species"]  # from the centre
    period: Array  # of the latest lap
    offsets: Float[Array, "phases species"]  # those found so far
    laps: Array  # begun so far
    part: Array  # of the last lap, or -1 before it


def find_modes(held: Held, jacobian: Matrix) -> tuple[Array, Float[Array, "species modes"]]:
    """The eigenvalues, with their derivatives, and how much each state takes part in each.

    The states that stand for a fixed delay ring by themselves, which is no rhythm of the cell's.
    Such modes, in which no species takes part, are given as plain decays.
    """
    values, left, right = eig(jnp.nan_to_num(lax.stop_gradient(jacobian)))
    left = left.conj()
    change = jacobian - lax.stop_gradient(jacobian)
    overlaps = (left * right).sum(axis=0)
    changes = (left * (change @ right)).sum(axis=0) / jnp.where(jnp.abs(overlaps) > 1e-12, overlaps, jnp.inf)
    parts = jnp.abs((held.basis @ left) * (held.basis @ right))
    is_own = np.array([" " not in name for name in held.kinetics.species])
    is_shared = parts[is_own].sum(axis=0) > 1e-6 * parts.sum(axis=0)
    return jnp.where(is_shared, values + changes, -jnp.abs(values)), parts


def follow_orbit(context: Context, origin: Float[Array, " species"], inwards: bool = False) -> Orbit:
    """A cycle that is smaller than the noise is reached only if it may be followed `inwards`."""
    held = Held(context)
    centre = held.find_fixed_point(origin, may_be_unstable=True)
    _, jacobian, diffusion = held.linearise(centre)
    values, parts = find_modes(held, jacobian)
    index = jnp.argmax(values.real / jnp.abs(values))
    mode = Mode(values[index].real, jnp.abs(values[index]), jnp.argmax(parts[:, index] > parts[:, index].max() / 10))
    is_lively = (mode.growth > -_WELL_DAMPED * mode.speed) & jnp.isfinite(centre).all()
    damping = ((jnp.where(mode.growth > 0, 2, 1) * mode.growth) ** 4 + (_LEAST_DAMPING * mode.speed) ** 4) ** 0.25
    is_damped = np.array([i not in context.equations.drifting for i in range(len(centre))], float)
    shift = jnp.where(is_lively, mode.growth + damping, 0.0) * (held.basis.T * is_damped[None]) @ held.basis
    cov, is_stable = held.solve_lyapunov(jacobian - shift, diffusion)
    # A cell without noise is nudged all the same, and a count is not nudged below zero.
    own = cov[mode.section]
    plain = 1e-2 * (jnp.abs(centre[mode.section]) + 1) * held.basis @ held.basis[mode.section]
    is_noisy = own[mode.section] > 0
    nudge = jnp.where(is_noisy, own / jnp.sqrt(jnp.where(is_noisy, own[mode.section], 1.0)), plain) * is_damped
    nudge /= (1 + jnp.where(held.kinetics.find_counts(), (2 * nudge / (centre + 1e-9)) ** 2, 0.0).sum()) ** 0.5

    loop = context.equations.while_loop

    def advance(walk: _Walk) -> _Walk:
        """Whole laps, and then one in parts.

        They share a loop, so that the solver is compiled once.
        """
        is_lap = walk.part < 0
        time = jnp.where(is_lively, jnp.where(is_lap, _LONGEST_LAP / mode.speed, walk.period / PHASES), 0.0)
        offset, taken = travel(lambda x: _find_drift(held, centre + x), walk.offset, time, mode, is_lap, loop)
        before, after = (lax.stop_gradient(jnp.linalg.norm(x)) for x in (walk.offset, offset))
        change = jnp.abs(after - before) if inwards else after - before
        # Each lap closes about this share of the gap to the cycle.
        pace = -jnp.expm1(-2 * mode.growth * taken)
        is_far = (mode.growth > 0) & (change > _REACHED * pace * after)
        stays = is_lap & ((walk.laps < _LAPS) | (is_far & (walk.laps < _MOST_LAPS)))
        offsets = jnp.where((jnp.arange(PHASES) == walk.part)[:, None], walk.offset[None], walk.offsets)
        return _Walk(offset, jnp.where(is_lap, taken, walk.period), offsets, walk.laps + 1, walk.part + ~stays)

    first = jnp.where(is_lively, nudge, 0.0), jnp.zeros(()), jnp.zeros((PHASES, len(centre)))
    walk = loop(lambda walk: walk.part < PHASES, advance, _Walk(*first, jnp.array(1), jnp.array(-1)))
    return Orbit(held, jnp.where(is_stable, centre, jnp.nan), mode, cov, walk.offsets, walk.period)


def _find_drift(held: Held, x: Array) -> Array:
    return rows(held.kinetics.linearise(held.context.scope(held.context.segment.start, x)).drift, ())


def solve_settled(context: Context, origin: Float[Array, " species"]) -> tuple[Float[Array, "phases species"], Array]:
    """Each Gaussian's mean and covariance.

    NaN where there is neither a stable point nor a cycle round it.
    """
    held, centre, _, cov, offsets, _ = follow_orbit(context, origin)
    along = _ALONG * (jnp.roll(offsets, -1, axis=0) - jnp.roll(offsets, 1, axis=0)) / 2
    spreads = sum(each[:, None] * each[..., None] for each in (along, _ACROSS * offsets))
    means = centre[None] + offsets
    is_below = (held.kinetics.find_counts() & (centre >= 0))[None] & (means < 0)
    return jnp.where(is_below, 0.0, means), cov[None] + spreads


def travel(
    field: Callable[[Array], Array], x: Array, time: Array, mode: Mode, is_lap: Array, loop: Any = lax.while_loop
) -> tuple[Array, Array]:
    """The state after `time`, and that time. Or if it `is_lap`, at the next return to the Poincaré section.

    A stopping rule and forward derivatives are all that is needed here, and diffrax's take far
    longer to compile.
    """
    speed = lax.stop_gradient(mode.speed)
    section = mode.section

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, t, step, scale, _, count = carry
        is_last = t + step >= time
        taken = jnp.where(is_last, time - t, step)

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            at = x + taken * (jnp.asarray(_STAGES)[index][:, None] * carry[0]).sum(axis=0)
            return carry[0].at[index].set(field(at)), at

        stages, after = lax.fori_loop(0, len(_STAGES), stage, (jnp.zeros((len(_STAGES), len(x))), x))
        length, reach = lax.stop_gradient((taken, jnp.maximum(scale, jnp.abs(after))))
        errors = length * lax.stop_gradient((np.array(EXPLICIT.error)[:, None] * stages).sum(axis=0))
        ratio = jnp.max(jnp.abs(errors) / (_RTOL * (reach + 1e-3 * reach.max()) + 1e-10))
        # A step that passes far beyond the end of a lap is taken again, shorter. One that lands is
        # corrected exactly.
        rises = is_lap & (ratio <= 1) & (x[section] < 0) & (after[section] >= 0)
        past = jnp.where(rises, after[section] / jnp.where(rises, stages[-1, section], 1.0), 0.0)
        is_done = jnp.where(is_lap, rises & (jnp.abs(past) * speed < 1e-4), is_last & (ratio <= 1))
        share = jnp.minimum(1.00001 * lax.stop_gradient(x[section] / (x[section] - after[section])), 0.999)
        following = length * jnp.where(rises, share, jnp.clip(jnp.nan_to_num(0.9 * ratio**-0.2, nan=0.2), 0.2, 5.0))
        after = jnp.where(rises & (jnp.arange(len(x)) == section), 0.0, after - past * stages[-1])
        is_taken = (ratio <= 1) & (is_done | ~rises)
        x, t, scale = (jnp.where(is_taken, *each) for each in ((after, x), (t + taken - past, t), (reach, scale)))
        return x, t, jnp.minimum(following, 0.5 / speed), scale, is_done, count + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return ~carry[4] & (carry[5] < _MOST_STEPS) & jnp.isfinite(carry[0]).all() & (carry[2] > 0)

    start: tuple[Array, ...] = x, jnp.zeros(()), 0.05 / speed, jnp.abs(lax.stop_gradient(x)), ~(time > 0), jnp.array(0)
    x, t, _, _, is_done, _ = loop(goes_on, attempt, start)
    return jnp.where(is_done, x, jnp.nan), t
