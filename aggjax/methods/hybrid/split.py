"""Which species lie on the lattice, and how the others' moments are laid out in each of its states."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array, Bool, Float

from ...errors import ModelError
from ...model.closures import close_moments
from ...model.equations import Equations
from ...model.symbols import Step, Where
from ...propagation.lanes import LARGEST_UNROLLED, ByState
from ...propagation.state import Moments
from ..fsp.lattice import Lattice, Limit, build_lattice, check_bounds, find_conservation_laws, list_known_amounts

# Each state's probability, and that times its first and second moments. These obey linear equations
# where rates do.
Weighted = Float[Array, "rows states lanes"]

_SMALL_TOTAL = 10
_LEAST_WEIGHT = 1e-100  # a derivative divides by its square
_ADVICE = "Bound only the species with a few molecules, such as the mRNA: the rest need none. Or raise max_states."


class Rows(NamedTuple):
    """Of `size` Gaussian quantities: the probability, their means, and the products in the order of `pairs`.

    Products are ordered by their later factor, so that those of the first few quantities come
    first.
    """

    size: int

    @classmethod
    def of(cls, y: Weighted | list[ByState]) -> "Rows":
        return cls((math.isqrt(8 * len(y) + 1) - 3) // 2)

    @property
    def factors(self) -> tuple[np.ndarray, ...]:
        """Each row is the expected product of two of these: 1, and then the quantities."""
        return tuple(np.transpose([*((0, i) for i in range(1 + self.size)), *((1 + i, 1 + j) for i, j in self.pairs)]))

    def as_matrix(self, y: Weighted) -> Float[Array, "1+size 1+size states lanes"]:
        index = np.zeros((1 + self.size, 1 + self.size), int)
        index[self.factors] = index.T[self.factors] = np.arange(len(y))
        return y[index]

    def clear(self, y: Weighted, kept: Bool[Array, "size lanes"]) -> Weighted:
        """With zero for the quantities that are not `kept`."""
        kept = jnp.concatenate([jnp.ones_like(kept[:1]), kept])
        return jnp.where((kept[self.factors[0]] & kept[self.factors[1]])[:, None], y, 0.0)

    def separate(self, y: Weighted, count: int) -> tuple[Weighted, Array, Array]:
        """The rows of the first `count` quantities; the others' products with 1 and with those; and their own."""
        matrix = self.as_matrix(y)
        return y[np.array(self.first(count))], matrix[: 1 + count, 1 + count :], matrix[1 + count :, 1 + count :]

    def rejoin(self, moving: Weighted, across: Array, among: Array) -> Weighted:
        """The inverse of `separate`."""
        top = jnp.concatenate([Rows.of(moving).as_matrix(moving), across], axis=1)
        return jnp.concatenate([top, jnp.concatenate([across.swapaxes(0, 1), among], axis=1)])[self.factors]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(i, j) for j in range(self.size) for i in range(j + 1)]

    def product(self, i: int, j: int) -> int:
        return 1 + self.size + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)

    def first(self, count: int) -> list[int]:
        """The rows of the first `count` quantities."""
        return [*range(1 + count), *(self.product(i, j) for i, j in Rows(count).pairs)]

    def extend(self, y: Weighted, count: int) -> Weighted:
        """From the rows of the first `count` quantities, with zeros for the others."""
        if self.size > LARGEST_UNROLLED:
            return jnp.zeros((len(self.factors[0]), *y.shape[1:])).at[np.array(self.first(count))].set(y)
        own = dict(zip(self.first(count), y, strict=True))
        return jnp.stack([own.get(row, jnp.zeros_like(y[0])) for row in self.first(self.size)])

    def unpack(self, y: Weighted | list[ByState]) -> tuple[ByState, Moments]:
        """Each state's probability, and its conditional mean and covariance."""
        is_live = y[0] > _LEAST_WEIGHT
        scale = jnp.where(is_live, 1 / jnp.where(is_live, y[0], 1.0), 0.0)
        if self.size > LARGEST_UNROLLED:
            matrix = self.as_matrix(jnp.asarray(y)) * scale[None, None]
            spread = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:]
            is_negative = np.eye(self.size, dtype=bool)[..., None, None] & (spread < 0)
            return jnp.where(is_live, y[0], 0 * y[0]), Moments(matrix[0, 1:], jnp.where(is_negative, 0.0, spread))
        mean = [y[1 + i] * scale for i in range(self.size)]
        cov = {(i, j): y[self.product(i, j)] * scale - mean[i] * mean[j] for i, j in self.pairs}
        cov |= {(i, i): jnp.where(cov[i, i] < 0, 0.0, cov[i, i]) for i in range(self.size)}
        entries = [cov[min(i, j), max(i, j)] for i, j in itertools.product(range(self.size), repeat=2)]
        means, matrix = (jnp.stack(each) if each else scale[None][:0] for each in (mean, entries))
        return jnp.where(is_live, y[0], 0 * y[0]), Moments(means, matrix.reshape(self.size, *means.shape))

    def pack(self, weights: ByState, state: Moments) -> Weighted:
        """The inverse of `unpack`."""
        if self.size > LARGEST_UNROLLED:
            i, j = np.transpose(self.pairs)
            moments = jnp.concatenate([state.mean, state.cov[i, j] + state.mean[i] * state.mean[j]])
            return jnp.concatenate([weights[None], jnp.where(weights[None] == 0, 0.0, weights[None] * moments)])
        products = [state.cov[i, j] + state.mean[i] * state.mean[j] for i, j in self.pairs]
        return jnp.stack(
            [weights, *(jnp.where(weights == 0, 0.0, weights * each) for each in (*state.mean, *products))]
        )


@dataclasses.dataclass(frozen=True)
class Split:
    """The Gaussian quantities are the species off the lattice, and then the integrals."""

    lattice: Lattice
    counted: tuple[int, ...]  # the species on the lattice
    gaussian: tuple[int, ...]  # and those off it
    rows: Rows  # the layout of each state's moments
    is_linear: bool  # the lattice ignores the Gaussian species, which every state treats alike and in proportion

    def merge(self, means: Sequence[Any] | Array, states: Any = None) -> list[Any]:
        """All the species in each state, in the model's order."""
        counts = jnp.asarray(self.lattice.states if states is None else states, float)[..., None]
        own = dict(zip(self.counted, counts, strict=True)) | dict(zip(self.gaussian, means, strict=False))
        return [own[index] for index in sorted(own)]


@functools.lru_cache(maxsize=32)
def list_counted(equations: Equations, bounds: tuple[tuple[str, int], ...]) -> tuple[tuple[str, int], ...]:
    """`bounds`, with those that a small conserved total sets."""
    from scipy.optimize import linprog

    check_bounds(equations, bounds)
    count = len(equations.species)
    known = tuple(list_known_amounts(equations))
    laws, totals = find_conservation_laws(equations.network.stoichiometry, known, np.zeros(count))
    found = dict(bounds)
    for index in np.flatnonzero(laws.any(axis=0)):
        most = linprog(-np.eye(count)[index], A_eq=laws, b_eq=totals)
        if most.status == 0 and -most.fun < _SMALL_TOTAL + 0.5:
            found.setdefault(equations.species[index], int(1e-6 - most.fun))
    return tuple(found.items())


@functools.lru_cache(maxsize=32)
def split_species(equations: Equations, bounds: tuple[tuple[str, int], ...], max_states: int) -> Split:
    bounds = list_counted(equations, bounds)
    if not bounds:
        raise ModelError("Hybrid has no species on its lattice. Bound the scarce ones, as in aj.Hybrid({'R': 45}).")
    counted = tuple(index for index, name in enumerate(equations.species) if name in dict(bounds))
    gaussian = tuple(index for index in range(len(equations.species)) if index not in counted)
    lattice = build_lattice(equations, bounds, Limit("Hybrid", max_states, _ADVICE), counted)
    rows = Rows(len(gaussian) + len(equations.integrands.trees))
    return Split(lattice, counted, gaussian, rows, _is_linear(equations, counted, gaussian))


def _is_linear(equations: Equations, counted: tuple[int, ...], gaussian: tuple[int, ...]) -> bool:
    if not equations.kinetics.is_typed:
        return not gaussian
    symbols = list(map(sp.Symbol, equations.species))
    rates = equations.network.rates.trees
    moves = np.count_nonzero(equations.network.stoichiometry[list(counted)], axis=0)
    for tree, moves_lattice in itertools.zip_longest((*rates, *equations.integrands.trees), moves):
        for index in (index for index in gaussian if tree.has(symbols[index])):
            derivative = close_moments(tree, equations.species, None).derivatives.get(index, sp.Integer(0))
            if (
                moves_lattice
                or derivative.has(*symbols)
                or any(x.args[0].has(symbols[index]) for x in tree.atoms(Step, Where))
            ):
                return False
    return True
