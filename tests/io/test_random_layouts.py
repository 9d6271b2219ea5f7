"""A random experiment, written in any layout, reads back exactly or is refused."""

import os
import random
from collections import Counter

import numpy as np
import pytest

import aggjax as aj

ROUNDS = int(os.environ.get("AGGJAX_FUZZ_ROUNDS", 600))
SETTINGS = [["Device", "Spark"], ["Gain", "", 135], ["Time:", "9:11 AM"], ["Interval", "0:20:00"], ["Frames", 3], []]


class Experiment:
    def __init__(self, rng):
        self.rng, count, steps = rng, rng.randint(2, 7), rng.randint(4, 9)
        stem = rng.choice(["A", "Cell ", "roi_"])
        self.cells = [f"{stem}{number + 1}" for number in range(count)]
        self.channels = rng.sample(["GFP", "OD600", "Light", "Read 2:Lum"], rng.choice([1, 1, 2, 3]))
        step, lag = rng.choice([0.5, 1, 600]), rng.choice([0, 0.125])
        self.times = [step * (np.arange(steps) + lag * place) for place in range(len(self.channels))]
        self.values = np.round(np.random.default_rng(rng.getrandbits(32)).uniform(1, 999, (3, count, steps)), 3)
        for _ in range(rng.randint(0, 2)):
            self.values[rng.randrange(3), rng.randrange(count), rng.randrange(1, steps)] = np.nan
        border = rng.randint(1, count - 1)
        labels = {
            "drug": ["DMSO"] * border + ["5 nM"] * (count - border),
            "dose": [0.5 * (i % 3) for i in range(count)],
        }
        self.labels = {name: column for name, column in labels.items() if rng.random() < 0.5}
        self.time = rng.choice(["Time", "Time [s]", "t", "Elapsed time (h)"])
        self.strays = rng.sample(["Temp. [°C]", "Cycle Nr.", "Mean", "T° 600"], rng.randint(0, 2))

    def series(self, channel):
        """Rows that each begin with a name: the times, the strays and the cells."""
        count = len(self.times[channel])
        strays = [[x, *(range(1, count + 1) if "Cycle" in x else 37 + np.arange(count) % 2 / 8)] for x in self.strays]
        cells = [[name, *row] for name, row in zip(self.cells, self.values[channel], strict=False)]
        return [[self.time, *self.times[channel]], *strays], cells

    def in_columns(self, channel):
        others, cells = self.series(channel)
        table, blanks = list(map(list, zip(*others, *cells, strict=True))), [""] * (len(others) - 1)
        for name, column in self.labels.items():
            if name == "drug" and self.rng.random() < 0.5:
                column = [x if x not in column[:place] else "" for place, x in enumerate(column)]
            table.insert(self.rng.choice([0, [row[0] for row in table].index(self.time) + 1]), [name, *blanks, *column])
        return table

    def in_rows(self, channel):
        others, cells = self.series(channel)
        if len(others) == 1 and self.rng.random() < 0.5:
            others[0][0] = self.rng.choice(["id", "Well"])
        sides = [list(self.labels), *[[""] * len(self.labels)] * (len(others) - 1)]
        sides += [[column[place] for column in self.labels.values()] for place in range(len(cells))]
        place = self.rng.randint(0, 1)
        return [row[:place] + side + row[place:] for side, row in zip(sides, others + cells, strict=True)]

    def in_one_long_table(self):
        header = ["Track", self.time, "value", "channel", *self.labels, "Frame", "note"]
        rows = [
            [cell, time, value, channel, *(x[place] for x in self.labels.values()), frame, self.rng.choice("abc")]
            for channel, times, values in zip(self.channels, self.times, self.values, strict=False)
            for place, cell in enumerate(self.cells)
            for frame, (time, value) in enumerate(zip(times, values[place], strict=True))
        ]
        self.rng.shuffle(rows)
        order = self.rng.sample(range(len(header)), len(header))
        return [[row[place] for place in order] for row in (header, *rows)]

    def write(self, layout):
        rng = self.rng
        rows = rng.sample(SETTINGS, rng.randint(0, 4))
        rows += [[]] * bool(rows)
        if layout == "long":
            rows += self.in_one_long_table()
        for place, channel in enumerate(self.channels if layout != "long" else []):
            rows += [[channel], *(self.in_rows if layout == "rows" else self.in_columns)(place)]
            rows += rng.choice([[], [[]], [[], ["Gain", "", 80], []]])
        rows += rng.choice([[], [[], ["End Time", "", "28/02/2020 09:11"]]])
        mark, indent, width = rng.choice(",;\t"), [""] * rng.randint(0, 1), max(map(len, rows)) * rng.randint(0, 1)
        texts = ([str(x).replace("nan", "") for x in indent + row + [""] * (width - len(row))] for row in rows)
        return "".join(mark.join(row) + "\n" for row in texts)

    def check(self, data):
        assert sorted(data.cells) == sorted(self.cells)
        data = data[self.cells]
        assert {name: column.tolist() for name, column in data.labels.items()} == self.labels
        assert set(data.channels or self.channels[:1]) == set(self.channels)
        assert np.isfinite(data.values).sum() == np.isfinite(self.values[: len(self.channels)]).sum()
        for channel, times, values in zip(self.channels, self.times, self.values, strict=False):
            found = data.values[..., data.channels.index(channel) if data.channels else 0]
            np.testing.assert_array_equal(found[:, np.isin(data.times[0], times)], values)


@pytest.mark.slow
def test_every_layout_reads_back_or_is_refused(tmp_path):
    outcomes, path = Counter(), tmp_path / "experiment.csv"
    for seed in range(ROUNDS):
        experiment, layout = Experiment(random.Random(seed)), ("columns", "rows", "long")[seed % 3]
        path.write_text(experiment.write(layout))
        try:
            experiment.check(aj.read(path, decimal="."))
            outcomes[layout] += 1
        except aj.DataError as error:
            outcomes[str(error)[-150:]] += 1
        except AssertionError as error:
            raise AssertionError(f"Seed {seed} misread this:\n{path.read_text()}") from error
    assert min(outcomes[layout] for layout in ("columns", "rows", "long")) > 0.95 * ROUNDS / 3, outcomes
