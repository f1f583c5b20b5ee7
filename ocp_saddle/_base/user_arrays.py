"""The one way by which a user's numbers come in, whichever library holds them.

Entries count by position, never by label. A missing entry becomes NaN, and a duration becomes
seconds. What is no real number is refused. pandas is recognised, but never imported.
"""

import sys
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .algebra import Array
from .errors import InputError

_SECOND = np.timedelta64(1, "s")


def as_numbers(given: Any, name: str, *, dates: bool = False) -> Array:
    """A new array of doubles. Errors call it `name`.

    With `dates`, the entries may be dates, which become the seconds since the first of them.
    """
    return _Reader(name, dates).read(given)


def as_number(given: Any, name: str, kinds: str = "a number") -> float:
    """One number, which is NaN if it is missing. Errors say that `name` must be `kinds`."""
    if not is_number(given):
        raise InputError(f"{name} must be {kinds}, not {type(given).__name__}")
    return float(as_numbers(given, name))


def first_date(given: Any) -> Any:
    """The first entry of what `as_numbers` takes with `dates`. None if the entries are no dates."""
    try:
        as_numbers(given, "")
    except InputError:
        return np.asanyarray(given).flat[0]
    return None


def is_array(given: Any) -> bool:
    """Whether `given` has an axis: a list, an array, a column or a table."""
    if isinstance(given, str | bytes) or callable(given):
        return False
    return isinstance(given, Sequence) or (hasattr(given, "__array__") and np.ndim(given) > 0)


def is_number(given: Any) -> bool:
    """Whether `given` is one real number or duration, or marks a missing one."""
    if hasattr(given, "__array__") and not callable(given):
        return np.ndim(given) == 0
    return _is_missing(given) or isinstance(given, Real | Decimal | timedelta)


def by_position(given: Any) -> list[Any]:
    """The entries along the first axis of an array, which may also be Functions or expressions."""
    return list(given if isinstance(given, Sequence) else np.asanyarray(given))


def _is_missing(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    marks = (None, np.ma.masked, getattr(pandas, "NA", None), getattr(pandas, "NaT", None))
    return any(given is mark for mark in marks)


class _Reader:
    def __init__(self, name: str, dates: bool) -> None:
        self._name, self._takes_dates = name, dates
        self._first_date: np.datetime64 | None = None
        self._clocks: set[str] = set()  # only one kind of clock has a common zero

    def read(self, given: Any) -> Array:
        if _is_missing(given):
            return np.array(np.nan)
        if isinstance(given, timedelta):
            exact = getattr(given, "to_timedelta64", None)  # pandas keeps nanoseconds
            return self._read_array(np.array(exact() if exact else np.timedelta64(given)))
        if isinstance(given, date):
            return self._read_date(given)
        if isinstance(given, Decimal | Real) and not isinstance(given, np.generic):
            return self._read_array(np.array(float(given)))
        if isinstance(given, Sequence) and not isinstance(given, str | bytes):
            if all(isinstance(entry, float | int) for entry in given):
                return self._read_array(np.array(given, dtype=float))
            return self._stack(map(self.read, given))
        if not hasattr(given, "__array__"):
            raise self._refusal(given)
        return self._read_array(np.asanyarray(given))

    def _read_array(self, array: np.ndarray) -> Array:
        if array.dtype.names:  # a table with named columns, as from genfromtxt
            columns = [self._read_array(array[column]) for column in array.dtype.names]
            return np.moveaxis(self._stack(columns), 0, -1)
        present, kind = ~np.ma.getmaskarray(array), array.dtype.kind
        entries, numbers = np.asarray(array)[present], np.full(array.shape, np.nan)
        if not entries.size:
            return numbers
        if kind == "O":
            read = self._stack(map(self.read, entries))  # each entry may itself be a row
            numbers = np.full(array.shape + read.shape[1:], np.nan)
            numbers[present] = read
        elif kind == "M":
            numbers[present] = self._since_first_date(entries, "dates without a time zone")
        elif kind in "biufm":
            numbers[present] = self._seconds(entries) if kind == "m" else entries
            if not np.isnan(numbers).all():
                self._use_clock("numbers")
        else:
            raise self._refusal(entries[0].item())
        return numbers

    def _stack(self, rows: Iterable[Array]) -> Array:
        """A single missing entry may stand for a whole row."""
        rows = list(rows)
        shapes = {row.shape for row in rows if row.ndim or not np.isnan(row)} or {()}
        if len(shapes) > 1:
            raise InputError(f"{self._name} must have rows of equal length, not {sorted(shapes)}")
        return np.array([np.broadcast_to(row, *shapes) for row in rows], dtype=float)

    def _seconds(self, durations: np.ndarray) -> Array:
        if np.isnat(durations).all():
            return np.full(durations.shape, np.nan)
        if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
            raise InputError(f"{self._name}: {durations.dtype} has no fixed length in seconds")
        return np.asarray(durations / _SECOND)

    def _read_date(self, moment: date) -> Array:
        clock = "dates without a time zone"
        if isinstance(moment, datetime) and moment.utcoffset() is not None:
            # In UTC, so that a change to summer time adds no hour.
            moment = moment.astimezone(timezone.utc).replace(tzinfo=None)
            clock = "dates with a time zone"
        exact = getattr(moment, "to_datetime64", None)  # pandas keeps nanoseconds
        dates = np.array([exact() if exact else np.datetime64(moment)])
        return self._since_first_date(dates, clock).reshape(())

    def _since_first_date(self, dates: np.ndarray, clock: str) -> Array:
        if np.isnat(dates).all():
            return np.full(dates.shape, np.nan)
        if not self._takes_dates:
            raise InputError(
                f"{self._name} must hold numbers or durations, not dates: subtract the start"
            )
        self._use_clock(clock)
        dates = dates.astype(np.promote_types(dates.dtype, "datetime64[s]"))
        if self._first_date is None:
            self._first_date = dates[~np.isnat(dates)][0]
        return self._seconds(dates - self._first_date)

    def _use_clock(self, clock: str) -> None:
        self._clocks.add(clock)
        if len(self._clocks) > 1:
            raise InputError(f"{self._name} must not mix {' and '.join(sorted(self._clocks))}")

    def _refusal(self, entry: Any) -> InputError:
        found = type(entry).__name__
        if isinstance(entry, str | bytes):
            found = f"text such as {entry!r}: convert it, and mark what is missing by NaN"
        elif isinstance(entry, complex):
            found = f"complex ones such as {entry}"
        return InputError(f"{self._name} must hold real numbers, not {found}")
