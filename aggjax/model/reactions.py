"""The text of a reaction network, in a notation close to Antimony's."""

import graphlib
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import ModelError, quote
from .dynamics import Fluctuation, check_size
from .jumps import EVENT_LINE
from .parser import NAME, Expression, check_name, names_in, parse, split_arguments
from .rounding import NEGLIGIBLE_AMOUNT
from .symbols import Delay

_ARROW = re.compile(r"<[-=]{1,3}>|[-=]>")
_TERM = re.compile(rf"(?:(?P<count>[0-9][0-9.]{{0,20}})\s*(?:\*\s*)?)?(?P<species>{NAME})")
_DEFINITION = re.compile(r"(?P<name>[^:=~]*)(?P<sign>:=|=|~)(?P<text>.*)")
# What Antimony has and this notation lacks: declarations, modules, events, $S, comments and rate
# rules.
_ANTIMONY = re.compile(
    r"(?:^|;)[ \t]*(?:(?:model|module|function|species|compartment|const|var|unit|import|substanceOnly)[ \t]+[\w*$\"]"
    r"|end[ \t\r]*$|(?:\w+:[ \t]*)?at[ \t]*\(|\w+[ \t]*'[ \t]*=|\w+[ \t]+(?:is|in|has)[ \t])|\$[A-Za-z_]|//|/\*",
    re.MULTILINE,
)
_EXAMPLE = "as in 'A + B -> C; k*A*B'"
_LARGEST_COUNT = 10**9
MAX_TEXT = 1_000_000


class Reaction(NamedTuple):
    name: str
    reactants: tuple[tuple[str, int], ...]  # each species, with its stoichiometric coefficient
    products: tuple[tuple[str, int], ...]
    rate: str  # the propensity, as text

    @property
    def label(self) -> str:
        """How messages name it."""
        line = f"{write_side(self.reactants)} -> {write_side(self.products)}; {self.rate}"
        return repr(self.name or line.strip()[:80])


def write_side(terms: Iterable[tuple[str, int]]) -> str:
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in terms)


def list_species(reactions: Iterable[Reaction]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for each in reactions for name, _ in each.reactants + each.products))


class Statements(NamedTuple):
    """A network's text, parsed."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    rates: tuple[Expression, ...]  # one for each reaction
    defaults: dict[str, float]  # of parameters
    amounts: dict[str, Expression]  # declared initial values
    shorthands: dict[str, Expression]
    fluctuations: tuple[Fluctuation, ...]
    events: tuple[tuple[str, str], ...]  # each one's place and line, which are parsed once the species' order is final


class _Definition(NamedTuple):
    where: str  # its place, for messages
    sign: str  # "=", ":=" or "~"
    text: str  # the right side


def parse_network(text: str) -> Statements:
    try:
        return _parse_statements(text)
    except ModelError as error:
        if len(text) > MAX_TEXT or not _ANTIMONY.search(re.sub("#.*", "", text)):
            raise
        raise ModelError(
            f"{error} The text looks like Antimony: read it with aj.ReactionNetwork.from_antimony(text), or in a study "
            "file as [model] antimony."
        ) from None


def _parse_statements(text: str) -> Statements:
    if len(text) > MAX_TEXT:
        raise ModelError(f"The network's text has {len(text):,} characters; the limit is {MAX_TEXT:,}.")
    reactions: list[tuple[str, Reaction]] = []
    definitions: dict[str, _Definition] = {}
    events = []
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), start=1):
        where = f"Line {number}"
        parts = (part.strip() for part in line.partition("#")[0].split(";"))
        for part in parts:
            if EVENT_LINE.fullmatch(part) and not _ARROW.search(part):
                events.append((where, part))
            elif _ARROW.search(part):
                reactions.append((where, _parse_reaction(part, next(parts, ""), where)))
            elif match := _DEFINITION.fullmatch(part):
                name = check_name(match["name"].strip(), where)
                if name in definitions:
                    raise ModelError(f"{where}: {name!r} was already defined on {definitions[name].where.lower()}.")
                definitions[name] = _Definition(where, match["sign"], match["text"])
            elif part:
                raise ModelError(
                    f"{where}: {part[:80]!r} has no arrow. Write a reaction {_EXAMPLE}, a shorthand as 'name := "
                    "expression' or a default as 'name = number'."
                )
    species = list_species(each for _, each in reactions)
    if not species:
        raise ModelError(f"The network has no reaction. Write one a line, {_EXAMPLE}.")
    drifting = {name: each for name, each in definitions.items() if each.sign == "~"}
    if clash := next((name for name in drifting if name in species), None):
        raise ModelError(f"{drifting[clash].where}: {clash!r} is a species, so it cannot also be fluctuating.")
    species += tuple(drifting)
    check_size(len(species), len(reactions) + len(definitions) + len(events))
    shorthands = _parse_shorthands({name: each for name, each in definitions.items() if each.sign == ":="}, species)
    declared = {name: each for name, each in definitions.items() if each.sign == "="}
    defaults = {name: _parse_default(name, each, shorthands) for name, each in declared.items() if name not in species}
    amounts = {
        name: _parse_amount(name, each, shorthands, species) for name, each in declared.items() if name in species
    }
    rates = tuple(parse(each.rate, f"{where}, the rate", shorthands) for where, each in reactions)
    fluctuations = tuple(_parse_fluctuation(name, each, shorthands, species) for name, each in drifting.items())
    found = rates, defaults, amounts, shorthands, fluctuations, tuple(events)
    return Statements(species, tuple(each for _, each in reactions), *found)


def _parse_fluctuation(
    name: str, definition: _Definition, shorthands: dict[str, Expression], species: tuple[str, ...]
) -> Fluctuation:
    call = re.fullmatch(r"\s*fluctuating\s*\((.*)\)", definition.text)
    if not call or len(texts := split_arguments(call[1])) != 3:
        raise ModelError(f"{definition.where}: write '{name} ~ fluctuating(mean, cv, timescale)'.")
    parts = []
    for what, text in zip(Fluctuation._fields[1:], texts, strict=True):
        parts.append(part := parse(text, f"{definition.where}, the {what} of {name}", shorthands))
        if part.tree.is_negative or set(part.names) & set(species) or part.tree.has(Delay):
            raise ModelError(f"{definition.where}: the {what} of {name!r} cannot be negative or depend on a species.")
    return Fluctuation(name, *parts)


def _parse_reaction(equation: str, rate: str, where: str) -> Reaction:
    arrows = _ARROW.findall(equation)
    if arrows[0].startswith("<"):
        raise ModelError(f"{where}: reactions are one-way. Write each direction on its own line, with its own rate.")
    if len(arrows) > 1:
        raise ModelError(f"{where} has {len(arrows)} arrows. Write one reaction a line.")
    if not rate:
        raise ModelError(f"{where}: {equation[:80]!r} has no rate. Add it after a semicolon, {_EXAMPLE}.")
    left, right = _ARROW.split(equation)
    name, colon, left = left.rpartition(":")
    name = check_name(name.strip(), f"{where}, the reaction's name") if colon else ""
    reaction = Reaction(name, _parse_side(left, where), _parse_side(right, where), rate)
    if not reaction.reactants and not reaction.products:
        raise ModelError(f"{where}: the reaction has no species on either side.")
    return reaction


def _parse_side(text: str, where: str) -> tuple[tuple[str, int], ...]:
    if text.strip() in ("", "0", "∅"):
        return ()
    counts = Counter[str]()
    for term in map(str.strip, text.split("+")):
        match = _TERM.fullmatch(term)
        if not match:
            hint = " Write a constant species as a parameter of the rate." if term.startswith("$") else ""
            raise ModelError(f"{where}: {term[:80]!r} is not a species with a count, such as 'A' or '2 A'.{hint}")
        count = re.sub(r"\.0*$", "", match["count"] or "1")
        if not count.isdigit() or not 0 < float(count) <= _LARGEST_COUNT:
            raise ModelError(f"{where}: the count in {term[:80]!r} must be a whole number from 1 to {_LARGEST_COUNT}.")
        counts[check_name(match["species"], where)] += int(float(count))
    return tuple(counts.items())


def _parse_shorthands(definitions: dict[str, _Definition], species: tuple[str, ...]) -> dict[str, Expression]:
    uses = {name: [used for used in names_in(each.text) if used in definitions] for name, each in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][:-1]
        raise ModelError(f"{definitions[cycle[0]].where}: shorthands go round in a circle: {quote(cycle)}.") from None
    shorthands: dict[str, Expression] = {}
    for name in order:
        where, _, text = definitions[name]
        if name in species:
            raise ModelError(f"{where}: {name!r} is a species, so it cannot also be a shorthand.")
        shorthands[name] = parse(text, f"{where}, the shorthand {name}", shorthands)
    return shorthands


def _parse_amount(
    name: str, definition: _Definition, shorthands: dict[str, Expression], species: tuple[str, ...]
) -> Expression:
    value = parse(definition.text, f"{definition.where}, the initial value of {name}", shorthands)
    if (value.tree + NEGLIGIBLE_AMOUNT).is_negative or set(value.names) & set(species):
        raise ModelError(
            f"{definition.where}: the initial value of {name!r} cannot be negative or depend on a species."
        )
    return value


def _parse_default(name: str, definition: _Definition, shorthands: dict[str, Expression]) -> float:
    value = parse(definition.text, f"{definition.where}, the default of {name}", shorthands)
    if not value.tree.is_Number:
        raise ModelError(f"{definition.where}: a default is a number. For a shorthand, write '{name} := {value.text}'.")
    return float(value.tree)
