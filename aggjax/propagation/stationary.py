"""The stable fixed point of one cell's dynamics, and the covariance about it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .lanes import dense, rows
from .state import Context

Vector = Float[Array, " free"]
Matrix = Float[Array, "free free"]
_MOST_STEPS = 2000
_ROUGH_ERROR = 0.02  # of the state, in one step: enough to stay in the right basin
_CALM_STEPS = 20  # steps that grow tenfold and change nothing for this long have passed every time scale


def solve_stationary(
    context: Context, origin: Float[Array, " species"]
) -> tuple[Float[Array, " species"], Float[Array, "species species"]]:
    """Rates and inputs are held as they are at the start. NaN if no stable point is reached from `origin`."""
    kinetics = context.equations.kinetics
    basis = jnp.asarray(kinetics.find_directions())
    shape = (len(origin), len(origin))

    def linearised(x: Array) -> tuple[Vector, Matrix, Matrix]:
        """Within the subspace that conservation laws leave, where the Jacobian is not singular."""
        drift, jacobian, diffusion = kinetics.linearise(context.scope(context.segment.start, x))
        matrices = dense(jacobian, shape, ()), dense(diffusion, shape, (), symmetric=True)
        return basis.T @ rows(drift, ()), basis.T @ matrices[0] @ basis, basis.T @ matrices[1] @ basis

    def newton_step(x: Array) -> Array:
        drift, jacobian, _ = linearised(x)
        return x - basis @ _solve(jacobian, drift)

    if kinetics.is_affine:
        x, settled = newton_step(origin), jnp.array(True)
    else:
        near = lax.stop_gradient(_relax(linearised, basis, lax.stop_gradient(origin)))
        # From so close, Newton's steps are exact in value and in their first derivatives.
        x = lax.fori_loop(0, 3, lambda _, x: newton_step(x), near)
        settled = jnp.all(jnp.abs(x - near) <= 1e-2 * (jnp.abs(near) + 1e-6 * jnp.abs(near).max()) + 1e-12)
    _, jacobian, diffusion = linearised(x)
    identity = jnp.eye(len(jacobian))
    operator = jnp.kron(jacobian, identity) + jnp.kron(identity, jacobian)
    sources = jnp.stack([diffusion.ravel(), identity.ravel()], axis=1)
    cov, witness = _solve(operator, -sources).T.reshape(2, *identity.shape)
    # A matrix is stable exactly if unit noise has a positive definite stationary covariance.
    valid = settled & jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(witness))).all()
    if kinetics.is_network:
        x = jnp.where((x < 0) & (x > -1e-9 * (1 + jnp.abs(x).max())), 0.0, x)
    return jnp.where(valid, x, jnp.nan), basis @ (cov + cov.T) / 2 @ basis.T


def find_relaxation_rates(
    context: Context, x: Float[Array, "species lanes"]
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The slowest and the fastest rate at which the dynamics return to a fixed point `x`."""
    kinetics = context.equations.kinetics
    basis = context.equations.kinetics.find_directions()
    jacobian = dense(
        kinetics.linearise(context.scope(context.segment.start, x)).jacobian, (len(x), len(x)), x.shape[1:]
    )
    rates = jnp.linalg.eigvals(jnp.nan_to_num(lax.stop_gradient(jnp.einsum("ia,ijl,jb->lab", basis, jacobian, basis))))
    return jnp.abs(rates.real).min(axis=1), jnp.abs(rates).max(axis=1)


def _solve(matrix: Array, target: Array) -> Array:
    return target / matrix[0, 0] if len(matrix) == 1 else jnp.linalg.solve(matrix, target)


def _relax(linearised: Callable[[Array], tuple[Vector, Matrix, Matrix]], basis: Array, origin: Array) -> Array:
    """Follow the dynamics roughly, by implicit Euler steps that grow into Newton's as the state settles."""
    identity = jnp.eye(basis.shape[1])
    precision = jnp.finfo(origin.dtype).eps ** 0.6

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, step, calm, count = carry
        drift, jacobian, _ = lax.stop_gradient(linearised(x))
        matrix = identity / step - jacobian
        change = basis @ _solve(matrix, drift)
        error = basis @ _solve(matrix, lax.stop_gradient(linearised(x + change)[0]) - drift) / 2
        size = jnp.abs(x) + 1e-6 * jnp.abs(x).max() + 1e-9
        ratio = jnp.nan_to_num(jnp.max(jnp.abs(error) / (_ROUGH_ERROR * size)), nan=jnp.inf)
        calm = jnp.where(jnp.all(jnp.abs(change) <= precision * size), calm + 1, 0)
        step *= jnp.clip(0.8 / jnp.sqrt(ratio), 0.2, 10.0)
        return jnp.where(ratio <= 1, x + change, x), jnp.minimum(step, 1e30), calm, count + 1

    start: tuple[Array, ...] = origin, jnp.array(1e-6, origin.dtype), jnp.array(0), jnp.array(0)
    return lax.while_loop(lambda carry: (carry[2] < _CALM_STEPS) & (carry[3] < _MOST_STEPS), attempt, start)[0]
