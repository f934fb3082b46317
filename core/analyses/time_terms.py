"""What a model's terms do in time, as signals that the steps have to see."""

from collections.abc import Iterator

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.expressions import Expression, Piecewise
from core.expressions.nodes import Call, Node, rebuilt, walk
from core.models.edges import Signal
from core.models.form import Term
from core.specs.problem import Table

_MOST_POINTS = 256  # of an input's table that is followed into a term; a longer one brings short steps itself


def term_signals(problem: Problem, last: int, first: int = 0) -> list[Signal]:
    """Each factor that reads the time, itself or through an input, with the state held still.

    A factor's different rows are shuffled, and those from `first` up to `last` are taken.
    """
    signals = []
    for term in getattr(problem.model, "terms", ()):
        for factor in _factors(term.expression.node, {*term.arguments, *term.vectors}):
            expression = Expression(term.expression.text, node=_with_inputs(factor, problem, {}))
            if "t" in expression.names:
                for row in _different_rows(term, expression.names)[first:last]:
                    signals.append(Signal(expression, _held(problem, term, expression.names, row)))
    return signals


def short_arguments(problem: Problem) -> Array:
    """(k, n): the rows of the short terms' arguments."""
    matrices = [G.toarray() for term in _short_terms(problem) for G in term.arguments.values()]
    return np.vstack([np.zeros((0, problem.model.size)), *matrices])


def along_a_run(problem: Problem, arguments: Array) -> Iterator[Signal]:
    """Each row of each short term, with its (1 + steps, k) `short_arguments` straight between the steps."""
    times, columns = problem.time(np.arange(problem.steps + 1.0)), iter(arguments.T)
    for term in _short_terms(problem):
        rows = range(term.matrix.shape[1])
        paths = {name: [Piecewise.through(times, next(columns)) for _ in rows] for name in term.arguments}
        for row in rows:
            read: dict[Node, Node] = {name: Call(name, ("t",), own[row]) for name, own in paths.items()}
            expression = Expression(
                term.expression.text, node=_with_inputs(term.expression.node, problem, read)
            )
            yield Signal(expression, _held(problem, term, expression.names, row))


def _short_terms(problem: Problem) -> list[Term]:
    """A storage term is differenced, and so loses nothing between two steps."""
    terms: tuple[Term, ...] = getattr(problem.model, "terms", ())
    return [term for term in terms if term.arguments and not term.storage and term.is_short]


def _factors(node: Node, by_row: set[str]) -> Iterator[Call]:
    """Sums and products are taken apart, as one factor may be 0 at the row and the state that are held."""
    if isinstance(node, Call):
        is_ratio = node.name == "/" and "t" not in walk(node.operands[1])
        if (is_ratio or node.name in ("+", "-", "*", "neg")) and by_row.intersection(walk(node)):
            for operand in node.operands:
                yield from _factors(operand, by_row)
        else:
            yield node


def _with_inputs(factor: Node, problem: Problem, nodes: dict[Node, Node]) -> Node:
    """The inputs that are known in advance are written out, and join the `nodes` that replace names."""
    read = set(walk(factor))
    for name, given in zip(problem.model.input_names, problem.spec.inputs or (), strict=True):
        if name not in read:
            continue
        if isinstance(given, str):
            nodes[name] = Expression(given, problem.input_tables).node
        elif isinstance(given, int | float):
            nodes[name] = float(given)
        elif isinstance(given, Table) and not given.may_jump and len(given.times) <= _MOST_POINTS:
            nodes[name] = Call(name, ("t",), Piecewise.through(given.times, given.values))
    return rebuilt(factor, lambda c: Call(c.name, tuple(nodes.get(a, a) for a in c.operands), c.table))


def _different_rows(term: Term, names: frozenset[str]) -> list[int]:
    if not (vectors := [vector for name, vector in term.vectors.items() if name in names]):
        return [0]
    random = np.random.default_rng(0)
    mixed = sum(random.random() * vector / (np.ptp(vector) or 1.0) for vector in vectors)
    return list(random.permutation(np.unique(mixed, return_index=True)[1]).tolist())


def _held(problem: Problem, term: Term, names: frozenset[str], row: int) -> dict[str, float]:
    held, state = dict.fromkeys(problem.model.input_names, 1.0), problem.system.initial_state
    held |= {name: (G[[row]] @ state)[0] + 1.0 for name, G in term.arguments.items() if name in names}
    return {**problem.parameters, **held, **{name: vector[row] for name, vector in term.vectors.items()}}
