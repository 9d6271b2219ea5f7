"""A sampler's whole state on disk, so that a run that is killed can go on to the same draws."""

import dataclasses
import hashlib
import os
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import DataError
from ...findings.record import Finding, judge, restore
from ...io.checkpoint_file import pack_checkpoint, unpack_checkpoint
from ...io.files import PathLike, write_file
from ...leaves import Ordered
from ...mcmc.kernels import Point
from ...model.binding import bind, list_labels_in_use
from ...model.functions import Function
from ...surrogate.likelihood import restore_surrogate
from ..density.parameters import list_grouping_labels
from ..density.problem import Problem
from ..results.storage import describe_problem
from .chains import Plan, Run, begin_run
from .transport import Transport


class State(NamedTuple):
    findings: list[Finding]
    transport: Transport
    run: Run
    keeps_order: bool = True  # of switch times; a run that began in version 1 does not
    data_precision: tuple[float, ...] = ()  # the layout's


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray | jax.Array)
        digest.update(np.nan_to_num(np.asarray(part, float), nan=np.inf).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()


def _take_fingerprints(problem: Problem, plan: Plan) -> dict[str, str]:
    """The number of draws is left out, so that a run can be made longer."""
    record, arrays = describe_problem(problem)
    coded = [law for law in problem.model.dynamics.kinetics.laws if isinstance(law, Function)]
    probes = [
        law.function(0.7, 1.3 + jnp.arange(len(law.species)), dict.fromkeys(law.names, jnp.array(0.9))) for law in coded
    ]
    texts = [record["data"][key] for key in record["data"] if key not in ("notes", "doubts", "labels")]
    # Only labels that matter count, so that a run goes on though a table's side columns are read as labels.
    used = list_labels_in_use(bind(problem.model, problem.data)[0], problem.params, problem.data)
    used += list_grouping_labels(problem.params)
    texts += [each for each in record["data"]["labels"] if each[0] in used]
    wholes = [record["wholes"]] if "wholes" in record else []
    return {
        "model": _digest(record["model"], record["model_text"], *map(np.asarray, probes)),
        "data": _digest(texts, *(array for name, array in arrays.items() if not name.startswith("background"))),
        "set of priors": _digest(record["params"], *wholes, *map(np.asarray, Ordered(problem.params).leaves)),
        "method": _digest(record["method"], str(jnp.result_type(float))),
        "seed": _digest(problem.seed),
        "sampler setting": _digest_settings(plan),
        "choice of whether to tune the step": _digest(plan.tunes_step),
    }


def _digest_settings(plan: Plan) -> str:
    return _digest(plan.kernel, plan.pooled, plan.chains, plan.warmup, plan.thin)


def _name_leaves(**trees: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(trees)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _complete_version_1(arrays: dict[str, Any], thin: int) -> dict[str, Any]:
    """Its energies are lost. A tree of depth d has from 2^(d-1) to 2^d - 1 steps."""
    steps = arrays["records.outcome.n_steps"] // thin
    energy = np.full(steps.shape, np.nan)
    depth = np.ceil(np.log2(steps + 1))
    return arrays | {"records.outcome.energy": energy, "records.outcome.tree_depth": depth}


class Checkpoint:
    """After `load`, `plan` is the one to go on with."""

    def __init__(self, path: PathLike, problem: Problem, plan: Plan, thin_is_default: bool) -> None:
        self.path = Path(path).expanduser()
        self.plan = plan
        self.thin_is_default = thin_is_default
        self.fingerprints = _take_fingerprints(problem, plan)
        self.due = 0.0
        self.has_warned = False
        if not os.access(self.path.parent, os.W_OK) or self.path.is_dir():
            raise DataError(f"The checkpoint {path} cannot be written. Give a file's name in a folder that exists.")

    def save(self, state: State, force: bool = False) -> None:
        """Unless forced, it is skipped where writing would take more than a twentieth of the time.

        A failure does not end the run, and leaves the last checkpoint whole.
        """
        began = time.monotonic()
        run = state.run
        if began < self.due and not force:
            return
        records = jax.tree.map(lambda leaf: leaf[:, :, : run.done], run.records)
        arrays = _name_leaves(transport=state.transport, chains=run.chains, records=records, surrogate=run.surrogate)
        header = {"of": self.fingerprints, "done": run.done, "keeps_order": state.keeps_order}
        header |= {"checks": [finding._asdict() for finding in state.findings], "sharpness": state.data_precision}
        try:
            write_file(self.path, pack_checkpoint(header, arrays), keep_if_locked=False)
        except (OSError, DataError) as error:  # a DataError if its folder has gone
            self._warn_once(error)
        self.due = time.monotonic() + 20 * (time.monotonic() - began)

    def _warn_once(self, error: Exception) -> None:
        if not self.has_warned:
            self.has_warned = True
            message = f"The checkpoint could not be written ({error}). The run goes on, and will try again."
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def load(self) -> State | None:
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        header, named = unpack_checkpoint(self.path)
        if self.thin_is_default:
            self._adopt_thinning(header["of"]["sampler setting"])
        if differing := [what for what, digest in header["of"].items() if self.fingerprints.get(what) != digest]:
            raise DataError(
                f"The checkpoint {self.path} belongs to a run with another {' and '.join(differing)}. "
                "It was left as it is: delete it, or give this run another path."
            )
        if header["aggjax_checkpoint"] == 1:
            named = _complete_version_1(named, self.plan.thin)
        return self._state(header, named)

    def _adopt_thinning(self, digest: str) -> None:
        """A run that began in version 1 thinned a random walk less, the more draws it was asked for."""
        plans = (dataclasses.replace(self.plan, thin=thin) for thin in range(self.plan.thin, 0, -1))
        self.plan = next((plan for plan in plans if _digest_settings(plan) == digest), self.plan)
        self.fingerprints["sampler setting"] = _digest_settings(self.plan)

    def _state(self, header: dict[str, Any], arrays: dict[str, Any]) -> State:
        done = header["done"]
        plan = self.plan
        if done > plan.warmup + plan.draws:
            raise DataError(
                f"The checkpoint {self.path} already holds {done - plan.warmup} draws. Ask for at least that many."
            )
        blank = begin_run(plan, Point(*(arrays[f"chains.point.{name}"] for name in Point._fields)))
        leaves = [arrays[name] for name in _name_leaves(chains=blank.chains)]
        chains = jax.tree.unflatten(jax.tree.structure(blank.chains), leaves)
        for name, whole in _name_leaves(records=blank.records).items():
            whole[:, :, :done] = arrays.get(name, 0)  # before version 3, no move was on a surrogate
        transport = Transport(*(arrays[f"transport.{name}"] for name in Transport._fields))
        findings = [judge("from_checkpoint", True, text=text) for text in header.get("concerns", ())]
        findings += map(restore, header.get("checks", ()))
        coordinates = header.get("keeps_order", False), tuple(header.get("sharpness", ()))
        run = Run(done, chains, blank.records, restore_surrogate(arrays, "surrogate."))
        return State(findings, transport, run, *coordinates)
