"""Whether draws can be trusted."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Array, Float

from ...errors import listed
from ...workers import keep_settings
from ..optimisation.concerns import in_cells
from ..trust.check import Check, judge
from .kernels import GREATEST_TREE_DEPTH

Draws = Mapping[str, np.ndarray]
Statistics = dict[str, dict[str, np.ndarray]]

_WORST_R_HAT = 1.01
_LEAST_ESS = 400
_FEWEST_DRAWS = 8
_COLUMNS_PER_CALL = 8
# Tuning on a noisy likelihood is rough, but an acceptance rate under this part of its target is out of reach.
_LEAST_PART_OF_TARGET = 0.75


@jax.jit
def _statistics(draws: Float[Array, "chains draws columns"]) -> dict[str, Array]:
    from blackjax.diagnostics import ess_bulk, ess_tail, rhat

    return jax.vmap(lambda x: {"ess_bulk": ess_bulk(x), "ess_tail": ess_tail(x), "r_hat": rhat(x)}, in_axes=2)(draws)


@contextlib.contextmanager
def compiled_meanwhile(chains: int, draws: int) -> Iterator[None]:
    """Compiles the statistics on another core, while the likelihood is being traced on this one."""
    import blackjax  # noqa: F401  (here, since two threads importing at once can deadlock)

    with ThreadPoolExecutor(1) as pool:
        if draws >= _FEWEST_DRAWS:
            pool.submit(
                keep_settings(_statistics), np.zeros((chains, draws, _COLUMNS_PER_CALL), jax.numpy.result_type(float))
            )
        yield


def convergence_statistics(draws: Draws) -> Statistics:
    """Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021), by statistic and then by name."""
    matrix = np.concatenate([np.atleast_3d(values) for values in draws.values()], axis=2)
    count = matrix.shape[2]
    columns = dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.full(count, np.nan))
    if matrix.shape[1] >= _FEWEST_DRAWS:
        blocks = np.minimum(np.arange(-(-count // _COLUMNS_PER_CALL) * _COLUMNS_PER_CALL), count - 1)
        parts = [jax.device_get(_statistics(matrix[..., index])) for index in blocks.reshape(-1, _COLUMNS_PER_CALL)]
        columns = {title: np.concatenate([part[title] for part in parts])[:count] for title in columns}
    edges = np.cumsum([values[0, 0].size for values in draws.values()])[:-1]
    return {
        title: {
            name: part.reshape(draws[name].shape[2:]) for name, part in zip(draws, np.split(column, edges), strict=True)
        }
        for title, column in columns.items()
    }


def convergence_concerns(draws: Draws, statistics: Statistics, cells: Sequence[str], pooled: bool) -> list[str]:
    sampled = {name: np.isfinite(values[0, 0]) for name, values in draws.items()}
    r_hat = {name: np.where(sampled[name], statistics["r_hat"][name], 1.0) for name in draws}
    ess = {
        name: np.where(sampled[name], np.minimum(statistics["ess_bulk"][name], statistics["ess_tail"][name]), np.inf)
        for name in draws
    }
    worst_r_hat = max(np.nan_to_num(value, nan=np.inf, posinf=np.inf).max() for value in r_hat.values())
    how_high = f"up to {worst_r_hat:#.4g}" if np.isfinite(worst_r_hat) else "infinite"
    least_ess = min(np.nan_to_num(value).min() for value in ess.values())
    checks = (
        (
            {name: ~(value <= _WORST_R_HAT) for name, value in r_hat.items()},
            f"The chains disagree about {{}}: R-hat is {how_high}, and should be under {_WORST_R_HAT}. "
            "Take more draws, or give weakly determined parameters tighter priors.",
        ),
        (
            {name: ~(value >= _LEAST_ESS) for name, value in ess.items()},
            f"The effective sample size (ESS) of {{}} is as low as {least_ess:.0f}, and should be over {_LEAST_ESS}. "
            "Take more draws.",
        ),
    )
    concerns = []
    for flags, message in checks:
        if names := [name for name, flagged in flags.items() if flagged.any()]:
            affected = np.zeros(0) if pooled else np.any(list(flags.values()), axis=0)
            concerns.append(in_cells(cells, affected, pooled) + message.format(listed(names)))
    return concerns


def judge_noisy_tuning(stats: Draws, target_acceptance: float) -> list[str]:
    """Noise in the likelihood rejects a share of even the smallest steps."""
    rate = stats["acceptance_rate"].mean()
    if rate >= _LEAST_PART_OF_TARGET * target_acceptance:
        return []
    return [
        f"The chains accepted {rate:.2f} of their steps, short of target_acceptance={target_acceptance:g}, because the "
        "likelihood is noisy. Use more particles, or leave target_acceptance out."
    ]


def check_depth(stats: Draws) -> Check:
    share = float(np.mean(stats["tree_depth"] >= GREATEST_TREE_DEPTH))
    warning = (
        f"NUTS reached its greatest depth in {share:.2%} of the draws, so the chains may not have crossed the whole "
        "posterior. That is the mark of a long, thin ridge: fix a weakly determined parameter or tighten its prior. If "
        "you raised target_acceptance, lower it again."
    )
    meaning = f"The share of draws in which NUTS stopped at its greatest depth, {GREATEST_TREE_DEPTH}."
    return judge("tree depth", share, 0, share > 0, meaning, warning)


def transition_concerns(stats: Draws, cells: Sequence[str], pooled: bool) -> list[str]:
    total = stats["diverging"].shape[0] * stats["diverging"].shape[1]
    messages = {
        "diverging": "{} draw(s) of {} ended in a divergence, so part of the posterior may be missed. "
        "Raise target_acceptance, or tighten vague priors.",
        "failed_solves": "In {} draw(s) of {}, the sampler met parameter values that are impossible or at which the "
        "solver failed. It counted their likelihood as zero.",
    }
    concerns = []
    for name, message in messages.items():
        counts = (stats[name] > 0).sum(axis=(0, 1))
        if counts.any():
            prefix = in_cells(cells, counts > 0, pooled)
            concerns.append(prefix + message.format(counts.sum(), total * np.count_nonzero(counts)))
    return concerns
