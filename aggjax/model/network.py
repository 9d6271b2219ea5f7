"""Reaction networks."""

import functools
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import ArrayLike, Float, Int

from ..errors import ModelError
from ..findings.record import Finding
from .dynamics import Kinetics, Local, check_species, scale_by, sum_by_key
from .functions import Function
from .jumps import parse_events, parse_jumps
from .laws import Formulas, Laws, Sparse
from .net_rates import Verdict, judge_rates, report_net_rate, split_net_rates
from .reactions import Reaction, parse_network, write_side
from .rounding import NEGLIGIBLE_AMOUNT, NEGLIGIBLE_SETTING, mark_differences
from .sbml.antimony import translate_antimony
from .sbml.document import convert_to_text, read_document
from .scope import Scope, Value
from .symbols import Exp, Power, Step, Where


class ReactionNetwork(eqx.Module):
    """A network typed as text, one reaction a line: `[name:] 2 A + B -> C; rate`.

    The rate is the whole propensity, in molecules per unit of time. `name := expression` defines a
    shorthand, `name = number` a default for a parameter or for a species' initial value (which may
    use parameters), `k ~ fluctuating(mean, cv, timescale)` a quantity that drifts in each cell, and
    `#` starts a comment. `at dose: G = G + dose, ...` says what an event in the data does, and `at t >= t0: ...` what
    happens at one time; their right sides may hold `binomial(X, p)`, `poisson(mean)` and `fraction(mean, sd)`.
    A net rate, such as `kf*A - kr*B`, is split into two reactions. `.species`
    is in order of first appearance, and `.stoichiometry` is `(species, reactions)`. `.kinetics` is
    the parsed form.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    kinetics: "NetworkKinetics"

    def __init__(self, text: str) -> None:
        kinetics = text if isinstance(text, NetworkKinetics) else NetworkKinetics.parse(_join_lines(text))
        self.species = kinetics.species
        self.kinetics = kinetics

    @classmethod
    def from_function(
        cls,
        species: Sequence[str],
        stoichiometry: Int[ArrayLike, "species reactions"],
        rates: Callable[..., Any],
        *,
        parameters: Sequence[str] | None = None,
        events: str | None = None,
    ) -> "ReactionNetwork":
        """A network whose propensities `(reactions,)` come from the JAX function `rates(t, x, params)`.

        `x` is `(species,)`, and `params` maps the names of parameters and inputs to scalars, or to what
        was given as an Equinox module or an `aj.Shared`. The names are those that the function looks up; list them
        in `parameters` if it unpacks or loops over `params` instead. `events` is text, as in a typed network.
        """
        names = check_species(species)
        laws = Function.of(rates, names, "rates", parameters)
        matrix = _check_stoichiometry(stoichiometry, len(names), laws.shape)

        def side(column: np.ndarray) -> tuple[tuple[str, int], ...]:
            return tuple((name, int(count)) for name, count in zip(names, column, strict=True) if count > 0)

        reactions = (Reaction("", side(-column), side(column), f"rates[{i}]") for i, column in enumerate(matrix.T))
        return cls(NetworkKinetics(laws, tuple(reactions), jumps=parse_events(events, names)))  # type: ignore[arg-type]

    @classmethod
    def from_sbml(cls, path: str | os.PathLike[str]) -> "ReactionNetwork":
        """The network in an SBML file of level 2 or 3, with its values as defaults. Print it to see its text.

        Amounts are taken as molecule numbers. Boundary species become parameters, local parameters
        are named `<reaction>_<parameter>`, and a reversible law is split in two. It needs the
        `sbml` extra.
        """
        return cls._from_document(read_document(path), os.fspath(path), is_antimony=False)

    @classmethod
    def from_antimony(cls, text: str) -> "ReactionNetwork":
        """The network of the main model in Antimony text, with its modules flattened, and then as for `from_sbml`.

        The text may not `import` a file. It needs the `antimony` extra.
        """
        return cls._from_document(translate_antimony(_join_lines(text)), "The Antimony text", is_antimony=True)

    @classmethod
    def _from_document(cls, sbml: str, source: str, is_antimony: bool) -> "ReactionNetwork":
        text = convert_to_text(sbml, source, is_antimony)
        try:
            return cls(text)
        except ModelError as error:
            raise ModelError(f"{source}, once rewritten as reactions: {error}") from None

    @property
    def stoichiometry(self) -> Int[np.ndarray, "species reactions"]:
        """The change in each species when each reaction fires, `(species, reactions)`, in molecules."""
        return self.kinetics.stoichiometry

    def __repr__(self) -> str:
        reactions = self.kinetics.reactions
        lefts = [f"{each.name + ': ' if each.name else ''}{write_side(each.reactants)}" for each in reactions]
        rights = [f"{write_side(each.products)};" for each in reactions]
        left_width = max(map(len, lefts))
        right_width = max(map(len, rights))
        lines = [
            f"{left:>{left_width}} -> {right:<{right_width}} {each.rate}"
            for left, right, each in zip(lefts, rights, reactions, strict=True)
        ]
        lines += [
            f"{name} ~ fluctuating({', '.join(x.text for x in parts)})" for name, *parts in self.kinetics.fluctuations
        ]
        lines += [jump.text for jump in self.kinetics.jumps]
        lines += [f"{name} := {expression.text}" for name, expression in self.kinetics.shorthands]
        lines += [f"{name} = {expression.text}" for name, expression in self.kinetics.amounts]
        return "\n".join(lines + [f"{name} = {value!r}" for name, value in self.kinetics.defaults])


class NetworkKinetics(Kinetics):
    """The drift and the diffusion that a network's propensities and stoichiometry give."""

    rates: Laws  # each reaction's propensity
    reactions: tuple[Reaction, ...] = eqx.field(static=True)
    is_network: ClassVar[bool] = True

    @classmethod
    def parse(cls, text: str) -> "NetworkKinetics":
        found = split_net_rates(parse_network(text))
        declared = {part: tuple(getattr(found, part).items()) for part in ("defaults", "amounts", "shorthands")}
        return cls(
            Formulas.of(found.rates, found.species, counts=True),
            found.reactions,
            fluctuations=found.fluctuations,
            jumps=parse_jumps(found.events, found.species, found.shorthands, [x.name for x in found.fluctuations]),
            **declared,
        )

    def fit_shapes(self) -> "NetworkKinetics":
        _check_stoichiometry(self.stoichiometry, len(self.species), getattr(self.rates, "shape", None))
        return self

    @property
    def _changes(self) -> list[tuple[tuple[int, int], ...]]:
        """For each reaction, the species that it changes and by how much."""
        return _list_changes(self.reactions, self.species)

    @property
    def stoichiometry(self) -> Int[np.ndarray, "species reactions"]:
        matrix = np.zeros((len(self.species), len(self._changes)), int)
        for reaction, changes in enumerate(self._changes):
            for species, change in changes:
                matrix[species, reaction] = change
        return matrix

    @property
    def laws(self) -> tuple[Laws, ...]:
        return (self.rates,)

    @property
    def is_affine(self) -> bool:
        return self.rates.degree is not None

    def judge_rates(self, negatives: frozenset[str] | None = None) -> list[Verdict]:
        """Given which parameters are negative, or else going by their defaults."""
        if negatives is None:
            negatives = frozenset(name for name, value in self.defaults if value < 0)
        if not self.is_typed:
            return [Verdict(may_be_net=False, is_counting=True)] * len(self.reactions)
        return judge_rates(self.reactions, self.species, self.shorthands, negatives)

    def list_net_rates(self) -> list[Finding]:
        """A warning for each rate that may be a net of two processes, and could not be split."""
        pairs = zip(self.reactions, self.judge_rates(), strict=True)
        return [report_net_rate(reaction) for reaction, verdict in pairs if verdict.may_be_net]

    def linearise(self, scope: Scope) -> Local:
        rates, derivatives = self.rates.linearise(scope)
        changes = self._changes
        jacobian = sum_by_key(
            ((species, by), scale_by(change, derivative))
            for (reaction, by), derivative in derivatives.items()
            for species, change in changes[reaction]
        )
        unexplained = (
            ((min(species, by), max(species, by)), scale_by(change * (1 + (species == by)), remainder))
            for (reaction, by), remainder in self.rates.remainders(scope).items()
            for species, change in changes[reaction]
        )
        drift = self.sum_changes(rates)
        diffusion = sum_by_key([*self._spread(enumerate(rates)).items(), *unexplained])
        return Local(drift, jacobian, diffusion)

    def differentiate_diffusion(self, scope: Scope) -> list[Sparse]:
        derivatives = self.rates.linearise(scope)[1].items()
        by_species = (
            [(i, derivative) for (i, by), derivative in derivatives if by == x] for x in range(len(self.species))
        )
        return list(map(self._spread, by_species))

    def find_langevin_terms(self, scope: Scope) -> tuple[list[Value], Sparse]:
        rates = [jnp.maximum(rate, 0) for rate in self.rates.values(scope)]
        changes = enumerate(self._changes)
        noise_factor = {(i, j): scale_by(change, jnp.sqrt(rates[j])) for j, own in changes for i, change in own}
        return self.sum_changes(rates), noise_factor

    def sum_changes(self, amounts: Sequence[Value]) -> list[Value]:
        pairs = zip(amounts, self._changes, strict=True)
        totals = sum_by_key((species, scale_by(change, amount)) for amount, own in pairs for species, change in own)
        return [totals.get(species, 0.0) for species in range(len(self.species))]

    def _spread(self, rates: Iterable[tuple[int, Value]]) -> Sparse:
        changes = self._changes
        return sum_by_key(
            ((i, j), scale_by(a * b, rate))
            for reaction, rate in rates
            for (i, a), (j, b) in itertools.combinations_with_replacement(changes[reaction], 2)
        )

    def find_directions(self) -> Float[np.ndarray, "species free"]:
        matrix = self.stoichiometry.astype(float)
        rank = np.linalg.matrix_rank(matrix)
        return np.eye(rank) if rank == len(matrix) else np.linalg.svd(matrix)[0][:, :rank]

    def find_rate_constants(self, scope: Scope) -> list[Value]:
        """Zero where a rate has none that shows its sign."""
        constants = [mark_differences(_find_rate_constant(tree, self.species)) for tree in self.rates.trees]
        return list(map(scope, constants)) or [0.0] * len(self.reactions)

    def has_possible_constants(self, scope: Scope) -> Value:
        return _none_negative(self.find_rate_constants(scope), NEGLIGIBLE_SETTING)

    def is_possible(self, scope: Scope) -> Value:
        return self.has_possible_constants(scope) & _none_negative(self.rates.values(scope), NEGLIGIBLE_AMOUNT)


def _join_lines(text: Any) -> str:
    if isinstance(text, list | tuple) and all(isinstance(line, str) for line in text):
        return "\n".join(text)
    if not isinstance(text, str):
        raise ModelError(f"A ReactionNetwork takes its reactions as text, not {type(text).__name__}.")
    return text


def _check_stoichiometry(stoichiometry: Any, species: int, rates: tuple[int, ...] | None) -> np.ndarray:
    """The shape of the `rates` may not be known yet."""
    if rates is not None and (len(rates) != 1 or not rates[0]):
        raise ModelError(f"rates must return one propensity for each reaction, but its result has shape {rates}.")
    try:
        matrix = np.array(stoichiometry, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("stoichiometry must be a matrix of whole numbers, (species, reactions).") from None
    rates = rates or matrix.shape[-1:] or (1,)
    if matrix.shape != (species, rates[0]):
        raise ModelError(
            f"stoichiometry has shape {matrix.shape}, but there are {species} species and {rates[0]} rates. "
            "It needs a row for each species and a column for each reaction."
        )
    if not np.isfinite(matrix).all() or (matrix != np.round(matrix)).any():
        raise ModelError("stoichiometry must hold whole numbers only.")
    return matrix


def _none_negative(values: Iterable[Value], negligible: float) -> Value:
    allowed = (jnp.logical_not(value < -negligible) for value in values)
    return functools.reduce(jnp.logical_and, allowed, jnp.array(True))


@functools.lru_cache(maxsize=64)
def _list_changes(reactions: tuple[Reaction, ...], species: tuple[str, ...]) -> list[tuple[tuple[int, int], ...]]:
    nets = (sum_by_key([*each.products, *((name, -count) for name, count in each.reactants)]) for each in reactions)
    return [tuple(sorted((species.index(name), change) for name, change in net.items() if change)) for net in nets]


@functools.lru_cache(maxsize=4096)
def _find_rate_constant(rate: sp.Expr, species: tuple[str, ...]) -> sp.Expr:
    """The factor free of species, where the rest is never negative: its sign shows even with no molecule present."""
    constant, rest = rate.as_independent(*map(sp.Symbol, species), as_Add=False)
    return constant if has_no_minus(rest) else sp.Integer(0)


def has_no_minus(tree: sp.Expr) -> bool:
    if tree.is_Atom:
        return not tree.is_negative
    if tree.is_Pow or isinstance(tree, Power):
        return has_no_minus(tree.args[0])
    if tree.is_Add or tree.is_Mul or isinstance(tree, Where):
        return all(map(has_no_minus, tree.args))
    return isinstance(tree, Exp | Step)
