"""The pictures of a fit and of sensitivities. Like `plots`, import this only to draw."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from app.pictures import plots
from core.arrays import Array

_MOST_OUTPUTS, _MOST_PARAMETERS = 10, 6  # the colours of matplotlib's cycle, and the panels that fit a page
_COLUMNS = 2000  # across the time axis


def fit_picture(title: str, tables: Mapping[str, Array], kind: str) -> bytes:
    """The measurements as dots with the fitted run through them, above the residuals."""

    def draw(figure: Figure) -> None:
        values, residuals = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        lines = []
        for index, table in enumerate(islice(tables.values(), _MOST_OUTPUTS)):
            time, measured, fitted = table[:, :: 1 + table.shape[1] // (2 * _COLUMNS)]
            dots = {"color": f"C{index}", "markersize": 4, "alpha": 0.5}
            values.plot(time, measured, ".", **dots)
            lines += values.plot(time, fitted, "-" if np.ptp(time) else "_", color=f"C{index}", linewidth=1.3)
            residuals.plot(time, measured - fitted, ".", **dots)
        values.legend(
            lines, map(plots.short, list(tables)[: len(lines)]), loc="upper left", bbox_to_anchor=(1, 1)
        )
        values.set(title=f"{plots.short(title)}, fitted", ylabel="measured (dots) and fitted (lines)")
        residuals.axhline(0, color="0.35", linewidth=0.8)
        residuals.set(xlabel="time", ylabel="measured less fitted")

    return plots.picture(draw, (9, 6.5), kind)


def sensitivity_picture(title: str, arrays: Mapping[str, Array], kind: str) -> bytes:
    """A panel for each parameter."""
    parameters, time = arrays["parameters"].tolist()[:_MOST_PARAMETERS], arrays["time"]

    def draw(figure: Figure) -> None:
        column = figure.subplots(len(parameters), sharex=True, squeeze=False)[:, 0]
        for index, (axes, name) in enumerate(zip(column, parameters, strict=True)):
            table = np.column_stack([time, arrays["sensitivities"][:, :_MOST_OUTPUTS, index]])
            table = plots.envelope(table, max(1, len(time) // _COLUMNS))
            axes.plot(table[:, 0], table[:, 1:], marker="o" * (len(time) == 1), linewidth=1.3)
            axes.set_ylabel(f"d output / d {plots.short(name)}")
        names = [plots.short(name) for name in arrays["names"].tolist()[:_MOST_OUTPUTS]]
        column[0].legend(column[0].get_lines(), names, loc="upper left", bbox_to_anchor=(1, 1))
        column[0].set_title(f"{plots.short(title)}, sensitivities")
        column[-1].set_xlabel("time")

    return plots.picture(draw, (9, 2 + 1.8 * len(parameters)), kind)
