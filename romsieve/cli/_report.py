"""What the commands print. Users' names go through `Text`, so that they are never read as markup."""

import json
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from romsieve.client import Json

_STYLES = {"succeeded": "green", "failed": "red", "cancelled": "yellow", "running": "cyan"}
_MOST_ROWS = 30


def is_for_a_person(as_json: bool) -> bool:
    return sys.stdout.isatty() and not as_json


def tell(*messages: str) -> None:
    for message in messages:
        print(message, file=sys.stderr)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2), flush=True)


def step_line(step: Json) -> str:
    outputs = "  ".join(f"{name}={value:+.5g}" for name, value in list(step["outputs"].items())[:8])
    where = f"step {step['step']:<6} t={step['time']:<9.6g}"
    return f"{where} dimension {step['dimension']:<5} residual {residual(step['residual'])}  {outputs}"


def residual(value: float | None) -> str:
    return "unverified" if value is None else f"{value:.2e}"


def print_summary(job: Json) -> None:
    summary, seconds = job["summary"], job["summary"]["seconds"]
    times = [f"{seconds['online']:.3g} s online", f"{seconds['training']:.3g} s training"]
    rows = {
        "Succeeded": f"{job['progress']['step']:,} steps by {job['strategy']}, n = {job['size']:,}",
        "Dimension": f"mean {summary['mean_dimension']:,.1f}, largest {summary['max_dimension']:,}",
        "Residual": f"largest {residual(summary['max_residual'])}",
        "Adapting": f"{summary['refinements']:,} refinements, {summary['compressions']:,} compressions, "
        f"{summary['full_solves']:,} full solves",
        "Time": ", ".join(times)
        + (f"; the full model took {seconds['full']:.3g} s" if seconds["full"] else ""),
    }
    if summary["state_error"] is not None:
        outputs, state = _percent(summary["output_error"]), _percent(summary["state_error"])
        rows["Error"] = f"{outputs} in the outputs, {state} in the state, against the full model"
    if summary["learned_rom"]:
        rows["Learned"] = summary["learned_rom"]
    _print_pairs(rows)


def print_model(model: Json) -> None:
    parameters = ", ".join(f"{name} = {value:g}" for name, value in model["parameters"].items())
    _print_pairs(
        {
            "Model": model["id"],
            "Unknowns": f"{model['size']:,}, {'linear' if model['linear'] else 'nonlinear'}",
            "Inputs": _some(model["inputs"]),
            "Outputs": _some(model["outputs"]),
            "Parameters": parameters or "none",
            "Notes": "\n".join(model["notes"]) or "none",
        }
    )
    inputs = " --input 1" if model["inputs"] else ""
    print(f"\nRun it like this: romsieve run {model['id']}{inputs} --step 0.01 --steps 500")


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
        ]
        for job in jobs
    )
    _print_table(["id", "status", "progress", "created", "model"], rows)


def print_study(study: Json) -> None:
    """All rows if they are few, and else those on a front."""
    on_front = {row["index"] for front in study["pareto"].values() for row in front}
    rows, error = study["rows"], study["pareto_error"]
    shown = rows if len(rows) <= _MOST_ROWS else [row for row in rows if row["index"] in on_front]
    paths = list(dict.fromkeys(path for row in shown for path in row["overrides"]))

    def cells(row: Json) -> list[str]:
        varied = [str(row["overrides"].get(path, "")) for path in paths]
        figures = [row["status"], "", ""]
        if row["status"] == "succeeded":
            figures = [f"{row['mean_dimension']:.1f}", f"{row['online_seconds']:.3g}", _percent(row[error])]
        return [f"{row['index']}{' *' * (row['index'] in on_front)}", *varied, *figures]

    names = [path.rpartition(".")[2] if path[-1:].isalpha() else path for path in paths]
    _print_table(["run", *names, "dimension", "seconds", error.replace("_", " ")], map(cells, shown))
    succeeded = sum(row["status"] == "succeeded" for row in rows)
    print(f"{succeeded:,} of {len(rows):,} runs succeeded." + " * marks a Pareto front." * bool(on_front))
    if study["learned_rom"]:
        print(f"The chain learned {study['learned_rom']}.")


def _percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{100 * fraction:.2g} %"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f", and {len(names) - 12} more" if len(names) > 12 else "") or "none"


def _print_pairs(pairs: dict[str, str]) -> None:
    table = Table.grid(padding=(0, 2))
    for label, value in pairs.items():
        table.add_row(Text(label, "bold green" if label == "Succeeded" else "bold"), Text(value))
    Console().print(table)


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(Text(name), no_wrap=name in ("id", "status", "progress", "created"))
    for row in rows:
        table.add_row(*(Text(cell, _STYLES.get(cell, "")) for cell in row))
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)  # a pipe gets whole lines
