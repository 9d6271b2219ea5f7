"""What an event does to the species: a line such as `at dose: G = G + dose`."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from ..errors import ModelError, quote, suggest
from .parser import NAME, Expression, check_name, parse, split_arguments
from .symbols import TIME, TIME_NAMES, Delay

EVENT_LINE = re.compile(r"at\s+(?P<when>[^:(=\s][^:]*):(?!=)(?P<what>.*)")
_TIMED = re.compile(rf"(?:{'|'.join(TIME_NAMES)})\s*(?P<sign>>=?)(?P<time>.*)")
_ASSIGNMENT = re.compile(rf"\s*(?P<name>{NAME})\s*(?P<sign>:?=)(?!=)(?P<text>.*)")
RANDOM_TERMS = {"binomial": "count, probability", "poisson": "mean", "fraction": "mean, sd"}


class Draw(NamedTuple):
    """A random term. Its arguments may hold the symbols of earlier ones."""

    symbol: sp.Symbol
    kind: str  # among RANDOM_TERMS
    arguments: tuple[sp.Expr, ...]

    @property
    def moments(self) -> tuple[sp.Expr, sp.Expr]:
        """Its mean and variance."""
        first, *rest = self.arguments
        if self.kind == "binomial":
            return first * rest[0], first * rest[0] * (1 - rest[0])
        return first, first if self.kind == "poisson" else rest[0] ** 2


class Jump(NamedTuple):
    """The right sides use the state before it."""

    name: str  # of the data's event, or "" for one at a `time`
    text: str = ""  # as typed
    time: sp.Expr | None = None
    is_strict: bool = False  # a reading at that time does not see it
    outcomes: tuple[tuple[int, sp.Expr], ...] = ()  # each species that it sets, by its place, and the new value
    draws: tuple[Draw, ...] = ()
    names: tuple[str, ...] = ()  # of the parameters and inputs in use, and its own if it uses its value

    def rewrite(self, changes: Mapping[sp.Expr, sp.Expr]) -> "Jump":
        draws = (each._replace(arguments=tuple(x.xreplace(changes) for x in each.arguments)) for each in self.draws)
        return self._replace(outcomes=tuple((i, x.xreplace(changes)) for i, x in self.outcomes), draws=tuple(draws))

    @property
    def trees(self) -> list[sp.Expr]:
        return [*(tree for _, tree in self.outcomes), *(tree for each in self.draws for tree in each.arguments)]

    def for_sisters(self, species: Sequence[str]) -> "Jump":
        """With an outcome for every species of the first daughter, and then for every one of the second.

        She gets what a binomial or a fraction leaves, and a Poisson number of her own.
        """
        first = {**dict(enumerate(map(sp.Symbol, species))), **dict(self.outcomes)}
        others = {}
        draws = list(self.draws)
        for each in self.draws:
            if each.kind == "poisson":
                draws.append(each._replace(symbol=sp.Symbol(f"{each.symbol} again")))
                others[each.symbol] = draws[-1].symbol
            else:
                others[each.symbol] = (each.arguments[0] if each.kind == "binomial" else 1) - each.symbol
        second = {len(species) + place: tree.xreplace(others) for place, tree in first.items()}
        return self._replace(outcomes=tuple((first | second).items()), draws=tuple(draws))


class Expansion(NamedTuple):
    """A jump to first order in its random terms."""

    means: tuple[sp.Expr, ...]  # of its outcomes
    variances: tuple[sp.Expr, ...]  # of each draw, given those before it
    loadings: tuple[tuple[sp.Expr, ...], ...]  # for each draw, what its error adds to each outcome
    bounds: tuple[sp.Expr, ...]  # of which none may be negative


@functools.lru_cache(maxsize=256)
def expand_jump(jump: Jump) -> Expansion:
    errors = [sp.Symbol(f"error of {each.symbol}") for each in jump.draws]
    values: dict[sp.Expr, sp.Expr] = {}
    for each, error in zip(jump.draws, errors, strict=True):
        values[each.symbol] = each.moments[0].xreplace(values) + error
    no_errors = dict.fromkeys(errors, sp.S.Zero)

    def at_means(trees: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
        return tuple(tree.xreplace(values).xreplace(no_errors) for tree in trees)

    outcomes = [tree.xreplace(values) for _, tree in jump.outcomes]
    bounds = []
    for _, kind, arguments in jump.draws:
        if kind == "binomial":
            bounds += [arguments[1], 1 - arguments[1]]
        elif kind == "fraction":
            bounds += [arguments[1], arguments[0] * (1 - arguments[0]) - arguments[1] ** 2]
        else:
            bounds.append(arguments[0])
    loadings = tuple(at_means(tree.diff(error) for tree in outcomes) for error in errors)
    return Expansion(at_means(outcomes), at_means(each.moments[1] for each in jump.draws), loadings, at_means(bounds))


def parse_jumps(
    lines: Iterable[tuple[str, str]], species: Sequence[str], shorthands: Mapping[str, Expression], fixed: Any = ()
) -> tuple[Jump, ...]:
    """Each line comes with its place, for messages. No event may set the species that are `fixed`."""
    jumps: list[Jump] = []
    for where, line in lines:
        jump = _parse_jump(line, where, species, shorthands, fixed)
        if jump.name and any(jump.name == other.name for other in jumps):
            raise ModelError(f"{where}: the event {jump.name!r} has a line already. Put all that it does in one.")
        jumps.append(jump)
    return tuple(jumps)


def parse_events(text: Any, species: Sequence[str]) -> tuple[Jump, ...]:
    """From text that holds nothing but events."""
    if isinstance(text, list | tuple) and all(isinstance(line, str) for line in text):
        text = "\n".join(text)
    if not isinstance(text, str | None):
        raise ModelError(f"events takes lines of text, such as 'at dose: X = X + dose', not {type(text).__name__}.")
    lines = enumerate((text or "").splitlines(), start=1)
    parts = ((f"Line {i} of events", x.strip()) for i, line in lines for x in line.partition("#")[0].split(";"))
    return parse_jumps((each for each in parts if each[1]), species, {})


def _parse_jump(
    line: str, where: str, species: Sequence[str], shorthands: Mapping[str, Expression], fixed: Any
) -> Jump:
    if not (match := EVENT_LINE.fullmatch(line)):
        raise ModelError(f"{where}: write an event as 'at dose: X = X + dose', or as 'at t >= t0: X = 0'.")
    draws: list[Draw] = []

    def draw(kind: str, *arguments: sp.Expr) -> sp.Expr:
        if len(arguments) != RANDOM_TERMS[kind].count(",") + 1:
            raise ModelError(f"{where}: write {kind}({RANDOM_TERMS[kind]}).")
        draws.append(Draw(sp.Symbol(f"draw {len(draws)}"), kind, arguments))
        return draws[-1].symbol

    functions = {kind: functools.partial(draw, kind) for kind in RANDOM_TERMS}
    known = dict(shorthands)
    outcomes: dict[int, Expression] = {}
    for part in split_arguments(match["what"]):
        if not (assignment := _ASSIGNMENT.fullmatch(part)):
            raise ModelError(f"{where}: {part.strip()[:80]!r} sets nothing. Write 'X = value', with commas between.")
        name = assignment["name"]
        value = parse(assignment["text"], f"{where}, the value of {name}", known, functions=functions)
        if assignment["sign"] == ":=" and name not in (*species, *known):
            known[check_name(name, where)] = value
        elif (
            assignment["sign"] == "=" and name in species and name not in fixed and species.index(name) not in outcomes
        ):
            outcomes[species.index(name)] = value
        else:
            free = [each for each in species if each not in fixed]
            raise ModelError(
                f"{where}: an event cannot set {name!r}{' twice' * (name in free)}.{suggest(name, set(free) - {name})} "
                f"It sets the species {quote(free)}, each once. For a rate that changes at some time, use piecewise or "
                "an aj.Input. For a value that several species share, write 'name := value' with a new name."
            )
    jump = _parse_trigger(match["when"].strip(), where, species, shorthands)
    used = [*jump.names, *(name for each in outcomes.values() for name in each.names if name not in species)]
    trees = tuple((place, each.tree) for place, each in outcomes.items())
    used += [name for key, each in known.items() if key not in shorthands for name in each.names if name not in species]
    jump = jump._replace(text=line, outcomes=trees, draws=tuple(draws), names=tuple(dict.fromkeys(used)))
    if any(tree.has(Delay) for tree in jump.trees):
        raise ModelError(f"{where}: an event cannot use a delay, which only rates, drifts and signals can have.")
    if any(bound.is_negative for bound in expand_jump(jump).bounds):
        raise ModelError(f"{where}: a random term is impossible. A probability lies from 0 to 1, and no mean below 0.")
    return jump


def _parse_trigger(text: str, where: str, species: Sequence[str], shorthands: Mapping[str, Expression]) -> Jump:
    if timed := _TIMED.fullmatch(text):
        time = parse(timed["time"], f"{where}, the event's time", shorthands)
        if not time.tree.has(TIME, Delay) and not set(time.names) & set(species):
            return Jump("", time=time.tree, is_strict=timed["sign"] == ">", names=time.names)
    if not re.fullmatch(NAME, text):
        raise ModelError(
            f"{where}: an event happens at a name from the data, as in 'at dose:', or at a time that depends on "
            f"parameters alone, as in 'at t >= t0:', not at {text[:80]!r}."
        )
    if check_name(text, where) in (*species, *shorthands):
        raise ModelError(f"{where}: {text!r} is a species or a shorthand, so it cannot also be an event.")
    return Jump(text)
