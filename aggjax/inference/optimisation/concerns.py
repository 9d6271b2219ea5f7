"""Putting what is wrong with an optimum into words."""

from collections.abc import Sequence

import numpy as np

from ...errors import quote
from ..density.groups import strip_level
from ..density.layout import Layout
from .identifiability import Verdict
from .marginal import Marginal
from .optimum import Optimum

_FLAT = (
    "The model is unidentifiable: a flat direction involves {}. A large change fits about as well once the others "
    "adjust. Fix one of them or give it an informative prior."
)
_RIVAL = (
    "Another optimum, which differs in {}, fits about as well. This result describes only one of the two; a prior or a "
    "bound can choose between them."
)
_ROUGH = (
    "The likelihood is too rough at the optimum for a standard error, and that of {} is too small. Use the result's "
    "profile, or sample."
)
_LOPSIDED = (
    "The likelihood has a long tail in {}: values 4 standard errors away, on one side, still fit. So that error, and "
    "those derived from it, overstate the evidence. Use the result's profile, or sample."
)
# Data that leave a value this much less certain than its population does have a flat top or two peaks.
_WIDEST_CELL = 2.0
_FAR = 99.0  # log units, beyond which a Newton step's promise says nothing


def name_cells(cells: Sequence[str], affected: np.ndarray | np.bool_, pooled: bool) -> str:
    """The opening of a sentence about some of the cells that were treated separately."""
    names = [cells[index] for index in np.flatnonzero(affected).tolist()]
    return "" if pooled else f"In {len(names)} of {len(cells)} cells ({quote(names, 5)}): "


def list_concerns(optimum: Optimum, verdict: Verdict, cells: Sequence[str], pooled: bool, is_fit: bool) -> list[str]:
    objective, failed = optimum.objective, ~np.isfinite(optimum.losses)
    names = np.array([*objective.shared, *np.repeat(objective.local, objective.cells)], object)
    concerns = _check_signs(objective.target.layout)
    if failed.any():
        concerns.append(
            f"{name_cells(cells, failed, pooled)}No parameter values explain the readings, so the results are NaN."
        )
    if is_fit and (stuck := ~optimum.converged & ~failed).any():
        promised = optimum.promised[stuck].max()
        gain = (
            f"it could still gain about {promised:.2g} log units" if promised < _FAR else "it stopped on a steep slope"
        )
        concerns.append(
            f"{name_cells(cells, stuck, pooled)}The fit did not converge: {gain}. Try another seed or other priors, or "
            "fix a parameter."
        )
    consequence = "Its standard error means nothing" if is_fit else "With no prior to hold it, its draws will drift"
    advice = "fix it, or give it a prior that keeps it away"
    bound = f"The optimum of {{}} is on a bound, such as zero. {consequence}; {advice}."
    messages = (
        (verdict.on_bound, bound),
        (verdict.flat, _FLAT),
        (verdict.rival, _RIVAL),
        (verdict.rough & is_fit, _ROUGH),
        (verdict.lopsided & is_fit, _LOPSIDED),
    )
    for flags, message in messages:
        if flags.any():
            involved = quote(dict.fromkeys(map(str, names[flags.any(axis=0)])), 20)
            concerns.append(name_cells(cells, flags.any(axis=1), pooled) + message.format(involved))
    if is_fit and isinstance(objective, Marginal) and not failed.any():
        concerns += _check_laplace(objective, optimum.points[0], cells)
    return concerns


def _check_signs(layout: Layout) -> list[str]:
    """A prior with a tenth of its mass below zero says that the user expects either sign."""
    means = {f"{name}_mean" for name, _ in layout.families} | {strip_level(draw.mean) for draw in layout.draws}
    signed = [
        strip_level(name).removesuffix("_mean")
        for name, each in layout.unknowns.items()
        if strip_level(name) in means and np.mean(np.asarray(each.transform(np.asarray(each.quantiles))) < 0) > 0.1
    ]
    message = (
        f"A Population's values are all positive, but the mean of {quote(dict.fromkeys(signed))} has a prior that is "
        "often negative. If it can be negative, this result is wrong: use aj.PerCell, or put its sign in the model. "
        "If not, give it a positive prior, such as a LogNormal."
    )
    return [message] if signed else []


def _check_laplace(marginal: Marginal, point: np.ndarray, cells: Sequence[str]) -> list[str]:
    """Where a cell's curvature vanishes, Laplace's term has a spike that draws the fit in and passes for precision."""
    is_wide = marginal.measure_widths(point) > _WIDEST_CELL
    names = [name for (name, _), flags in zip(marginal.target.layout.families, is_wide.T, strict=True) if flags.any()]
    affected = [cell for cell, flags in zip(cells, is_wide, strict=True) if flags.any()]
    message = (
        f"In {quote(affected, 5)}, two values of {quote(names)} fit "
        "about as well, which fit cannot average over. The population's estimates may be off, and its standard errors "
        "far too small. Use sample, or leave those cells out."
    )
    return [message] if names else []
