"""How often reactions fire, for a `Count`: a further row of the stoichiometry, with the noise that goes with it."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import sympy as sp

from ..errors import ModelError, quote, suggest
from .dynamics import Kinetics, Local, sum_by_key
from .laws import Formulas, Sparse
from .network import NetworkKinetics
from .parser import Expression
from .scope import Scope, Value
from .symbols import Delay, Step, Where


class Firings(Formulas):
    """Each tree is what one firing adds to an integral."""

    places: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())  # each one's reaction, and its integral

    def list_gains(self, scope: Scope) -> list[tuple[int, int, Value]]:
        return [(*place, gain) for place, gain in zip(self.places, self.values(scope), strict=True)]

    def count(self, scope: Scope, fired: Sequence[Value] | Any, integrals: int) -> list[Value]:
        """What each integral gains if the reactions fire so often."""
        totals = sum_by_key((integral, gain * fired[reaction]) for reaction, integral, gain in self.list_gains(scope))
        return [totals.get(integral, 0.0) for integral in range(integrals)]

    def spread(self, network: NetworkKinetics, scope: Scope, rates: Iterable[tuple[int, Value]]) -> Sparse:
        """The diffusion that reactions at these rates give the integrals, whose rows follow the species'."""
        first = len(self.species)
        stoichiometry = network.stoichiometry
        terms = []
        for reaction, rate in rates:
            own = [(first + integral, gain) for which, integral, gain in self.list_gains(scope) if which == reaction]
            changes = [(row, float(change)) for row, change in enumerate(stoichiometry[:, reaction]) if change]
            pairs = [*itertools.product(changes, own), *itertools.combinations_with_replacement(own, 2)]
            terms += [((i, j), a * b * rate) for (i, a), (j, b) in pairs]
        return sum_by_key(terms)

    def join(self, network: NetworkKinetics, scope: Scope, local: Local) -> Local:
        """`local` with what the firings add to the integrals' drift, Jacobian and diffusion."""
        first = len(self.species)
        rates, derivatives = network.rates.linearise(scope)
        counted = self.count(scope, rates, len(local.drift) - first)
        drift = local.drift[:first] + [own + more for own, more in zip(local.drift[first:], counted, strict=True)]
        gains = self.list_gains(scope)

        def weigh(terms: Sparse) -> list[tuple[tuple[int, int], Value]]:
            return [((first + i, by), gain * x) for own, i, gain in gains for (r, by), x in terms.items() if r == own]

        unexplained = [(key[::-1], term) for key, term in weigh(network.rates.remainders(scope))]
        noise = [*local.diffusion.items(), *self.spread(network, scope, enumerate(rates)).items(), *unexplained]
        return Local(drift, sum_by_key([*local.jacobian.items(), *weigh(derivatives)]), sum_by_key(noise))


def split_count(signal: Expression, kinetics: Kinetics, where: str) -> dict[int, Expression]:
    """What one firing of each reaction adds to the signal of a `Count`."""
    if not isinstance(kinetics, NetworkKinetics) or not kinetics.is_typed:
        raise ModelError(
            f"{where} counts reactions by name, which needs a ReactionNetwork typed as text. Use an Integral of the "
            "rate, or add a species that the reaction makes and nothing removes, and read that as a Snapshot."
        )
    known = [each.name for each in kinetics.reactions if each.name]
    named = {name: sp.Symbol(name) for name in signal.names if name in known}
    if not named:
        hints = "".join(suggest(name, known) for name in signal.names)
        choice = f"The named ones are {quote(known)}." if known else "Name one as in 'infection: S + I -> 2 I; b*S*I'."
        raise ModelError(f"{where}, {signal.text!r}, names no reaction.{hints} {choice}")
    tree = signal.tree
    forbidden = *named.values(), *map(sp.Symbol, kinetics.species)
    is_smooth = not tree.has(Delay) and not any(node.has(*forbidden) for node in tree.atoms(Step, Where))
    gains = {name: tree.diff(symbol) for name, symbol in named.items()} if is_smooth else {}
    if (
        not gains
        or any(x.has(*forbidden) for x in gains.values())
        or tree.xreplace(dict.fromkeys(named.values(), sp.S.Zero)) != 0
    ):
        raise ModelError(
            f"{where}, {signal.text!r}, must be a sum of reactions' names, each times an expression with no species in "
            "it, as in 'rho*infection'. For a background, add a named reaction that makes it."
        )
    names = tuple(name for name in signal.names if name not in named)
    reactions = enumerate(kinetics.reactions)
    return {i: signal._replace(tree=gains[each.name], names=names) for i, each in reactions if each.name in gains}
