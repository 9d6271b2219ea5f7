"""Delays and fluctuating quantities as further states, which follow the species and stay out of results.

Each delay has a state that holds its value. Simulators set that from the true history. For the
Gaussian methods it is the output of a few more states without noise: a chain for a gamma of lags,
and a Padé approximant for a fixed one.

The chain is the linear chain trick (MacDonald 1978).
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import sympy as sp
from jaxtyping import Float

from ..modules import replace_fields
from .dynamics import Kinetics, Local
from .equations import Equations
from .laws import Formulas, Laws, Sparse
from .operations import power
from .scope import Scope, Value
from .symbols import SIGNED, Exp, Log, Step, Where

DELAY_STATES = 8
_ZERO = sp.Integer(0)


class Extended(Kinetics):
    """`inner` leaves the last states as they are, and `drift` and `variance` move them."""

    inner: Kinetics
    drift: Formulas
    variance: Formulas  # per time
    lagging: tuple[int, ...] = eqx.field(static=True)  # the places of the fixed delays' states
    is_network: ClassVar[bool] = False

    @property
    def _first(self) -> int:
        return len(self.species) - len(self.drift.trees)

    @property
    def laws(self) -> tuple[Laws, ...]:
        return (*self.inner.laws, self.drift, self.variance)

    @property
    def is_affine(self) -> bool:
        return self.inner.is_affine and self.drift.degree is not None

    def linearise(self, scope: Scope) -> Local:
        local = self.inner.linearise(scope)
        drift, derivatives = self.drift.linearise(scope)
        first = self._first
        noise = {(i, i): scope(tree) for i, tree in enumerate(self.variance.trees, first) if tree != 0}
        jacobian = local.jacobian | {(first + i, j): derivative for (i, j), derivative in derivatives.items()}
        return Local(local.drift[:first] + drift, jacobian, local.diffusion | noise)

    def differentiate_diffusion(self, scope: Scope) -> list[Sparse]:
        return self.inner.differentiate_diffusion(scope)

    def find_langevin_terms(self, scope: Scope) -> tuple[list[Value], Sparse]:
        raise NotImplementedError("Simulators use the true history.")

    def find_directions(self) -> Float[np.ndarray, "species free"]:
        from scipy.linalg import block_diag, orth

        own = self.inner.find_directions()[: self._first]
        is_free = np.linalg.matrix_rank(own) == len(own)
        return np.eye(len(self.species)) if is_free else block_diag(orth(own), np.eye(len(self.drift.trees)))

    def has_possible_constants(self, scope: Scope) -> Value:
        return self.inner.has_possible_constants(scope)

    def is_possible(self, scope: Scope) -> Value:
        return self.inner.is_possible(scope)


class ExtendedNetwork(Extended):
    is_network: ClassVar[bool] = True


def _rewrite(equations: Equations, species: tuple[str, ...], changes: Mapping[sp.Expr, sp.Expr]) -> Equations:
    """On more species, and with parts of every expression replaced.

    The new ones stay as they start, at zero.
    """
    drifts = equations.drifts.names
    extra = (_ZERO,) * (len(species) - len(equations.species))

    def rewrite(law: Any, more: tuple[sp.Expr, ...] = ()) -> Formulas:
        trees = tuple(tree.xreplace(changes) for tree in law.trees) + more
        used = {str(symbol) for tree in trees for symbol in tree.free_symbols}
        names = dict.fromkeys([*law.names, *(name for name in drifts if name in used)])
        return Formulas(species, tuple(names), trees, law.counts)

    old: Any = equations.kinetics
    laws = (
        {"rates": rewrite(old.rates)}
        if old.is_network
        else {"drift": rewrite(old.drift, extra), "noise": rewrite(old.noise)}
    )
    fields: dict[str, Any] = {name: rewrite(getattr(equations, name)) for name in ("integrands", "snapshots", "losses")}
    fields |= {name: replace_fields(getattr(equations, name), species=species) for name in ("firings", "triggers")}
    fields["jumps"] = tuple(each.rewrite(changes) for each in equations.jumps)
    fields |= {name: rewrite(getattr(equations, name), extra) for name in ("start", "start_sd")}
    return replace_fields(equations, kinetics=replace_fields(old, fluctuations=(), **laws), **fields)


def _name_outputs(equations: Equations) -> dict[sp.Expr, sp.Symbol]:
    return {node: sp.Symbol(f"delay {index}") for index, node in enumerate(equations.delays)}


def hold_memory(equations: Equations) -> Equations:
    """For simulators. What each delay is of becomes a further integrand."""
    return _hold_memory(equations) if equations.has_memory else equations


@functools.lru_cache(maxsize=64)
def _hold_memory(equations: Equations) -> Equations:
    outputs = _name_outputs(equations)
    held = _rewrite(equations, (*equations.species, *map(str, outputs.values())), outputs)
    sources = tuple(node.args[0] for node in outputs)
    own = held.integrands
    names = sorted({str(symbol) for tree in sources for symbol in tree.free_symbols} & set(equations.parameters))
    return replace_fields(held, integrands=Formulas(own.species, (*own.names, *names), own.trees + sources, own.counts))


def find_spread(cv: sp.Expr) -> sp.Expr:
    """The variance of a fluctuating quantity's logarithm."""
    return Log(1 + cv**2)


def approximate_memory(equations: Equations, delay_states: int = DELAY_STATES) -> Equations:
    """For Gaussian methods.

    A fluctuating quantity's place is taken by its logarithm, in standard deviations.
    """
    return _approximate_memory(equations, delay_states) if equations.has_memory else equations


@functools.lru_cache(maxsize=64)
def _approximate_memory(equations: Equations, delay_states: int) -> Equations:
    fluctuations = equations.kinetics.fluctuations
    outputs = _name_outputs(equations)
    own = equations.species[: len(equations.species) - len(fluctuations)]
    changes = dict[sp.Expr, sp.Expr]()
    drifts = dict[sp.Symbol, sp.Expr]()
    variances = {}
    starts = {}
    for name, mean, cv, timescale in fluctuations:
        z = sp.Symbol(SIGNED + name)
        spread = find_spread(cv.tree)
        changes[sp.Symbol(name)] = mean.tree * Exp(power(spread, sp.Rational(1, 2)) * z - spread / 2)
        drifts[z] = -z / timescale.tree
        variances[z] = 2 / timescale.tree
        starts[z] = _require_positive(timescale.tree, _ZERO)
    first = dict(zip(map(sp.Symbol, own), equations.start.trees, strict=False)) | starts
    drifts |= dict.fromkeys(outputs.values(), _ZERO)
    lagging: list[Any] = []
    for node, output in outputs.items():
        source, lag, *shape = node.args
        matrix, gains = _realise_chain(int(shape[0])) if shape else _realise_pade(delay_states)
        states = [*(sp.Symbol(f"{SIGNED}{output} {index}") for index in range(len(gains) - 1)), output]
        lagging += [] if shape else map(str, states)
        for state, row, gain in zip(states, matrix, gains, strict=True):
            terms = zip([*row, gain], [*states, source.xreplace(changes)], strict=True)
            drifts[state] = sp.Add(*(float(weight) * each for weight, each in terms if weight)) / lag
            starts[state] = _require_positive(lag, source.xreplace(changes).xreplace(first))
    species = (*own, *map(str, drifts))
    full = _rewrite(equations, species, outputs | changes)

    def gather(trees: Sequence[sp.Expr]) -> Formulas:
        used = {str(symbol) for tree in trees for symbol in tree.free_symbols}
        return Formulas(
            species, tuple(x for x in equations.parameters if x in used), tuple(trees), equations.start.counts
        )

    kind = ExtendedNetwork if equations.kinetics.is_network else Extended
    laws = gather(list(drifts.values())), gather([variances.get(x, _ZERO) for x in drifts])
    kinetics = kind(full.kinetics, *laws, tuple(map(species.index, lagging)))
    start = gather([*equations.start.trees[: len(own)], *(starts[x] for x in drifts)])
    start_sd = gather([*equations.start_sd.trees[: len(own)], *(sp.Integer(x in variances) for x in drifts)])
    return replace_fields(full, kinetics=kinetics, start=start, start_sd=start_sd)


def _require_positive(time: sp.Expr, value: sp.Expr) -> sp.Expr:
    return Where(Step(time), value, sp.nan)


Realisation = tuple[Float[np.ndarray, "states states"], Float[np.ndarray, " states"]]


def _realise_chain(shape: int) -> Realisation:
    """A and b of lag * dz/dt = A z + b x.

    The last state is the output, and at rest every state equals x.
    """
    return shape * (np.eye(shape, k=-1) - np.eye(shape)), shape * np.eye(shape)[0]


@functools.cache
def _realise_pade(count: int) -> Realisation:
    """The approximant whose numerator has one degree less, with few entries and none of them large."""
    from scipy.linalg import hessenberg, qr, solve_continuous_lyapunov

    # The history's coefficients in Legendre's polynomials obey it. Their sum is the history's far
    # end.
    i, j = np.indices((count, count))
    matrix = (2 * i + 1) * np.where(i < j, -1.0, -((-1.0) ** (i - j)))
    gains = (2 * i[:, 0] + 1) * (-1.0) ** i[:, 0]
    # Where white noise gives the states a unit covariance, a rotation makes the matrix tridiagonal.
    basis = np.linalg.cholesky(solve_continuous_lyapunov(matrix, -np.outer(gains, gains)))
    basis = basis @ qr(np.linalg.solve(basis, gains)[:, None])[0]
    basis = basis @ hessenberg(np.linalg.solve(basis, matrix @ basis), calc_q=True)[1]
    # Every second state then rests at zero, and a neighbour is added to it: errors are judged by a
    # state's size.
    to_states = np.linalg.inv(basis)
    is_zero = np.abs(to_states[:, 0]) < 1e-9
    for row in np.flatnonzero(is_zero):
        to_states[row] += to_states[row + 1]
    to_states /= to_states[:, :1]
    # The output takes the place of the state that weighs most in it.
    weights = np.linalg.solve(to_states.T, np.ones(count))
    to_states = np.r_[np.delete(to_states, np.argmax(np.abs(weights)), axis=0), np.ones((1, count))]
    matrix = to_states @ matrix @ np.linalg.inv(to_states)
    gains = to_states @ gains
    return np.where(np.abs(matrix) < 1e-9, 0.0, matrix), np.where(np.abs(gains) < 1e-9, 0.0, gains)
