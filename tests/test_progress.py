from aggjax.progress import begin_stage, show_count, show_progress


def test_each_bar_is_drawn_however_soon_its_count_begins(capsys):
    with show_progress(True, "Searching"):
        show_count(0, 6, "descents")
        begin_stage("Checking")
        show_count(1, 4, "cells")
    shown = capsys.readouterr().err
    assert "| 0/6 descents" in shown
    assert "| 1/4 cells" in shown
