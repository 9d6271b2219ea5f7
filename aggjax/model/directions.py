"""A net rate has the right mean but too little noise, so each direction of a reaction gets its own."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..errors import ModelError
from .differences import Differences, Meaning, Scheme, needs, probe
from .parser import names_in
from .terms import ONE, Term, combine, list_signed_terms


class Directions(NamedTuple):
    """A law is `forward - backward`, where None is zero."""

    forward: Term | None
    backward: Term | None = None
    warning: str = ""  # where the law could have meant something else


class _Split(NamedTuple):
    """One way to write a law as forward minus backward."""

    forward: Term
    backward: Term
    driving: frozenset[str]  # the names in backward's numerator
    subtracted: frozenset[str]  # the names behind the minus sign itself


def split_directions(law: Term, scheme: Scheme) -> Directions:
    if not any(each.operator in ("-", "negative", "call") for each in law.walk()):
        return Directions(law)
    if turned := _turn_round(law, scheme):
        return turned
    is_a_mere_factor = functools.partial(_is_a_mere_factor, law=law, scheme=scheme)
    if scheme.marking == "reversible":
        if split := next(_list_reversals(law, is_a_mere_factor, scheme), None):
            return Directions(split.forward, split.backward)
        if _may_change_sign(law, is_a_mere_factor):
            raise ModelError(
                f"reaction {scheme.label} is reversible, and its law is not of the form forward - backward. A net rate "
                'gives the wrong noise: write the two directions as two reactions, or set reversible="false".'
            )
    judge = Differences(law, scheme).judge
    for split in _list_reversals(law, lambda term: Meaning.NET not in judge(term), scheme):
        is_exchange = bool(split.driving & scheme.made and split.forward.names & scheme.consumed)
        sides = ((split.forward, scheme.consumed), (split.backward, scheme.made))
        if is_exchange or all(needs(rate, name, scheme) for rate, used in sides for name in used & scheme.changed):
            is_plain = scheme.marking in ("reversible", "arrow") or (is_exchange and not scheme.marking)
            return Directions(split.forward, split.backward, "" if is_plain else _word_split(split, scheme))
    may_be_reversible = scheme.marking == "arrow" and not {Meaning.POOL, Meaning.DOUBTFUL}.isdisjoint(judge(law))
    if may_be_reversible and (split := next(_list_reversals(law, is_a_mere_factor, scheme), None)):
        return Directions(split.forward, split.backward, _word_split(split, scheme))
    return Directions(law)


def _word_split(split: _Split, scheme: Scheme) -> str:
    marked = {"irreversible": "is marked irreversible, but ", "arrow": "has the reversible arrow ->, and "}
    remedy = "write its arrow as =>" if scheme.marking == "arrow" else "write its rate as max(0, ...)"
    return (
        f"The reaction {scheme.label} {marked.get(scheme.marking, '')}has a rate of the form forward - backward. It "
        f"was split into those two directions, {split.forward.text[:80]!r} and {split.backward.text[:80]!r}, so that "
        f"each has its noise. If that is meant, write them as two reactions. If it is one process, {remedy}."
    )


def _turn_round(law: Term, scheme: Scheme) -> Directions | None:
    """A law that is never positive, and that stops when the products run out, is the reverse reaction's."""
    signs, terms = zip(*list_signed_terms(law), strict=True)
    made = scheme.made & scheme.changed
    if 1 in signs or not made or (probe(law, scheme) > 0).any():
        return None
    backward = combine("+", *terms)
    if not all(needs(backward, name, scheme) for name in made):
        return None
    warning = (
        f"The reaction {scheme.label} has a negative rate, so it was turned round, with the rate "
        f"{backward.text[:80]!r}. If that is meant, write it so."
    )
    return Directions(None, backward, "" if scheme.marking in ("reversible", "arrow") else warning)


def _list_reversals(law: Term, is_harmless: Callable[[Term], bool], scheme: Scheme) -> Iterator[_Split]:
    """The splits whose backward part is driven by the products, and not by the reactants."""
    consumed = scheme.consumed & scheme.changed
    for split in _list_splits(law, is_harmless):
        if split.driving & scheme.made:
            is_reverse = split.driving & consumed <= set(scheme.products)
        else:
            is_reverse = not scheme.made & scheme.changed and not (split.driving | split.subtracted) & consumed
        if is_reverse:
            yield split


def _is_a_mere_factor(term: Term, law: Term, scheme: Scheme) -> bool:
    """Whether its minus signs cannot turn the reaction round: they are among constants, or as in A*(A - 1)."""
    species = {*scheme.variable, *scheme.reactants, *scheme.products}
    if not term.names & species:
        return bool(law.names & species)
    if term.operator != "-" or term is law:
        return False
    # As concentrations, the two may be scaled by a volume.
    first, second = term.operands
    counted = [name for name in names_in(first.text) if name in species]
    if len(counted) != 1 or set(first.text) & set("^+-") or second.names & species or not second.text[0].isdigit():
        return False
    return scheme.reactants[counted[0]] > 1 or (second.text == "1" and names_in(law.text).count(counted[0]) > 1)


def _may_change_sign(term: Term, is_harmless: Callable[[Term], bool]) -> bool:
    if term.function in ("exp", "abs") or is_harmless(term):
        return False
    if term.operator in ("-", "negative") or term.function == "log":
        return True
    # An exponent's sign does not reach the result.
    return any(_may_change_sign(each, is_harmless) for each in term.operands[: 1 if term.operator == "^" else None])


def _list_splits(term: Term, is_harmless: Callable[[Term], bool], sign: int = 1) -> Iterator[_Split]:
    """Those of `sign * term`."""
    if is_harmless(term):
        return
    terms = list_signed_terms(term, sign)
    forward, backward = ([each for own, each in terms if own == wanted] for wanted in (1, -1))
    if forward and backward:
        subtracted = combine("+", *backward)
        yield _Split(
            combine("+", *forward), subtracted, frozenset().union(*map(_numerator_names, backward)), subtracted.names
        )
        return
    # As in -k*(B - A), a minus outside turns the difference round. Failing that, k may itself be
    # negative.
    for outer, product in dict.fromkeys([*terms, (sign, term)] if len(terms) == 1 else []):
        if product.operator not in ("*", "/"):
            continue
        for place, factor in enumerate(product.operands[: 1 if product.operator == "/" else None]):
            before = product.operands[:place]
            after = product.operands[place + 1 :]
            others = _numerator_names(combine(product.operator, *before, ONE, *after))
            for inner in _list_splits(factor, is_harmless, outer):
                ahead, back = (combine(product.operator, *before, part, *after) for part in inner[:2])
                # In kf*A*(1 - B/(K*A)), the A outside is cancelled by the one below.
                yield _Split(
                    ahead, back, inner.driving | (others - (inner.backward.names - inner.driving)), inner.subtracted
                )


def _numerator_names(term: Term) -> frozenset[str]:
    if term.operator not in ("*", "/"):
        return term.names
    return frozenset().union(*map(_numerator_names, term.operands[: 1 if term.operator == "/" else None]))
