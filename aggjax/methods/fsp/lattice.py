"""The truncated state space of a network: every state within bounds that its conservation laws allow."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from jaxtyping import Int

from ...errors import ModelError, check_whole, quote, suggest
from ...model.equations import Equations


class Lattice(NamedTuple):
    """In `targets` and `sources`, -1 is a state outside."""

    states: Int[np.ndarray, "species states"]
    targets: Int[np.ndarray, "reactions states"]  # where each reaction leads
    sources: Int[np.ndarray, "reactions states"]  # and where it came from


class Limit(NamedTuple):
    """The most states that a method takes, and what to do about more."""

    method: str  # its name, for messages
    states: int
    advice: str


def build_lattice(
    equations: Equations, bounds: tuple[tuple[str, int], ...], limit: Limit, chosen: Sequence[int] | None = None
) -> Lattice:
    """Of the `chosen` species, by default all."""
    check_bounds(equations, bounds)
    rows = range(len(equations.species)) if chosen is None else chosen
    changes = equations.network.stoichiometry.tolist()
    known = list_known_amounts(equations)
    own = zip(*((equations.species[i], tuple(changes[i]), known[i]) for i in rows), strict=True)
    return _enumerate_states(*own, bounds, limit)


def check_bounds(equations: Equations, bounds: tuple[tuple[str, int], ...]) -> None:
    for name, _ in bounds:
        if name not in equations.species:
            raise ModelError(
                f"bounds[{name!r}] is no species.{suggest(name, equations.species)} The species are "
                f"{quote(equations.species)}."
            )


def read_bounds(bounds: Any) -> tuple[tuple[str, int], ...]:
    if not isinstance(bounds, Mapping):
        raise ModelError(f"bounds must map species to their largest counts, as in {{'P': 200}}, not {bounds!r}.")
    return tuple((name, check_whole(f"bounds[{name!r}]", most, least=0)) for name, most in bounds.items())


def list_known_amounts(equations: Equations) -> list[float | None]:
    """Each species' initial amount if that is a plain number with no spread, and otherwise None."""
    starts = zip(equations.start.trees, equations.start_sd.trees, strict=True)
    return [float(mean) if mean.is_Number and sd.is_zero else None for mean, sd in starts]


@functools.lru_cache(maxsize=8)
def _enumerate_states(
    species: tuple[str, ...],
    stoichiometry: tuple[tuple[int, ...], ...],
    initial: tuple[float | None, ...],
    bounds: tuple[tuple[str, int], ...],
    limit: Limit,
) -> Lattice:
    changes = np.array(stoichiometry)
    limits = np.array([dict(bounds).get(name, math.inf) for name in species])
    laws, totals = find_conservation_laws(changes, initial, limits)
    for law, amount in zip(laws, totals, strict=True):
        if (law >= 0).all():
            limits[law > 0] = np.minimum(limits[law > 0], np.floor(amount / law[law > 0] + 1e-9))
    # Each law is solved for the first species in it, in the order of `find_conservation_laws`.
    order = np.argsort(-np.array([dict(bounds).get(name, math.inf) for name in species]), kind="stable")
    dependent = [next(index for index in order if law[index]) for law in laws]
    free = [index for index in range(len(species)) if index not in dependent]
    if unbounded := [species[index] for index in free if math.isinf(limits[index])]:
        raise ModelError(f"{limit.method} needs the largest count of {quote(unbounded)}. Add it to bounds.")
    shape = [int(limits[index]) + 1 for index in free]
    if math.prod(shape) > limit.states:
        raise ModelError(
            f"These bounds span {math.prod(shape):,} states, and the limit is {limit.states:,}. {limit.advice}"
        )
    states = np.zeros((len(species), math.prod(shape)))
    states[free] = np.indices(shape).reshape(len(free), -1)
    states[dependent] = totals[:, None] - laws[:, free] @ states[free]
    is_bounded = (states > -1e-9) & (states < limits[:, None] + 1e-9)
    is_integer = np.abs(states - states.round()) < 1e-9
    inside = (is_bounded & is_integer).all(axis=0)
    if not inside.any():
        raise ModelError(f"No state within {limit.method}'s bounds has the initial conserved totals. Raise the bounds.")
    counts = states[:, inside].round().astype(int)
    number = np.where(inside, np.cumsum(inside) - 1, -1)

    def neighbours(change: np.ndarray) -> np.ndarray:
        moved = (counts + change[:, None])[free]
        within = ((moved >= 0) & (moved < np.array(shape)[:, None])).all(axis=0)
        return np.where(within, number[np.ravel_multi_index(tuple(moved), shape, mode="clip")] if free else 0, -1)

    targets = np.array([neighbours(change) for change in changes.T], np.int32)
    sources = np.array([neighbours(-change) for change in changes.T], np.int32)
    return Lattice(counts, targets, sources)


def find_conservation_laws(
    changes: np.ndarray, initial: tuple[float | None, ...], limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The laws whose totals are plain numbers, in echelon form over the species from the least bounded on."""
    order = [index for index in np.argsort(-limits, kind="stable") if initial[index] is not None]
    basis = sp.Matrix(changes[order].T).nullspace() if order else []
    laws = np.zeros((len(basis), len(changes)))
    if basis:
        laws[:, order] = np.array(sp.Matrix.hstack(*basis).T.rref()[0], float)
    return laws, laws @ np.round([amount or 0.0 for amount in initial])
