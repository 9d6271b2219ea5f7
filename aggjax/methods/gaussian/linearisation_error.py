"""How far a nonlinear signal departs from the tangent that the Kalman update used."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...data.schedule import Schedule
from ...model.equations import Equations
from ...propagation.driver import Cells
from ...propagation.lanes import total
from ...propagation.state import Context
from .smoother import Kept
from .update import Reading

WORST_LINEARISATION_ERROR = 3.0
# Of the signal's sd before the reading. After one with no noise, any error would be infinitely many
# sds.
_FINEST = 0.1


def measure_linearisation_error(equations: Equations, cells: Cells, kept: Kept) -> Float[Array, " cells"]:
    """At each cell's worst reading, in the signal's sds after that reading."""
    count = len(equations.species)

    def in_segment(segment: Schedule, step: Kept) -> Array:
        context = Context(equations, cells.params, segment)
        after = step.state
        shift = total(each.cross * each.weighted_innovation[None] for each in step.innovations)
        before = after._replace(mean=after.mean - shift)
        anchor = before.anchor(count)
        errors = []
        for laws in (each for each in (equations.snapshots, equations.integrands) if each.degree is None):
            signals, jacobian = laws.linearise(context.closing_scope(anchor))
            for row, exact in enumerate(laws.values(context.closing_scope(after.mean))):
                tangent = Reading(0.0, {k: entry for (i, k), entry in jacobian.items() if i == row})
                gap = exact - signals[row] - tangent.of(after.mean[:count] - anchor)
                remaining = tangent.of(tangent.of(after.cov))
                explained = total(tangent.of(each.cross) ** 2 * each.precision for each in step.innovations)
                variance = jnp.maximum(remaining, _FINEST**2 * (remaining + explained))
                errors.append(jnp.where(explained > 0, jnp.abs(gap) / jnp.sqrt(variance), 0.0))
        return jnp.nan_to_num(jnp.stack(errors)).max(axis=0)

    return jax.vmap(in_segment)(cells.schedule, kept).max(axis=0)
