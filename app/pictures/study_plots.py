"""A study's picture. Loading matplotlib is slow, so import this only to draw."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure, SubFigure

from app.pictures.plots import logarithmic, picture, short
from core.arrays import Array
from core.specs.curves import Curves
from core.specs.study import Study, StudyRow

_MOST_FIELDS = 8  # two rows of plots; more would be too small to read
_ACROSS = 4  # plots in a row
_LOG_RATIO = 50  # positive values that span more than this go on a logarithmic axis
_SHADES = LinearSegmentedColormap.from_list("lines", ["#3e68de", "#b048be", "#f08218"])

Values = Mapping[int, Any]  # a varied field's value, by the run's index


def study_picture(study: Study, title: str, curves: Curves, figure: str, kind: str) -> bytes:
    """The runs against time; the output's `figure` against each varied field; and any Pareto fronts."""
    varied = _varied(study.rows)
    figures = {
        row.index: getattr(row.output_ranges[curves.output], figure)
        for row in study.rows
        if curves.output in (row.output_ranges or {}) and row.output_ranges
    }
    fields = list(varied.items())[: _MOST_FIELDS if figures else 0]
    groups = [fields[start : start + _ACROSS] for start in range(0, len(fields), _ACROSS)]
    heights = [4.0, *[2.8] * len(groups), *[3.0] * bool(study.pareto.dimension)]

    def draw(canvas: Figure) -> None:
        top, *others = canvas.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
        _draw_runs(top, curves, varied).set_title(f"{short(title)}, {len(study.rows):,} runs")
        for part, group in zip(others, groups, strict=False):
            row = part.subplots(1, len(group), sharey=True, squeeze=False)[0]
            for axes, (name, values) in zip(row, group, strict=True):
                _draw_response(axes, name, values, figures)
            row[0].set_ylabel(f"{figure} {short(curves.output)}")
        if study.pareto.dimension:
            _draw_fronts(others[-1], study)

    return picture(draw, (10, sum(heights)), kind)


def _varied(rows: Sequence[StudyRow]) -> dict[str, Values]:
    """The fields that take several values. One that is not a number in every run is text in all."""
    varied = {}
    for path in dict.fromkeys(path for row in rows for path in row.overrides):
        values = {row.index: row.overrides[path] for row in rows if path in row.overrides}
        if not all(type(value) in (int, float) for value in values.values()):
            values = {index: v if isinstance(v, str) else json.dumps(v) for index, v in values.items()}
        if len(set(values.values())) > 1:
            varied[re.sub(r"^problem\.(parameters\.)?", "", path)] = values
    return dict(varied)


def _is_numeric(values: Values) -> bool:
    return not isinstance(next(iter(values.values())), str)


def _is_logarithmic(values: Values) -> bool:
    return bool(0 < _LOG_RATIO * min(values.values()) < max(values.values()))


def _draw_runs(part: SubFigure, curves: Curves, varied: Mapping[str, Values]) -> Axes:
    axes = part.subplots()
    axes.fill_between(curves.time, curves.least, curves.greatest, color="0.9", label="envelope of all runs")
    points = [np.c_[run.time, run.values] for run in curves.runs]
    drawn: Any = LineCollection(points, linewidths=1.4 if len(points) <= 12 else 0.7)
    if len(curves.time) == 1:  # steady problems
        drawn = axes.scatter(*np.concatenate(points).T)
    else:
        axes.add_collection(drawn)
    for name, values in [item for item in varied.items() if _is_numeric(item[1])][:1]:
        scale = (LogNorm if _is_logarithmic(values) else Normalize)(
            min(values.values()), max(values.values())
        )
        shades = np.array([values.get(run.index, np.nan) for run in curves.runs], float)
        drawn.set(array=shades, norm=scale, cmap=_SHADES.with_extremes(bad="0.4"))
        part.colorbar(drawn, ax=axes, label=short(name), format="{x:g}", pad=0.02).minorticks_off()
    axes.set(xlabel="time", ylabel=short(curves.output))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return axes


def _draw_response(axes: Axes, name: str, values: Values, figures: Mapping[int, float]) -> None:
    runs = [index for index in values if index in figures]
    places = [values[index] for index in runs]
    if not _is_numeric(values):
        kinds = {kind: place for place, kind in enumerate(dict.fromkeys(values.values()))}
        places = [kinds[kind] for kind in places]
        axes.set_xticks(range(len(kinds)), [short(kind)[:16] for kind in kinds], rotation=20, ha="right")
        axes.set_xlim(-0.5, len(kinds) - 0.5)
    elif _is_logarithmic(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")  # the default needs mathematical text
        axes.xaxis.set_minor_formatter("")
    axes.plot(places, [figures[index] for index in runs], "o", markersize=4)
    axes.set_xlabel(short(name))


def _draw_fronts(part: SubFigure, study: Study) -> None:
    costs = {"mean_dimension": study.pareto.dimension, "online_seconds": study.pareto.seconds}
    for axes, (cost, front) in zip(part.subplots(1, 2, sharey=True), costs.items(), strict=True):
        runs = _points(study.rows, cost, study.pareto_error)
        axes.plot(*runs, "o", color="0.7", markersize=4, label="runs")
        axes.step(*_points(front, cost, study.pareto_error), "o-", where="post", label="Pareto front")
        axes.set(xlabel=cost.replace("_", " "), ylabel=f"{study.pareto_error.replace('_', ' ')}, %")
        logarithmic(axes, runs[1])
        axes.label_outer()
    axes.legend()


def _points(rows: Sequence[StudyRow], cost: str, error: str) -> Array:
    points = np.array([[getattr(row, name) for row in rows] for name in (cost, error)], float)
    points[1] *= 100
    return points
