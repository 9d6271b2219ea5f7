"""Each cell's likelihood at a posterior's draws of the shared parameters, with its own values integrated out.

A cell that is left out takes its own values with it, so it is predicted as a new cell would be. Its likelihood at its
own draws would flatter the model, since nothing but that cell's readings put them there.
"""

from collections.abc import Mapping

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...data.arrays import spread_over
from ...errors import ModelError, quote
from ...matrices import root_of_inverse
from ..density.density import TargetDensity
from .importance import draw_student, student_density
from .transport import population_precision

# Enough for Pareto-smoothed importance sampling, where not every draw is asked for.
_MOST_DRAWS = 2000
# Where cells have their own values: fewer draws, and this many points for each from each of two proposals.
_MOST_NESTED_DRAWS = 400
_INNER_POINTS = 24
_FREEDOM = 5.0


@jax.jit
def _log_own_terms(target: TargetDensity, vectors: Float[Array, "points size"]) -> Float[Array, "points cells"]:
    return lax.map(target.log_own_terms, vectors)


def check_cells_can_be_left_out(target: TargetDensity) -> None:
    if target.method.is_random:
        raise ModelError(
            "Leaving a cell out needs its likelihood, which Particle only estimates. Sample with aj.LNA()."
        )
    if improper := [
        name
        for name in target.layout.local
        if name in target.layout.unknowns and target.layout.unknowns[name].prior is None
    ]:
        raise ModelError(
            f"A new cell cannot be predicted while {quote(improper)} has a Free for each cell. Use a prior."
        )


def predict_left_out_cells(
    target: TargetDensity, draws: Mapping[str, np.ndarray], every_draw: bool
) -> Float[np.ndarray, "draws cells"]:
    """The chains follow one another. Unless `every_draw`, rows are for a selection that is spread over them."""
    check_cells_can_be_left_out(target)
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    vectors = np.asarray(jax.jit(jax.vmap(target.unconstrain))(flat), float)
    if not np.isfinite(vectors).all():
        raise ModelError(
            "Some of the posterior's draws are not finite. Leave out the cells that failed, and sample again."
        )
    most = _MOST_NESTED_DRAWS if target.layout.local else _MOST_DRAWS
    if not target.layout.shared:  # every row estimates the same number
        estimates = _integrate_out(target, vectors, spread_over(len(vectors), most))
        mean = np.logaddexp.reduce(estimates, axis=0) - np.log(len(estimates))
        return np.tile(mean, (len(vectors if every_draw else estimates), 1))
    chosen = np.arange(len(vectors)) if every_draw else spread_over(len(vectors), most)
    if target.layout.local:
        return _integrate_out(target, vectors, chosen)
    return np.concatenate(target.run_in_parallel(lambda part: _log_own_terms(target, part), vectors[chosen, None]))


def _integrate_out(
    target: TargetDensity, vectors: Float[np.ndarray, "all size"], chosen: np.ndarray
) -> Float[np.ndarray, "draws cells"]:
    """By importance sampling: from a regression of a cell's draws on the shared ones, and from its population.

    The second is needed where the population is narrower than the first.
    """
    from scipy.special import logsumexp

    split = len(target.layout.shared)
    count = len(target.layout.local)
    cells = target.cells.count
    if len(vectors) <= 1 + split + count:  # the regression would leave no scatter
        raise ModelError(f"{len(vectors)} draw(s) are too few to integrate out each cell's own values. Take more.")
    design = np.c_[np.ones(len(vectors)), vectors[:, :split]]
    expected = (design @ np.linalg.lstsq(design, vectors[:, split:])[0]).reshape(-1, count, cells)
    scatter = vectors[:, split:].reshape(expected.shape) - expected
    cov = np.einsum("nkc,nlc->ckl", scatter, scatter) / len(vectors)
    root = root_of_inverse(np.linalg.pinv(cov), 1e-12)

    def one(draw: int) -> np.ndarray:
        precision, gradient = (
            np.asarray(each).T for each in population_precision(target, vectors[draw, :split], expected[draw])
        )
        precision = np.where(precision > 0, precision, 1 / np.diagonal(cov, axis1=1, axis2=2))
        centre = expected[draw].T
        proposals = (centre, root), (centre + gradient / precision, np.eye(count) / np.sqrt(precision)[..., None])
        steps = draw_student(np.random.default_rng(draw), (2, _INNER_POINTS, cells, count), _FREEDOM)[..., None]
        local = np.concatenate(
            [mean + (shape @ each)[..., 0] for (mean, shape), each in zip(proposals, steps, strict=True)]
        )
        whitened = [(np.linalg.solve(shape, (local - mean)[..., None])[..., 0], shape) for mean, shape in proposals]
        densities = [student_density(z, _FREEDOM) - np.linalg.slogdet(shape)[1] for z, shape in whitened]
        points = np.c_[np.tile(vectors[draw, :split], (len(local), 1)), local.mT.reshape(len(local), -1)]
        return logsumexp(np.asarray(_log_own_terms(target, points)) - np.logaddexp(*densities), axis=0) - np.log(
            _INNER_POINTS
        )

    return np.array(target.run_in_parallel(one, chosen))
