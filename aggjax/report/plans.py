"""The page and the figure that compare planned experiments."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .drawing import ACCENT, INK, label, literal, shorten
from .markup import Picture, document, fold, heading, paragraph, table, verbatim
from .printing import encode_pdf

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 4
_MOST_IN_A_KEY = 8
_CAPTION = (
    "The standard error to expect from each plan, by its cost and by its frames. Plans on one line differ only in "
    "their frames. A dashed line is the precision that is wanted, and a ring marks the cheapest plan that "
    "reaches it."
)


def render_plans(
    plans: "pd.DataFrame", wanted: Mapping[str, float], verdict: str, title: str, study: str
) -> tuple[bytes, bytes]:
    """The page, and its figure as a PDF. `plans` has the cheapest first."""
    errors = [column.removeprefix("error of ") for column in plans if column.startswith("error of ")]
    shown = (list(wanted) or errors[::-1])[:_MOST_SHOWN]

    def draw(axes: np.ndarray) -> None:
        for name, panels in zip(shown, axes, strict=True):
            _draw_errors(plans, name, wanted.get(name), *panels)

    picture = Picture("design", _CAPTION, (len(shown), 2), (4.6, 2.9), draw)
    figure = picture.lay_out()
    is_reached = not wanted or plans["is_enough"].any()
    parts = [
        paragraph(verdict, "fine" if is_reached else "warning"),
        picture.render(figure),
        heading("All plans, the cheapest first"),
    ]
    ranked = plans.set_axis(np.arange(1, len(plans) + 1))
    page = document(title, [*parts, table(ranked, digits=3), fold("The study file", verbatim(study))])
    return page.encode(), encode_pdf(figure)


def _draw_errors(plans: "pd.DataFrame", name: str, limit: float | None, by_cost: Any, by_frames: Any) -> None:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    error = f"error of {name}"
    frames = "exposure" if plans["exposure"].nunique() > 1 else "spacing"
    is_gapless = frames == "spacing" or (plans["exposure"] == plans["spacing"]).all()
    lines = plans.groupby(["cells", "length", *["spacing"] * (not is_gapless)])
    for (cells, length, *spacing), own in lines:
        own = own.sort_values(frames)
        text = f"{cells} cells for {length:g}" + "".join(f", every {each:.3g}" for each in spacing)
        (line,) = by_frames.plot(own[frames], own[error], ".-", label=text)
        by_cost.plot(own["cell_hours"], own[error], ".", color=line.get_color())
    for panel, across in ((by_cost, "cell_hours"), (by_frames, frames)):
        if limit is not None:
            panel.axhline(limit, color=INK, linewidth=0.8, linestyle="--")
            best = plans[plans["is_enough"]].head(1)
            panel.plot(best[across], best[error], "o", markersize=10, markerfacecolor="none", color=ACCENT)
        panel.set_xscale("log")
        if np.isfinite(plans[error]).any() and plans[error].min() > 0:
            panel.set_yscale("log")
            panel.yaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if plans[error].max() > 4 * plans[error].min() else "all")
            )
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        for axis in (panel.xaxis, panel.yaxis):
            axis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
        label(panel, across.replace("_", "-"), f"error of {shorten(name)}")
    if not np.isfinite(plans[error]).any():
        by_cost.set_title(literal(f"No plan identifies {shorten(name)}"), loc="left", fontsize="medium")
    if len(lines) <= _MOST_IN_A_KEY:
        by_frames.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
