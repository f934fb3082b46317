"""A job's picture, and what all pictures share. Loading matplotlib is slow, so import this only to draw."""

import io
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from core.arrays import Array
from core.discrete import records
from core.specs.results import Job

_MOST_OUTPUTS = 10  # the colours of matplotlib's cycle
_COLUMNS = 2000  # across the time axis; each keeps its extremes, so no spike is lost
_GREY = "0.35"
_drawing = threading.Lock()  # matplotlib is not thread-safe

matplotlib.rcParams.update(
    {
        "text.parse_math": False,  # users' names may hold dollar signs
        "svg.fonttype": "none",  # text stays text, so the viewer's fonts serve any script
        "axes.grid": True,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlelocation": "left",
        "grid.alpha": 0.25,
        "legend.frameon": False,
    }
)
warnings.filterwarnings("ignore", "Glyph .* missing")


def job_picture(
    job: Job,
    title: str,
    names: Sequence[str],
    controlled: Sequence[str],
    pages: Iterable[records.Page],
    kind: str,
) -> bytes:
    """The outputs, any controlled inputs, the basis dimension and the residual, against time."""
    shown = min(len(names), _MOST_OUTPUTS)
    span = max(1, job.progress.step // _COLUMNS)
    parts = [
        (
            envelope(rows[:, : records.OUTPUTS + shown], span),
            envelope(more[:, : records.FULL_OUTPUTS + shown], span),
            _error_bands(rows[:, records.OUTPUTS :][:, :shown], records.by_output(more)[1][:, :shown], span),
            envelope(_residuals_by_kind(rows, more), span),
            envelope(values[:, :_MOST_OUTPUTS], span),
        )
        for rows, more, values in pages
    ]
    rows, details, bands, residuals, inputs = (np.concatenate(part) for part in zip(*parts, strict=True))
    is_reduced = job.strategy not in ("auto", "full") or (rows[:, records.DIMENSION] != job.size).any()
    heights, how = (
        ([2, 1, 1], job.strategy) if is_reduced else ([3, 1], f"{job.strategy}, with no reduced step")
    )
    heights += [1] * bool(controlled)

    def draw(figure: Figure) -> None:
        outputs, *between, residual = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        _draw_outputs(outputs, rows, details, bands, names)
        if controlled:
            _draw_inputs(between[0], rows, inputs, controlled)
        if is_reduced:
            _draw_dimension(between[-1], rows, details, job)
        _draw_residual(residual, rows, residuals)
        unfinished = "" if job.status == "succeeded" else f" ({job.status}, at step {job.progress.step})"
        outputs.set_title(f"{short(job.label or title)}, {how}{unfinished}")

    return picture(draw, (9, 7), kind)


def picture(draw: Callable[[Figure], None], inches: tuple[float, float], kind: str) -> bytes:
    with _drawing, io.BytesIO() as content:
        draw(figure := Figure(inches, layout="constrained"))
        figure.savefig(content, format=kind, dpi=130)
        return content.getvalue()


def envelope(table: Array, span: int) -> Array:
    """The least and the greatest values of every `span` rows."""
    if span == 1:
        return table.copy()
    starts = np.arange(0, len(table), span)
    extremes = np.stack([np.fmin.reduceat(table, starts), np.fmax.reduceat(table, starts)], axis=1)
    return extremes.reshape(2 * len(starts), table.shape[1])


def _error_bands(values: Array, errors: Array, span: int) -> Array:
    """(rows, outputs, 2): the lower and the upper edge, for each row that `envelope` keeps."""
    low, high = envelope(values - errors, span), envelope(values + errors, span)
    return np.dstack([low, high]) if span == 1 else np.dstack([low[::2], high[1::2]]).repeat(2, axis=0)


def _draw_outputs(axes: Axes, rows: Array, details: Array, bands: Array, names: Sequence[str]) -> None:
    time, full = rows[:, records.TIME], details[:, records.FULL_OUTPUTS :]
    lines = axes.plot(time, rows[:, records.OUTPUTS :], marker=_marker(rows), linewidth=1.3)
    labels = [short(name) for name in names[: len(lines)]]
    keys: list[Artist] = [*lines]
    if (np.diff(bands) > 0).any():
        edges = zip(lines, bands.transpose(1, 2, 0), strict=True)
        fills = [
            axes.fill_between(time, *edge, facecolor=line.get_color(), alpha=0.25) for line, edge in edges
        ]
        keys.append(fills[0])
        labels.append("± estimated error")
    if np.isfinite(full).any():
        keys += axes.plot(time, full, color="0.8", linewidth=4.5, marker=_marker(rows), zorder=0.9)[:1]
        labels.append("full model")
    axes.set_ylabel("outputs" if len(names) <= _MOST_OUTPUTS else f"the first {_MOST_OUTPUTS} outputs")
    axes.legend(keys, labels, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_inputs(axes: Axes, rows: Array, inputs: Array, names: Sequence[str]) -> None:
    lines = axes.step(rows[:, records.TIME], inputs, where="pre", marker=_marker(rows), linewidth=1)
    axes.set_ylabel("controlled inputs")
    axes.legend(lines, [short(name) for name in names[: len(lines)]], loc="upper left", bbox_to_anchor=(1, 1))


def _draw_dimension(axes: Axes, rows: Array, details: Array, job: Job) -> None:
    time, dimension = rows[:, records.TIME], rows[:, records.DIMENSION]
    is_full = dimension == job.size
    if job.strategy == "auto" and is_full.any():  # n would dwarf the rest
        dimension = np.where(is_full, np.nan, dimension)
        band = {"transform": axes.get_xaxis_transform(), "step": "pre", "color": "0.88"}
        axes.fill_between(time, 0, is_full, label=f"not reduced (n = {job.size:,})", **band)  # type: ignore[arg-type]
    axes.step(time, dimension, color=_GREY, marker=_marker(rows), linewidth=1, label="dimension")
    marks = {"refinement": (records.REFINEMENTS, "^", "C1"), "compression": (records.COMPRESSIONS, "v", "C2")}
    for label, (column, marker, colour) in marks.items():
        if (at := details[:, column] > 0).any():
            axes.plot(time[at], dimension[at], marker, color=colour, markersize=3.5, label=label)
    axes.set_ylabel("basis dimension")
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _residuals_by_kind(rows: Array, details: Array) -> Array:
    """(steps, 2): the true residuals and the estimated ones, each NaN where the step has the other."""
    is_checked = details[:, [records.CHECKED]] > 0
    return np.where(np.hstack([is_checked, ~is_checked]), rows[:, [records.RESIDUAL]], np.nan)


def _draw_residual(axes: Axes, rows: Array, residuals: Array) -> None:
    time, marker, (true, estimated) = rows[:, records.TIME], _marker(rows), residuals.T
    if np.isfinite(estimated).any():
        axes.plot(time, estimated, ":", color=_GREY, linewidth=1, label="estimated residual")
        axes.plot(time, true, ".", color="black", markersize=3, label="checked residual")
    else:
        axes.plot(time, true, color=_GREY, marker=marker, linewidth=1, label="residual")
    axes.plot(time, rows[:, records.TOLERANCE], "--", color="C3", marker=marker, label="tolerance")
    logarithmic(axes, rows[:, [records.RESIDUAL, records.TOLERANCE]])
    axes.set(xlabel="time", ylabel="residual norm")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def logarithmic(axes: Axes, values: Array) -> None:
    if len(exponents := np.log10(values[values > 0])):
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(10 ** np.floor(exponents.min() - 0.05), 10 ** np.ceil(exponents.max() + 0.05))
        axes.yaxis.set_major_formatter("{x:g}")  # the default needs mathematical text
        axes.yaxis.set_minor_formatter("")


def _marker(rows: Array) -> str:
    return "o" if len(rows) == 1 else ""


def short(text: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= 40 else text[:39] + "…"
