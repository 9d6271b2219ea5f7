"""Stochastic differential equations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ..errors import ModelError, quote, suggest
from ..modules import replace_fields
from .closures import close_moments
from .dynamics import Kinetics, Local, check_species, sum_by_key
from .functions import Function
from .jumps import parse_events
from .laws import Formulas, Laws, Sparse
from .parser import parse
from .scope import Scope, Value


class SDE(eqx.Module):
    """The Itô equation `dX = drift[X] dt + noise[X] dW`, with an independent Wiener process for each entry of `noise`.

    Both map species to expressions: `drift` in the species' unit per time, and `noise` per square
    root of time. `events` has lines such as `at dose: X = X + dose`, as in a `ReactionNetwork`.
    `.species` is in the order of `drift`, and `.kinetics` is the parsed form.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    kinetics: "SdeKinetics"

    def __init__(
        self,
        drift: Mapping[str, str | float],
        noise: Mapping[str, str | float] | None = None,
        events: str | None = None,
    ) -> None:
        if isinstance(drift, SdeKinetics):
            self.species = drift.species
            self.kinetics = drift
            return
        noise = {} if noise is None else noise
        if not isinstance(drift, Mapping) or not isinstance(noise, Mapping):
            raise ModelError("drift and noise map species to expressions, as in drift={'X': '-a*X'}, noise={'X': 's'}.")
        self.species = check_species(list(drift))
        for name in noise:
            if name not in drift:
                raise ModelError(
                    f"noise[{name!r}] has no drift.{suggest(name, drift)} The species are {quote(self.species)}."
                )
        drifts = {name: parse(text, f"drift[{name!r}]") for name, text in drift.items()}
        noises = {name: parse(text, f"noise[{name!r}]") for name, text in noise.items()}
        laws = (Formulas.of(list(part.values()), self.species, counts=False) for part in (drifts, noises))
        places = tuple((self.species.index(name), column) for column, name in enumerate(noises))
        texts = tuple(tuple((name, each.text) for name, each in part.items()) for part in (drifts, noises))
        self.kinetics = SdeKinetics(next(laws), next(laws), places, texts, jumps=parse_events(events, self.species))

    @classmethod
    def from_function(
        cls,
        species: Sequence[str],
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        *,
        parameters: Sequence[str] | None = None,
        events: str | None = None,
    ) -> "SDE":
        """`dX = f dt + B dW`, from JAX functions of `(t, x, params)` as in `ReactionNetwork.from_function`.

        `drift` returns f, `(species,)`. `diffusion` returns B, `(species, Wiener processes)`, so
        the noise's covariance per unit of time is `B @ B.T`.
        """
        names = check_species(species)
        f = Function.of(drift, names, "drift", parameters)
        b = Function.of(diffusion, names, "diffusion", parameters)
        return cls(SdeKinetics(f, b, (), jumps=parse_events(events, names)).fit_shapes())  # type: ignore[arg-type]

    def __repr__(self) -> str:
        events = "".join(f"\n{jump.text}" for jump in self.kinetics.jumps)
        if not self.kinetics.texts:
            return f"d({', '.join(self.species)}) = drift dt + diffusion dW{events}"
        drift, noise = map(dict, self.kinetics.texts)
        kicks = {name: f" + ({text}) dW_{name}" for name, text in noise.items()}
        return "\n".join(f"d{name} = ({text}) dt{kicks.get(name, '')}" for name, text in drift.items()) + events


class SdeKinetics(Kinetics):
    """An Itô equation's drift, and the entries of its noise matrix."""

    drift: Laws
    noise: Laws
    places: tuple[Any, ...] = eqx.field(static=True)  # (species, Wiener process) of each noise law
    texts: tuple[tuple[tuple[str, str], ...], ...] = eqx.field(static=True, default=())  # of both, if typed
    is_network: ClassVar[bool] = False

    @property
    def laws(self) -> tuple[Laws, ...]:
        return self.drift, self.noise

    def fit_shapes(self) -> "SdeKinetics":
        count = len(self.species)
        drift, noise = (getattr(law, "shape", None) for law in self.laws)
        if drift not in (None, (count,)):
            raise ModelError(f"drift must return shape ({count},), one entry for each species, not {drift}.")
        if noise is not None and (len(noise) != 2 or noise[0] != count):
            raise ModelError(
                f"diffusion must return a matrix with {count} row(s) and a column for each Wiener process, "
                f"not shape {noise}. For independent noises, use jnp.diag."
            )
        return self if noise is None else replace_fields(self, places=tuple(np.ndindex(noise)))

    @property
    def is_affine(self) -> bool:
        return self.drift.degree is not None and self.noise.degree == 0

    def linearise(self, scope: Scope) -> Local:
        if scope.closure:
            squares = (close_moments(tree**2, self.species, scope.closure).value for tree in self.noise.trees)
            variances = {(row, row): scope(square) for (row, _), square in zip(self.places, squares, strict=True)}
            return Local(*self.drift.linearise(scope), variances)
        entries = self._evaluate_noise(scope).items()
        diffusion = sum_by_key(
            ((i, j), a * b) for (i, first), a in entries for (j, second), b in entries if first == second and i <= j
        )
        return Local(*self.drift.linearise(scope), diffusion)

    def differentiate_diffusion(self, scope: Scope) -> list[Sparse]:
        return [{} for _ in self.species]

    def find_langevin_terms(self, scope: Scope) -> tuple[list[Value], Sparse]:
        return self.drift.values(scope), self._evaluate_noise(scope)

    def _evaluate_noise(self, scope: Scope) -> Sparse:
        return dict(zip(self.places, self.noise.values(scope), strict=True))
