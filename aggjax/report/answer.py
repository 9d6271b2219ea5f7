"""The report's first half: what was found, and whether to believe it."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from ..compiling import brief_jit
from ..filtering.rhythm import list_doubts
from ..findings.record import KINDS, judge, list_warnings, word_gaps
from ..inference.density.groups import expand_groups
from ..inference.density.parameters import list_grouping_labels
from ..inference.fit import Fit, describe_errors
from ..inference.posterior import Posterior
from ..inference.results.result import list_findings
from ..leaves import Ordered
from . import plot
from .drawing import channel_names, split_cells
from .estimates import gather_draws
from .groups import arrange_panels, group_rows, list_grouped
from .markup import Picture, heading, paragraph, table

Parts = Iterator[str | Picture]

_MOST_GROUPED = 4
_MOST_LEVELS = 12
_MOST_DERIVED = 100
_MOST_PAIRED = 4
_MOST_SHOWN = 28
_CORRELATED = 0.5
_RHYTHM = (
    "self_sustained is 1 if the cycle would go on without noise, and 0 if only noise keeps it going. {} "
    "A cell keeps time for about quality/3 periods."
)


def _explain_columns(result: Fit | Posterior) -> str:
    if isinstance(result, Posterior):
        return "The truth lies between the 5% and 95% columns with 90% probability."
    return (
        "About 95% of the time, the truth is within two standard errors of the estimate. Where an error is over a "
        "fifth of a rate or a ratio, the true range is skewed: sample gives it."
    )


def _row_of(name: str, caption: str, source: Any, names: list[str]) -> Picture:
    shown = names[:_MOST_GROUPED]
    rows = group_rows(source.summary() if isinstance(source, Fit | Posterior) else source)
    shape, size = arrange_panels([rows[each] for each in shown])
    return Picture(name, caption, shape, size, lambda ax: plot.groups(source, shown, ax=ax))


def show_answer(result: Fit | Posterior, tables: Mapping[str, Any]) -> Parts:
    grouped = list(list_grouped(result))
    if not grouped and not {"derived", "rhythm"} & set(tables):
        return
    yield heading("The answer")
    doubts = list_doubts(result, tables["rhythm"]) if "rhythm" in tables else []
    if count := len(_list_warnings(result)) + len(doubts):
        warnings = "warning" if count == 1 else f"{count} warnings"
        yield paragraph(f"Read the {warnings} below before you quote any of this.", "warning")
    if "derived" in tables:
        derived = tables["derived"]
        yield from (heading("Derived quantities", 3), paragraph(_explain_columns(result)), table(derived))
        if derived.iloc[:, :2].isna().any(axis=None):
            cause = "is undefined at some of the values that fit, or holds a comparison that a fit cannot decide"
            yield paragraph(f"A row with a figure missing {cause}, or rests on a parameter with no error.", "warning")
        if names := [name for name, rows in group_rows(derived).items() if 1 < len(rows) <= _MOST_DERIVED]:
            caption = "Those that differ between groups or cells, with 90% intervals."
            caption += " A fit's are symmetric, so for a wide one use sample." * isinstance(result, Fit)
            yield _row_of("derived", caption, derived, names)
    if "rhythm" in tables:
        doubt = (
            "Its mean is the probability." if isinstance(result, Posterior) else "An error over 0.22 leaves it open."
        )
        yield from (heading("The rhythm", 3), paragraph(_RHYTHM.format(doubt)), table(tables["rhythm"]))
        yield from (paragraph(each, "warning") for each in doubts)
    if grouped:
        by = list_grouping_labels(result.problem.params)[0]
        data = result.data
        yield heading("The groups", 3)
        yield _row_of("groups", "Each group's value, with its 90% interval.", result, grouped)
        if (levels := len(split_cells(data, by))) <= _MOST_LEVELS:
            shape = len(channel_names(data)), levels
            yield Picture(
                "group-readings", "Each group's readings.", shape, (3, 2.2), lambda ax: plot.data(data, by=by, ax=ax)
            )


def _list_warnings(result: Fit | Posterior) -> list[str]:
    """The result's own, and one for estimates that their priors all but ruled out."""
    given = expand_groups(result.problem.params, result.problem.data).given
    summary = result.summary()
    far = [name for name, value in summary.iloc[:, 0].items() if _is_far_out(given.get(name), value)]
    return [*result.warnings, *list_warnings([judge("prior_conflict", far, parameters=far)])]


def _is_far_out(prior: Any, value: float) -> bool:
    """In a thin tail, which the end of a uniform prior is not."""
    with contextlib.suppress(NotImplementedError, ImportError, AttributeError):  # it has no cdf, or is no prior
        return hasattr(prior, "cdf") and bool(_is_in_tail(Ordered(prior), float(value)))
    return False


@brief_jit
def _is_in_tail(ordered: Ordered, value: Array) -> Array:
    prior = ordered.tree
    is_rare = abs(prior.cdf(value) - 0.5) > 0.5 - KINDS["prior_conflict"].limit
    return is_rare & (prior.log_prob(value) < prior.log_prob(prior.mean))


def show_checks(result: Fit | Posterior) -> Parts:
    yield heading("Can this be trusted?")
    concerns = _list_warnings(result)
    yield from (paragraph(concern, "warning") for concern in concerns)
    gaps = word_gaps(list_findings(result))
    yield from map(paragraph, gaps)
    if not concerns and not gaps:
        yield paragraph(
            "No check raised a warning. That does not prove the model right: look at the fit below.", "fine"
        )
    if not (checks := result.checks).empty:
        has_failed = checks["status"] == "failed"
        outcome = checks["status"].mask(has_failed, "FAILED")
        meaning = checks["message"].mask(has_failed, "See the warning above.")
        yield table(
            checks.assign(outcome=outcome, meaning=meaning)[["outcome", "figure", "limit", "meaning"]],
            "checks",
            digits=3,
        )


def show_estimates(result: Fit | Posterior, summary: Any) -> Parts:
    is_sampled = isinstance(result, Posterior)
    remark = " r_hat should be under 1.01, and both ess over 400."
    if isinstance(result, Fit):
        remark = f" The log-likelihood is {np.nansum(result.log_likelihood):.2f}{describe_errors(result) or '.'}"
    yield from (heading("Estimates"), paragraph(_explain_columns(result) + remark), table(summary))
    if not (names := list(draws := gather_draws(result, most=_MOST_SHOWN))):
        return
    kind = "posterior" if is_sampled else "uncertainty, in the normal approximation,"
    rows = -(-len(names) // 4)
    caption = f"Each shared parameter's {kind} over its prior (grey), if any. Where they look alike, data said little."
    caption += f" Only the first {_MOST_SHOWN} are drawn." * (len(names) == _MOST_SHOWN)
    yield Picture(
        "priors",
        caption,
        (rows, -(-len(names) // rows)),
        (2.3, 1.5),
        lambda ax: plot.marginals(result, names, priors=True, ax=ax),
        len(names),
    )
    if paired := _find_correlated(draws):
        caption = "The parameters that trade off most. Along a narrow ridge, the data fix only a combination of two."
        yield Picture("pairs", caption, (len(paired),) * 2, (1.7, 1.5), lambda ax: plot.pairs(result, paired, ax=ax))


def _find_correlated(draws: Mapping[str, np.ndarray]) -> list[str]:
    """By their ranks, since ridges are often curved."""
    import pandas as pd

    names = list(draws)
    correlations = pd.DataFrame({name: x.ravel() for name, x in draws.items()}).corr("spearman")
    strengths = np.triu(correlations.abs().fillna(0), 1)
    chosen = set[int]()
    for place in np.argsort(-strengths, axis=None)[: (strengths > _CORRELATED).sum()]:
        if len(more := chosen | set(divmod(int(place), len(names)))) <= _MOST_PAIRED:
            chosen = more
    return [names[index] for index in sorted(chosen)]
