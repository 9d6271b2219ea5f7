"""What a minus sign in a rate means: room that is left in one process, or a second process that runs backwards."""

import enum
import functools
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .symbols import TIME_NAMES
from .terms import Term, count_factors, list_signed_terms

_PROBES = 1024
Probed = Float[np.ndarray, " probes"]
Factors = dict[Term, int]


class Scheme(NamedTuple):
    """A reaction apart from its law. Its sides include the species that are held constant."""

    label: str  # how messages name it
    reactants: Counter[str]
    products: Counter[str]
    variable: Collection[str]  # the species that are not held constant
    # What its source says. Antimony's "arrow" is reversible, and yet is typed for most one-way
    # reactions too. What its file says of its direction; "arrow" is Antimony's reversible `->`.
    marking: Literal["", "reversible", "irreversible", "arrow"] = ""
    volumes: frozenset[str] = frozenset()  # the names that only turn amounts into concentrations

    @property
    def consumed(self) -> set[str]:
        return set(self.reactants - self.products)

    @property
    def made(self) -> set[str]:
        return set(self.products - self.reactants)

    @property
    def changed(self) -> set[str]:
        return (self.consumed | self.made).intersection(self.variable)


class Meaning(enum.Enum):
    SWITCH = enum.auto()  # 1 - G
    POOL = enum.auto()  # N - X, or 1 - X/K: it stops at zero when the pool is used up
    SETTING = enum.auto()  # 1 - p, or 1 + a*sin(t): no species can change its sign
    REGULATION = enum.auto()  # a - b*Y: only other reactions can
    DOUBTFUL = enum.auto()
    NET = enum.auto()


def _add(*terms: Probed) -> Probed:
    total = np.sum(terms, axis=0)
    return np.where(np.abs(total) < 1e-12 * np.sum(np.abs(terms), axis=0), 0.0, total)


def _piecewise(*parts: Probed) -> Probed:
    return np.select([condition != 0 for condition in parts[1::2]], parts[:-1:2], parts[-1])


_OPERATIONS: dict[str, Callable[..., Probed]] = {
    "+": _add,
    "-": lambda a, b: _add(a, -b),
    "*": lambda *factors: np.prod(factors, axis=0),
    "/": np.divide,
    "^": np.power,
    "&&": lambda *parts: np.all(parts, axis=0),
    "||": lambda *parts: np.any(parts, axis=0),
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "min": lambda *parts: np.min(parts, axis=0),
    "max": lambda *parts: np.max(parts, axis=0),
    "piecewise": _piecewise,
    "delay": lambda value, *lags: value,
    **{name: getattr(np, name) for name in ("negative", "exp", "log", "log10", "sqrt", "sin", "cos", "tanh", "abs")},
}


@functools.lru_cache(maxsize=1024)
def _draw_probes(name: str, is_count: bool) -> Probed:
    """The same for a name wherever it stands, so that a text always means one thing."""
    generator = np.random.default_rng(zlib.crc32(name.encode()))
    if not is_count:
        return 10 ** generator.normal(0, 1.5, _PROBES)
    return np.floor(10 ** np.abs(generator.normal(0, 2.5, _PROBES))) - 1


def probe(term: Term, scheme: Scheme, absent: str = "") -> Probed:
    """Its values at integer counts and positive parameters of many sizes, with none of the species `absent`."""
    if term.operator:
        operands = [probe(each, scheme, absent) for each in term.operands]
        with np.errstate(all="ignore"):
            return np.asarray(_OPERATIONS[term.function or term.operator](*operands), float)
    if term.number is not None:
        return np.full(_PROBES, term.number)
    name = next(iter(term.names), TIME_NAMES[0])
    return np.zeros(_PROBES) if name == absent else _draw_probes(name, name in scheme.variable)


def needs(term: Term, species: str, scheme: Scheme) -> bool:
    """Whether it is zero without that species, as the rate of a reaction that consumes it must be."""
    values = probe(term, scheme, species)
    return bool((values == 0).any()) and not (np.abs(values) > 0).any()


class Differences:
    """Judges the minus signs of one law."""

    def __init__(self, law: Term, scheme: Scheme) -> None:
        self.law = law
        self.scheme = scheme
        self.scaled: set[Term] = set()  # what a rate constant multiplies
        for product in (each for each in law.walk() if each.operator in ("*", "/")):
            factors = count_factors(product)
            for factor in (each for each in factors if each.operator):
                others = (x for x in factors if x is not factor and not (x.names and x.names <= factor.names))
                if any(map(self._is_rate_constant, others)):
                    self.scaled.add(factor)

    def _is_rate_constant(self, factor: Term) -> bool:
        is_volume = bool(factor.names) and factor.names <= self.scheme.volumes
        return not is_volume and (bool(factor.operator) or factor.names.isdisjoint(self.scheme.variable))

    def judge(self, term: Term) -> Iterator[Meaning]:
        """The meaning of each difference that can make `term` negative."""
        if not term.operator or not (probe(term, self.scheme) < 0).any():
            return
        signed = list_signed_terms(term)
        if len({sign for sign, _ in signed}) == 2:
            yield self._judge_difference(term, signed)
        elif term.function in ("log", "log10", "sin", "cos"):
            yield Meaning.DOUBTFUL if term.names & self.scheme.changed else self._judge_outsider(term)
        else:
            for operand in term.operands[: 1 if term.operator == "^" else None]:
                yield from self.judge(operand)

    def _judge_outsider(self, term: Term) -> Meaning:
        return Meaning.SETTING if term.names.isdisjoint(self.scheme.variable) else Meaning.REGULATION

    def _judge_difference(self, term: Term, signed: list[tuple[int, Term]]) -> Meaning:
        scheme = self.scheme
        common, parts = _take_out_common([count_factors(part) for _, part in signed])
        parts = [{x: n for x, n in part.items() if not (x.names and x.names <= scheme.volumes)} for part in parts]
        is_scaled = term in self.scaled or any(map(self._is_rate_constant, common))
        names = {1: set[str](), -1: set[str]()}
        for (sign, _), part in zip(signed, parts, strict=True):
            names[sign].update(*(factor.names for factor in part))
        if any(names[sign] & scheme.consumed and names[-sign] & scheme.made for sign in names):
            return Meaning.NET
        has_one = any(not part for part in parts)
        coefficients = self._find_coefficients(parts)
        if not (names[1] | names[-1]) & scheme.changed:
            # As in (b - d)*X, rate constants that each multiply the species are two processes.
            uses_time = any(each.text in TIME_NAMES for each in term.walk())
            has_species = not (names[1] | names[-1]).isdisjoint(scheme.variable)
            if has_species and coefficients == [] and any(each.isdisjoint(scheme.variable) for each in names.values()):
                return Meaning.SWITCH if has_one else Meaning.POOL
            are_rivals = not (is_scaled or has_one or uses_time)
            is_net = are_rivals and any(needs(self.law, name, scheme) for name in scheme.changed)
            return Meaning.NET if is_net else self._judge_outsider(term)
        if has_one and self._is_a_fraction(parts, is_scaled):
            return Meaning.SWITCH if coefficients == [] else Meaning.POOL
        if coefficients != [] and not is_scaled:  # each term brings its own rate constant
            return Meaning.NET
        if coefficients is None:
            return Meaning.NET if has_one else Meaning.DOUBTFUL
        has_moving_limit = all(not each.isdisjoint(scheme.variable) for each in names.values())
        is_integer = all(x.number.is_integer() if x.number is not None else n < 0 for x, n in coefficients)
        is_bare = term == self.law and not common and bool(term.names - scheme.volumes - set(scheme.variable))
        return Meaning.DOUBTFUL if has_moving_limit or is_bare or not is_integer else Meaning.POOL

    def _find_coefficients(self, parts: list[Factors]) -> list[tuple[Term, int]] | None:
        """The factors that stand beside species, or None if the parts are not linear in them."""
        coefficients = []
        for part in parts:
            counted = [(x, n) for x, n in part.items() if not x.names.isdisjoint(self.scheme.variable)]
            if counted[1:] or any(x.operator or n != 1 for x, n in counted):
                return None
            coefficients += [each for each in part.items() if counted and each not in counted]
        return coefficients

    def _is_a_fraction(self, parts: list[Factors], is_scaled: bool) -> bool:
        """As in k*(1 - X/K), and not in kf*A*(1 - B/(K*A)) or 1 - d*X."""
        factors = [each for part in parts for each in part.items()]
        sides = self.scheme.consumed | self.scheme.made
        if any(n < 0 and not x.operator and x.names & sides for x, n in factors):
            return False
        return is_scaled or all(n < 0 or x.names & sides for x, n in factors)


def _take_out_common(parts: list[Factors]) -> tuple[Factors, list[Factors]]:
    """The factors that all parts share, and what is left of each."""
    common = {}
    for factor in parts[0]:
        powers = [part.get(factor, 0) for part in parts]
        if min(powers) > 0 or max(powers) < 0:
            common[factor] = min(powers, key=abs)
    return common, [{x: n - common.get(x, 0) for x, n in part.items() if n != common.get(x, 0)} for part in parts]
