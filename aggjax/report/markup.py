"""The parts of a page. Everything that a user wrote is escaped."""

import base64
import html
import io
from collections.abc import Callable
from typing import Any, NamedTuple

from .printing import allow_missing_glyphs

_SHOWN_ROWS = 24
_DOTS = 150  # per inch, in the page
_SCREEN_DOTS = 96  # on a screen
_LEAST_SCALE = 0.62  # on a narrow screen, a figure scrolls rather than shrink further
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin-top: 2.4rem; border-bottom: 1px solid #ddd } h3 { margin: 1.8rem 0 0 }
h1, p, figcaption { overflow-wrap: anywhere } h3 + * { margin-top: .3rem } summary { cursor: pointer }
figure { margin: 1rem 0 } img { max-width: 100% } pre, .scroll { overflow-x: auto }
pre { background: #f6f6f6; padding: .8rem; font-size: 14px }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap }
tr th:first-child { text-align: left }
.checks td:last-child, .checks th:last-child { text-align: left; color: #666; min-width: 20rem; white-space: normal }
.note, figcaption { color: #666 } .warning, .fine { padding: .6rem .9rem; border-left: 4px solid }
.warning { background: #fdf0ec; border-color: #c2452d } .fine { background: #eef7ee; border-color: #3a8a3a }
@media (max-width: 40rem) { table { font-size: 14px } th, td { padding: .2rem .4rem } }
"""


class Picture(NamedTuple):
    """A figure of the report, before it is drawn."""

    name: str  # of its file
    caption: str
    shape: tuple[int, int]  # its panels' rows and columns
    size: tuple[float, float]  # of one panel, in inches
    draw: Callable[[Any], Any]  # takes the Axes
    panels: int | None = None  # if it takes a flat list of so many panels

    def lay_out(self) -> Any:
        """The figure, with its panels fixed in their places."""
        import matplotlib
        from matplotlib.figure import Figure

        figure: Any = Figure(
            (self.size[0] * self.shape[1], self.size[1] * self.shape[0] + 0.4), _DOTS, layout="constrained"
        )
        axes = figure.subplots(*self.shape, squeeze=False)
        for spare in axes.ravel()[self.panels or axes.size :]:
            spare.remove()
        with allow_missing_glyphs():
            self.draw(axes if self.panels is None else axes.ravel()[: self.panels])
            figure.get_layout_engine().execute(figure)
        # With any engine, even "none", each saving would draw the figure twice.
        with matplotlib.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)
        return figure

    def render(self, figure: Any) -> str:
        """What `lay_out` gave, as HTML."""
        image = io.BytesIO()
        with allow_missing_glyphs():
            figure.savefig(image, format="png", dpi=_DOTS)
        width = figure.get_figwidth()
        source = base64.b64encode(image.getvalue()).decode()
        caption = html.escape(self.caption)
        sizes = f"width: {width * _SCREEN_DOTS:.0f}px; min-width: {_LEAST_SCALE * width * _SCREEN_DOTS:.0f}px"
        return (
            f'<figure id="{self.name}"><figcaption>{caption}</figcaption><div class="scroll">'
            f'<img alt="{caption}" style="{sizes}" src="data:image/png;base64,{source}"></div></figure>'
        )


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{html.escape(text)}</h{level}>"


def paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def verbatim(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"


def fold(title: str, markup: str) -> str:
    return f"<details><summary>{html.escape(title)}</summary>{markup}</details>"


def format_number(value: float, digits: int = 4) -> str:
    return f"{value:.0f}" if 10**digits / 10 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def table(frame: Any, kind: str = "", digits: int = 4) -> str:
    def show(part: Any) -> str:
        options = {"na_rep": "" if kind else "NaN", "float_format": lambda value: format_number(value, digits)}
        return f'<div class="scroll {kind}">{part.to_html(escape=True, border=0, index_names=False, **options)}</div>'

    rest = frame.iloc[_SHOWN_ROWS:]
    return show(frame.head(_SHOWN_ROWS)) + (fold(f"The other {len(rest)} rows", show(rest)) if len(rest) else "")


def document(title: str, parts: list[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">"
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join([heading(title, 1), *parts])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
