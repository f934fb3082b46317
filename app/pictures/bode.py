"""The picture of a frequency response. Like `plots`, import it only to draw."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from app.pictures import plots
from core.analyses.frequency.phase import unwrapped_degrees
from core.arrays import Array

_MOST_INPUTS, _MOST_OUTPUTS = 4, 10  # columns of plots, and the colours of matplotlib's cycle
_DECADES = 6  # shown below the lowest of the peaks
_FEW_POINTS = 30  # up to which each is marked


def picture(title: str, arrays: Mapping[str, Array], kind: str) -> bytes:
    """The magnitude above the phase, in a column for each input."""
    order, (outputs, inputs) = arrays["frequency"].argsort(), arrays["response"].shape[1:]
    frequency, values = arrays["frequency"][order], arrays["response"][order, :_MOST_OUTPUTS, :_MOST_INPUTS]
    style = {"linewidth": 1.3, "marker": "." if len(frequency) <= _FEW_POINTS else ""}
    left_out = [
        f"the first {shown} of {count:,} {noun}"
        for noun, count, shown in (("inputs", inputs, _MOST_INPUTS), ("outputs", outputs, _MOST_OUTPUTS))
        if count > shown
    ]

    def draw(figure: Figure) -> None:
        grid = figure.subplots(2, values.shape[2], sharex=True, squeeze=False, height_ratios=[3, 2])
        for (upper, lower), name, column in zip(
            grid.T, arrays["inputs"], values.transpose(2, 0, 1), strict=False
        ):
            magnitudes = np.abs(column)
            lines = upper.plot(frequency, magnitudes, **style)
            peaks = magnitudes.max(axis=0)
            plots.logarithmic(
                upper, magnitudes.clip(peaks.min(initial=peaks.max(), where=peaks > 0) / 10**_DECADES)
            )
            upper.set_title(f"from {plots.short(name)}", fontsize="medium")
            lower.plot(frequency, unwrapped_degrees(column), **style)
            lower.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 1.8, 3, 3.6, 4.5, 9, 10]))
            if frequency[0] > 0 and frequency[-1] > 10 * frequency[0]:
                lower.set_xscale("log")
                if frequency[-1] < 1e3 * frequency[0]:
                    lower.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                lower.xaxis.set_major_formatter("{x:g}")
                lower.xaxis.set_minor_formatter("")
            lower.margins(x=0.01)
            upper.margins(x=0.01)
            lower.set_xlabel("frequency (Hz)")
        grid[0, 0].set_ylabel("magnitude")
        grid[1, 0].set_ylabel("phase (degrees)")
        labels = [plots.short(name) for name in arrays["outputs"][:_MOST_OUTPUTS]]
        grid[0, -1].legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1))
        figure.suptitle(", ".join([plots.short(title), "frequency response", *left_out]), x=0.01, ha="left")

    return plots.picture(draw, (6 + 3 * values.shape[2], 6.5), kind)
