"""The example power module in CalculiX, which shares no code with romsieve: meshio reads the mesh for it."""

import os
import re
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import meshio
import numpy as np

from tests.support.heat import MODULE
from tests.support.programs import require

_FACES = [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]


def _lines(rows):
    return [
        ",".join(f"{value:.13g}" if isinstance(value, float) else str(value) for value in row) for row in rows
    ]


def _deck(mesh, flux, step, steps):
    heat, kind = MODULE["heat"], "tetra10" if "tetra10" in mesh.cells_dict else "tetra"
    cells, face_kind = mesh.cells_dict[kind], "triangle6" if kind == "tetra10" else "triangle"
    deck = [
        "*NODE,NSET=NALL",
        *_lines([i, *point] for i, point in enumerate((mesh.points / 1000).tolist(), 1)),
    ]
    for name, material in heat["materials"].items():
        numbers = mesh.cell_sets_dict[name][kind].astype(int)
        deck += [
            f"*ELEMENT,TYPE=C3D{cells.shape[1]},ELSET={name}",
            *_lines(np.c_[numbers, cells[numbers]] + 1),
        ]
        deck += [f"*MATERIAL,NAME={name}", "*DENSITY", str(material["density"])]
        for keyword, field in (("*CONDUCTIVITY", "conductivity"), ("*SPECIFIC HEAT", "specific_heat")):
            table = MODULE["tables"][material[field].removesuffix("(T)")]
            deck += [keyword, *_lines(zip(table["values"], table["at"], strict=True))]
        deck += [f"*SOLID SECTION,ELSET={name},MATERIAL={name}"]
    sides = [
        (frozenset(cell[i] for i in face), element, side)
        for element, cell in enumerate(cells.tolist(), 1)
        for side, face in enumerate(_FACES, 1)
    ]
    counts = Counter(corners for corners, *_ in sides)
    outside = {corners: rest for corners, *rest in sides if counts[corners] == 1}

    def on(name):
        return [
            outside[frozenset(face[:3])]
            for face in mesh.cells_dict[face_kind][mesh.cell_sets_dict[name][face_kind]].tolist()
        ]

    h, emissivity = MODULE["parameters"]["h"], heat["radiation"][0]["emissivity"]
    return [
        *deck,
        *(
            "*PHYSICAL CONSTANTS,ABSOLUTE ZERO=0,STEFAN BOLTZMANN=5.670374E-8",
            "*INITIAL CONDITIONS,TYPE=TEMPERATURE",
        ),
        *("NALL,300", "*AMPLITUDE,NAME=FLUX", *_lines(flux)),
        *("*STEP,INC=100000,AMPLITUDE=STEP", "*HEAT TRANSFER,DIRECT", f"{step},{step * steps}"),
        *("*DFLUX,AMPLITUDE=FLUX", *(f"{element},S{side},1" for element, side in on("junction"))),
        *("*FILM", *(f"{element},F{side},300,{h}" for element, side in on("fins"))),
        *("*RADIATE", *(f"{element},R{side},300,{emissivity}" for element, side in outside.values())),
        *("*NODE PRINT,NSET=NALL", "NT", "*END STEP", ""),
    ]


def calculix(content, power, area, step, steps):
    """The (steps, nodes) temperatures by backward Euler, and the seconds that CalculiX took on one core.

    `power` is a table of watts, and `area` that of the junction.
    """
    program = require("ccx", "calculix-ccx")
    flux = zip(power["times"], [watts / area for watts in power["values"]], strict=True)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "module.msh")).write_bytes(content)
        path.with_suffix(".inp").write_text("\n".join(_deck(meshio.gmsh.read(path), flux, step, steps)))
        environment, started = os.environ | {"OMP_NUM_THREADS": "1"}, time.perf_counter()
        done = subprocess.run(
            [program, "module"], cwd=folder, env=environment, capture_output=True, text=True
        )
        seconds = time.perf_counter() - started
        assert "Job finished" in done.stdout, done.stdout[-2000:]
        values = re.findall(r"(?m)^ +\d+ +(\S+)$", path.with_suffix(".dat").read_text())
    return np.array(values, float).reshape(steps, -1), seconds
