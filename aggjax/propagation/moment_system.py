"""The LNA's moment equations, on one array with a row for each distinct moment and a lane for each cell.

The linear noise approximation is van Kampen's (1961), and the rows for the integrals are Folia and
Rattray's (2018).
"""

import dataclasses
from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.dynamics import Local
from ..model.scope import Value
from .jumps import Due, jump_moments
from .lanes import LARGEST_UNROLLED, dense, multiplier, rows, total, transpose
from .state import Context, Moments

Packed = Float[Array, "moments lanes"]

# Probes need less accuracy than the moments do: they stand for the gradient, wanted to a part in a
# thousand.
PROBE_SLACK = 100.0
# The states of a fixed delay ring after each reading, far faster than the species can follow. That need only be stable.
_LAG_SLACK = 30.0


@dataclasses.dataclass(frozen=True)
class MomentSystem:
    """The rows are the mean, the covariance's upper triangle, and then the path and the transition if present.

    While they are solved, a probe follows: a disturbance of the species that relaxes as the
    covariance's would. Moments that are at rest put no limit on the step, but their derivatives in
    the parameters do, and it stands for those.
    """

    species: int  # how many
    size: int  # with the integrals
    has_path: bool  # see `Moments`
    has_transition: bool
    lagging: tuple[int, ...] = ()  # the species that are the states of fixed delays

    @classmethod
    def of(cls, context: Context, state: Moments) -> "MomentSystem":
        equations = context.equations
        parts = state.path is not None, state.transition is not None
        species = len(equations.species if state.path is None else state.path)
        return cls(species, len(state.mean), *parts, getattr(equations.kinetics, "lagging", ()))

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.triu_indices(self.size)

    @property
    def _cov_rows(self) -> np.ndarray:
        index = np.zeros((self.size, self.size), int)
        index[self._pairs] = index.T[self._pairs] = self.size + np.arange(len(self._pairs[0]))
        return index

    @property
    def _path_rows(self) -> slice:
        first = self.size + len(self._pairs[0])
        return slice(first, first + self.species * self.has_path)

    @property
    def row_count(self) -> int:
        """Without the probe."""
        return self._path_rows.stop + self.size**2 * self.has_transition

    def pack(self, state: Moments) -> Packed:
        if self.size > LARGEST_UNROLLED:
            upper = [state.cov.reshape(self.size**2, -1)[np.ravel_multi_index(self._pairs, state.cov.shape[:2])]]
        else:
            upper = [state.cov[i, i:] for i in range(self.size)]
        transition = None if state.transition is None else state.transition.reshape(self.size**2, -1)
        return jnp.concatenate([part for part in (state.mean, *upper, state.path, transition) if part is not None])

    def unpack(self, y: Packed) -> Moments:
        square = self.size, self.size, -1
        cov = self._take(y, self._cov_rows.ravel()).reshape(square)
        transition = y[self._path_rows.stop : self.row_count].reshape(square) if self.has_transition else None
        return Moments(y[: self.size], cov, y[self._path_rows] if self.has_path else None, transition)

    def _take(self, y: Packed, index: np.ndarray) -> Packed:
        if self.size > LARGEST_UNROLLED:
            return y[index]
        return jnp.concatenate([y[row : row + 1] for row in index])

    def anchor(self, y: Packed) -> Float[Array, "species lanes"]:
        return y[self._path_rows] if self.has_path else y[: self.species]

    def local(self, context: Context, t: Value, y: Packed) -> Local:
        return (context.given(self.unpack(y).cov) if context.closure else context).local(t, self.anchor(y))

    def jump(self, context: Context, dues: list[Due], y: Packed) -> Packed:
        return self.pack(jump_moments(context, dues, self.unpack(y)))

    def couplings(self, entries: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int, tuple[int, int]]]:
        """The field's Jacobian is block triangular, and each block on its diagonal is made of the small Jacobian.

        Yields a row, a column, and the entry of the small one that is added there. Under a closure
        the covariance also acts on the mean, but only weakly.
        """
        cov = self._cov_rows
        path = self._path_rows.start
        transition = self._path_rows.stop
        probe = self.row_count
        for i, k in entries:
            pairs = [(i, k), *((cov[i, j], cov[k, j]) for j in [*range(self.size), i])]
            if self.has_transition:
                pairs += [(transition + i * self.size + j, transition + k * self.size + j) for j in range(self.size)]
            if i < self.species:
                pairs += [(path + i, path + k)] * self.has_path + [(probe + i, probe + k)] * 2
            yield from ((int(row), int(column), (i, k)) for row, column in pairs)

    def field(self, context: Context, t: Value, y: Packed) -> Packed:
        anchor = self.anchor(y)
        local = self.local(context, t, y)
        by_row = [[(k, entry) for (i, k), entry in local.jacobian.items() if i == row] for row in range(self.size)]
        mean = local.drift
        lanes = y.shape[1:]
        if self.has_path:
            mean = [total([f, *(a * (y[k] - anchor[k]) for k, a in row)]) for f, row in zip(mean, by_row, strict=True)]
        if self.size > LARGEST_UNROLLED:
            return self._field_by_matrices(local, rows(mean, lanes), y)
        moments = list(y)
        index = self._cov_rows
        probe = [2 * total(a * moments[self.row_count + k] for k, a in row) for row in by_row[: self.species]]
        spread = [[total(a * moments[index[k, j]] for k, a in row) for j in range(self.size)] for row in by_row]
        cov = [
            total([2 * spread[i][i] if i == j else spread[i][j] + spread[j][i], *_entry(local, i, j)])
            for i, j in zip(*self._pairs, strict=True)
        ]
        path = local.drift[: self.species * self.has_path]
        first = self._path_rows.stop
        columns = range(self.size * self.has_transition)
        transition = [total(a * moments[first + k * self.size + j] for k, a in row) for row in by_row for j in columns]
        return rows(mean + cov + path + transition + probe, lanes)

    def _field_by_matrices(self, local: Local, mean: Float[Array, "size lanes"], y: Packed) -> Packed:
        state = self.unpack(y)
        lanes = y.shape[1:]
        times_jacobian = multiplier(local.jacobian, (self.size, self.species), lanes)
        spread = times_jacobian(state.cov[: self.species])
        probe = 2 * times_jacobian(y[self.row_count :, None])[: self.species, 0]
        cov = spread + transpose(spread) + dense(local.diffusion, (self.size, self.size), lanes)
        path = rows(local.drift[: self.species], lanes) if self.has_path else None
        transition = None if state.transition is None else times_jacobian(state.transition[: self.species])
        moments = self.pack(Moments(mean, cov, path, transition))
        return jnp.concatenate([moments, probe])

    def probe(self, y: Packed, rtol: Array, atol: Array) -> Float[Array, "species lanes"]:
        """About a standard deviation of each species, in a direction that no network singles out."""
        _, width = self._scales(jnp.abs(y), jnp.zeros_like(y), rtol, atol)
        return width[: self.species] * np.cos(2.4 * np.arange(self.species))[:, None]

    def _scales(self, magnitude: Packed, to_come: Packed, rtol: Array, atol: Array) -> tuple[Array, Array]:
        """What an error in each mean is measured against, and the standard deviations that one in a covariance is."""
        mean = magnitude[: self.size]
        # An integral's variance starts from zero, but its error counts only against what it is when
        # read.
        diagonal = np.diag(self._cov_rows)
        is_integral = (np.arange(self.size) >= self.species)[:, None]
        variance = self._take(magnitude, diagonal) + jnp.where(is_integral, self._take(to_come, diagonal), 0.0)
        sd = jnp.sqrt(variance) + atol / rtol
        # Rounding in the mean limits what can be asked of a species that has no noise.
        resolution = 100 * jnp.finfo(mean.dtype).eps / rtol
        return sd + jnp.maximum(1e-3, resolution) * mean, sd + jnp.maximum(1e-6, resolution) * mean

    def tolerances(self, magnitude: Packed, to_come: Packed, rtol: Array, atol: Array) -> Packed:
        """The error allowed in each row, over `rtol`. It is measured against standard deviations, as the likelihood is.

        That frees it of units, and keeps it meaningful for a million molecules whose spread is a
        thousand.
        """
        of_mean, width = self._scales(magnitude, to_come, rtol, atol)
        if self.lagging:
            slack = np.where(np.isin(np.arange(self.size), self.lagging), _LAG_SLACK, 1.0)[:, None]
            of_mean *= slack
            width *= slack
        of_path = of_mean[: self.species] + 1e-3 * magnitude[self._path_rows] if self.has_path else None
        of_transition = self.unpack(magnitude).transition
        if of_transition is not None:
            of_transition += width[:, None] * (1 / width)[None]
        of_probe = PROBE_SLACK * (width[: self.species] + magnitude[self.row_count :])
        return jnp.concatenate(
            [self.pack(Moments(of_mean, width[:, None] * width[None], of_path, of_transition)), of_probe]
        )


def _entry(local: Local, i: int, j: int) -> list[Value]:
    return [local.diffusion[i, j]] if (i, j) in local.diffusion else []
