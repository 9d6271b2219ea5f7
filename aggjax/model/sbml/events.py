"""SBML events whose time is known beforehand. One that sets a species is a jump, and a parameter becomes piecewise."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ...errors import ModelError, quote
from ..operations import COMPARISONS
from ..terms import ONE, ZERO, Term, call, combine, constant

TIME = Term("time")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_NEARBY = constant(1e-9)


class Firing(NamedTuple):
    """One moment at which an event may fire."""

    time: Term
    sign: str  # ">" if a reading at that time does not see it, and otherwise ">="
    conditions: tuple[Term, ...] = ()  # on the parameters
    values: Mapping[str, Term] = {}  # by the identifier that it sets


def _has_time(term: Term) -> bool:
    return TIME in term.walk()


def _substitute(term: Term, changes: Mapping[str, Term]) -> Term:
    """`changes` goes by the text of a name."""
    if term.text in changes:
        return changes[term.text]
    operands = tuple(_substitute(each, changes) for each in term.operands)
    if operands == term.operands:
        return term
    return call(term.function, *operands) if term.operator == "call" else combine(term.operator, *operands)


def _is_linear_in_time(term: Term) -> bool:
    timed = list(filter(_has_time, term.operands))
    is_scaled = len(timed) == 1 and (term.operator == "*" or (term.operator == "/" and timed[0] == term.operands[0]))
    return not timed or ((is_scaled or term.operator in ("+", "-", "negative")) and all(map(_is_linear_in_time, timed)))


def _list_crossings(term: Term) -> Iterator[tuple[Term, str]]:
    """The times at which a comparison in it changes, each with the comparison."""
    if term.operator in COMPARISONS and all(map(_is_linear_in_time, term.operands)) and _has_time(term):
        gap = combine("-", *term.operands)
        at_zero, at_one = (_substitute(gap, {TIME.text: time}) for time in (ZERO, ONE))
        others = [side for side in term.operands if not _has_time(side)] * (TIME in term.operands)
        yield (others[0] if others else combine("/", at_zero, combine("-", at_zero, at_one))), term.operator
    elif term == TIME:
        raise ModelError("its trigger is not linear in time")
    else:
        for operand in term.operands:
            yield from _list_crossings(operand)


def find_firings(trigger: Term, holds_before: bool) -> list[Firing]:
    """When it turns true, from time 0 on. `holds_before` is SBML's initialValue."""
    if trigger.operator in _MIRRORED and trigger.operands[1] == TIME:
        trigger = combine(_MIRRORED[trigger.operator], *trigger.operands[::-1])
    if trigger.operator in (">", ">=") and trigger.operands[0] == TIME and not _has_time(time := trigger.operands[1]):
        if (time.number or 0) > 0:
            return [Firing(time, trigger.operator)]
        if not holds_before:
            return [Firing(call("max", time, ZERO), trigger.operator)]
        return [Firing(time, trigger.operator, (combine(">" if trigger.operator == ">=" else ">=", time, ZERO),))]

    def holds(time: Term, side: str = "") -> Term:
        step = combine("*", _NEARBY, combine("+", ONE, call("abs", time)))
        return _substitute(trigger, {TIME.text: combine(side, time, step) if side else time})

    def turns_true(time: Term, before: Term) -> tuple[Term, ...]:
        return combine("||", holds(time), holds(time, "+")), combine("==", before, ZERO)

    firings = [Firing(ZERO, ">=", turns_true(ZERO, holds(ZERO) if holds_before else ZERO))]
    for time, operator in dict(_list_crossings(trigger)).items():
        is_new = (combine(">", time, ZERO), *(combine("!=", time, other.time) for other in firings[1:]))
        firings.append(Firing(time, ">=" if "=" in operator else ">", (*turns_true(time, holds(time, "-")), *is_new)))
    return firings


class Timetable(NamedTuple):
    """The firings of all events. Of those at one time, the first in the list comes first."""

    firings: Sequence[Firing]
    names: Mapping[str, str]  # of all that they set, by identifier
    initial: Mapping[str, Term]  # of those that are no species of the network

    def list_lines(self) -> Iterator[str]:
        everything = tuple(range(len(self.firings)))
        for identifier in self.initial:
            yield f"{self.names[identifier]} := {self._find_value(identifier, everything).text}"
        for place, firing in enumerate(self.firings):
            parts = []
            for identifier in (each for each in firing.values if each not in self.initial):
                value = self._settle(identifier, place, everything)
                if firing.conditions:
                    value = call("piecewise", value, combine("&&", *firing.conditions), Term(self.names[identifier]))
                parts.append(f"{self.names[identifier]} = {value.text}")
            if parts:
                yield f"at t {firing.sign} {firing.time.text}: {', '.join(parts)}"

    def _compare(self, first: int, second: int) -> Term | bool:
        """Whether one firing precedes another."""
        times = self.firings[first].time, self.firings[second].time
        if times[0].number is not None and times[1].number is not None:
            return (times[0].number, first) < (times[1].number, second)
        return combine("<=" if first < second else "<", *times)

    def _settle(self, identifier: str, place: int, among: tuple[int, ...]) -> Term:
        """What a firing assigns, from the values just before it."""
        firing = self.firings[place]
        value = firing.values[identifier]
        earlier = tuple(other for other in among if other != place and self._compare(other, place))
        changes = {self.names[x]: self._find_value(x, earlier, place) for x in self.initial if x in value.names}
        return _substitute(value, {TIME.text: firing.time, **changes})

    def _find_value(self, identifier: str, among: tuple[int, ...], before: int | None = None) -> Term:
        """That of the last firing to have set it, by now or `before` some other."""
        setters = [place for place in among if identifier in self.firings[place].values]
        value = self.initial[identifier]

        def has_fired(place: int) -> Term:
            firing = self.firings[place]
            is_past = combine(firing.sign, TIME, firing.time) if before is None else self._compare(place, before)
            return combine("&&", ONE if isinstance(is_past, bool) else is_past, *firing.conditions)

        setters.sort(key=lambda place: self.firings[place].time.number or 0)
        cases: list[Term] = []
        for rank, place in enumerate(setters):
            # A later case wins, so it must also be the later in time, where only the parameters can tell.
            orders = ((other, self._compare(other, place)) for other in setters[:rank])
            is_last = (
                combine("||", combine("==", has_fired(other), ZERO), order or ZERO)
                for other, order in orders
                if order is not True
            )
            cases = [self._settle(identifier, place, among), combine("&&", has_fired(place), *is_last), *cases]
        return call("piecewise", *cases, value) if cases else value


def check_independent(firings: Sequence[Firing], others: Sequence[Firing]) -> None:
    """SBML may take the values of simultaneous events before any is carried out, where ours follow in turn."""
    for firing in firings:
        changed = {name for other in others if other.time == firing.time for name in other.values}
        if used := changed & {name for value in firing.values.values() for name in value.names}:
            raise ModelError(f"it uses {quote(sorted(used))}, which another event sets at the same time")
