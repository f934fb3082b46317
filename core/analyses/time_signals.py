"""The steps that it takes to see all that a problem's inputs and terms do in time.

Runs whose steps pass over a short pulse, or fall on the zeros of a ripple, would agree and all be wrong.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from core.arrays import Array
from core.discrete.partition import SHORTEST, Partition
from core.discrete.problem import Problem
from core.errors import RomsieveError
from core.estimates.time_choice import round_up
from core.estimates.time_error import FINE_SAMPLES
from core.expressions import Expression, Tables
from core.models.edges import MOST_EDGES, ROUND_OFF, Edges, Signal
from core.specs.problem import ProblemSpec

_MOST_EVEN_STEPS = FINE_SAMPLES // 4  # so that several samples fall within each step
TERM_ROWS = 32  # different ones, at which a term is looked at first
_MOST_SWITCHES = MOST_EDGES // 4  # a search that has found more may have given up
_SPIKE = 0.1  # of a signal's range
_MOST_MARKS = 2**13  # at which a spike is looked for: a few rounds of a search
_CONSTANT = 1e-9  # of a signal's size: the least range, which is more than its round-off
FEWEST_UNEVEN_STEPS = 128  # for a smooth plot
_FEW_EDGES = 100  # so few can each be given some very short steps; a measured log's cannot
_SHARPENING = 8  # halvings of the first step after one, which would else damp a quick motion unseen


def input_signals(spec: ProblemSpec, tables: Tables) -> list[Signal]:
    inputs = [Expression(given, tables) if isinstance(given, str) else given for given in spec.inputs or ()]
    return [Signal(given, spec.parameters) for given in inputs]


def edges_of(signals: Sequence[Signal], begin: float, end: float) -> Edges | None:
    """Of them all, within the span, each with the largest of their jumps. None if some may be missing."""
    each = [signal.edges(begin, end) for signal in signals]
    if any(s.is_expression and len(e.times) > _MOST_SWITCHES for s, e in zip(signals, each, strict=True)):
        return None
    times, jumps = (np.concatenate([[], *(edges[part] for edges in each)]) for part in (0, 1))
    order = np.argsort(times)[: (times < end * (1 - ROUND_OFF)).sum()]
    firsts = np.flatnonzero(np.diff(times[order], prepend=-np.inf) > ROUND_OFF * times[order])
    return Edges(times[order][firsts], np.maximum.reduceat(np.abs(jumps[order]), firsts))


def on_edges(edges: Edges, times: Array) -> Partition:
    """Steps to the edges and to these times. A kink is a jump in an output that follows an input's rate."""
    marks = np.concatenate([times[:1], edges.times, times[-1:]])
    following = marks.searchsorted(times).clip(1, len(marks) - 1)
    is_apart = np.minimum(times - marks[following - 1], marks[following] - times) > SHORTEST * times
    restarts = edges.times if len(edges.times) <= _FEW_EDGES else edges.times[edges.jumps > 0]
    return Partition.at(np.union1d(marks, times[is_apart]), restarts)


def first_partition(
    signals: Sequence[Signal], begin: float, end: float, step: float | None, share: float
) -> Partition:
    """On the edges and the multiples of `step`. Between, a signal is straight to a `share` of its range.

    Nor does a step miss that share of its area, so that a low event counts beside a tall and narrow one.
    """
    if (edges := edges_of(signals, begin, end)) is None:
        raise RomsieveError(
            "time_step_not_found",
            f"An expression has more than {_MOST_SWITCHES:,} jumps and kinks, which is too many to follow. "
            "Run the span in parts with `start_from`, or give a fast switching input's mean in its place.",
        )
    multiples = step * np.arange(math.ceil(begin / step), math.floor(end / step) + 1) if step else np.zeros(0)
    partition = on_edges(edges, np.concatenate([[begin], multiples, [end]]))
    in_longest = partition.lengths * FEWEST_UNEVEN_STEPS / (end - begin)
    partition = partition.halved(np.ceil(np.log2(in_longest) - SHORTEST**0.5).clip(0))
    for signal in signals:
        partition = _following(signal, partition, share)
    restarts = partition.times[:-1][partition.restarts]
    return partition.graded().sharpened(restarts[: 1 + _FEW_EDGES], _SHARPENING)


def _following(signal: Signal, partition: Partition, share: float) -> Partition:
    times = signal.outline(partition.times[0], partition.times[-1], share)
    values, usual = signal(times), signal.usual(times[0], times[-1])
    area = np.trapezoid(np.abs(values - usual) + _CONSTANT * abs(usual), times)
    while True:
        steps = partition.times.searchsorted(times).clip(1, len(partition)) - 1
        first, last = (
            partition.times[steps] * (1 + 2 * ROUND_OFF),
            partition.times[steps + 1] * (1 - ROUND_OFF),
        )
        line = signal(first) + (signal(last) - signal(first)) * (times - first) / (last - first)
        allowed = share * np.minimum(_range(values), area / (last - first))
        is_off = (times > first) & (times < last) & (np.abs(values - line) > allowed)
        is_long = np.isin(np.arange(len(partition)), steps[is_off]) & partition.is_divisible
        if not is_long.any():
            return partition
        partition = partition.halved(is_long)


def resolving_steps(signals: Sequence[Signal], problem: Problem, share: float) -> int | None:
    """Even ones, from the problem's own up: no signal leaves two steps' values by this share of its range.

    None if one has an event that is too short for even steps.
    """
    begin, end, steps = problem.time(0), problem.time(problem.steps), problem.steps
    for signal in signals:
        times, edges = signal.outline(begin, end, min(share, _SPIKE) / 2), signal.edges(begin, end)
        values, widths = signal(times), np.diff(edges.times[edges.jumps != 0])
        is_spiky = _even_overshoot(signal, FINE_SAMPLES, times, values) > _SPIKE * _range(values)
        if is_spiky or (widths < problem.span / FINE_SAMPLES).any():
            return None
        allowed = share * _range(values)
        while steps < _MOST_EVEN_STEPS and _even_overshoot(signal, steps, times, values) > allowed:
            steps = round_up(1.5 * steps)
    return steps


def is_missed(signal: Signal, steps: Array) -> bool:
    """Whether it has a spike between two of these times."""
    times = signal.outline(steps[0], steps[-1], _SPIKE / 2, _MOST_MARKS)
    values, after = signal(times), steps.searchsorted(times).clip(1, len(steps) - 1)
    seen = signal(steps[after - 1] * (1 + ROUND_OFF)), signal(steps[after] * (1 - ROUND_OFF))
    is_between = (times > steps[after - 1] * (1 + ROUND_OFF)) & (times < steps[after] * (1 - ROUND_OFF))
    return _overshoot(seen, np.where(is_between, values, seen[0])) > _SPIKE * _range(values)


def meeting(signals: Iterable[Signal], partition: Partition) -> Partition | None:
    """Shorter steps where these have spikes between two steps. None if they have none."""
    finer = partition
    for signal in signals:
        if is_missed(signal, partition.times):
            finer = _following(signal, finer, _SPIKE)
    return finer.graded() if len(finer) > len(partition) else None


def _even_overshoot(signal: Signal, steps: int, times: Array, values: Array) -> float:
    step = (times[-1] - times[0]) / steps
    before = times[0] + step * np.minimum((times - times[0]) // step, steps - 1)
    return _overshoot((signal(before), signal(before + step)), values)


def _overshoot(seen: tuple[Array, Array], values: Array) -> float:
    """How far the values lie outside those `seen` at the steps before and after."""
    return float(np.maximum(np.minimum(*seen) - values, values - np.maximum(*seen)).max())


def _range(values: Array) -> float:
    return float(max(np.ptp(values), _CONSTANT * np.abs(values).max()))
