"""How long a simulated cell settles for a stationary start, and whether that is enough."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from ..model.equations import Equations
from ..model.memory import approximate_memory
from ..propagation.driver import Cells
from ..propagation.initial import find_initial_moments
from ..propagation.lanes import Lanes, dense, lanes_of
from ..propagation.multistability import has_several_stable_states
from ..propagation.state import Context
from ..propagation.stationary import find_relaxation_rates
from .walk import rates_at

# A stationary start is the LNA's Gaussian, and then this many relaxation times of the process
# itself.
_SETTLING_TIMES = 8.0
# Settling may take this share of max_events, and always this many events or steps.
_SHARE_OF_EVENTS = 0.02
_LEAST_WORK = 1e5
# Leaps take about this many steps in the fastest time scale.
_STEPS_PER_TIME_SCALE = 50
# A count this many sds above zero is nearly Gaussian already, and needs no settling.
_GAUSSIAN_SDS = 5
# A species has settled once the Gaussian start explains less than this share of its variance.
_MOST_MEMORY = 0.01


def allowed_work(max_events: Array) -> Array:
    return jnp.maximum(_SHARE_OF_EVENTS * max_events, _LEAST_WORK)


def plan_settling(
    context: Context, x: Float[Array, "species lanes"], integer_counts: bool, max_events: Array
) -> tuple[Lanes, Lanes]:
    """How long to settle about the fixed point `x`, and the work that settling in full would take."""
    slowest, fastest = find_relaxation_rates(context, x)
    work = _STEPS_PER_TIME_SCALE * fastest
    if integer_counts:
        work = jnp.maximum(work, rates_at(context, jnp.broadcast_to(context.segment.start, work.shape), x).sum(axis=0))
    time = jnp.nan_to_num(jnp.minimum(_SETTLING_TIMES / slowest, allowed_work(max_events) / work), posinf=0)
    return time, work * _SETTLING_TIMES / slowest


@functools.partial(jax.jit, static_argnames="integer_counts")
def diagnose_settling(equations: Equations, cells: Cells, integer_counts: bool, max_events: Array) -> dict[str, Lanes]:
    """`multistable` is 1 or 0. `events_to_settle` is the `max_events` that would do, or 0 if this one does."""
    typed = equations
    equations = approximate_memory(equations)
    context = cells.context(equations)
    kinetics = equations.kinetics
    species = len(equations.species)
    lanes = lanes_of(context.params, context.segment)
    moments = find_initial_moments(context, lanes[0])
    x = moments.mean[:species]
    cov = moments.cov[:species, :species]
    time, work = plan_settling(context, x, integer_counts, max_events)
    jacobian = dense(kinetics.linearise(context.scope(context.segment.start, x)).jacobian, (species, species), lanes)
    # A stiff network's matrix needs more squarings than the default allows.
    flow = expm(jnp.nan_to_num(jnp.moveaxis(jacobian * time[None, None], -1, 0)), max_squarings=64)
    variance = jnp.diagonal(cov).T
    is_unsettled = jnp.einsum("lij,jkl,lik->il", flow, cov, flow) > _MOST_MEMORY * variance
    is_unsettled &= variance > jnp.finfo(x.dtype).eps * variance.max(axis=0, keepdims=True)
    if kinetics.is_network:
        is_unsettled &= (x < _GAUSSIAN_SDS * jnp.sqrt(variance)) & kinetics.find_counts()[:, None]
    is_short = is_unsettled.any(axis=0) & (work > allowed_work(max_events))
    needed = jnp.where(is_short, work / _SHARE_OF_EVENTS, 0.0)
    return {"multistable": has_several_stable_states(typed, cells).astype(float), "events_to_settle": needed}


def list_settling_concerns(diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
    """Each doubt, with the lanes that it is about."""
    if "multistable" not in diagnostics:
        return []
    needed = np.nan_to_num(diagnostics["events_to_settle"], posinf=0)
    enough = 10 ** int(np.ceil(np.log10(max(needed.max(), 1))))
    trapped = (
        "the model has several stable states, and a simulated stationary start stays near one of them. Give initial= "
        "the amounts that the cells begin with. For a network, method=aj.FSP(...) has the true stationary distribution."
    )
    hurried = "the stationary start had no time to settle, since some of the dynamics are far slower than the rest."
    advice = f"Pass max_events={enough:_}, which gives it that time."
    return [(diagnostics["multistable"] > 0, trapped), (needed > 0, f"{hurried} {advice}")]
