"""What a kernel's parts share: where the parameters and the segment lie, and how JAX maths is run on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..data.schedule import Schedule
from ..model.equations import Equations
from ..propagation.state import Context
from .compiler.graph import Node
from .compiler.node_arrays import Nodes, as_nodes
from .compiler.tape import Tape
from .compiler.tracing import evaluate


def column(values: Any) -> Nodes:
    """Rows of one lane."""
    return as_nodes(list(values), (-1, 1))


def lane(value: Any) -> Nodes:
    return as_nodes([value])


class Setting(NamedTuple):
    tape: Tape  # through which every differentiable assignment goes
    equations: Equations
    closure: str | None  # as for `MomentClosure`
    params: dict[str, Nodes]  # the register that holds each
    segment: Schedule  # of nodes
    rtol: Node
    atol: Node
    most_steps: Node  # in one leg

    def evaluate(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(context, *arguments)`, on arrays of nodes."""

        def with_context(params: Any, segment: Schedule, *arguments: Any) -> Any:
            return function(Context(self.equations, params, segment, closure=self.closure), *arguments)

        return evaluate(with_context, self.params, self.segment, *arguments)
