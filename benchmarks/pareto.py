"""Draws the paper's four Pareto fronts for both of its problems, each from one study."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.harness import Json, running, table
from core.specs.study import StudyRow, pareto_front

VARIANTS = {"training.tree.leaves": ["kronecker", "dct"], "adaptation.compression": ["reset", "pod"]}
PAPERS_GRID = {
    "training.tree.children": [2, 4, 8, 12],
    "adaptation.grouping": [True, False],
    "adaptation.compress_every": [10, 25, 50, 75],
    "tolerance.residual": [1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4, 5e-5],
}
THINNED = {
    "training.tree.children": [4, 8],
    "adaptation.grouping": [True],
    "adaptation.compress_every": [10, 25],
    "tolerance.residual": [1e-2, 5e-3, 2e-3, 5e-4, 1e-4],
}
PAPERS_POINT = {"fitzhugh_nagumo": (48, 0.7), "transmission_line": (13, 1.9)}
NAMES = {"kronecker": "Kronecker", "dct": "DCT", "reset": "reset", "pod": "compression"}


def fronts(study: Json) -> dict[str, list[StudyRow]]:
    groups: dict[str, list[StudyRow]] = {}
    for row in map(StudyRow.model_validate, study["rows"]):
        groups.setdefault(", ".join(NAMES[row.overrides[path]] for path in VARIANTS), []).append(row)
    return {label: pareto_front(rows, "mean_dimension", "state_error") for label, rows in groups.items()}


def draw(model: str, found: dict[str, list[StudyRow]], folder: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 4.6), layout="constrained")
    for (label, front), marker in zip(found.items(), "s^Do", strict=True):
        axes.loglog(
            [r.mean_dimension for r in front],
            [100 * r.state_error for r in front],
            marker=marker,
            label=label,
        )
    axes.loglog(*PAPERS_POINT[model], "k*", markersize=11, label="the paper's example")
    axes.set(title=model, xlabel="mean basis dimension", ylabel="state error, %")
    axes.grid(which="both", alpha=0.25)
    for axis, marks in ((axes.xaxis, (1, 2, 5)), (axes.yaxis, (1,))):
        axis.set(
            major_locator=LogLocator(subs=marks), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
    figure.legend(fontsize="small", loc="outside lower center", ncols=3)
    figure.savefig(folder / f"pareto-{model}.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--whole-grid", action="store_true", help="1024 runs for FitzHugh-Nagumo too; takes hours"
    )
    parser.add_argument("--folder", type=Path, default=Path("docs/images"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    with running(2) as service:
        for model in PAPERS_POINT:
            grid = PAPERS_GRID if options.whole_grid or model == "transmission_line" else THINNED
            base = {"problem": {"model": model}, "adaptation": {"memory": 0}}  # as in the paper
            started, study_id = (
                time.perf_counter(),
                service.api.submit({"base": base, "vary": VARIANTS | grid}, "studies"),
            )
            while (study := service.api.job(study_id, wait=600, path="studies"))["status"] in (
                "queued",
                "running",
            ):
                print(
                    f"{model}: {study['progress']['step']} of {study['progress']['steps']} runs", flush=True
                )
            failed = sum(row["status"] != "succeeded" for row in study["rows"])
            print(
                f"{model}: {len(study['rows'])} runs, {failed} failed, "
                f"{time.perf_counter() - started:.0f} s\n"
            )
            draw(model, found := fronts(study), options.folder)
            rows = (
                [
                    label,
                    *(
                        next((r.mean_dimension for r in front if r.state_error <= e), "-")
                        for e in (0.02, 0.005, 0.001)
                    ),
                ]
                for label, front in found.items()
            )
            table(["Least mean dimension for an error of", "2 %", "0.5 %", "0.1 %"], rows)


if __name__ == "__main__":
    main()
