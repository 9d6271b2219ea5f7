"""Run the tutorial, the guides and the notebooks, and put what they print and draw into them.

`python scripts/refresh_manual.py [PAGE ...]`, where a page is "tutorial", "checks", a guide such as "drug", or a
notebook such as "drug.ipynb".
"""

import base64
import contextlib
import io
import math
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

import aggjax_command
from aggjax.findings.record import KINDS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
VERBS = {"drug": "sample", "bursts": "fit", "rhythm": "fit"}
STEP = re.compile(r"^```python\n((?:(?!```).*\n)*)```\n(?:\n<!-- output -->\n(?:.*\n)*?<!-- end -->\n)?", re.M)


def keep_figure(png: bytes, name: str) -> None:
    """In a palette, which is a third of the size."""
    Image.open(io.BytesIO(png)).convert("RGB").quantize(128).save(DOCS / "figures" / f"{name}.png", optimize=True)


def fence(text: str, language: str = "text") -> str:
    return f"```{language}\n{text.rstrip()}\n```\n"


def refresh_steps(name: str) -> None:
    """A figure's description is the comment on its block's last line."""
    names, page, drawn = dict[str, Any](), DOCS / f"{name}.md", list[str]()

    def run(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(step[1], names)
        output = [fence(printed.getvalue())] if printed.getvalue() else []
        if plt.get_fignums():
            plt.savefig(image := io.BytesIO(), dpi=110)
            plt.close("all")
            drawn.append(f"{name}-{len(drawn) + 1}")
            keep_figure(image.getvalue(), drawn[-1])
            output.append(f"![{step[1].rpartition('# ')[2].strip()}](figures/{drawn[-1]}.png)\n")
        return fence(step[1], "python") + ("\n".join(["\n<!-- output -->", *output]) + "\n<!-- end -->\n") * bool(
            output
        )

    page.write_text(STEP.sub(run, page.read_text("utf-8")), "utf-8")


def run_guide(question: str) -> str:
    """What its two commands print, in the working folder."""
    aggjax_command.main(["example", question, "--question", question])
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(printed):
        aggjax_command.main([VERBS[question], f"{question}/study.toml"])
    return printed.getvalue()


def refresh_guide(question: str) -> None:
    printed = run_guide(question)
    study = Path(question, "study.toml").read_text("utf-8")
    blocks = {"toml": study[study.index("[model]") : study.index("[simulate]")], "text": printed}
    text = (page := DOCS / f"{question}.md").read_text("utf-8")
    for language, block in blocks.items():
        text = re.sub(rf"```{language}\n.*?```\n", fence(block, language).replace("\\", "\\\\"), text, flags=re.S)
    page.write_text(text, "utf-8")
    report = Path(question, f"study-{VERBS[question]}", "report.html").read_text("utf-8")
    for name, png in re.findall(r'<figure id="([\w-]+)">.*?base64,([^"]+)"', report):
        if f"figures/{question}-{name}.png" in text:
            keep_figure(base64.b64decode(png), f"{question}-{name}")


def tabulate_checks() -> str:
    """The manual's table, from the wording of the findings."""
    rows = ["| Row | Code | What it looks at | Limit | If it fails |", "| --- | --- | --- | --- | --- |"]
    for code, kind in KINDS.items():
        title = f"**{kind.title}**" if kind.is_routine else kind.title
        limit = "" if math.isnan(kind.limit) else f"{kind.limit:g}"
        rows.append(f"| {title} | `{code}` | {kind.meaning} | {limit} | {kind.advice} |")
    return "\n".join(rows) + "\n"


def refresh_checks(_: str) -> None:
    page = DOCS / "checks.md"
    page.write_text(
        re.sub(r"^\| Row \|.*?\n(?!\|)", tabulate_checks(), page.read_text("utf-8"), count=1, flags=re.S | re.M),
        "utf-8",
    )


def refresh_notebook(name: str) -> None:
    import nbclient
    import nbformat
    from traitlets.config import Config

    notebook = nbformat.read(path := ROOT / "notebooks" / name, 4)
    kernel = Config({"KernelManager": {"transport": "ipc"}})  # no port is opened
    for cell in nbclient.execute(notebook, record_timing=False, config=kernel).cells:
        if "outputs" in cell:  # that warning is about this environment, and holds its path
            cell.outputs = [each for each in cell.outputs if "TqdmWarning" not in each.get("text", "")]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    plt.switch_backend("agg")
    pages = dict.fromkeys((path.name for path in sorted(ROOT.glob("notebooks/*.ipynb"))), refresh_notebook)
    pages |= dict.fromkeys(VERBS, refresh_guide) | {"checks": refresh_checks}
    pages |= dict.fromkeys(("tutorial", "promoter", "molecules", "exposure"), refresh_steps)
    for name in sys.argv[1:] or pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            pages[name](name)
