"""A model: dynamics, where they start, and how they are observed."""

import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ..errors import ModelError, quote, suggest
from ..findings.record import raise_warnings
from ..modules import replace_fields
from ..tracers import is_traced
from .channels import Channel, Count, Snapshot
from .equations import Equations, Pairs, list_functions
from .network import ReactionNetwork
from .parser import NAME
from .sde import SDE
from .wholes import Template

_MOST_CONSTANTS = 100


class Model(eqx.Module):
    """Dynamics with an initial state and channels.

    - `dynamics`: a `ReactionNetwork` or an `SDE`.
    - `initial`: maps species to expressions of parameters, in molecules for a network, or is
      `"stationary"` for the stable fixed point and its covariance. `"settled"` is that too, or else
      a cycle at an unknown phase. A species left out takes the default declared in the network's
      text.
    - `initial_sd`: maps species to the standard deviation of their initial value; 0 where left out.
    - `observe`: maps each channel's name to an `Integral`, `Average`, `Count` or `Snapshot`. `.channels`
      lists the names.

    `.species` gives the order of every array's axis of species. `.parameters` lists every other
    name. Each takes its value from `params`, a default, or the data's inputs. `.equations` is the
    parsed form, for methods of your own.
    """

    dynamics: ReactionNetwork | SDE
    _equations: Equations  # as they were when the model was made
    species: tuple[str, ...] = eqx.field(static=True)
    channels: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        dynamics: ReactionNetwork | SDE,
        *,
        initial: Mapping[str, str | float] | str | None = None,
        initial_sd: Mapping[str, str | float] | None = None,
        observe: Mapping[str, Channel] | None = None,
    ) -> None:
        if not isinstance(dynamics, ReactionNetwork | SDE):
            raise ModelError(f"dynamics must be an aj.ReactionNetwork or an aj.SDE, not {type(dynamics).__name__}.")
        equations = Equations(dynamics.kinetics, initial, initial_sd, observe)
        raise_warnings(dynamics.kinetics.list_net_rates())
        self.dynamics = dynamics
        self._equations = equations
        self.species = equations.species
        self.channels = equations.channels
        self.parameters = equations.parameters

    @property
    def equations(self) -> Equations:
        """The parsed form, with any JAX code in it as that is at present."""
        is_waiting = any(law.shape is None for law in list_functions(self.dynamics.kinetics).values())
        return self._equations if is_waiting else renew_equations(self)[0]

    def ignoring_aggregation(self) -> "Model":
        """The same model with every channel a `Snapshot`: KF1 in Folia and Rattray (2018).

        An `Integral`'s readings are then on another scale, so use it with `data.averaged()`.
        """
        channels = self._equations.observe.items()
        snapshots = {name: Snapshot(self._write_rate(each), each.noise) for name, each in channels}
        return Model(self.dynamics, **describe_start(self._equations), observe=snapshots)

    def _write_rate(self, channel: Channel) -> str:
        """What a channel gathers in a unit of time."""
        signal = channel.signal
        if isinstance(channel, Count):
            reactions = self._equations.network.reactions
            rates = {x.name: " + ".join(f"({y.rate})" for y in reactions if y.name == x.name) for x in reactions}
            signal = re.sub(rf"(?<![\w.]){NAME}", lambda x: f"({rates[x[0]]})" if x[0] in rates else x[0], signal)
        return f"{sum(channel.weights) / len(channel.weights)!r}*({signal})" if channel.weights else signal

    def __repr__(self) -> str:
        return show_model(self, inputs=())


def renew_equations(
    model: Model, most_scalars: float | None = None, lifts_noise: bool = False
) -> tuple[Equations, dict[str, Array]]:
    """See `Equations.renew`."""
    return model._equations.renew(model.dynamics.kinetics, most_scalars, lifts_noise)


def renew_for_simulation(model: Model) -> tuple[Equations, dict[str, Array]]:
    """A function's few known numbers become constants, as the native loop needs. Others stay arrays."""
    equations, numbers = renew_equations(model, most_scalars=0)
    weights = jax.tree.leaves(equations)
    is_small = 0 < sum(each.size for each in weights) <= _MOST_CONSTANTS
    return renew_equations(model) if is_small and not is_traced(weights) else (equations, numbers)


def fill_in_wholes(model: Model, known: Mapping[str, Any], templates: Sequence[Template] = ()) -> Model:
    """A model whose functions hold the `known` whole parameters, and take the `templates`' entries as scalars."""
    kinetics = model.dynamics.kinetics
    filled = {field: law.fill_in(known, templates) for field, law in list_functions(kinetics).items()}
    kinetics = replace_fields(kinetics, **{field: law for field, (law, _) in filled.items()}).fit_shapes()
    start = describe_start(model._equations)
    equations = Equations(kinetics, start["initial"], start["initial_sd"], model._equations.observe)
    used = {name for _, names in filled.values() for name in names}
    for name in (*known, *(each.name for each in templates)):
        if name in equations.parameters:
            raise ModelError(
                f"params[{name!r}] is given whole, but text uses it, and text takes only numbers. Give one number, or "
                "one for each cell. To infer one for each cell, use aj.PerCell."
            )
        if name not in used:
            choices = [*used, *equations.parameters]
            raise ModelError(
                f"params[{name!r}] is not in the model.{suggest(name, choices)} It reads {quote(choices, 30)}."
            )
    dynamics = replace_fields(model.dynamics, kinetics=kinetics)
    return replace_fields(model, dynamics=dynamics, _equations=equations, parameters=equations.parameters)


def describe_start(equations: Equations) -> dict[str, Any]:
    initial = equations.initial
    return {"initial": initial if isinstance(initial, str) else dict(initial), "initial_sd": dict(equations.initial_sd)}


def show_model(model: Model, inputs: Collection[str]) -> str:
    def show(pairs: Pairs | str) -> str:
        return pairs if isinstance(pairs, str) else ", ".join(f"{name} = {text}" for name, text in pairs)

    rows = [("initial", show(model._equations.initial)), ("initial sd", show(model._equations.initial_sd))]
    rows += [(f"channel {name}", repr(each)) for name, each in model._equations.observe.items()]
    rows += [("parameters", ", ".join(name for name in model.parameters if name not in inputs))]
    rows += [("inputs", ", ".join(name for name in model.parameters if name in inputs))]
    lines = [f"  {label}: {text}" for label, text in rows if text]
    return "\n".join(["Model", textwrap.indent(repr(model.dynamics), "    "), *lines])
