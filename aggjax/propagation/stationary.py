"""The stable fixed point of one cell's dynamics, and the covariance about it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..matrices import cholesky, eigvals, solve
from .lanes import dense, rows
from .state import Context

Vector = Float[Array, " free"]
Matrix = Float[Array, "free free"]
_MOST_STEPS = 2000
_STEPS_BEFORE_NEWTON = 150
_ROUGH_ERROR = 0.02  # of the state, in one step: enough to stay in the right basin
_CALM_STEPS = 20  # steps that grow tenfold and change nothing for this long have passed every time scale


class Held:
    """One cell's dynamics within the subspace that conservation laws leave, where the Jacobian is not singular.

    Rates and inputs are held as they are at the start.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.kinetics = context.equations.kinetics
        self.basis = jnp.asarray(self.kinetics.find_directions())

    def linearise(self, x: Array) -> tuple[Vector, Matrix, Matrix]:
        drift, jacobian, diffusion = self.kinetics.linearise(self.context.scope(self.context.segment.start, x))
        basis = self.basis
        shape = (len(x), len(x))
        matrices = dense(jacobian, shape, ()), dense(diffusion, shape, (), symmetric=True)
        return basis.T @ rows(drift, ()), basis.T @ matrices[0] @ basis, basis.T @ matrices[1] @ basis

    def find_fixed_point(self, origin: Array, may_be_unstable: bool = False) -> Float[Array, " species"]:
        """NaN if none is reached."""

        def newton_step(x: Array) -> Array:
            drift, jacobian, _ = self.linearise(x)
            return x - self.basis @ solve(jacobian, drift)

        if self.kinetics.is_affine:
            x = newton_step(origin)
        else:
            most = _STEPS_BEFORE_NEWTON if may_be_unstable else _MOST_STEPS
            near = lax.stop_gradient(_relax(self.linearise, self.basis, lax.stop_gradient(origin), most))
            near = lax.stop_gradient(self._close_in(near)) if may_be_unstable else near
            # From so close, Newton's steps are exact in value and in their first derivatives.
            x = lax.fori_loop(0, 3, lambda _, x: newton_step(x), near)
            x = jnp.where(
                jnp.all(jnp.abs(x - near) <= 1e-2 * (jnp.abs(near) + 1e-6 * jnp.abs(near).max()) + 1e-12), x, jnp.nan
            )
        return jnp.where(self.kinetics.find_counts() & (x < 0) & (x > -1e-9 * (1 + jnp.abs(x).max())), 0.0, x)

    def _close_in(self, x: Array) -> Array:
        """Newton's steps, each halved until it brings the next one down.

        They are drawn to an unstable point too.
        """

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, share, _, count = carry
            drift, jacobian, _ = lax.stop_gradient(self.linearise(x))
            size = jnp.abs(x) + 1e-3 * jnp.abs(x).max() + 1e-9
            change = -self.basis @ solve(jacobian, drift)
            trial = x + share * change
            remaining = self.basis @ solve(jacobian, lax.stop_gradient(self.linearise(trial)[0]))
            before = jnp.linalg.norm(change / size)
            after = jnp.linalg.norm(remaining / size)
            is_taken = (after <= (1 - share / 4) * before) & ~(
                self.kinetics.find_counts() & (trial < -1e-9 * size)
            ).any()
            return (
                jnp.where(is_taken, trial, x),
                jnp.where(is_taken, jnp.minimum(2 * share, 1.0), share / 2),
                before,
                count + 1,
            )

        start: tuple[Array, ...] = x, jnp.ones(()), jnp.ones(()), jnp.array(0)
        return lax.while_loop(lambda carry: (carry[2] > 1e-7) & (carry[3] < _STEPS_BEFORE_NEWTON), attempt, start)[0]

    def solve_lyapunov(self, jacobian: Matrix, diffusion: Matrix) -> tuple[Float[Array, "species species"], Array]:
        """The stationary covariance, and whether there is one."""
        size = len(jacobian)
        # Only the upper triangle is solved for, which is an eighth of the work.
        i, j = np.triu_indices(size)
        index = np.zeros((size, size), int)
        index[i, j] = index[j, i] = np.arange(len(i))
        operator = jnp.zeros((len(i), len(i)))
        own = np.arange(len(i))[:, None]
        operator = operator.at[own, index[j]].add(jacobian[i]).at[own, index[i]].add(jacobian[j])
        cov, unit_cov = solve(operator, -jnp.stack([diffusion[i, j], (i == j) * 1.0], axis=1)).T[:, index]
        # By Lyapunov's theorem, a matrix is stable exactly if unit noise has a positive definite
        # stationary covariance.
        return self.basis @ cov @ self.basis.T, jnp.isfinite(cholesky(lax.stop_gradient(unit_cov))).all()


def solve_stationary(
    context: Context, origin: Float[Array, " species"]
) -> tuple[Float[Array, " species"], Float[Array, "species species"]]:
    """NaN if no stable point is reached from `origin`."""
    balance = Held(context)
    x = balance.find_fixed_point(origin)
    cov, is_stable = balance.solve_lyapunov(*balance.linearise(x)[1:])
    return jnp.where(is_stable, x, jnp.nan), cov


def find_relaxation_rates(
    context: Context, x: Float[Array, "species lanes"]
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The slowest and the fastest rate at which the dynamics return to a fixed point `x`."""
    kinetics = context.equations.kinetics
    basis = context.equations.kinetics.find_directions()
    jacobian = dense(
        kinetics.linearise(context.scope(context.segment.start, x)).jacobian, (len(x), len(x)), x.shape[1:]
    )
    rates = eigvals(jnp.nan_to_num(lax.stop_gradient(jnp.einsum("ia,ijl,jb->lab", basis, jacobian, basis))))
    return jnp.abs(rates.real).min(axis=1), jnp.abs(rates).max(axis=1)


def _relax(
    linearised: Callable[[Array], tuple[Vector, Matrix, Matrix]], basis: Array, origin: Array, most: int
) -> Array:
    """Follow the dynamics roughly, by implicit Euler steps that grow into Newton's as the state settles."""
    identity = jnp.eye(basis.shape[1])
    precision = jnp.finfo(origin.dtype).eps ** 0.6

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, step, calm, count = carry
        drift, jacobian, _ = lax.stop_gradient(linearised(x))
        matrix = identity / step - jacobian
        change = basis @ solve(matrix, drift)
        error = basis @ solve(matrix, lax.stop_gradient(linearised(x + change)[0]) - drift) / 2
        size = jnp.abs(x) + 1e-6 * jnp.abs(x).max() + 1e-9
        ratio = jnp.nan_to_num(jnp.max(jnp.abs(error) / (_ROUGH_ERROR * size)), nan=jnp.inf)
        calm = jnp.where(jnp.all(jnp.abs(change) <= precision * size), calm + 1, 0)
        step *= jnp.clip(0.8 / jnp.sqrt(ratio), 0.2, 10.0)
        return jnp.where(ratio <= 1, x + change, x), jnp.minimum(step, 1e30), calm, count + 1

    start: tuple[Array, ...] = origin, jnp.array(1e-6, origin.dtype), jnp.array(0), jnp.array(0)
    return lax.while_loop(lambda carry: (carry[2] < _CALM_STEPS) & (carry[3] < most), attempt, start)[0]
