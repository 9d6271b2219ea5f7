"""A model once parsed and checked: all that methods and simulators see of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import sympy as sp
from jax import lax
from jaxtyping import Array

from .. import reversible
from ..data.constraints import gate_name
from ..errors import ModelError, quote, suggest
from ..modules import replace_fields
from .channels import Channel, Count
from .dynamics import Kinetics, Local, sum_by_key
from .firings import Firings, split_count
from .functions import Function
from .jumps import Jump
from .laws import Formulas, Laws, Sparse
from .network import NetworkKinetics
from .noise.outliers import Outliers, omit_outliers
from .noise.traced import TracedNoise
from .parser import Expression, parse
from .rounding import NEGLIGIBLE_AMOUNT
from .scope import Scope
from .symbols import SIGNED, TIME, Delay, Step, Where
from .traced import is_users

Pairs = tuple[tuple[str, str], ...]


class Equations(eqx.Module):
    """All but a large function's weights is static, so JAX compiles once for each model and never for its values."""

    kinetics: Kinetics
    channels: tuple[str, ...] = eqx.field(static=True)  # their names
    parameters: tuple[str, ...] = eqx.field(static=True)  # the names in use, inputs included
    # As typed: each species' expression, or "stationary" or "settled".
    initial: Pairs | str = eqx.field(static=True)
    initial_sd: Pairs = eqx.field(static=True)  # as typed
    readouts: tuple[Channel, ...]  # one for each of `channels`
    start: Formulas  # for a stationary model, where the search for the fixed point begins
    start_sd: Formulas  # of each species' initial value
    integrands: Formulas  # the signals of the channels that aggregate
    firings: Firings  # what reactions add to the integrals of the channels that count them, whose signals are 0
    snapshots: Formulas  # the signals of the other channels
    noise_settings: tuple[Formulas, ...]  # for each channel, its noise model's parameters
    losses: Formulas  # of the constraints in the data at hand, each zero outside its interval
    jumps: tuple[Jump, ...] = eqx.field(static=True)  # what the events do
    triggers: Formulas  # a switch at the time of each event that has one, so that it is treated as switches are
    has_lineages: bool = eqx.field(static=True)  # whether the data at hand do
    is_reversible: bool = eqx.field(static=True)  # its loops are to be differentiated in reverse
    # What a noise model or a filter of the user's own computes, so that a change in it is compiled.
    users_code: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, kinetics: Kinetics, initial: Any, initial_sd: Any, observe: Any) -> None:
        # A function's weights stay with the dynamics alone, or training would meet copies that have no gradient.
        bare = {
            field: replace_fields(law, arrays=None, skeleton=None) for field, law in list_functions(kinetics).items()
        }
        self.kinetics = replace_fields(kinetics, **bare)
        self.users_code = ()
        stationary = isinstance(initial, str) and initial in ("stationary", "settled")
        if stationary and initial_sd:
            raise ModelError(f"initial={initial!r} sets the initial covariance too. Leave initial_sd out.")
        means = self._read_by_species(None if stationary else initial, "initial", kinetics.is_network)
        sds = self._read_by_species(initial_sd, "initial_sd", True)
        if stationary:
            self._check_settles()
        self.initial = initial if stationary else tuple((name, each.text) for name, each in means.items())
        self.initial_sd = tuple((name, each.text) for name, each in sds.items())
        self.start = self._gather([means.get(name) or self._find_declared(name) for name in self.species])
        self.start_sd = self._gather([sds.get(name) or parse(0, "") for name in self.species])

        observe = _check_channels(observe)
        self.channels = tuple(observe)
        self.readouts = tuple(observe.values())
        signals = [(each, self.read(each.signal, f"The signal of {name!r}")) for name, each in observe.items()]
        gains: dict[Any, Any] = {}
        for place, (name, each) in enumerate(observe.items()):
            if isinstance(each, Count):
                own = split_count(signals[place][1], kinetics, f"The signal of {name!r}")
                integral = sum(other.aggregates for other in self.readouts[:place])
                gains |= {(reaction, integral): gain for reaction, gain in own.items()}
                signals[place] = each, next(iter(own.values()))._replace(tree=sp.S.Zero)
        laws = self._gather(list(gains.values()))
        self.firings = Firings(laws.species, laws.names, laws.trees, laws.counts, tuple(gains))
        self.integrands = self._gather([signal for each, signal in signals if each.aggregates])
        self.snapshots = self._gather([signal for each, signal in signals if not each.aggregates])
        self.noise_settings = tuple(self._read_noise(name, each) for name, each in observe.items())
        self.losses = self._gather([])
        # The order does not depend on the kind of channel, so that it survives
        # ignoring_aggregation().
        observed = self._gather([signal for _, signal in signals])
        used = (*kinetics.laws, self.start, self.start_sd, observed, *self.noise_settings, self.drifts)
        names = [name for law in used for name in law.names]
        self.jumps = kinetics.jumps
        timed = [each for each in self.jumps if each.time is not None]
        switches = [Expression("", Step(TIME - x.time), tuple(sorted(map(str, x.time.free_symbols)))) for x in timed]  # type: ignore[union-attr]
        self.triggers = self._gather(switches)
        self.has_lineages = False
        self.is_reversible = False
        names += [name for each in self.jumps for name in each.names if name != each.name]
        if clashes := [each.name for each in self.jumps if each.name in names]:
            raise ModelError(f"{quote(clashes)} is an event, whose value only its own line can use. Rename the other.")
        self.parameters = tuple(dict.fromkeys(names))
        if self.delays and not kinetics.is_typed:
            raise ModelError("A model from_function takes no delay. Type its reactions or its drift as text.")
        for lag in (each.args[1] for each in self.delays):
            if species := [name for name in self.species if lag.has(sp.Symbol(name))]:
                raise ModelError(f"A delay's lag uses the species {quote(species)}. It may use parameters only.")

    @property
    def species(self) -> tuple[str, ...]:
        return self.kinetics.species

    def renew(
        self, kinetics: Kinetics, most_scalars: float | None = None, lifts_noise: bool = False
    ) -> tuple["Equations", dict[str, Array]]:
        """With the user's code as it is at present, and the numbers that it takes as further parameters.

        For the dynamics, see `Function.freeze`. Of a noise model, those are its tracers, or all its floats if it
        `lifts_noise`.
        """
        usual = (omit_outliers(each.noise)[0] for each in self.readouts)
        noises = {index: noise for index, noise in enumerate(usual) if noise and is_users(noise)}
        if kinetics.is_typed and not noises:
            return self, {}
        frozen = {field: law.freeze(most_scalars) for field, law in list_functions(kinetics).items()}
        numbers = {name: value for _, own in frozen.values() for name, value in own.items()}
        kinetics = replace_fields(kinetics, **{field: law for field, (law, _) in frozen.items()})
        readouts = list(self.readouts)
        settings = list(self.noise_settings)
        codes = []
        for index, noise in noises.items():
            code, own = TracedNoise.of(noise, f"the noise of {self.channels[index]!r}", lifts_noise)
            codes.append(code)
            if own or (lifts_noise and code.has_reverse_rule):
                old = settings[index]
                settings[index] = replace_fields(
                    old, names=(*old.names, *own), trees=(*old.trees, *map(sp.Symbol, own))
                )
                outer = readouts[index].noise
                traced = code if outer is noise else replace_fields(outer, noise=code)
                readouts[index] = replace_fields(readouts[index], noise=traced)
                numbers |= own
        fields = {"readouts": tuple(readouts), "noise_settings": tuple(settings), "users_code": tuple(codes)}
        return replace_fields(self, kinetics=kinetics, **fields), numbers

    def find_delayed_jumps(self) -> list[Jump]:
        """Those that change what a fixed delay is of."""
        sources = set().union(*(node.args[0].free_symbols for node in self.delays if not node.args[2:]))
        return [x for x in self.jumps if any(sp.Symbol(self.species[place]) in sources for place, _ in x.outcomes)]

    def constrain(self, losses: Sequence[str]) -> "Equations":
        """With the data's constraints, whose parameters join its own."""
        parsed = [self.read(loss, f"The loss of {gate_name(index)}") for index, loss in enumerate(losses)]
        gated = (
            each._replace(tree=Where(sp.Symbol(gate_name(index)), each.tree, 0)) for index, each in enumerate(parsed)
        )
        laws = self._gather(list(gated))
        return replace_fields(self, losses=laws, parameters=tuple(dict.fromkeys(self.parameters + laws.names)))

    def integrate_loss(self) -> "Equations":
        """With the sum of the losses as a last integrand."""
        laws = self.integrands
        losses = self.losses
        joined = Formulas(laws.species, laws.names + losses.names, (*laws.trees, sp.Add(*losses.trees)), laws.counts)
        return replace_fields(self, integrands=joined) if losses.trees else self

    @property
    def while_loop(self) -> Callable[..., Any]:
        """JAX's own is quicker forwards, but has no reverse."""
        return reversible.while_loop if self.is_reversible else lax.while_loop

    @property
    def network(self) -> NetworkKinetics:
        kinetics = getattr(self.kinetics, "inner", self.kinetics)
        assert isinstance(kinetics, NetworkKinetics)
        return kinetics

    @property
    def observe(self) -> dict[str, Channel]:
        return dict(zip(self.channels, self.readouts, strict=True))

    @property
    def is_stationary(self) -> bool:
        """Whether it starts from its long-run distribution, of either kind."""
        return isinstance(self.initial, str)

    @property
    def has_linear_signals(self) -> bool:
        return self.integrands.degree is not None and self.snapshots.degree is not None

    @property
    def has_gaussian_noise(self) -> bool:
        return all(channel.noise is None or channel.noise.is_gaussian for channel in self.readouts)

    @property
    def has_outliers(self) -> bool:
        return any(isinstance(channel.noise, Outliers) for channel in self.readouts)

    @property
    def is_settled(self) -> bool:
        """Whether that may lie round a cycle."""
        return self.initial == "settled"

    @property
    def drifts(self) -> Formulas:
        """The mean, cv and time scale of each fluctuating quantity in turn."""
        return self._gather([part for _, *parts in self.kinetics.fluctuations for part in parts])

    @property
    def drifting(self) -> list[int]:
        """The places of the fluctuating quantities among the species, or of their logarithms."""
        names = {each.name for each in self.kinetics.fluctuations}
        return [
            i
            for i, name in enumerate(self.species)
            if name in names or (name.startswith(SIGNED) and name.count(" ") == 1)
        ]

    @property
    def delays(self) -> list[sp.Expr]:
        trees = (tree for law in (*self.flow_laws, self.snapshots, self.losses) for tree in law.trees)
        return sorted({node for tree in trees for node in tree.atoms(Delay)}, key=sp.default_sort_key)

    @property
    def has_memory(self) -> bool:
        """Whether the species' counts alone do not say how it goes on."""
        return bool(self.kinetics.fluctuations or self.delays)

    @property
    def size(self) -> int:
        """The length of the state: the species, then one running integral for each channel that aggregates."""
        return len(self.species) + len(self.integrands.trees)

    @property
    def flow_laws(self) -> tuple[Laws, ...]:
        """Everything that is integrated over time."""
        return (*self.kinetics.laws, self.integrands, self.firings, self.triggers)

    def find_signal(self, channel: str) -> sp.Expr:
        """That of a `Count` has each reaction's rate in place of its name."""
        place = self.channels.index(channel)
        if not isinstance(self.readouts[place], Count):
            return self.read(self.readouts[place].signal, channel).tree
        integral = sum(other.aggregates for other in self.readouts[:place])
        gains = zip(self.firings.places, self.firings.trees, strict=True)
        return sp.Add(
            *(gain * self.network.rates.trees[reaction] for (reaction, own), gain in gains if own == integral)
        )

    def linearise(self, scope: Scope) -> Local:
        """The dynamics of the species and the integrals together."""
        drift, jacobian, diffusion = self.kinetics.linearise(scope)
        signals, gradients = self.integrands.linearise(scope)
        jacobian = jacobian | {(len(self.species) + i, j): entry for (i, j), entry in gradients.items()}
        local = Local(drift + signals, jacobian, diffusion)
        return self.firings.join(self.network, scope, local) if self.firings.trees else local

    def differentiate_diffusion(self, scope: Scope) -> list[Sparse]:
        """For affine dynamics, the derivative of that diffusion in each species."""
        found = self.kinetics.differentiate_diffusion(scope)
        for (reaction, by), derivative in self.network.rates.linearise(scope)[1].items() if self.firings.trees else ():
            counted = self.firings.spread(self.network, scope, [(reaction, derivative)])
            found[by] = sum_by_key([*found[by].items(), *counted.items()])
        return found

    def list_noise_levels(self) -> set[str]:
        """The parameters that shape only the readings' noise."""
        others = *self.flow_laws, self.snapshots, self.start, self.start_sd, self.drifts, self.losses
        levels = {name for law in self.noise_settings for name in law.names}
        return levels.difference(*(each.names for each in others), *(each.names for each in self.jumps))

    def read(self, source: Any, where: str) -> Expression:
        return parse(source, where, dict(self.kinetics.shorthands))

    def _gather(self, expressions: list[Expression]) -> Formulas:
        return Formulas.of(expressions, self.species, self.kinetics.is_network)

    def _read_setting(self, source: Any, where: str) -> Expression:
        expression = self.read(source, where)
        if used := [name for name in expression.names if name in self.species]:
            raise ModelError(f"{where} uses the species {quote(used)}. It may use parameters, inputs and time only.")
        if expression.tree.has(Delay):
            raise ModelError(f"{where} has a delay, which only rates, drifts and signals can have.")
        return expression

    def _read_noise(self, name: str, channel: Channel) -> Formulas:
        settings = channel.noise.settings if channel.noise else ()
        return self._gather([self._read_setting(text, f"The noise of {name!r}") for text in settings])

    def _read_by_species(self, entries: Any, what: str, non_negative: bool) -> dict[str, Expression]:
        if entries is None:
            return {}
        if not isinstance(entries, Mapping):
            other = ", or be 'stationary' or 'settled'" if what == "initial" else ""
            raise ModelError(f"{what} must map species to expressions{other}, not {entries!r}.")
        parsed = {}
        for name, source in entries.items():
            if name not in self.species:
                raise ModelError(
                    f"{what}[{name!r}] is no species.{suggest(name, self.species)} The species are "
                    f"{quote(self.species)}."
                )
            if any(name == each.name for each in self.kinetics.fluctuations):
                raise ModelError(
                    f"{what}[{name!r}] is fluctuating, and starts from its own distribution. Leave it out."
                )
            parsed[name] = self._read_setting(source, f"{what}[{name!r}]")
            if non_negative and (parsed[name].tree + NEGLIGIBLE_AMOUNT).is_negative:
                raise ModelError(f"{what}[{name!r}] is {parsed[name].text}, but it cannot be negative.")
        return parsed

    def _find_declared(self, name: str) -> Expression:
        if name in (
            declared := dict(self.kinetics.amounts) | {each.name: each.mean for each in self.kinetics.fluctuations}
        ):
            return declared[name]
        if not self.is_stationary:
            raise ModelError(
                f"Species {name!r} has no initial value. Add it to initial={{{name!r}: ...}}, or use "
                "initial='stationary'."
                + " If it stands for nothing, leave that side of the arrow empty."
                * self.kinetics.is_network
            )
        if self.kinetics.find_tied()[self.species.index(name)]:
            raise ModelError(
                f"Species {name!r} is part of a conserved total, so the stationary state depends on that total. "
                f"Declare an amount for each species in it, as a line '{name} = 1' in the network's text."
            )
        return parse(1, name)

    def _check_settles(self) -> None:
        """A species that no rate depends on, and that no total ties to others, has nothing to hold it in place."""
        if not self.kinetics.is_network or not self.kinetics.is_typed:
            return
        used = {str(symbol) for tree in self.kinetics.laws[0].trees for symbol in tree.free_symbols}
        for name, is_tied in zip(self.species, self.kinetics.find_tied(), strict=True):
            if name not in used and not is_tied:
                raise ModelError(
                    f"No rate depends on {name!r}, so it has no stationary state. Give it a decay whose rate is "
                    "multiplied by it. If it stands for nothing, leave that side of the arrow empty."
                )


def list_functions(kinetics: Kinetics) -> dict[str, Function]:
    """The laws that are JAX code, by their fields."""
    return {field: law for field, law in vars(kinetics).items() if isinstance(law, Function)}


def _check_channels(observe: Any) -> dict[str, Channel]:
    if observe is None:
        return {}
    if not isinstance(observe, Mapping):
        raise ModelError("observe must map names to channels, as in {'light': aj.Integral('k*P')}.")
    for name, channel in observe.items():
        if not isinstance(name, str) or not isinstance(channel, Channel):
            raise ModelError(
                f"observe[{name!r}] must be an aj.Integral, aj.Average, aj.Count or aj.Snapshot, under a name "
                "that is text."
            )
    return dict(observe)
