"""Each case study, from its file to a posterior. Run one at a time, for a cold start."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np

import aggjax as aj

from .case_studies import CASES, Case
from .common import ROOT, table, timed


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


PARTS = list(map(_make_part, CASES))
