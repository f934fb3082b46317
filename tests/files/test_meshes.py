"""Reading meshes, finding their surfaces, and placing states on them."""

import re
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

from core.errors import InputError
from core.models.form import FormModel, Layout, affine
from core.uploads.meshes.files import read_mesh
from core.uploads.meshes.mesh import Mesh
from core.uploads.meshes.placement import placed
from core.uploads.meshes.surface import surface_of
from tests.support.meshes import BRICKS, POINTS, mesh_bytes, stiffness

BLOCK = Mesh(POINTS, [("hexahedron", BRICKS)])
COUNT = len(POINTS)
AREA = 2 * (8 * 3 + 8 * 2 + 3 * 2) * 1e-4


def split(kind, pieces):
    return kind, np.concatenate([BRICKS[:, piece] for piece in pieces])


TETRA = split("tetra", [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))])


def area(mesh):
    surface = surface_of(mesh)
    a, b, c = surface.points[dict(surface.cells)["triangle"].T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def place(A, numbers=None, **more):
    model = FormModel(affine(A), affine(A), (), np.zeros(A.shape[0]), (), (), **more)
    warnings = []
    return placed(BLOCK, numbers, model, [], warnings), warnings


def test_the_surface_of_every_kind_of_solid_is_the_blocks_outside():
    centres = COUNT + np.arange(len(BRICKS))[:, None]
    sides = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
    pyramids = "pyramid", np.concatenate([np.c_[BRICKS[:, side], centres] for side in sides])
    points = np.r_[POINTS, POINTS[BRICKS].mean(axis=1)]
    for cells in (
        BLOCK.cells,
        [TETRA],
        [("tetra10", np.pad(TETRA[1], [(0, 0), (0, 6)]))],
        [split("wedge", [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)])],
        [pyramids],
        [*BLOCK.cells, ("quad", BRICKS[:, :4])],  # faces that a mesher lists, outside and inside
    ):
        assert area(Mesh(points, cells)) == pytest.approx(AREA)
    assert len(surface_of(BLOCK).points) == COUNT - 7 * 2 * 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.VTK", {"file_format": "vtk"}),
        ("a.msh", {"file_format": "gmsh"}),
        ("a.msh", {"file_format": "gmsh22"}),
        ("a.msh", {"file_format": "ansys"}),
        ("a.med", {}),
        ("a.mesh", {}),
        ("a.inp", {}),
        ("a.bdf", {}),
    ],
)
def test_each_format_gives_the_same_block(name, options):
    mesh, numbers, *_ = read_mesh(name, mesh_bytes(name, cells=[TETRA], **options))
    np.testing.assert_allclose(mesh.points, POINTS)
    assert area(mesh) == pytest.approx(AREA) and numbers.tolist() == list(range(1, COUNT + 1))


@pytest.mark.parametrize("name", ["a.stl", "a.ply", "a.off"])
def test_formats_of_surfaces_are_read(name):
    surface = surface_of(BLOCK)
    mesh, *_ = read_mesh(name, mesh_bytes(name, surface.points, surface.cells[:1]))
    assert area(mesh) == pytest.approx(AREA)


def test_a_deck_keeps_its_node_numbers_and_reads_no_other_file(tmp_path):
    (other := tmp_path / "other.inp").write_text("*NODE\n99, 5, 5, 5\n")
    deck = f"""** two *NODE blocks
*Node, nset=left
30, 0, 0
10, 1, 0
*Include, input={other}
*Node
20, 1, 2
7, 0, 2
*Element, type=DC2D4, elset=all
1, 30, 10, 20, 7
*Element, type=SPRING1
2, 30
*Node Output
NT
"""
    mesh, numbers, *_ = read_mesh("part.inp", deck.encode())
    assert numbers.tolist() == [30, 10, 20, 7] and area(mesh) == 2


@pytest.mark.parametrize("by_link", [True, False])
def test_a_med_file_may_not_refer_to_others(tmp_path, by_link):
    (path := tmp_path / "a.med").write_bytes(mesh_bytes("a.med"))
    with h5py.File(path, "a") as file:
        if by_link:
            file["more"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
        else:
            file.create_dataset("more", (1,), float, external=str(tmp_path / "other.bin"))
    with pytest.raises(InputError, match="refers to other files"):
        read_mesh("a.med", path.read_bytes())


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"", "cannot be read as a .vtu mesh"),
        (mesh_bytes("a.vtu")[:900], "cannot be read"),
        (mesh_bytes("a.vtu", cells=[("vertex", [[0]])]), "Export the elements"),
        (mesh_bytes("a.vtu", POINTS[:50]), "names a point that is not in the file"),
        (mesh_bytes("a.vtu", POINTS * np.nan), "not finite"),
        (mesh_bytes("a.vtu").replace(b'Points="108"', b'Points="30000000"'), "the limit is 20,000,000"),
    ],
    ids=["empty", "cut short", "no elements", "missing points", "NaN", "too large"],
)
def test_a_bad_mesh_is_refused(content, says):
    with pytest.raises(InputError, match=says):
        read_mesh("a.vtu", content)


def test_the_matrices_tell_the_order_of_the_components_and_a_scrambled_mesh():
    K, rows = stiffness(), np.arange(3 * COUNT)
    for A, expected in (
        (sp.kron(K, np.eye(3)), rows.reshape(-1, 3)),
        (sp.kron(np.eye(3), K), rows.reshape(3, -1).T),
    ):
        mesh, warnings = place(A)
        assert (mesh.fields["state"] == expected).all() and not warnings and mesh.displacement is None
    order = np.random.default_rng(0).permutation(COUNT)
    assert "scrambled" in place(K[order][:, order])[1][0]


def test_fields_are_placed_one_by_one():
    fields = {"displacement": np.arange(2 * COUNT), "multiplier": np.array([2 * COUNT])}
    mesh, _ = place(sp.eye_array(2 * COUNT + 1), layout=Layout(fields))
    assert list(mesh.fields) == [mesh.displacement] == ["displacement"]
    assert mesh.values(np.arange(2.0 * COUNT + 1))["displacement"][5].tolist() == [10, 11, 0]
    with pytest.raises(InputError, match=r"108 points, but the state has 96 entries.*`fixed`"):
        place(sp.eye_array(96))


def test_a_numbering_places_rows_in_any_order_and_leaves_constrained_nodes_at_rest():
    numbers, random = 1000 - 3 * np.arange(COUNT), np.random.default_rng(1)
    free = [(point, axis) for point in range(12, COUNT) for axis in range(3)]
    points, axes = random.permutation(free).T
    numbering = np.r_[np.c_[numbers[points], axes + 1], [[-1, 1]]]
    positions = np.append(POINTS[points, axes], 7)
    mesh, _ = place(sp.eye_array(2 * len(numbering)), numbers, numbering=numbering)
    values = mesh.values(np.r_[positions, -positions])
    expected = POINTS * (np.arange(COUNT) >= 12)[:, None]
    assert mesh.displacement == "displacement"
    assert (values["displacement"] == expected).all() and (values["velocity"] == -expected).all()
    with pytest.raises(InputError, match="rows for node 1000, which is not among its 108 points"):
        place(sp.eye_array(1), numbers - 1, numbering=np.array([[1000, 11]]))


def test_only_the_nodes_that_calculix_adds_to_its_bricks_may_lie_beyond_the_mesh():
    def with_more_nodes(count):
        numbering = np.c_[np.arange(1, COUNT + count + 1), np.full(COUNT + count, 11)]
        return place(sp.eye_array(len(numbering)), np.arange(1, COUNT + 1), numbering=numbering)[0]

    assert with_more_nodes(3 * len(BRICKS)).fields["temperature"].ravel().tolist() == list(range(COUNT))
    with pytest.raises(InputError, match="node 109"):
        with_more_nodes(12)


GMSH = "$MeshFormat\n{} 0 8\n$EndMeshFormat\n$Nodes\n{}\n$EndNodes\n$Elements\n{}\n$EndElements\n"
FAR_NUMBERS = {
    "2.0.msh": GMSH.format("2.0", "2\n1 0 0 0\nN 1 0 0", "1\n1 1 0 1 N"),
    "4.0.msh": GMSH.format("4", "1 2\n1 1 0 2\n1 0 0 0\nN 1 0 0", "1 1\n1 1 1 1\n1 1 N"),
    "a.inp": "*NODE\n1,0\nN,1\n*ELEMENT,TYPE=T3D2\n1,1,N\n*NSET,NSET=A,GENERATE\n1,N\n"
    + 40 * "*NSET,NSET=A\nA,A\n",
}


@pytest.mark.parametrize("name", FAR_NUMBERS)
def test_memory_does_not_follow_a_nodes_number(name):
    content = re.sub(r"\bN\b", "300000000", FAR_NUMBERS[name]).encode()
    tracemalloc.start()
    try:
        assert read_mesh(name, content).mesh.cells[0][1].tolist() == [[0, 1]]
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mesh", "MeshVersionFormatted 2\nDimension 3\nVertices\n300000000\n0 0 0 1\n"),
        ("a.off", "OFF\n300000000 1 0\n0 0 0\n"),
        ("a.msh", "(10 (1 1 11E1A300 1 3)(\n0 0 0\n))\n"),
        (
            "a.vtk",
            "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
            "DIMENSIONS 500 500 500\nORIGIN 0 0 0\nSPACING 1 1 1\n",
        ),
    ],
)
def test_memory_does_not_follow_a_declared_count(name, text):
    with pytest.raises(InputError, match="declares more than"):
        read_mesh(name, text.encode())
