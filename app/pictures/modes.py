"""The picture of a job's modes. Like `plots`, import it only to draw."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from app.pictures import plots
from core.arrays import Array

_MOST_LABELLED = 16  # bars, each with its value
_WIDEST_LINEAR = 100  # the largest value over the least, up to which the axis is not logarithmic


def picture(title: str, arrays: Mapping[str, Array], kind: str) -> bytes:
    """Frequencies above damping ratios; or time constants, if every mode decays or rests."""
    panels = {"time constant": arrays["time_constant"]}
    if arrays["poles"].imag.any() or not np.isfinite(arrays["time_constant"]).any():
        panels = {"undamped frequency (Hz)": arrays["frequency"]}
    if arrays["poles"].imag.any() and arrays["damping_ratio"].any():
        panels["damping ratio (%)"] = 100 * arrays["damping_ratio"]

    def draw(figure: Figure) -> None:
        column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (label, values) in zip(column, panels.items(), strict=True):
            _draw_bars(axes, values)
            axes.set_ylabel(label)
        column[0].set_title(f"{plots.short(title)}, the slowest modes")
        column[-1].set_xlabel("mode")

    return plots.picture(draw, (9, 2 + 2.5 * len(panels)), kind)


def _draw_bars(axes: Axes, values: Array) -> None:
    heights = np.where(np.isfinite(values), values, 0.0)
    bars = axes.bar(np.arange(1, len(values) + 1), heights, width=0.6)
    if heights.min() > 0 and heights.max() > _WIDEST_LINEAR * heights.min():
        axes.set_yscale("log")
    if len(values) <= _MOST_LABELLED:
        axes.bar_label(bars, [f"{value:.4g}" for value in values], fontsize="small", padding=2)
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_LABELLED + 1, integer=True, min_n_ticks=1))
    axes.set_xlim(0.4, len(values) + 0.6)
    axes.margins(y=0.12)
    axes.grid(False, axis="x")
