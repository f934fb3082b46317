"""Signs that a table which can be read may yet mean something else."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from core.arrays import Array
from core.uploads.files.tables.headings import names_calendar, names_other_unit
from core.uploads.files.tables.layout import Column
from core.uploads.files.variables import Doubt

_FEWEST_ROWS = 4  # in fewer, any pattern may be chance


def about_numbers(numbers: Array, column: Column) -> Iterator[Doubt]:
    """For times that are taken as they are, with no unit from the user."""
    taken, keep = (
        f"The numbers in {column.title} are taken as they are",
        "to keep them, set the time unit to s",
    )
    if names_other_unit(column.name) or names_other_unit(f"({column.unit})"):
        yield Doubt(f"{taken}, though they seem not to be seconds. Convert them; or, {keep}.")
    elif names_calendar(column.name) or _are_clock_digits(numbers) or _are_clock_digits(100 * numbers):
        cure = "If so, write them as 13:30:00 or 2024-02-01"
        yield Doubt(f"{taken}, but may be the digits of clock times or dates. {cure}; {keep}.")


def _are_clock_digits(numbers: Array) -> bool:
    """0855, 0900, 0905: the steps are far more even if each pair of digits counts to 60."""
    numbers = numbers.round(6)
    if len(numbers) < _FEWEST_ROWS or numbers.min() < 100 or (numbers % 100 >= 60).any():
        return False
    clock = 3600 * (numbers // 10000) + 60 * (numbers // 100 % 100) + numbers % 100
    return bool(10 * np.ptp(np.diff(clock)) + 1 < np.ptp(np.diff(numbers)))


def about_rows(seconds: Array, columns: list[Column]) -> Iterator[Doubt]:
    """Channels may take turns in one column, so that it would be read as one signal that zigzags."""
    if len(seconds) < _FEWEST_ROWS:
        return
    cure = "If the rows are of several channels, give each channel a column of its own."
    if labels := next(filter(_takes_turns, columns), None):
        yield Doubt(f"The labels in {labels.title} take turns, but all rows are read as one series. {cure}")
    elif np.unique(seconds, return_counts=True)[1].min() > 1:  # a staircase has one row at either end
        yield Doubt(f"Every time has several rows, which are read as jumps. {cure}")


def _takes_turns(column: Column) -> bool:
    cells = column.cells
    if column.kind != "text" or not all(cells) or 2 * len(set(cells)) > len(cells):
        return False
    return 2 * sum(one != other for one, other in pairwise(cells)) > len(cells)
