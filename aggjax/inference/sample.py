"""Sampling the posterior."""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiling import quick_jit, run_meanwhile
from ..data.data import Data
from ..errors import DataError, ModelError, check_flag, check_positive, check_whole, quote
from ..findings.record import Finding, judge
from ..io.files import PathLike
from ..mcmc.kernels import KERNELS
from ..methods.lna import DEFAULT_METHOD
from ..methods.method import Method
from ..model.binding import Params
from ..model.model import Model
from ..model.oversights import warn_of_oversights
from ..randomness import Seed, as_key, make_generator
from ..surrogate.likelihood import is_worthwhile
from ..tracers import refuse_tracing
from ..workers import spare_cores
from .density.density import TargetDensity
from .density.packed import PackedDensity
from .density.problem import Problem
from .diagnostics.optimum import check_optimum, examine
from .diagnostics.run import Check, check_model, read_check, rehearse_checks
from .diagnostics.sampler import check_convergence, check_importance_weights, check_transitions
from .optimisation.locate import find_start
from .optimisation.objective import Joint, Objective, Separate
from .optimisation.optimum import polish
from .optimisation.packed import PackedLoss, descend_packed
from .posterior import Posterior
from .results.result import conclude, list_findings
from .sampling.cell_likelihoods import check_cells_can_be_left_out, predict_left_out_cells
from .sampling.chains import Plan, begin_run, continue_run, rehearse
from .sampling.checkpoint import Checkpoint, State
from .sampling.convergence import Statistics, measure_convergence
from .sampling.importance import draw_by_importance
from .sampling.starts import disperse
from .sampling.teaching import design_for, teach
from .sampling.transport import Transport, build_dense_transport, build_transport
from .uncertainty.estimate import Estimate
from .uncertainty.information import smooth_over_kinks


@spare_cores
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
    checkpoint: PathLike | None = None,
    thin: int | None = None,
    target_acceptance: float | None = None,
    log_likelihood: bool = False,
    check: Check = True,
    surrogate: bool | Literal["auto"] = "auto",
) -> Posterior:
    """Draw from the posterior, with the chains spread round its optimum and run on all cores.

    - `params` gives each parameter a number, a NumPyro prior, a `Free`, a `ByGroup`, a `PerCell` or a `Population`.
      Vectors and modules are as for `fit`.
    - `sampler`: `"nuts"`, `"hmc"`, `"mh"`, `"adaptive_mh"`, or `"laplace"`, which runs no chain: it draws round the
      optimum and corrects that by importance sampling.
    - `draws` are kept from each chain, after `warmup` more that tune it (300, or 500 for the random walks).
    - `thin`: steps for each draw. By default 1; a random walk takes three for each parameter.
    - `target_acceptance`: what the step size is tuned to (0.85, or 0.3 for the random walks). With `Particle`
      the step is tuned only if this is given.
    - `pooled=False` samples every cell on its own.
    - `checkpoint`: a file that holds the run's state. The same call goes on from it, to the same draws.
    - `log_likelihood=True` stores each cell's log-likelihood at every draw, for ArviZ's `loo`.
    - `check=False` skips the checks of the method's bias and the model's fit, which `.checks` lists.
      `check="quick"` makes those that need no simulation.
    - `surrogate`: whether NUTS or HMC moves on a cheap copy of the likelihood, with one true value to accept each
      draw. The posterior is exact either way. `"auto"` uses one where it pays, and true gradients take over from a
      poor one.

    Ctrl-C after the warm-up returns the draws so far, with a warning.
    """
    from tqdm.auto import tqdm

    refuse_tracing("sample", model, data, params, seed)
    if not isinstance(sampler, str) or sampler not in (*KERNELS, "laplace"):
        raise ModelError(f"sampler must be one of {quote([*KERNELS, 'laplace'])}, not {sampler!r}.")
    problem = Problem.of(model, data, params, method, pooled, seed)
    key = as_key(seed)
    target = problem.build_target()
    chains = check_whole("chains", chains)
    draws = check_whole("draws", draws)
    if method.is_random and (sampler not in ("mh", "adaptive_mh") or not pooled):
        raise ModelError(
            f"{type(method).__name__}'s likelihood is noisy and has no gradient. Use sampler='mh' or "
            "'adaptive_mh', with pooled=True."
        )
    check = read_check(check)
    is_double = jax.numpy.result_type(float) == np.float64
    can_use_surrogate = sampler in ("nuts", "hmc") and is_double and len(problem.data) == target.cells.count
    can_use_surrogate &= not problem.wholes.is_packed
    if surrogate != "auto" and check_flag("surrogate, if not 'auto',", surrogate) and not can_use_surrogate:
        raise ModelError(
            "A surrogate needs sampler='nuts' or 'hmc', 64-bit floats, one host and few parameters. Leave it out."
        )
    if problem.wholes.is_packed and (sampler == "laplace" or log_likelihood):
        raise ModelError("With so many weights, use sampler='nuts' or 'hmc', and leave log_likelihood out.")
    if check_flag("log_likelihood", log_likelihood):
        try:
            check_cells_can_be_left_out(target)
        except ModelError as error:
            raise ModelError(f"log_likelihood=True is for leaving cells out. {error}") from None
    slips = warn_of_oversights(problem.model, problem.data)
    settings = {"sampler": sampler, "chains": chains, "draws": draws}
    if sampler == "laplace":
        posterior = _sample_by_importance(problem, target, key, settings, check)
    else:
        size = len(target.names) if problem.pooled else len(target.layout.local)
        plan = _make_plan(sampler, problem, size, chains, warmup, draws, thin, target_acceptance)
        store = None if checkpoint is None else Checkpoint(checkpoint, problem, plan, thin_is_default=thin is None)
        state = store.load() if store else None
        if state and state.run.surrogate and not surrogate:
            raise DataError(f"The checkpoint {checkpoint} is of a run on a surrogate. Delete it, or give another path.")
        plan = store.plan if store else plan
        target = target if state is None or state.keeps_order else target.ignore_order()
        bar = tqdm(
            total=plan.warmup + draws, desc="Finding the optimum", unit="draw", disable=not progress, file=sys.stderr
        )
        with bar:
            if state is None:
                state = _run_afresh(problem, target, key, plan, store, bar, check, can_use_surrogate and surrogate)
            else:
                state = _run_chains(target, key, plan, state, store, bar)
        tuned_to = plan.kernel.target_acceptance if plan.tunes_step else None
        settings |= {"warmup": plan.warmup, "thin": plan.thin, "target_acceptance": tuned_to}
        posterior = _collect_chains(problem, target, plan, state, settings, check)
    findings = list_findings(posterior)
    if log_likelihood:
        try:
            by_cell = predict_left_out_cells(target, posterior.draws, every_draw=True)
            posterior = dataclasses.replace(
                posterior, log_likelihood=by_cell.reshape(*posterior.stats["lp"].shape[:2], -1)
            )
        except (ModelError, KeyboardInterrupt) as error:  # the draws are worth keeping even so
            findings += (judge("log_likelihood_not_stored", True, cause=str(error), is_interrupted=not str(error)),)
    return conclude(posterior, slips, findings)


class _Centre(NamedTuple):
    check: Callable[[], list[Finding]]  # of the optimum and the model
    transport: Transport  # the coordinates round it
    objective: Objective  # the loss over all parameters


def _find_centre(problem: Problem, target: TargetDensity, key: PRNGKeyArray, check: Check) -> _Centre:
    if isinstance(target, PackedDensity):
        loss: Any = PackedLoss(target, 1.0)
        skipped = judge("many_parameters", True, len(problem.wholes.entries))
        return _Centre(lambda: [skipped], build_dense_transport(loss, descend_packed(loss).vector), loss)
    guide = problem.make_smooth()
    objective, points, rivals = find_start(guide, target.use(guide.method), True, make_generator(key))
    optimum = smooth_over_kinks(guide, polish(objective, points))
    findings = check_optimum(problem, optimum, examine(optimum), rivals)
    estimate = Estimate(problem, optimum)
    joint = (Joint if problem.pooled else Separate)(objective.target.use(guide.method), True)
    return _Centre(lambda: findings + check_model(estimate, key, check), build_transport(optimum), joint)


def _run_afresh(
    problem: Problem,
    target: TargetDensity,
    key: PRNGKeyArray,
    plan: Plan,
    store: Checkpoint | None,
    bar: Any,
    check: Check,
    surrogate: bool | str,
) -> State:
    """The sampler is compiled during the search, and the checks are made while the chains run."""
    import blackjax  # noqa: F401  (here, since two threads importing at once can deadlock)

    # Sharded calls use every device, and must not overtake one another.
    is_safe = problem.data.setup.shards is None
    blank = design_for(target) if surrogate else None
    steps = plan.chains * plan.thin * (plan.warmup + plan.draws)
    if blank and surrogate == "auto" and not is_worthwhile(blank, target.method, target.equations, target.cells, steps):
        blank = None

    def compile_early() -> None:
        if is_safe and not problem.wholes.is_packed:
            rehearse(plan, target, key, blank)
            rehearse_checks(problem, target, check)

    with run_meanwhile(compile_early):
        centre = _find_centre(problem, target, key, check)
        starts = disperse(centre.objective, centre.transport, plan.chains, make_generator(key, 1))
    with run_meanwhile(centre.check, is_safe) as findings:
        bar.set_description("Learning a surrogate" if blank else "Compiling")
        taught = blank and teach(blank, plan, centre.objective.target, centre.transport, key)
        # The starts are no draws of such a chain, which could stick at one. So its first proposal is always taken.
        if taught or problem.method.is_random:
            starts = starts._replace(logdensity=np.minimum(starts.logdensity, -1e30))  # type: ignore[arg-type]
        run = begin_run(plan, starts, taught)
        precision = tuple(centre.objective.target.layout.data_precision.tolist())
        state = State(findings() if store else [], centre.transport, run, data_precision=precision)
        return _run_chains(target, key, plan, state, store, bar)._replace(findings=findings())


def _run_chains(
    target: TargetDensity, key: PRNGKeyArray, plan: Plan, state: State, store: Checkpoint | None, bar: Any
) -> State:
    target = target.with_precisions(state.data_precision)
    try:
        for run in continue_run(plan, target, state.transport, key, state.run):
            state = state._replace(run=run)
            if store:
                store.save(state)
            bar.set_description("Warming up" if run.done <= plan.warmup else "Sampling", refresh=False)
            bar.update(run.done - bar.n)
    except KeyboardInterrupt:
        if state.run.done <= plan.warmup:
            raise
    finally:
        if store:
            store.save(state, force=True)
    return state


def _make_plan(
    sampler: str,
    problem: Problem,
    size: int,
    chains: int,
    warmup: int | None,
    draws: int,
    thin: int | None,
    acceptance: Any,
) -> Plan:
    kind = KERNELS[sampler]
    # Noise in the likelihood lowers the best acceptance rate, but hardly moves the best step.
    tunes_step = acceptance is not None or not problem.method.is_random
    acceptance = kind.default_acceptance if acceptance is None else check_positive("target_acceptance", acceptance)
    if acceptance >= 1:
        raise ModelError(f"target_acceptance must be below 1, not {acceptance}.")
    kernel = kind(acceptance)
    warmup = kernel.default_warmup if warmup is None else check_whole("warmup", warmup, least=0)
    thin = kernel.default_thinning(size) if thin is None else check_whole("thin", thin)
    return Plan(kernel, problem.pooled, chains, warmup, draws, thin, tunes_step)


@quick_jit
def _to_natural_scale(target: TargetDensity, transport: Transport, z: Array) -> tuple[Params, Array]:
    def one(z: Array) -> tuple[Params, Array]:
        points, log_determinants = jax.vmap(lambda transport, z: transport(target, z))(transport, z)
        values = target.constrain(points.T.ravel())
        for draw, data_precision in target.layout.spread_draws():
            factors = draw.find_noncentring(values, data_precision)[1]
            log_determinants += (jax.numpy.log(factors) / target.layout.count_sharers(draw.name)).sum()
        return {name: values[name] for name in target.reported}, log_determinants

    return jax.vmap(jax.vmap(one, in_axes=1, out_axes=(0, 1)))(z)


def _undo_transport(
    target: TargetDensity,
    transport: Transport,
    z: Float[np.ndarray, "chains batch draws size"],
    density_of_z: np.ndarray,
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "chains batch draws"]]:
    """The draws, and the target's log density at them. A cell that could not be started has NaN and -inf."""
    started = np.isfinite(density_of_z)
    values, log_determinants = jax.device_get(
        _to_natural_scale(target, transport, np.where(started[..., None], z, np.nan))
    )
    draws = {name: np.array(values[name]) for name in target.layout.inferred}
    for each in target.wholes.templates if isinstance(target, PackedDensity) else ():
        draws |= zip(each.entries, np.moveaxis(values[each.name], -1, 0), strict=True)
    return draws, np.where(started, density_of_z - log_determinants, -np.inf)


def _arrange_by_draw(problem: Problem, by_member: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.array(x[:, 0] if problem.pooled else np.moveaxis(x, 1, 2)) for name, x in by_member.items()}


def _collect_chains(
    problem: Problem, target: TargetDensity, plan: Plan, state: State, settings: dict[str, Any], check: Check
) -> Posterior:
    z, lp, outcome = jax.tree.map(lambda leaf: leaf[:, :, plan.warmup : state.run.done], state.run.records)
    draws, lp = _undo_transport(target.with_precisions(state.data_precision), state.transport, z, lp)
    # The step is fixed once the warm-up is over.
    measured = outcome._asdict() | {"step_size": np.exp(state.run.chains.tuning.log_step_size)[..., None]}
    lacks = plan.kernel.lacks + ("surrogate_acceptance",) * (state.run.surrogate is None)
    kept = {name: np.where(np.isfinite(lp), x, False) for name, x in measured.items() if name not in lacks}
    stats = _arrange_by_draw(problem, {"lp": lp} | kept)
    statistics = measure_convergence(draws)
    findings = [*state.findings, *check_convergence(problem, draws, statistics)]
    findings += check_transitions(problem, stats, plan.kernel.target_acceptance * plan.tunes_step, bool(check))
    findings.append(judge("interrupted", z.shape[2] < plan.draws, done=z.shape[2], wanted=plan.draws))
    return Posterior(problem, (), draws, stats, statistics, settings, _checks=tuple(findings))


def _sample_by_importance(
    problem: Problem, target: TargetDensity, key: PRNGKeyArray, settings: dict[str, Any], check: Check
) -> Posterior:
    findings, transport, objective = _find_centre(problem, target, key, check)
    shape = (settings["chains"], settings["draws"])
    z, lp, pareto_k, effective = draw_by_importance(objective, transport, shape[0] * shape[1], make_generator(key, 1))
    z, lp = (np.moveaxis(each.reshape(*shape, *each.shape[1:]), 2, 1) for each in (z, lp))
    draws, lp = _undo_transport(objective.target, transport, z, lp)
    # Resampled draws look independent even where they are copies, so the count of distinct ones is what holds.
    sizes = {name: np.broadcast_to(effective.squeeze(), values.shape[2:]).copy() for name, values in draws.items()}
    statistics: Statistics = {
        "ess_bulk": sizes,
        "ess_tail": sizes,
        "r_hat": {name: x * np.nan for name, x in sizes.items()},
    }
    stats = _arrange_by_draw(problem, {"lp": lp, "pareto_k": np.broadcast_to(pareto_k[:, None], lp.shape)})
    weights = check_importance_weights(problem, np.where(np.isfinite(lp[0, :, 0]), pareto_k, -np.inf))
    _, scarcity = check_convergence(problem, draws, statistics)
    return Posterior(problem, (), draws, stats, statistics, settings, _checks=(*findings(), weights, scarcity))
