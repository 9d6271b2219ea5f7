"""Sampling the posterior."""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..data.data import Data
from ..errors import ModelError, listed, positive_number, warn, whole_number
from ..filters.likelihood import DEFAULT_METHOD
from ..filters.method import Method
from ..model.binding import Params
from ..model.model import Model
from ..randomness import Seed, as_key, generator
from .chains import Plan, Record, continued, first_run
from .concerns import concerns_about
from .diagnostics import convergence_concerns, convergence_statistics, transition_concerns
from .identifiability import examine
from .kernels import KERNELS
from .locate import Problem, find_start
from .objective import Joint, Separate
from .optimum import polished
from .posterior import Posterior
from .starts import dispersed
from .target import Target
from .transport import Transport, transport_from

_LARGEST_DENSE_METRIC = 40


def sample(
    model: Model,
    data: Data,
    params: Mapping[str, Any],
    *,
    method: Method = DEFAULT_METHOD,
    sampler: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    pooled: bool = True,
    seed: Seed = 0,
    progress: bool = True,
    thin: int | None = None,
    target_acceptance: float | None = None,
) -> Posterior:
    """Draw from the posterior, with the chains spread round its optimum and run on all cores.

    - `params` gives each parameter a number, a NumPyro prior, a `Free`, a `PerCell` or a `Population`.
    - `sampler`: `"nuts"`, `"hmc"`, `"mh"` or `"adaptive_mh"`.
    - `draws` are kept from each chain, after `warmup` more that tune it (300, or 500 for the random walks).
    - `thin`: steps for each draw. By default 1; a random walk takes up to three for each parameter.
    - `target_acceptance`: what the step size is tuned to (0.85, or 0.3 for the random walks).
    - `pooled=False` samples every cell on its own.
    """
    problem, key = Problem.of(model, data, params, method, pooled), as_key(seed)
    target = problem.target()
    size = target.size if problem.pooled else len(target._local)
    plan = _plan(sampler, problem.pooled, size, chains, warmup, draws, thin, target_acceptance)
    from tqdm.auto import tqdm

    total = plan.warmup + plan.draws
    with tqdm(total=total, desc="Finding the optimum", unit="draw", disable=not progress, file=sys.stderr) as bar:
        objective, points, rivals = find_start(problem, target, True, generator(key))
        optimum = polished(objective, points)
        concerns = concerns_about(optimum, examine(optimum, rivals), data.cells, problem.pooled, is_fit=False)
        transport = transport_from(optimum)
        whole = (Joint if problem.pooled else Separate)(target, True)
        run = first_run(plan, dispersed(whole, transport, plan.chains, generator(key, 1)), size <= _LARGEST_DENSE_METRIC)
        bar.set_description("Compiling")
        for run in continued(plan, target, transport, key, run):  # noqa: B020
            bar.set_description("Warming up" if run.done <= plan.warmup else "Sampling", refresh=False)
            bar.update(run.done - bar.n)
    records = jax.tree.map(lambda leaf: leaf[:, :, plan.warmup : run.done], run.records)
    posterior = _posterior(problem, target, transport, records, concerns)
    for concern in posterior.warnings:
        warn(concern)
    return posterior


def _plan(
    sampler: str, pooled: bool, size: int, chains: int, warmup: int | None, draws: int, thin: int | None, acceptance: Any
) -> Plan:
    if not isinstance(sampler, str) or sampler not in KERNELS:
        raise ModelError(f"sampler must be one of {listed(KERNELS)}, not {sampler!r}.")
    kind = KERNELS[sampler]
    acceptance = kind.default_acceptance if acceptance is None else positive_number("target_acceptance", acceptance)
    if acceptance >= 1:
        raise ModelError(f"target_acceptance must be below 1, not {acceptance}.")
    kernel, draws = kind(acceptance), whole_number("draws", draws)
    warmup = kernel.default_warmup if warmup is None else whole_number("warmup", warmup, least=0)
    thin = kernel.default_thinning(size, draws) if thin is None else whole_number("thin", thin)
    return Plan(kernel, pooled, whole_number("chains", chains), warmup, draws, thin)


@jax.jit
def _natural(target: Target, transport: Transport, z: Array) -> Params:
    def one(z: Array) -> Params:
        points, _ = jax.vmap(lambda transport, z: transport(target, z))(transport, z)
        values = target.constrain(points.T.ravel())
        return {name: values[name] for name in target._shared + target._local}

    return jax.vmap(jax.vmap(one, in_axes=1))(z)


def _posterior(problem: Problem, target: Target, transport: Transport, records: Record, concerns: list[str]) -> Posterior:
    failed = ~np.isfinite(records.lp)
    values = jax.device_get(_natural(target, transport, np.where(failed[..., None], np.nan, records.z)))
    draws = {name: np.array(values[name]) for name in target._shared + target._local}
    by_group = {"lp": records.lp} | {name: np.where(failed, False, x) for name, x in records.outcome._asdict().items()}
    stats = {name: np.array(x[:, 0] if problem.pooled else np.moveaxis(x, 1, 2)) for name, x in by_group.items()}
    statistics, where = convergence_statistics(draws), (problem.data.cells, problem.pooled)
    concerns = concerns + convergence_concerns(draws, statistics, *where) + transition_concerns(stats, *where)
    return Posterior(draws, stats, tuple(concerns), statistics, problem)
