"""Small decks for the real CalculiX, which exports their matrices and solves them itself."""

import re
import subprocess

import numpy as np

from tests.support.meshes import CORNERS
from tests.support.programs import require

STEEL = "*MATERIAL,NAME=S\n*ELASTIC\n210e9,.3\n*DENSITY\n7800\n*CONDUCTIVITY\n50\n*SPECIFIC HEAT\n460\n"
_SECTIONS = {
    "C": "*SOLID SECTION,ELSET=E,MATERIAL=S\n",
    "S": "*SHELL SECTION,ELSET=E,MATERIAL=S\n0.01\n",
    "B": "*BEAM SECTION,ELSET=E,MATERIAL=S,SECTION=RECT\n0.02,0.01\n0,1,0\n",
}
_SQUARE = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (1, 0, 0), (2, 1, 0), (1, 2, 0), (0, 1, 0)]
_NODES = {  # of one element, in halves of its sides
    "C3D8": 2 * np.array(CORNERS),
    "S4": _SQUARE[:4],
    "S8": _SQUARE,
    "B31": [(0, 0, 0), (2, 0, 0)],
    "B32R": [(0, 0, 0), (1, 0, 0), (2, 0, 0)],
}


def strip(kind, side, count=5):
    """A row of steel elements along x, with the node sets ROOT and TIP; and the nodes of TIP."""
    cells = np.array(_NODES[kind]) + np.arange(count)[:, None, None] * [2, 0, 0]
    points, cells = np.unique(cells.reshape(-1, 3), axis=0, return_inverse=True)
    root, tip = ((np.flatnonzero(points[:, 0] == x) + 1).tolist() for x in (0, 2 * count))
    lines = [
        *("*NODE,NSET=ALL", *numbered(points * side / 2)),
        *(f"*ELEMENT,TYPE={kind},ELSET=E", *numbered(cells.reshape(count, -1) + 1)),
        *("*NSET,NSET=ROOT", *map(str, root), "*NSET,NSET=TIP", *map(str, tip), STEEL),
    ]
    return "\n".join(lines) + _SECTIONS[kind[0]], tip


def numbered(rows):
    return [",".join(f"{value:g}" for value in (number, *row)) for number, row in enumerate(rows, 1)]


def run(folder, deck, step, job="job"):
    """The files that CalculiX writes, by name."""
    for earlier in folder.glob(f"{job}.*"):
        earlier.unlink()
    (folder / f"{job}.inp").write_text(f"{deck}*STEP,INC=1000\n{step}\n*END STEP\n")
    subprocess.run([require("ccx", "calculix-ccx"), job], cwd=folder, check=True, capture_output=True)
    return {path.name: path.read_bytes() for path in folder.glob(f"{job}.*")}


def only(files, suffixes):
    return {name: content for name, content in files.items() if name[-3:] in suffixes.split()}


def printed(files):
    """The rows of *NODE PRINT, without their nodes."""
    lines = re.findall(r"(?m)^ +\d+((?: +\S+E\S+)+) *$", files["job.dat"].decode())
    return np.array([line.split() for line in lines], float)


def frequencies(folder, deck, count):
    """In Hz. CalculiX finds a few more, since its last ones are rough."""
    table = run(folder, deck, f"*FREQUENCY\n{count + 6}")["job.dat"].decode().partition("P A R T I C I P")[0]
    return np.array(re.findall(r"(?m)^ +\d+ +\S+ +\S+ +(\S+) +\S+ *$", table), float)[:count]
