"""Child grouping: split a column into a few groups of equal indicator, not into all its children."""

from collections.abc import Sequence


def first_fit(nodes: Sequence[int], indicators: Sequence[float], factor: float) -> list[tuple[int, ...]]:
    """Packs the nodes into groups that each hold at most `factor` of the total indicator.

    A node heavier than that gets a group of its own. There are always two groups or more.
    """
    capacity = factor * sum(indicators)
    groups: list[list[int]] = []
    loads: list[float] = []
    for node, indicator in zip(nodes, indicators, strict=True):
        for index, load in enumerate(loads):
            if load + indicator <= capacity:
                groups[index].append(node)
                loads[index] += indicator
                break
        else:
            groups.append([node])
            loads.append(indicator)
    if len(groups) == 1:  # the indicators are all zero
        return [tuple(nodes[: len(nodes) // 2]), tuple(nodes[len(nodes) // 2 :])]
    return [tuple(group) for group in groups]
