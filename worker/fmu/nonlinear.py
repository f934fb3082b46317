"""The unit of a nonlinear or parametric ROM: the numbers and formulas that nonlinear.c needs."""

from collections.abc import Iterator, Mapping

import numpy as np

from core.analyses.export.stored import INTEGRATION, LEAST_SWING, Checked
from core.models.form import ROLES, Term
from core.models.terms import TermGroup, in_groups
from worker.fmu.formulas import Writer, array, number
from worker.fmu.unit import Unit, defined, require_few, shipped

_NEVER = 1e300  # as a limit


def nonlinear_unit(checked: Checked) -> Unit:
    rom, about, model = checked.rom, checked.about, checked.rom.model
    size, inputs, outputs = model.size, len(model.input_names), len(model.output_names)
    parameters = {name: model.parameters[name] for name in [*about.parameters, *model.parameters]}
    names = {name: f"at->inputs[{index}]" for index, name in enumerate(model.input_names)} | {"t": "at->time"}
    names |= {name: number(value) for name, value in parameters.items()}
    names |= {name: f"at->parameters[{index}]" for index, name in enumerate(about.parameters)}
    groups = [TermGroup(terms, parameters, model.input_names) for terms in in_groups(model.terms)]
    runs = [group.length * max(len(group.links), len(group.terms)) for group in groups]
    runs += [len(peak.rows) for peak in rom.peaks]
    parts = [(role, part) for role in ROLES for part in getattr(model, role)]
    sizes = {
        "E": size**2,
        "A": size**2,
        "B": size * inputs,
        "c": size,
        "C": outputs * size,
        "D": outputs * inputs,
    }
    places = dict(zip(ROLES, np.cumsum([0, *sizes.values()]), strict=False))
    require_few(
        2 * size * sum(runs) + sum(sizes[role] for role, _ in parts),
        "Download rom.zip, or run with a looser tolerance.",
    )
    writer, (step, span) = Writer(), about.time_scales
    writer.function("coefficients", [(part.coefficient.node, names) for _, part in parts], 1)
    entries = [_group(writer, index, group, names) for index, group in enumerate(groups)]
    peaks = [f"{{{own.output}, {len(own.rows)}, {own.sign}, PEAK_{k}}}" for k, own in enumerate(rom.peaks)]
    prescribed = np.zeros((size, inputs)) if model.prescribed is None else model.prescribed.toarray()
    code = [
        shipped("functions.c"),
        defined(
            STATES=size,
            MODEL_OUTPUTS=outputs,
            FIELDS=len(checked.motions),
            PARTS=len(parts),
            OPERATOR_ENTRIES=sum(sizes.values()),
            MOST_VALUES=max(*runs, len(parts), inputs),
            MAY_JUMP=int(any(term.expression.jumps_in(term.expression.names) for term in model.terms)),
            STARTS_STEADY=int(rom.starts_steady),
            TOLERANCE=number(INTEGRATION * about.tolerance / checked.memory),
            LEAST_SWING=number(LEAST_SWING),
            TIME_SCALE=number(step),
            LONGEST_STEP=number(step if rom.reads_time else _NEVER),  # or a step could pass over a pulse
            LONGEST_RUN=number(about.longest_run or _NEVER),
        ),
        array("START", model.initial_state),
        array("PRESCRIBED", prescribed.T),
        array("SWINGS", checked.swings),
        array("MOTIONS", checked.motions),
        array("TIME_RANGE", [0.0, span] if rom.reads_time else [-_NEVER, _NEVER]),
        array("INPUT_RANGES", np.array([*about.inputs.values()])),
        array("PARAMETER_RANGES", np.array([*about.parameters.values()])),
        array("OUTPUT_RANGES", checked.limits.T),
        array("PART_PLACES", [places[role] for role, _ in parts], "size_t"),
        array("PART_SIZES", [sizes[role] for role, _ in parts], "size_t"),
        array("PART_ENTRIES", np.concatenate([part.matrix.toarray().ravel("F") for _, part in parts])),
        *(array(f"PEAK_{index}", peak.rows.T) for index, peak in enumerate(rom.peaks)),
        *writer.parts,
        f"static const Group GROUPS[] = {{{', '.join([*entries, '{0}'])}}};",
        f"static const Peak PEAKS[] = {{{', '.join([*peaks, '{0}'])}}};",
        shipped("nonlinear.c"),
    ]
    first = dict(zip(model.input_names, rom.inputs.tolist(), strict=True))
    direct = sum((abs(part.matrix).toarray() for part in model.D), np.zeros((outputs, inputs))) > 0
    return Unit(about, first, list(model.output_names), parameters, direct, code)


def _group(writer: Writer, index: int, group: TermGroup, names: Mapping[str, str]) -> str:
    """Writes its matrices and functions, and returns its `Group`."""
    points, size = group.length, group.terms[0].matrix.shape[0]
    links, vectors = iter(group.links), [vector for term in group.terms for vector in term.vectors.values()]
    places = iter(range(len(vectors)))

    def own_names(term: Term) -> Iterator[tuple[str, str]]:
        yield from ((name, f"arguments[{next(links)[1] * points} + i]") for name in term.arguments)
        yield from ((name, f"VECTORS_{index}[{next(places) * points} + i]") for name in term.vectors)

    terms = [(term, {**names, **dict(own_names(term))}) for term in group.terms]
    writer.parts += [
        array(f"G_{index}", np.vstack([np.zeros((0, size)), *(G.toarray() for G in group.arguments)]).T),
        array(f"F_{index}", np.vstack([term.matrix.toarray().T for term in group.terms])),
        array(f"LINKS_{index}", np.array(group.links, int), "int"),
        *([array(f"VECTORS_{index}", np.array(vectors))] if vectors else []),
    ]
    slopes = [(term.expression.derivative(name).node, own) for term, own in terms for name in term.arguments]
    writer.function(f"values_{index}", [(term.expression.node, own) for term, own in terms], points)
    writer.function(f"slopes_{index}", slopes, points)
    counts = points, len(group.arguments), len(group.terms), len(group.links), int(group.is_storage)
    pointers = (f"{name}_{index}" for name in ("G", "F", "LINKS", "values", "slopes"))
    return f"{{{', '.join([*map(str, counts), *pointers])}}}"
