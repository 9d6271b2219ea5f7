"""The native engine: its speed beside a hand-written kernel, its memory, and its agreement."""

import importlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import aggjax as aj
from aggjax.workers import run_in_parallel

from .common import in_new_process, race, shared, table, time_posterior, timed
from .problems import PROBLEMS, Problem


def _hand_written(problem: Problem, data: aj.Data, rtol: float) -> Callable[..., Any]:
    sys.path.append(str(shared("yardsticks")))
    stoichiometry, truth = np.asarray(problem.model.dynamics.stoichiometry), problem.truth  # type: ignore[attr-defined]
    kernel = importlib.import_module("generated").compiled(
        stoichiometry,
        problem.rates,
        problem.signal,
        lambda p: problem.noise,
        problem.start,
        len(truth),
        problem.window,
        rtol,
    )
    return lambda x: kernel(jnp.exp(x), jnp.asarray(data.values[..., 0]))


def generated() -> None:
    """Value and gradient through the public API, beside the one-model kernel in ../shared/yardsticks."""

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, make in PROBLEMS.items():
            problem = make()
            data, x = problem.data(), np.log(list(problem.truth.values()))

            def ours(x: jax.Array, problem: Problem = problem, data: aj.Data = data) -> jax.Array:
                return aj.log_likelihood(problem.model, data, dict(zip(problem.truth, jnp.exp(x), strict=True)))

            calls = [jax.jit(jax.value_and_grad(each)) for each in (ours, _hand_written(problem, data, 2e-5))]
            (value, _), first = timed(lambda call=calls[0], x=x: jax.block_until_ready(call(x)))
            mine, theirs = race({str(i): lambda call=call, x=x: call(x) for i, call in enumerate(calls)}, 15).values()
            error = abs(value - jax.jit(_hand_written(problem, data, 3e-8))(x))
            yield name, f"{first:.1f}", mine, theirs, f"{mine / theirs:.2f}", f"{error:.0e}"

    print(f"Python {sys.version.split()[0]}, JAX {jax.__version__}\n")
    table(["problem", "first call, s", "ms", "hand-written, ms", "ratio", "error"], rows())


def stiff() -> None:
    """Value and gradient for a gene whose protein dimerises slowly, and a thousand times faster."""
    figures = in_new_process("stiff")
    table(["kf", "ms", "error"], ((kf, ms, f"{error:.0e}") for kf, (ms, error) in figures.items()))


def make_oscillator() -> tuple[aj.Model, aj.Data, dict[str, Any], dict[str, float]]:
    """Each prior spans a factor of 50, and its centre is off by a factor of up to e."""
    problem, rng = PROBLEMS["oscillator"](), np.random.default_rng(0)
    priors = {name: dist.LogNormal(np.log(x) + rng.uniform(-1, 1), 1) for name, x in problem.truth.items()}
    return problem.model, problem.data(), priors, problem.truth


def oscillator_fit() -> None:
    """Eight species and eight unknowns, on 48 cells of 96 readings, from wide priors and with the checks."""
    *given, truth = make_oscillator()
    fit, seconds = timed(aj.fit, *given)
    worst = max(abs(fit.params[name] - x) / fit.standard_errors[name] for name, x in truth.items())
    print(fit, f"{seconds:.0f} s. The worst estimate is {worst:.1f} standard errors from the truth.", sep="\n")
    print(f"The log-likelihood at the truth is {aj.log_likelihood(*given[:2], truth):.3f}.")


def oscillator_posterior() -> None:
    """The same problem's posterior; run it alone, for a cold start."""
    time_posterior(*make_oscillator()[:3])


def memory() -> None:
    """One gradient, in a process of its own."""
    sizes = {
        "100,000 cells of 10 readings": ("cells", 2500),
        "8 cells of 100,000 readings, 8 species": ("readings", 100_000),
    }
    runs = ((title, in_new_process("gradient", *arguments)) for title, arguments in sizes.items())
    table(["size", "s", "GiB, whole process"], ((title, run["seconds"], run["GiB"]) for title, run in runs))


def agreement() -> None:
    """Both engines on 2,000 draws from 16 random models, and the native one on 10,000 extreme points."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    problems = importlib.import_module("random_problems")

    def examine(seed: int) -> tuple[np.ndarray, np.ndarray]:
        family = problems.Family(seed)
        return np.array([family.compare() for _ in range(125)], float), np.array(family.count_unsound(625))

    results, _ = timed(run_in_parallel, examine, range(16))
    gaps, (unsound, failed) = np.concatenate([each[0] for each in results]), sum(each[1] for each in results)
    print(f"{len(gaps)} draws, {gaps[:, 2].sum():.0f} with a finite likelihood. Worst by model:")
    table(
        ["seed", "gap in value", "in slopes"],
        ((seed, *each[0][:, :2].max(axis=0)) for seed, each in enumerate(results)),
    )
    print(f"Of {625 * len(results)} extreme points, {failed} were -inf and {unsound} were unsound.")


PARTS = [generated, stiff, oscillator_fit, oscillator_posterior, memory, agreement]
