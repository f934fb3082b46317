"""What the commands print. Users' names go through `Text`, so that they are never read as markup."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from romsieve.client import Json

_ADAPTIVE_TIME = re.compile(r'"time": \{"end": (\S+), "adaptive": true\}')
_STYLES = {"succeeded": "green", "failed": "red", "cancelled": "yellow", "running": "cyan"}
_MOST_ROWS = 30  # about one screen
_FIGURES = ("least", "greatest", "last")
_ERRORS = {
    "output_errors": ("Error", "against the full model"),
    "estimated_errors": ("Estimated error", "from the reduction"),
    "time_step_errors": ("Time step's error", "as estimated"),
}


def is_for_a_person(as_json: bool) -> bool:
    return sys.stdout.isatty() and not as_json


def tell(*messages: str) -> None:
    for message in messages:
        print(message, file=sys.stderr)


def warn(*messages: str) -> None:
    for message in messages:
        message = _ADAPTIVE_TIME.sub(r"--end \1 --adaptive, without --step or --steps", message)
        Console(stderr=True, soft_wrap=True).print(Text.assemble(("Warning: ", "bold yellow"), message))


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2), flush=True)


def step_line(step: Json) -> str:
    shown = [*step["outputs"].items()][:8] + [*(step.get("inputs") or {}).items()][:8]
    outputs = "  ".join(f"{name}={value:+.5g}" for name, value in shown)
    where = f"step {step['step']:<6} t={step['time']:<9.6g}"
    kind = "residual" if step.get("checked", True) or step["residual"] is None else "estimate"
    return f"{where} dimension {step['dimension']:<5} {kind} {residual(step['residual'])}  {outputs}"


def residual(value: float | None) -> str:
    return "unverified" if value is None else f"{value:.2e}"


def pace(job: Json) -> str:
    """Empty, unless the job or study is running."""
    forms = {"elapsed_seconds": "{} so far", "remaining_seconds": "{} left"}
    times = {form: job[name] for name, form in forms.items() if job.get(name) is not None}
    return ", ".join(form.format(timedelta(seconds=round(seconds))) for form, seconds in times.items())


def export_line(file: object, about: Json) -> str:
    shortest, longest = about["time_scales"]
    ranges = [*about.get("parameters", {}).items(), *about.get("inputs", {}).items()]
    within = "".join(f", {name} from {low:g} to {high:g}" for name, (low, high) in ranges)
    within += f", in runs of up to {about['longest_run']:g}" if about.get("longest_run") else ""
    bound = _percent(max(about["tolerance"], about.get("error") or 0))
    return (
        f"Wrote {file}: {about['states']:,} states, within {bound} for time scales "
        f"from {shortest:g} to {longest:g}{within}."
    )


def _print_response(job: Json) -> None:
    summary, seconds = job["summary"], job["summary"]["seconds"]
    rows = {"Succeeded": f"{job['progress']['step']:,} frequencies by {job['strategy']}, n = {job['size']:,}"}
    for name, (title, source) in _ERRORS.items():
        if errors := summary.get(name):
            worst = max(errors, key=errors.get)
            rows[title] = f"{_percent(errors[worst])} of the peak of {worst}, {source}"
    rows["Reduced"] = "no frequency"
    if reduced := summary["reduced_steps"]:
        vectors, shifts = summary["mean_basis_size"], summary["refinements"]
        rows["Reduced"] = f"{reduced:,} of them, with {vectors:,.0f} basis vectors from {shifts:,} shifts"
    rows["Time"] = f"{seconds['online']:.3g} s" + (
        f"; the full model took {seconds['full']:.3g} s" if seconds["full"] else ""
    )
    _print_pairs(rows)
    print()
    peaks = summary["peaks"][:_MOST_ROWS]
    cells = ([p["output"], p["input"], _value(p["magnitude"]), _value(p["frequency"])] for p in peaks)
    _print_table(["output", "input", "peak", "at Hz"], cells)


def _print_modes(job: Json) -> None:
    modes, seconds = job["summary"]["modes"], job["summary"]["seconds"]["online"]
    _print_pairs({"Succeeded": f"{len(modes):,} modes, n = {job['size']:,}", "Time": f"{seconds:.3g} s"})
    print()
    figures = ("frequency", "damping_ratio", "time_constant")
    cells = ([str(number), *(_value(mode[name]) for name in figures)] for number, mode in enumerate(modes, 1))
    _print_table(["mode", "frequency, Hz", "damping ratio", "time constant"], cells)


def print_summary(job: Json) -> None:
    if job["summary"].get("modes"):
        _print_modes(job)
        return
    if job["summary"].get("peaks"):
        _print_response(job)
        return
    summary, seconds, steps = job["summary"], job["summary"]["seconds"], job["progress"]["step"]
    rows = {"Succeeded": f"{steps:,} steps by {job['strategy']}, n = {job['size']:,}"}
    for name, (title, source) in _ERRORS.items():
        if errors := summary.get(name):
            worst = max(errors, key=errors.get)
            rows[title] = f"{_percent(errors[worst])} of the swing of {worst}, {source}"
    if summary["state_error"] is not None:
        outputs, state = _percent(summary["output_error"]), _percent(summary["state_error"])
        rows["By norm"] = f"{outputs} in the outputs, {state} in the state"
    if (reduced := summary.get("reduced_steps")) is None:
        rows["Dimension"] = f"mean {summary['mean_dimension']:,.1f}, largest {summary['max_dimension']:,}"
    elif reduced:
        rows["Reduced"] = (
            f"{reduced:,} of the steps, with {summary['mean_basis_size']:,.0f} basis vectors on average"
        )
    else:
        rows["Reduced"] = "no step"
    rows["Residual"] = f"largest {residual(summary['max_residual'])}"
    rows["Adapting"] = (
        f"{summary['refinements']:,} refinements, {summary['compressions']:,} compressions, "
        f"{summary['full_solves']:,} full solves"
    )
    rows["Time"] = f"{seconds['online']:.3g} s online, {seconds['training']:.3g} s training" + (
        f"; the full model took {seconds['full']:.3g} s" if seconds["full"] else ""
    )
    if found := summary.get("sensitivities"):
        rows["Sensitivities"] = "the full model's"
        if found["dimension"]:
            error = _percent(found["estimated_error"])
            rows["Sensitivities"] = f"within about {error}, from {found['dimension']:,} basis vectors"
    if fit := summary.get("fit"):
        rows["Fit"] = f"rms {fit['rms']:.3g}, in {fit['runs']:,} runs"
    if summary["learned_rom"]:
        rows["Learned"] = summary["learned_rom"]
    _print_pairs(rows)
    _print_outputs(summary)
    if fit:
        _print_fit(fit)


def _print_fit(fit: Json) -> None:
    print()
    cells = (
        [name, _value(value), _value(fit["standard_errors"][name], 2), *(f"{own:+.3f}" for own in row)]
        for (name, value), row in zip(fit["parameters"].items(), fit["correlations"], strict=True)
    )
    first, *others = fit["parameters"]
    _print_table(["parameter", "fitted", "standard error", f"correlation with {first}", *others], cells)


def _print_outputs(summary: Json) -> None:
    ranges = list((summary.get("output_ranges") or {}).items())
    errors = {title.lower(): summary[name] for name, (title, _) in _ERRORS.items() if summary.get(name)}
    rows = [
        [
            name,
            *(_value(span[figure]) for figure in _FIGURES),
            *(_percent(e.get(name)) for e in errors.values()),
        ]
        for name, span in ranges[:_MOST_ROWS]
    ]
    if rows:
        print()
        _print_table(["output", *_FIGURES, *errors], rows)
    if len(ranges) > len(rows):
        print(f"--json gives all {len(ranges):,} outputs.")


def assumptions(model: Json) -> list[str]:
    """An upload's notes without its warnings, which the client has logged."""
    return [note for note in model["notes"] if note not in model.get("warnings", ())]


def print_model(model: Json) -> None:
    parameters = ", ".join(f"{name} = {value:g}" for name, value in model["parameters"].items())
    _print_pairs(
        {
            "Model": model["id"],
            "Unknowns": f"{model['size']:,}, {'linear' if model['linear'] else 'nonlinear'}",
            "Inputs": _some(model["inputs"]),
            "Outputs": _some(model["outputs"]),
            "Parameters": parameters or "none",
            **({"Mesh": f"{mesh['file']}, {mesh['points']:,} points"} if (mesh := model.get("mesh")) else {}),
            **({"Heat capacity": f"{capacity:.4g} J/K"} if (capacity := model.get("heat_capacity")) else {}),
            "Notes": "\n".join(assumptions(model)) or "none",
        }
    )
    if model.get("regions"):
        print()
        _print_regions(model["regions"])
    temperatures = model.get("temperature_inputs", {})
    inputs = "".join(f" --input {temperatures.get(name, 1):g}" for name in model["inputs"][:_MOST_ROWS])
    print(f"\nRun it like this: romsieve run {model['id']}{inputs} --step 0.01 --steps 500")


def print_survey(regions: Sequence[Json], spec: Json) -> None:
    """The spec alone goes to standard output, so that it can be saved."""
    unit = spec["heat"]["length_unit"]
    tell(f"No model is stored, as the mesh came alone. If it is in {unit}, these are its regions:\n")
    _print_regions(regions, stderr=True)
    tell("\nAdd its matrices. Or, for heat conduction, save this spec, edit it, and give it as --spec:\n")
    print_json(spec)


def _print_regions(regions: Sequence[Json], stderr: bool = False) -> None:
    columns = {"volume": "volume, m^3", "area": "area, m^2", "heat_capacity": "heat capacity, J/K"}
    columns = {key: title for key, title in columns.items() if any(region[key] for region in regions)}
    rows = (
        [r["name"], r["kind"], f"{r['count']:,}", *(_value(r[key], 4) for key in columns)] for r in regions
    )
    _print_table(["region", "kind", "count", *columns.values()], rows, stderr)


def print_models(models: Sequence[Json]) -> None:
    rows = ([m["id"], m["kind"], f"{m['size']:,}", m["description"]] for m in models)
    _print_table(["id", "kind", "unknowns", "description"], rows)


def print_jobs(jobs: Sequence[Json], names: dict[str, str]) -> None:
    rows = (
        [
            job["id"],
            job["status"],
            f"{job['progress']['step']:,}/{job['progress']['steps']:,}",
            datetime.fromtimestamp(job["created"]).strftime("%m-%d %H:%M"),
            names.get(job["model"]) or job["model"] or "",
            "; ".join(filter(None, [job.get("label"), pace(job)])),
        ]
        for job in jobs
    )
    _print_table(["id", "status", "progress", "created", "model", "label"], rows)


def print_study(study: Json, output: str | None) -> None:
    """All rows if they are few, and else those on a front or with an extreme of the output."""
    rows, error = study["rows"], study["pareto_error"]
    on_front = {row["index"] for front in study["pareto"].values() for row in front}
    ranged = [row for row in rows if row.get("output_ranges")]
    names = list(dict.fromkeys(name for row in ranged for name in row["output_ranges"]))
    if output and names and output not in names:
        tell(f"--show: There is no output {output!r}. Use one of: {_some(names)}.")
    output = output if output in names else next(iter(names), "")
    spans = {row["index"]: row["output_ranges"][output] for row in ranged if output in row["output_ranges"]}
    notable = on_front.union(*(_extremes(spans, figure) for figure in _FIGURES))
    shown = [row for row in rows if len(rows) <= _MOST_ROWS or row["index"] in notable]
    paths = list(dict.fromkeys(path for row in shown for path in row["overrides"]))

    def cells(row: Json) -> list[str]:
        index, span = row["index"], spans.get(row["index"], {})
        figures = [_value(span.get(figure)) for figure in _FIGURES if spans]
        figures += [_value(row["mean_dimension"], 3), _percent(row[error])] * bool(on_front)
        figures.append(_value(row["online_seconds"], 3) if row["status"] == "succeeded" else row["status"])
        varied = [_value(row["overrides"].get(path), 4) for path in paths]
        return [f"{index}{' *' * (index in on_front)}", *varied, *figures]

    titles = [
        path.rpartition(".")[2] if path[-1:].isalpha() else path.removeprefix("problem.") for path in paths
    ]
    titles += [*_FIGURES] * bool(spans) + ["dimension", error.replace("_", " ")] * bool(on_front)
    _print_table(["run", *titles, "seconds"], map(cells, shown))
    succeeded = sum(row["status"] == "succeeded" for row in rows)
    print(f"{succeeded:,} of {len(rows):,} runs succeeded." + " * marks a Pareto front." * bool(on_front))
    if spans:
        print(
            f"The values are those of {output}." + " --show NAME chooses another output." * (len(names) > 1)
        )
    if len(shown) < len(rows):
        print("Only the runs that stand out are listed. --csv FILE writes them all.")
    if study["learned_rom"]:
        print(f"The chain learned {study['learned_rom']}.")


def _extremes(spans: dict[int, Json], figure: str) -> list[int]:
    order = sorted(spans, key=lambda index: spans[index][figure])
    return order[:1] + order[-1:]


def _value(value: Any, digits: int = 6) -> str:
    if isinstance(value, float):
        return format(float(f"{value:.{digits}g}"), "g")  # 11580, not 1.158e+04
    if isinstance(value, list):
        return ", ".join(_value(item, digits) for item in value[:8])
    if isinstance(value, dict):
        return (
            "a table" if "times" in value else ", ".join(f"{k} {_value(v, digits)}" for k, v in value.items())
        )
    return "" if value is None else str(value)[:60]


def _percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{100 * fraction:.2g} %"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f", and {len(names) - 12} more" if len(names) > 12 else "") or "none"


def _print_pairs(pairs: dict[str, str]) -> None:
    table = Table.grid(padding=(0, 2))
    for label, value in pairs.items():
        table.add_row(Text(label, "bold green" if label == "Succeeded" else "bold"), Text(value))
    Console().print(table)


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]], stderr: bool = False) -> None:
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(Text(name), no_wrap=name in ("id", "status", "progress", "created"))
    for row in rows:
        table.add_row(*(Text(cell, _STYLES.get(cell, "")) for cell in row))
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    Console(stderr=stderr, width=None if is_terminal else 10_000).print(table)  # a pipe gets whole lines
