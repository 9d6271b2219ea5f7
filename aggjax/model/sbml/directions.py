"""A net rate has the right mean but too little noise, so each direction of a reaction gets its own."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...errors import ModelError, warn
from ..parser import names_in
from .mathml import ONE, Term, combine


class Scheme(NamedTuple):
    """A reaction apart from its law. Its sides include the species that are held constant."""

    name: str
    reactants: Counter[str]
    products: Counter[str]
    variable: set[str]  # the species that some reaction changes
    is_reversible: bool


class _Split(NamedTuple):
    """One way to write a law as forward minus backward."""

    forward: Term
    backward: Term
    driving: frozenset[str]  # the names in backward's numerator
    subtracted: frozenset[str]  # the names behind the minus sign itself


def split_directions(law: Term, scheme: Scheme) -> list[Term]:
    """The forward rate, followed by the backward one if `law` is a net rate."""
    consumed = set(scheme.reactants - scheme.products) & scheme.variable
    made = set(scheme.products - scheme.reactants)
    is_harmless = functools.partial(_is_a_mere_factor, law=law, scheme=scheme)
    for split in _list_splits(law, is_harmless):
        if split.driving & made:
            is_reverse = split.driving & consumed <= set(scheme.products)
        else:
            is_reverse = not made & scheme.variable and not (split.driving | split.subtracted) & consumed
        if is_reverse and scheme.is_reversible:
            return [split.forward, split.backward]
        if is_reverse and split.driving & made and split.forward.names & consumed:
            warn(
                f"The SBML reaction {scheme.name!r} is marked irreversible, but its law has the form forward - "
                "backward. It was split into those two directions."
            )
            return [split.forward, split.backward]
    if scheme.is_reversible and _may_change_sign(law, is_harmless):
        raise ModelError(
            f"reaction {scheme.name!r} is reversible, and its law is not of the form forward - backward. A net rate "
            'gives the wrong noise: write the two directions as two reactions, or set reversible="false".'
        )
    return [law]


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
    function = term.text.partition("(")[0] if term.operator == "call" else ""
    if function in ("exp", "abs") or is_harmless(term):
        return False
    if term.operator in ("-", "negative") or function == "log":
        return True
    # An exponent's sign does not reach the result.
    return any(_may_change_sign(each, is_harmless) for each in term.operands[: 1 if term.operator == "^" else None])


def _signed_terms(term: Term, sign: int = 1) -> list[tuple[int, Term]]:
    signs = {"+": [sign] * len(term.operands), "-": [sign, -sign], "negative": [-sign]}.get(term.operator)
    if signs is not None:
        return [each for operand, own in zip(term.operands, signs, strict=True) for each in _signed_terms(operand, own)]
    if term.operator in ("*", "/"):
        factors = []
        for factor in term.operands:
            own, parts = zip(*_signed_terms(factor), strict=True)
            is_signed = len(set(own)) == 1
            factors.append(combine("+", *parts) if is_signed else factor)
            sign *= own[0] if is_signed else 1
        term = combine(term.operator, *factors)
    return [(sign, term)]


def _list_splits(term: Term, is_harmless: Callable[[Term], bool], sign: int = 1) -> Iterator[_Split]:
    """Those of `sign * term`."""
    if is_harmless(term):
        return
    terms = _signed_terms(term, sign)
    forward, backward = ([each for own, each in terms if own == wanted] for wanted in (1, -1))
    if forward and backward:
        subtracted = combine("+", *backward)
        yield _Split(
            combine("+", *forward), subtracted, frozenset().union(*map(_numerator_names, backward)), subtracted.names
        )
        return
    # As in -k*(B - A), a minus outside turns the difference round. Failing that, k may itself be negative.
    for outer, product in dict.fromkeys([*terms, (sign, term)] if len(terms) == 1 else []):
        if product.operator not in ("*", "/"):
            continue
        for place, factor in enumerate(product.operands[: 1 if product.operator == "/" else None]):
            before, after = product.operands[:place], product.operands[place + 1 :]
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
