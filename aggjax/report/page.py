"""One self-contained HTML page about a result, and its figures as files."""

import importlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..compiling import run_meanwhile
from ..errors import DataError, InferenceWarning, ModelError, check_flag
from ..filtering.rhythm import rhythm as find_rhythm
from ..inference.fit import Fit
from ..inference.posterior import Posterior
from ..io.files import PathLike, check_destination
from ..io.staging import replace_files
from ..model.model import show_model
from ..progress import show_count
from .answer import show_answer, show_checks, show_estimates
from .evidence import show_fit
from .markup import Picture, document, fold, heading, paragraph, verbatim
from .printing import Print, Printer, print_here

if TYPE_CHECKING:
    import pandas as pd

# A figure of one of these names that is not drawn again is of an earlier result, and is removed.
_FIGURES = "derived groups group-readings priors pairs predictive spectrum cells residuals bursts lineage species"


def write_report(
    result: Fit | Posterior,
    path: PathLike,
    *,
    derived: Mapping[str, str] | None = None,
    title: str | None = None,
    rhythm: bool | None = None,
    figures: bool = True,
) -> None:
    """Write the page that the command does, to a file such as `"report.html"`.

    - `derived`: expressions by name, as for `result.derive`. They head the page.
    - `rhythm`: whether to show `aj.rhythm` and the spectrum. By default, with a delay or a
      `"settled"` start.
    - `figures`: whether to write each figure as a PDF too, in a folder such as `report-figures`.
    """
    if not isinstance(result, Fit | Posterior):
        raise ModelError(f"write_report takes a Fit or a Posterior first, not a {type(result).__name__}.")
    if (file := Path(path).expanduser()).suffix.lower() not in (".html", ".htm"):
        raise DataError(f"{path} is no name for a page. End it in .html.")
    check_destination(file)
    files = render_report(result, file.name, tabulate(result, derived, rhythm), title or file.stem, figures)
    replace_files(file.parent, files, earlier=[file, *list_figures(file)])


def list_figures(page: Path) -> list[Path]:
    """Each figure that may lie beside a page."""
    return [page.parent / _name_figure(page.name, name) for name in _FIGURES.split()]


def _name_figure(page: str, figure: str) -> str:
    return f"{Path(page).stem}-figures/{figure}.pdf"


def tabulate(result: Fit | Posterior, derived: Any, rhythm: bool | None) -> dict[str, "pd.DataFrame"]:
    tables = {"summary": result.summary()}
    equations = result.model.equations
    if derived:
        if not isinstance(derived, Mapping):
            raise ModelError('derived maps names to expressions, as in derived={"half_life": "log(2)/d"}.')
        tables["derived"] = result.derive(**derived)
    if equations.is_settled or equations.delays if rhythm is None else check_flag("rhythm", rhythm):
        found = find_rhythm(result.model, result)
        if rhythm or found.iloc[:, 0].filter(regex="^period").notna().any():
            tables["rhythm"] = found
    return tables


def render_report(
    result: Fit | Posterior,
    name: str,
    tables: Mapping[str, Any],
    title: str,
    figures: bool,
    study: str = "",
    printer: Printer = print_here,
) -> dict[str, bytes]:
    """The figures and then the page called `name`, by their paths within the page's folder."""
    kind = "Posterior" if isinstance(result, Posterior) else "Best fit"
    figures = check_flag("figures", figures)
    with warnings.catch_warnings(), run_meanwhile(lambda: importlib.import_module("matplotlib.figure")) as wait:
        warnings.simplefilter("ignore", InferenceWarning)  # a cell that failed is in the result's own warnings
        parts = [
            paragraph(f"{kind} for {len(result.data)} cell(s), by aggjax's {type(result.method).__name__}."),
            *show_answer(result, tables),
            *show_checks(result),
            *show_estimates(result, tables["summary"]),
            *show_fit(result, "rhythm" in tables),
            heading("What was analysed"),
            *map(verbatim, (show_model(result.model, result.data.inputs), repr(result.data))),
            fold("The study file", verbatim(study)) if study else "",
        ]
        wait()
        pictures = [part for part in parts if isinstance(part, Picture)]
        drawn: dict[str, str] = {}
        prints: dict[str, Print] = {}
        for picture in pictures:
            show_count(len(drawn), len(pictures), "figures")
            figure = picture.lay_out()
            if figures:
                prints[_name_figure(name, picture.name)] = printer(figure)
            drawn[picture.name] = picture.render(figure)
        text = document(str(title), [drawn[part.name] if isinstance(part, Picture) else part for part in parts])
    pdfs = {path: prints[path]() for path in reversed(prints)}  # a printer is still at the first ones
    return pdfs | {name: text.encode("utf-8")}
