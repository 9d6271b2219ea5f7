"""The loss with the cells' own values integrated out, by Laplace's method (Skaug and Fournier 2006).

The joint mode is no use for a population: it is infinitely high where the spread is zero.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...matrices import root_of_inverse
from ..density.parameters import population_shape
from .curvature import Curvature
from .objective import Joint, Losses, Members, Objective, Points
from .optimum import PROBE
from .scales import measure_scales

# A third derivative beyond this, in a cell's standard deviations, may be a kink.
_SMOOTH_SKEW = 1.0
_MOST_NEWTON_STEPS = 40


class Conditional(NamedTuple):
    """Every cell's optimum, given the shared values."""

    shared: Float[np.ndarray, " shared"]
    local: Float[np.ndarray, "cells local"]  # the conditional modes
    hessian: Float[np.ndarray, "cells local local"]  # of the joint loss, in a cell's own values
    cross: Float[np.ndarray, "cells local shared"]  # its mixed derivatives with the shared ones
    scales: Float[np.ndarray, " local"]  # as `measure_scales` gives them

    @property
    def root(self) -> Float[np.ndarray, "cells local local"]:
        return root_of_inverse(self.hessian, 0.1, self.scales)

    @property
    def mode_sensitivity(self) -> Float[np.ndarray, "cells local shared"]:
        return -self.root @ self.root.mT @ self.cross


class Marginal(Objective):
    """Values of a `PerCell` have no population to be integrated over, and are maximised."""

    difference_step = 3e-3
    has_exact_gradient = False

    def __init__(self, joint: Joint, start: Float[np.ndarray, " vector"]) -> None:
        super().__init__(joint.target, joint.jacobian, joint.tally)
        self.joint = joint
        self.local = ()
        self.integrated = [joint.local.index(name) for name, _ in joint.target.layout.families]
        split = len(self.shared)
        scales = measure_scales(joint, start[None], np.zeros(1, int))[0, split:]
        hessian = np.tile(1e2 * np.diag(scales**-2), (self.cells, 1, 1))
        cross = np.zeros((self.cells, len(joint.local), split))
        # Each solve begins from the best so far, so that a wild trial point leaves no trace.
        self.best = np.inf, Conditional(start[:split], start[split:].reshape(-1, self.cells).T, hessian, cross, scales)

    def vector(self, points: Points) -> Float[np.ndarray, " vector"]:
        return np.concatenate([points[0], self.conditional(points[0]).local.T.ravel()])

    def joint_curvature(self, point: np.ndarray, marginal: Curvature) -> Curvature:
        """The arrow whose shared block, with the cells eliminated, is the marginal's."""
        at = self.conditional(point)
        shared = marginal.shared - (at.cross.mT @ at.mode_sensitivity).sum(axis=0)
        return Curvature(shared, at.cross[None], at.hessian[None], np.c_[marginal.spans, at.scales[None]])

    def measure_widths(self, point: np.ndarray) -> Float[np.ndarray, "cells families"]:
        """The sd that Laplace's method gives each cell's value, over that of the population it is drawn from."""
        at = self.conditional(point)
        values = self.target.constrain(self.vector(point[None]))
        root = root_of_inverse(at.hessian[:, self.integrated][:, :, self.integrated], 1e-2)
        precisions = [
            np.broadcast_to(population_shape(family, values[f"{name}_mean"], values[f"{name}_cv"])[1], self.cells)
            for name, family in self.target.layout.families
        ]
        return np.linalg.norm(root, axis=2) * np.sqrt(np.transpose(precisions))

    def _terms(self, shared: np.ndarray, locals_: np.ndarray) -> Float[np.ndarray, "points cells 1+names"]:
        points = np.concatenate([np.tile(shared, (len(locals_), 1)), locals_.mT.reshape(len(locals_), -1)], axis=1)
        return self.joint.by_cell(points, exhaustive=True).mT

    @np.errstate(all="ignore")
    def _differences(self, at: Conditional, terms: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient's first and second derivatives along each column of `directions`; NaN where a solve fails.

        A cell whose loss has a kink within a step, as where a filtered mean meets its floor, uses the side without.
        """

        def probes(distance: float) -> np.ndarray:
            offsets = distance * np.moveaxis(directions, 2, 0)
            found = self._terms(at.shared, at.local + np.concatenate([offsets, -offsets]))
            changes = np.where(np.isfinite(found[..., :1]), found[..., 1:] - terms[:, 1:], np.nan)
            return changes.reshape(2, len(offsets), *changes.shape[1:])

        def size(second: np.ndarray) -> np.ndarray:
            return np.linalg.norm(np.einsum("...ck,ckl->...cl", second[..., len(at.shared) :], at.root), axis=-1)

        near = probes(PROBE)
        first = (near[0] - near[1]) / (2 * PROBE)
        second = (near[0] + near[1]) / PROBE**2
        if (size(second) > _SMOOTH_SKEW).any():
            for sign, one, two in zip((1, -1), near, probes(2 * PROBE), strict=True):
                one_sided = (two - 2 * one) / PROBE**2
                is_smoother = (size(second) > np.maximum(_SMOOTH_SKEW, 2 * size(one_sided)))[..., None]
                first = np.where(is_smoother, sign * (4 * one - two) / (2 * PROBE), first)
                second = np.where(is_smoother, one_sided, second)
        return first, second

    def _renew_hessian(self, at: Conditional, terms: np.ndarray) -> Conditional:
        split = len(self.shared)
        along_root = np.moveaxis(self._differences(at, terms, at.root)[0], 0, 1)
        rows = np.linalg.solve(at.root.mT, along_root)
        return at._replace(hessian=(rows[..., split:] + rows[..., split:].mT) / 2, cross=rows[..., :split])

    def conditional(self, shared: np.ndarray) -> Conditional:
        return self._solve_cells(shared)[0]

    @np.errstate(all="ignore")
    def _solve_cells(self, shared: np.ndarray) -> tuple[Conditional, Float[np.ndarray, "cells 1+names"]]:
        at = self.best[1]
        cells = np.arange(self.cells)
        options = np.stack([at.local + at.mode_sensitivity @ (shared - at.shared), at.local])
        terms = self._terms(shared, options)
        choice = np.argmin(terms[..., 0], axis=0)
        at = at._replace(shared=shared, local=options[choice, cells])
        terms = terms[choice, cells]
        if not np.isfinite(terms[:, 0]).all():
            return at, terms
        damping = np.ones(self.cells)
        last_decrement = np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            gradients = terms[:, 1 + len(shared) :, None]
            decrement = np.where(damping > 1e-3, np.square(at.root.mT @ gradients).sum(axis=(1, 2)), 0.0)
            if decrement.max() < 1e-12:
                break
            if decrement.max() > 1e-3 * last_decrement:  # slow progress means a stale Hessian
                at = self._renew_hessian(at, terms)
            step = -(at.root @ at.root.mT @ gradients)[..., 0]
            last_decrement = decrement.max()
            trial = at.local + step * (damping / np.maximum(1, np.abs(step / at.scales).max(axis=1)))[:, None]
            (trial_terms,) = self._terms(shared, trial[None])
            better = trial_terms[:, 0] <= terms[:, 0] + np.where(decrement < 1e-4, 1e-4, 0.0)
            at = at._replace(local=np.where(better[:, None], trial, at.local))
            terms = np.where(better[:, None], trial_terms, terms)
            damping = np.where(better, 1.0, damping / 4)
        local = (
            self.joint.sort_times(np.r_[shared, at.local.T.ravel()][None])[0, len(shared) :].reshape(-1, self.cells).T
        )
        if not np.array_equal(local, at.local):
            at = at._replace(local=local)
            terms = self._terms(shared, local[None])[0]
        return self._renew_hessian(at, terms), terms

    def evaluate_cells(self, shared: np.ndarray) -> tuple[float, Float[np.ndarray, "cells shared"]]:
        """The loss, and each cell's share of its gradient."""
        at, terms = self._solve_cells(shared)
        if not np.isfinite(terms[:, 0]).all() or not np.isfinite(at.hessian).all():
            return np.inf, np.zeros((self.cells, len(shared)))
        root = root_of_inverse(at.hessian[:, self.integrated][:, :, self.integrated], 1e-2)
        loss = terms[:, 0].sum() - np.linalg.slogdet(root * np.sqrt(2 * np.pi))[1].sum()
        # The gradient of log det H is the sum of the gradient's second differences along the columns of H's root.
        directions = np.zeros((*at.local.shape, len(self.integrated)))
        directions[:, self.integrated] = root
        in_shared, in_own = np.hsplit(
            self._differences(at, terms, directions)[1].sum(axis=0) / 2 + terms[:, 1:], [len(shared)]
        )
        gradients = in_shared + np.einsum("ck,cks->cs", in_own, at.mode_sensitivity)
        if not np.isfinite(gradients).all():
            return np.inf, np.zeros_like(gradients)
        if loss < self.best[0]:
            self.best = loss, at
        return loss, gradients

    def evaluate(self, points: Points, members: Members) -> tuple[Losses, Points]:
        losses, gradients = zip(*map(self.evaluate_cells, points), strict=True)
        return np.array(losses), np.sum(gradients, axis=1)
