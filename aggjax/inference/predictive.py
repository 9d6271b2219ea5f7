"""Simulating the experiment again, from the priors or from a result."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..data.data import Data, blank_unstamped, bring_to_host
from ..data.lineages import as_units, collect_readings
from ..errors import ModelError, check_whole, warn
from ..model.binding import (
    add_defaults,
    bind,
    channel_order,
    check_data,
    check_value,
    check_values,
    check_vectors,
    take_wholes,
    weigh_windows,
)
from ..model.model import Model, renew_equations, renew_for_simulation
from ..model.wholes import Shared
from ..modules import replace_fields
from ..randomness import Seed, as_key, branch, make_generator
from ..simulation.simulate import choose_simulator, simulate_cells
from ..simulation.walker import Limits
from ..tracers import refuse_tracing
from .density.parameters import ByGroup, Free, PerCell, Population, draw_population, find_drawers, is_inferred
from .density.supports import check_prior
from .density.wholes import is_inferred_whole
from .estimates import list_parameter_sets
from .results.result import Result


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """Replicates of `data`. `values` is `(draws, cells, times, channels)`, and NaN where a simulation was stopped."""

    values: Float[np.ndarray, "draws cells times channels"]
    data: Data

    def __repr__(self) -> str:
        return f"Predictive: {len(self.values)} replicate(s) of {len(self.data)} cell(s)"


def predictive(
    model: Model,
    data: Data,
    params: Any,
    *,
    draws: int = 100,
    simulator: str | None = None,
    seed: Seed = 0,
    max_events: int = 1_000_000,
) -> Predictive:
    """Simulate `draws` replicates with the cells, times, exposures and inputs of `data`, but no constraint.

    `params` is a mapping with priors for the prior predictive, a `Posterior` for the posterior predictive, or a `Fit`.
    From a result, each cell keeps its own values of a `Population` or `PerCell`.
    `simulator` and `max_events` are as for `simulate`, but a cell that cannot be finished is left NaN, with a warning.
    """
    refuse_tracing("predictive", model, data, params, seed)
    return replicate(model, data, params, draws, simulator, seed, max_events, quiet=False)


def replicate(
    model: Model, data: Data, params: Any, draws: int, simulator: str | None, seed: Seed, max_events: int, quiet: bool
) -> Predictive:
    """`quiet` is as for `simulate_cells`."""
    given_data = bring_to_host(check_data(data))
    data = as_units(given_data)
    key = as_key(seed)
    draws = check_whole("draws", draws)
    cells = len(data)
    sets = list_parameter_sets(params, draws, data) if isinstance(params, Result) else _draw_wholes(params, draws, key)
    # Draws of a vector or a module take one call each.
    is_apart = len(sets) > 1 and (not isinstance(params, Result) or bool(params.problem.wholes.templates))
    filled = [take_wholes(model, each) for each in sets[: len(sets) if is_apart else 1]]
    equations = bind(filled[0][0], data)[0]
    simulator = choose_simulator(equations, simulator)
    if isinstance(params, Result):
        sets = [check_values(equations, {name: each[name] for name in filled[0][1]}, data) for each in sets]
        values = {name: np.reshape([sets[i % len(sets)][name] for i in range(draws)], (draws, -1)) for name in sets[0]}
    else:
        given = add_defaults(equations, filled[0][1], data).items()
        check_vectors(*filled[0])
        prior_key = branch(key, "priors")
        keys = (jax.random.fold_in(prior_key, index) for index in range(len(given)))
        values = {name: _draw_prior(name, each, draws, data, next(keys)) for name, each in given}
    limits = Limits(float(check_whole("max_events", max_events)), 0.0, False)  # type: ignore[arg-type]
    renew = functools.partial(renew_equations, most_scalars=0) if is_apart else renew_for_simulation
    runs = []
    for index, chosen in enumerate(np.arange(draws).reshape(draws if is_apart else 1, -1)):
        flat: Any = {name: np.broadcast_to(each, (draws, cells))[chosen].ravel() for name, each in values.items()}
        flat = {name: each[0] if (each == each[0]).all() else each for name, each in flat.items()}
        own = renew(filled[index % len(filled)][0])[0].kinetics
        own_key = jax.random.fold_in(branch(key, "replicates"), index) if is_apart else branch(key, "replicates")
        setting = replace_fields(equations, kinetics=own), data, flat, np.tile(np.arange(cells), len(chosen))
        runs.append(simulate_cells(*setting, simulator, own_key, limits, quiet=quiet or index > 0))
    result = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *runs)
    if stopped := np.count_nonzero(result.last.fault):
        warn(
            f"{stopped} of {draws * cells} simulated cells were stopped, and are NaN from there on: they passed "
            f"{max_events:,} events, or a parameter was impossible. Narrow the priors, or use simulator='langevin'."
        )
    order = channel_order(equations, data)
    parts = np.split(np.asarray(result.readings)[:, order], draws, axis=-1)
    schedule = weigh_windows(equations, data).setup.schedule
    readings = [blank_unstamped(given_data, collect_readings(data, part, schedule)) for part in parts]
    return Predictive(np.stack(readings), given_data)


def _draw_wholes(params: Any, draws: int, key: PRNGKeyArray) -> list[Any]:
    """`params`, or if vectors have priors a copy for each draw, with theirs drawn."""
    drawn = {}
    for name, prior in params.items() if isinstance(params, Mapping) else ():
        if is_inferred_whole(prior):
            drawn[name] = _sample(name, prior, branch(key, f"prior of {name}"), draws)
    return (
        [{**params, **{name: Shared(x[i]) for name, x in drawn.items()}} for i in range(draws)] if drawn else [params]
    )


def _draw_prior(name: str, value: Any, draws: int, data: Data, key: PRNGKeyArray) -> Float[np.ndarray, "#draws #cells"]:
    cells = len(data)
    if isinstance(value, ByGroup):
        priors, index = value.split(name, data)
        levels = (_draw_prior(*each, draws, data, jax.random.fold_in(key, i)) for i, each in enumerate(priors.items()))
        return np.concatenate(np.broadcast_arrays(*levels), axis=1)[:, index]
    if isinstance(value, Population):
        mean_key, cv_key = jax.random.split(key)
        means = _draw_prior(name, value.mean, draws, data, mean_key)
        cvs = _draw_prior(name, value.cv, draws, data, cv_key)
        drawn = draw_population(value.family, means, cvs, make_generator(key), (draws, cells))
        return drawn[:, find_drawers(name, value, data)]
    prior = value.prior if isinstance(value, PerCell) else value
    if not is_inferred(prior):
        return np.reshape(check_value(name, value, cells), (1, -1))
    count = cells if isinstance(value, PerCell) else None
    if not isinstance(prior, Free):
        check_prior(name, prior, count)
        prior = prior.expand((count or 1,))
    return _sample(name, prior, key, draws)


@jax.numpy_rank_promotion("allow")  # as NumPyro expects
def _sample(name: str, prior: Any, key: PRNGKeyArray, draws: int) -> np.ndarray:
    if not isinstance(prior, Free):
        with contextlib.suppress(NotImplementedError, ImportError):  # NumPyro cannot sample all that it has
            return np.asarray(prior.sample(key, (draws,)))
    raise ModelError(
        f"{name!r} has no proper prior that can be drawn from. Give it one, or pass a Fit or a Posterior as params."
    )
