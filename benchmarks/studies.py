"""Each case study, from its file to a posterior. Run one at a time, for a cold start."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import aggjax as aj

from .case_studies import CASES, SPOT, Case, cry1, ush
from .common import ROOT, quietly, table, timed


def _draw(name: str, answers: dict[str, np.ndarray]) -> None:
    """Each answer is our 5%, 50% and 95%, and the published value."""
    figure, axes = plt.subplots(1, len(answers), figsize=(1.7 * len(answers), 0.9), layout="constrained")
    for axis, (title, (low, median, high, published)) in zip(axes, answers.items(), strict=True):
        axis.errorbar(median, 0, xerr=[[median - low], [high - median]], fmt="o")
        axis.plot(published, 0, "k|", markersize=18)
        axis.set(xlabel=title, yticks=[])
        axis.locator_params("x", nbins=2)
        axis.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(ROOT / f"docs/figures/study-{name}.png", dpi=100)


def _make_part(read: Callable[[], Case]) -> Callable[[], None]:
    def run() -> None:
        case = read()
        posterior, seconds = timed(aj.sample, case.model, case.data, case.priors, **case.options)
        found = posterior.derive(**{f"our_{name}": text for name, (text, _) in case.answers.items()})
        rows = np.c_[found[["5%", "50%", "95%"]], [value for _, value in case.answers.values()]]
        answers = dict(zip(case.answers, rows, strict=True))
        table(["", "5%", "50%", "95%", "Published"], ((name, *row) for name, row in answers.items()))
        summary = posterior.summary()
        table(["s", "Worst R-hat", "Least ESS"], [(seconds, summary["r_hat"].max(), summary["ess_bulk"].min())])
        print(*posterior.warnings, sep="\n")
        _draw(read.__name__, answers)

    run.__name__, run.__doc__ = read.__name__, read.__doc__
    return run


def _judge_answers(case: Case, answers: dict[str, dict[str, float]], copies: int) -> None:
    """The real data's log-likelihood at each answer, and one fit to so many copies that are simulated from it."""
    model, data, priors, _, options = case
    design = {"exposure": float(np.nanmax(data.exposure)), "cells": copies * len(data), "overlap": model is SPOT}
    design["start"] = float(np.nanmin(data.times)) - design["exposure"]

    def row(name: str, values: dict[str, float]) -> tuple[Any, ...]:
        simulated = aj.simulate(model, values, data.times[np.isfinite(data.times).sum(axis=1).argmax()], **design).data
        starts = {key: aj.Free(x) if key != "v" else priors[key] for key, x in values.items()}
        fit = quietly(aj.fit, model, simulated, starts, search=False, check=False, **options)
        found = (f"{key} {values[key]:.3g}: {fit.params[key]:.3g} ± {x:.2g}" for key, x in fit.standard_errors.items())
        return name, f"{aj.log_likelihood(model, data, values, **options):.1f}", "; ".join(found)

    table(["Answer", "Log-likelihood", "Simulated: recovered"], (row(*each) for each in answers.items()))


def ush_answers() -> None:
    """ours and burstInfer's"""
    case = ush()
    ours = quietly(aj.fit, case.model, case.data, case.priors, check=False, **case.options).params
    theirs = {"k_on": 0.29, "k_off": 0.42, "r": 3 * 10_019 / ours["v"], "s": 17_143, "v": ours["v"]}
    _judge_answers(case, {"ours": dict(ours), "theirs": theirs}, copies=4)


def cry1_answers() -> None:
    """with the first 30 h and without them, both judged on the whole trace"""
    whole = cry1(first=0)
    starts = {"a": 100, "K": 250, "h": 5, "tau": 9, "s": 0.02, "k": 0.004}
    params = {name: aj.Free(x) for name, x in starts.items()} | {"mu": whole.priors["mu"]}
    traces = {"the whole trace's": whole.data, "that after 30 h": cry1().data}
    fits = {name: quietly(aj.fit, whole.model, x, params, search=False, check=False) for name, x in traces.items()}
    _judge_answers(whole, {name: dict(fit.params) for name, fit in fits.items()}, copies=4)


PARTS = [*map(_make_part, CASES), ush_answers, cry1_answers]
