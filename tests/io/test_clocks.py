"""Time stamps in every form, and clocks that wrap or go back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aggjax as aj

TABLES = Path(__file__).with_name("tables")


def write(stamps, layout):
    """Two cells, whose readings count up in the file's order."""
    if layout == "rows":
        rows = [["Time", *stamps], *([name, *range(len(stamps))] for name in ("A1", "A2"))]
    elif layout == "long":
        rows = [["Well", "Time", "y"], *([name, x, i] for i, x in enumerate(stamps) for name in ("A1", "A2"))]
    else:
        rows = [["Time", "A1", "A2"], *([stamp, i, i] for i, stamp in enumerate(stamps))]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def is_in_order(data):
    return (np.diff(data.values[..., 0]) > 0).all()


@pytest.mark.parametrize(
    ("file", "hours"),
    [
        ("minutes_then_hours.tsv", np.arange(6) / 3),
        ("clocks_go_back.csv", np.arange(7) * 2 / 3),
        ("twelve_hour_clock.csv", [11, 12, 13, 14]),
        ("am_pm.csv", [11, 12, 13, 14]),
        ("hours_and_minutes.csv", [0, 0.5, 1]),
        ("date_and_elapsed.tsv", [0, 2, 4]),
    ],
)
def test_the_files_order_is_kept(file, hours):
    data = aj.read(TABLES / file)
    np.testing.assert_allclose(data.times[0], hours)
    assert is_in_order(data)


@pytest.mark.parametrize("layout", ["columns", "rows", "long"])
@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        ("0:00,30:00,1:00:00,1:30:00", [0, 0.5, 1, 1.5]),
        ("0:00,0:30,1:00:00,1:30", [0, 0.5, 1, 1.5]),
        ("0:00,0:30,1:00:00,1:30:00", [0, 0.5, 1, 1.5]),
        ("58:00,59:00,00:00,01:00", [58, 59, 60, 61]),
        ("00:00.0,00:30.0,01:00.6", [0, 0.5, 1.01]),
        ("12:00,12:30,1:00,1:30", [12, 12.5, 13, 13.5]),
        ("8:00,16:00,0:00,8:00,16:00", [8, 16, 24, 32, 40]),
        ("11:30 PM,12:00 AM,12:30 a.m.,1:00AM", [23.5, 24, 24.5, 25]),
        ("0 min,30 min,1 h,1 h 30 min", [0, 0.5, 1, 1.5]),
        ("00d23h00m,01d00h00m,01d01h30m", [23, 24, 25.5]),
        ("0,30 min,60 min", [0, 30, 60]),
        ("3/20/2021 11:00:00 AM,3/20/2021 12:00:00 PM,3/20/2021 1:00:00 PM", [0, 1, 2]),
        ("2023-10-29 02:30+02:00,2023-10-29 02:00+01:00,2023-10-29 02:30+01:00", [0, 0.5, 1]),
    ],
)
def test_stamps_that_the_order_settles(read, layout, stamps, times):
    data = read(write(stamps.split(","), layout))
    np.testing.assert_allclose(data.times, [times] * 2)
    assert is_in_order(data)
    assert not data.doubts


@pytest.mark.parametrize("layout", ["columns", "rows", "long"])
@pytest.mark.parametrize("minutes", [10, 25, 30, 60])
@pytest.mark.parametrize(("zone", "day"), [("Europe/Berlin", "2023-10-29"), ("America/New_York", "2023-11-05")])
def test_the_end_of_summer_time_is_undone_with_a_doubt(read, layout, minutes, zone, day):
    moments = pd.date_range(day, periods=300 // minutes, freq=f"{minutes}min", tz=zone)
    data = read(write(list(moments.strftime("%Y-%m-%d %H:%M")), layout))
    np.testing.assert_allclose(np.diff(data.times), minutes / 60)
    assert is_in_order(data)
    assert ["summer time ends" in doubt.text for doubt in data.doubts] == [True]
    assert not read(write([each.isoformat(" ", "minutes") for each in moments], layout)).doubts


def test_so_is_its_beginning_a_doubt(read):
    moments = pd.date_range("2024-03-31", periods=9, freq="30min", tz="Europe/Berlin")
    (doubt,) = read(write(list(moments.strftime("%d.%m.%Y %H:%M")), "columns")).doubts
    assert "skips an hour before line 6" in doubt.text


@pytest.mark.parametrize("layout", ["columns", "rows", "long"])
@pytest.mark.parametrize(
    "stamps",
    [
        "22,23,0,1",
        "11,12,1,2",
        "21:00,22:00,23:00,8:00",
        "23:00,1:00",
        "2:10,2:50,2:30,3:10",
        "2021-06-01 11:00,2021-06-01 12:00,2021-06-01 01:00,2021-06-01 02:00",
    ],
)
def test_any_other_step_back_is_a_doubt(read, layout, stamps):
    (doubt,) = read(write(stamps.split(","), layout)).doubts
    assert "The time goes back" in doubt.text


def test_later_tables_whose_clock_went_back_are_a_doubt(read):
    (doubt,) = read("Time,a\n22:00,1\n23:00,2\n\nTime,a\n0:00,3\n1:00,4\n", join="times").doubts
    assert "overlap or go back" in doubt.text


def test_so_are_days_that_the_clock_does_not_show(read):
    text = "Date,Time,a\n03/01/2024,{},1\n03/02/2024,{},2\n03/0{}/2024,{},4\n"
    assert "fewer days" in read(text.format("9:00", "10:00", 3, "11:00")).doubts[0].text
    assert not read(text.format("23:30", "0:00", 2, "0:30")).doubts


def test_each_cells_own_clock_wraps_though_one_ends_early(read):
    data = read("Time,a,Time,b\n23:00,1,23:00,5\n23:30,2,23:30,6\n0:00,3,0:00,7\n0:30,4,,\n")
    assert data.times[1].tolist() == [23, 23.5, 24, 24.5]


def test_two_columns_of_times_are_one_only_if_they_agree(read):
    text = "Date Time,Elapsed,a\n2021-03-20 10:00,{},1\n2021-03-20 10:20,{},2\n2021-03-20 10:40,{},4\n"
    assert read(text.format(5, 5.33, 5.67)).times.tolist() == [[5, 5.33, 5.67]]
    with pytest.raises(aj.DataError, match="could each be the time"):
        read(text.format(0, 20, 40))


@pytest.mark.parametrize("name", ["realtime", "RealTime (s)", "real_time", "runtime"])
def test_other_names_of_the_time(read, name):
    for text in (f"a,{name},b\n5,0.5,3\n4,1.7,9\n", f"cell,{name},y\na,0.5,5\na,1.7,4\nb,0.5,3\nb,1.7,9\n"):
        assert read(text).times.tolist() == [[0.5, 1.7]] * 2


@pytest.mark.parametrize("name", ["movietime", "Stunde"])
def test_an_unknown_name_is_the_one_that_is_blamed(read, name):
    wide = f"note,{name},a\nx,1,5\ny,2,4\nz,3,9\n"
    long = f"cell,{name},y\n" + "".join(f"{cell},{time},{time % 2}\n" for cell in "ab" for time in (1, 2, 3))
    for text in (wide, wide.replace("x", "7").replace("y", "1").replace("z", "9"), long):
        with pytest.raises(aj.DataError, match=f"'{name}' (is|rises).* time="):
            read(text)
        assert read(text, time=name).times[0].tolist() == [1, 2, 3]
