"""Net rates in a network's reactions: those that can be split are, and the others are named."""

import functools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..errors import ModelError, warn
from ..findings.record import Finding, judge
from .differences import Differences, Meaning, Scheme
from .directions import Directions, split_directions
from .parser import MAX_SIZE, Expression, names_in, parse
from .reactions import Reaction, Statements, list_species
from .terms import Term, read_term, symbol

_TOO_LARGE = Term("0", size=MAX_SIZE + 1)  # stands for a rate that cannot be judged, and so is named


class Verdict(NamedTuple):
    """On a reaction's rate as it stands."""

    may_be_net: bool  # it may be the difference of two opposed processes
    is_counting: bool  # as N - X and X*(X - 1) are, it may be negative between or beyond the counts that can be reached
    is_regulated: bool = False  # other species can turn it negative


def _read_laws(
    reactions: Sequence[Reaction], shorthands: Mapping[str, Expression], negatives: Collection[str]
) -> Iterator[Term | None]:
    """Each rate that has a sign to judge, and None for the others."""
    meanings = {name: symbol(name, is_negative=True) for name in negatives}
    signed = set(negatives)

    def read(text: str) -> Term:
        try:
            return read_term(text, meanings)
        except (ModelError, RecursionError):
            return _TOO_LARGE

    def has_sign(text: str) -> bool:
        return any(mark in text for mark in ("-", "log", "sin", "cos")) or not signed.isdisjoint(names_in(text))

    for name, shorthand in shorthands.items():  # each follows those that it uses
        term = read(shorthand.text)
        meanings[name] = term._replace(text=name) if term.operator else term
        if has_sign(shorthand.text):
            signed.add(name)
    return (read(each.rate) if has_sign(each.rate) else None for each in reactions)


def _make_scheme(reaction: Reaction, species: Collection[str]) -> Scheme:
    return Scheme(reaction.label, Counter(dict(reaction.reactants)), Counter(dict(reaction.products)), species)


def split_net_rates(found: Statements) -> Statements:
    """It ends when nothing more can be split, so that a network's printed text gives the same network."""
    negatives = [name for name, value in found.defaults.items() if value < 0]
    taken = {each.name for each in found.reactions}
    kept: list[tuple[Reaction, Expression]] = []
    laws = _read_laws(found.reactions, found.shorthands, negatives)
    for reaction, rate, law in zip(found.reactions, found.rates, laws, strict=True):
        scheme = _make_scheme(reaction, found.species)
        forward, backward, warning = split_directions(law, scheme) if law else Directions(None)
        if backward is None:
            kept.append((reaction, rate))
            continue
        if warning:
            warn(warning)
        name = f"{reaction.name}_reverse" if reaction.name and forward else reaction.name
        while forward and name and name in taken:
            name += "_"
        taken.add(name)
        parts = [reaction._replace(rate=forward.text)] if forward else []
        parts.append(Reaction(name, reaction.products, reaction.reactants, backward.text))
        kept += [(each, parse(each.rate, f"The rate of {reaction.label}", found.shorthands)) for each in parts]
    reactions, rates = zip(*kept, strict=True)
    if reactions == found.reactions:
        return found
    species = (*list_species(reactions), *(each.name for each in found.fluctuations))
    return split_net_rates(found._replace(species=species, reactions=reactions, rates=rates))


@functools.lru_cache(maxsize=64)
def judge_rates(
    reactions: tuple[Reaction, ...],
    species: tuple[str, ...],
    shorthands: tuple[tuple[str, Expression], ...],
    negatives: frozenset[str],
) -> list[Verdict]:
    """`negatives` are the parameters whose values are below zero."""
    verdicts = []
    for reaction, law in zip(reactions, _read_laws(reactions, dict(shorthands), negatives), strict=True):
        scheme = _make_scheme(reaction, species)
        meanings = set(Differences(law, scheme).judge(law)) if law else set()
        others = law.names.intersection(species) - scheme.changed if law else set()
        may_be_net = law is _TOO_LARGE or bool(meanings & {Meaning.NET, Meaning.DOUBTFUL})
        is_regulated = Meaning.REGULATION in meanings
        is_counting = bool(meanings & {Meaning.SWITCH, Meaning.POOL}) or not (may_be_net or is_regulated)
        is_regulated |= Meaning.POOL in meanings and bool(others)
        verdicts.append(Verdict(may_be_net, is_counting, is_regulated))
    return verdicts


def report_net_rate(reaction: Reaction) -> Finding:
    return judge("net_rate", True, reaction=reaction.label, rate=reaction.rate[:80])
