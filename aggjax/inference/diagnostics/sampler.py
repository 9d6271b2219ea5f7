"""Whether draws can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...findings.record import KINDS, Finding, judge, pick
from ...mcmc.kernels import GREATEST_TREE_DEPTH
from ..density.problem import Problem

ByName = Mapping[str, np.ndarray]


def _name_cells(problem: Problem, affected: Any) -> dict[str, Any]:
    return {} if problem.pooled else {"cells": pick(problem.data.cells, affected), "among": len(problem.data)}


def check_convergence(problem: Problem, draws: ByName, statistics: Mapping[str, ByName]) -> list[Finding]:
    """At the limits of Vehtari and others (2021). A cell that could not be sampled is left out."""

    def judge_all(code: str, values: ByName, sign: int, worst: float) -> Finding:
        signed = {
            name: np.where(np.isfinite(draws[name][0, 0]), sign * np.nan_to_num(x, nan=worst, posinf=np.inf), -np.inf)
            for name, x in values.items()
        }
        flags = {name: x > sign * KINDS[code].limit for name, x in signed.items()}
        names = [name for name, flagged in flags.items() if flagged.any()]
        figure = sign * max(x.max() for x in signed.values())
        size = f"up to {figure:#.4g}" if np.isfinite(figure) else "infinite"
        where = _name_cells(problem, problem.pooled or np.any(list(flags.values()), axis=0))
        return judge(code, names, figure, parameters=names, size=size, **where)

    sizes = {name: np.minimum(statistics["ess_bulk"][name], statistics["ess_tail"][name]) for name in draws}
    return [judge_all("r_hat", statistics["r_hat"], 1, np.inf), judge_all("effective_sample_size", sizes, -1, 0)]


def check_transitions(problem: Problem, stats: ByName, target: float, checks_depth: bool) -> list[Finding]:
    """`target` is the acceptance rate that the step was tuned to, or 0."""
    findings = []
    for code, name in (("divergences", "diverging"), ("failed_solves", "failed_solves")):
        counts = (stats[name] > 0).sum(axis=(0, 1))
        total = stats[name].size // counts.size * max(int(np.count_nonzero(counts)), 1)
        where = _name_cells(problem, counts)
        findings.append(judge(code, counts.any(), counts.sum() / total, draws=counts.sum(), total=total, **where))
    if checks_depth and "tree_depth" in stats:
        share = np.mean(stats["tree_depth"] >= GREATEST_TREE_DEPTH)
        findings.append(judge("tree_depth", share > 0, share))
    if target and problem.method.is_random:  # noise in the likelihood rejects a share of even the smallest steps
        rate = stats["acceptance_rate"].mean()
        is_short = rate < KINDS["noisy_acceptance"].limit * target
        findings.append(judge("noisy_acceptance", is_short, rate / target, rate=rate, target=target))
    return findings


def check_importance_weights(problem: Problem, pareto_k: np.ndarray) -> Finding:
    """`pareto_k` is -inf for a cell that could not be sampled."""
    is_poor = pareto_k > KINDS["pareto_k"].limit
    return judge("pareto_k", is_poor.any(), pareto_k.max(), **_name_cells(problem, is_poor))
