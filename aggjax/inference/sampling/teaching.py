"""A surrogate for a target: which cells and parameters it has, and the draws from which it is taught."""

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...compiling import quick_jit
from ...randomness import branch, make_generator
from ...surrogate.learning import learn_surrogate
from ...surrogate.likelihood import Surrogate, design_surrogate
from ...surrogate.network import Network
from ..density.density import TargetDensity
from .chains import Plan
from .roaming import Roamer
from .transport import Transport

_FAR_SHARE = 0.25  # of the hot draws


def design_for(target: TargetDensity) -> Surrogate:
    layout = target.layout
    ends = [target.constrain_parameters(np.full(layout.size, far)) for far in (-50.0, 50.0)]
    groupings = {name: each.index for name, each in layout.groupings.items() if set(each.names) & set(layout.shared)}
    is_positive = {
        name: not any((end[name] <= 0).any() for end in ends)
        for name in ends[0]
        if name in (*layout.inferred, *groupings)
    }
    return design_surrogate(is_positive, [np.arange(layout.cells) * bool(layout.local), *groupings.values()])


@quick_jit
def _untransport(target: TargetDensity, transport: Transport, z: Array) -> Array:
    return jax.vmap(lambda transport, z: transport(target, z)[0])(transport, z).T.ravel()


def teach(
    blank: Surrogate, plan: Plan, target: TargetDensity, transport: Transport, key: PRNGKeyArray
) -> Surrogate | None:
    """None if it cannot be taught well enough. The first draws are from the normal approximation."""
    key = branch(key, "surrogate")
    roamers = [Roamer(plan, target, transport) for _ in ("cool", "hot")]

    def draw(surrogate: Surrogate, number: int, count: int) -> list:
        own = jax.random.fold_in(key, number)
        roamer = roamers[number % 2]
        if number < 2:
            shape = count, len(transport.shared), transport.size
            z = np.sqrt(surrogate.heat) * make_generator(own).standard_normal(shape)
        elif number % 2 and isinstance(surrogate.regressions, Network):  # a process follows no ridge
            far = int(_FAR_SHARE * count)
            z = np.r_[roamer(own, surrogate, count - far), roamer.find_farthest(own, surrogate, far)]
        else:
            z = roamer(own, surrogate, count)
        return [target.constrain_parameters(np.asarray(_untransport(target, transport, each))) for each in z]

    taught = learn_surrogate(blank, target.method, target.equations, target.cells, draw, plan.pooled)
    return taught and taught._replace(moves=np.array(roamers[0].moves))
