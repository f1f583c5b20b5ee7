"""Numbers as people hold them."""

import datetime as dt
import io
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy import nan

from ocp_saddle import InputError
from ocp_saddle._base.user_arrays import as_number, as_numbers

MASKED = np.ma.masked_equal([1, -9999, 3], -9999)
ONE_GAP_THREE = {
    "None": [1, None, 3],
    "masked array": MASKED,
    "masked entry": list(MASKED),
    "masked text": np.ma.array([1, "broken", 3], mask=[0, 1, 0], dtype=object),
    "exact numbers": (Fraction(1), Decimal("nan"), Decimal(3)),
    "sorted column": pd.Series([3.0, nan, 1.0]).iloc[::-1],
    "NA among objects": pd.Series([1, pd.NA, 3.0], index=list("abc")),
    "nullable integers": pd.Series([1, None, 3], dtype="Int64"),
    "nullable floats": pd.array([1, None, 3], dtype="Float32"),
    "categories": pd.Series([1, None, 3], dtype="category"),
    "index": pd.Index([1, None, 3], dtype="Int64"),
    "NumPy's durations": np.array([1000, "NaT", 3000], "timedelta64[ms]"),
    "pandas' durations": pd.to_timedelta(["1s", None, "3s"]),
    "any durations": [dt.timedelta(seconds=1), pd.NaT, pd.Timedelta(3, "s")],
}


@pytest.mark.parametrize("kind", ONE_GAP_THREE)
def test_a_gap_becomes_nan(kind):
    numbers = as_numbers(ONE_GAP_THREE[kind], "x")
    assert type(numbers) is np.ndarray
    np.testing.assert_array_equal(numbers, [1, nan, 3])


TABLES = {
    "masked rows": [np.ma.array([1, 7], mask=[0, 1]), np.ma.masked, np.array([3, 4])],
    "frame": pd.DataFrame(
        {"b": pd.to_timedelta([1, None, 3], "s"), "a": pd.array([None, None, 4], dtype="Int64")},
        index=[2, 1, 0],
    ),
    "column of rows": pd.Series([[1, None], None, (3, 4)]),
    "named columns": np.genfromtxt(
        io.StringIO("a,b\n1,\n,\n3,4"), delimiter=",", names=True, usemask=True, dtype=int
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_count_by_position(kind):
    np.testing.assert_array_equal(as_numbers(TABLES[kind], "x"), [[1, nan], [nan, nan], [3, 4]])


class SummerTime(dt.tzinfo):
    def utcoffset(self, moment):
        return dt.timedelta(hours=1 + (moment.hour >= 3))

    def dst(self, moment):
        return None


ZONE = SummerTime()
HOURS = pd.date_range("2026-03-29", periods=3, freq="h")
HOURLY = {
    "hours": HOURS.to_numpy().astype("datetime64[h]"),
    "index": HOURS,
    "column with a zone": pd.Series(HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")),
    "clocks go forward": [dt.datetime(2026, 3, 29, hour, tzinfo=ZONE) for hour in (0, 1, 3)],
    "any dates": [dt.date(2026, 3, 29), HOURS[1], np.datetime64("2026-03-29T02")],
}


@pytest.mark.parametrize("kind", HOURLY)
def test_dates_are_seconds_since_the_first(kind):
    assert as_numbers(HOURLY[kind], "x", dates=True).tolist() == [0, 3600, 7200]
    with pytest.raises(InputError, match=r"x .* not dates"):
        as_numbers(HOURLY[kind], "x")


def test_durations_keep_their_length():
    assert as_number(pd.Timedelta(5, "ns"), "x") == as_number(np.timedelta64(5, "ns"), "x") == 5e-9
    months = np.array(["2026-02", "2026-03"], "datetime64[M]")
    assert as_numbers(months, "x", dates=True)[1] == 28 * 86400


REFUSED = {
    "complex": np.array([1, 2j]),
    "not complex ones such as 2j": [1, 2j],
    "text such as '1.5'": ["1.5"],
    "text such as '1,5'": pd.Series([1.0, "1,5"]),
    "not dict": {0: 1.0},
    "not set": {1.0, 2.0},
    "equal length": [[1, 2], [3]],
    "no fixed length": np.array([1, 2], "timedelta64[M]"),
    "mix dates without a time zone and numbers": [HOURS[0], 5.0],
    "mix dates with a time zone and": [HOURS[0], HOURS[1].tz_localize("UTC")],
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_could_be_misread_is_refused(words):
    with pytest.raises(InputError, match=f"^the log.*{words}"):
        as_numbers(REFUSED[words], "the log", dates=True)


def test_pandas_is_not_needed():
    code = (
        "import sys; sys.modules['pandas'] = None\n"
        "from ocp_saddle._base.user_arrays import as_numbers; print(as_numbers([1, None], 'x'))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[ 1. nan]\n", done.stderr
