import sys
from concurrent.futures import Future

import numpy as np
import pytest
from matplotlib.figure import Figure

from aggjax.report import printing


@pytest.fixture
def figure():
    figure = Figure((3, 2))
    panel = figure.subplots()
    panel.pcolormesh(np.arange(6).reshape(2, 3), rasterized=True)
    panel.set_title("decay, 1/h")
    return figure


def test_the_second_process_prints_the_same_file(figure, monkeypatch):
    wanted = printing.encode_pdf(figure)
    monkeypatch.setattr(printing, "encode_pdf", lambda _: b"printed here")
    monkeypatch.setattr(Future, "cancel", lambda _: False)  # as if it had begun
    with printing.open_printer() as printer:
        assert printer(figure)() == wanted


def test_a_figure_that_cannot_be_sent_is_printed_here(figure):
    figure.axes[0].xaxis.set_major_formatter(lambda x, _: f"{x} h")
    with printing.open_printer() as printer:
        assert printer(figure)() == printing.encode_pdf(figure)


@pytest.mark.parametrize("fault", ["no interpreter", "no script"])
def test_figures_are_printed_even_if_the_second_process_fails(figure, fault, monkeypatch, tmp_path):
    broken = (sys, "executable") if fault == "no interpreter" else (printing, "__file__")
    monkeypatch.setattr(*broken, str(tmp_path / "missing"))
    with printing.open_printer() as printer:
        waits = [printer(figure) for _ in range(3)]
        assert {wait() for wait in waits} == {printing.encode_pdf(figure)}
