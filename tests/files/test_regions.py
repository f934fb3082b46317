"""The regions of a mesh, and what an upload with `heat` is told about them."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from core.errors import InputError
from core.models.system import FormSystem
from core.uploads.upload import survey
from tests.support.heat import STEEL, built, gmsh, grid, plane, vtu
from tests.support.local import read
from tests.support.meshes import mesh_bytes
from tests.support.programs import require

FOLDER = Path(__file__).parent / "meshes"
BLOCK = {"base": 600, "lid": 200, "both": 800, "top": 200, "bottom": 200, "all": 800, "outside": 640}
TWO = {"length_unit": "mm", "materials": {"base": STEEL, "lid": STEEL | {"density": 2000}}}
ONE = {"materials": {"all": STEEL}}
SAVED = {
    "as it is": lambda text: text.encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "padded": lambda text: ("\n" + text.replace("\n", " \t\n\n").rstrip()).encode(),
}


def sample(name):
    return {name: (FOLDER / name).read_bytes()}


def sizes(regions, unit=1e-3):
    return {
        r.name: r.volume / unit**3 if r.volume else r.area / unit**2 if r.area else r.count for r in regions
    }


def assert_is_the_block(files):
    _, info, _ = built(files, TWO)
    found = sizes(info.regions)
    assert {name: found[name] for name in BLOCK} == pytest.approx(BLOCK)
    assert found.get("7", found.get("PhysicalSurface7")) == pytest.approx(200)
    assert info.heat_capacity == pytest.approx(600e-9 * 4e6 + 200e-9 * 1e6) and not info.warnings


@pytest.mark.parametrize("name", ["block-22-binary.msh", "block-41-binary.msh"])
def test_a_binary_file_gives_its_regions(name):
    assert_is_the_block(sample(name))


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", ["block-22.msh", "block-41.msh", "block.inp"])
def test_a_text_file_gives_its_regions_however_it_is_saved(name, saved):
    assert_is_the_block({name: SAVED[saved]((FOLDER / name).read_text())})


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", ["msh22", "msh22 -bin", "msh41 -save_all", "msh41 -bin -save_parametric", "inp"]
)
@pytest.mark.parametrize("element", ["0 1", "1 1", "0 2", "1 2", "1 2 incomplete"])
def test_every_element_that_gmsh_writes_holds_a_linear_field(file, element):
    """Nodes that are read in a wrong order would bend the field, or the volumes."""
    bricks, order, *incomplete = element.split()
    name = "block.inp" if file == "inp" else "block.msh"
    options = ["-setnumber", "bricks", bricks, "-order", order, "-format", *file.split()]
    options += ["-setnumber", "Mesh.SecondOrderIncomplete", len(incomplete)]
    assert_is_the_block(files := {name: gmsh(FOLDER / "block.geo", name, *options)})
    model, _, parts = built(files, TWO)
    field = parts["mesh"]["points"] @ [1e-3, 2e-3, 3e-3]
    assert -field @ FormSystem(model, {}).A @ field == pytest.approx(50 * 14 * 800e-9)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["msh22", "msh40", "msh41", "msh41 -bin -part_ghosts -save_all"])
@pytest.mark.parametrize("partitions", [0, 3])
def test_a_partitioned_mesh_keeps_its_regions(file, partitions):
    options = ["-part", partitions, "-format", *file.split()]
    assert_is_the_block({"block.msh": gmsh(FOLDER / "block.geo", "block.msh", *options)})


@pytest.mark.slow
def test_one_partition_of_several_is_refused(tmp_path):
    command = [
        require("gmsh"),
        "-3",
        FOLDER / "block.geo",
        "-part",
        "2",
        "-part_split",
        "-o",
        tmp_path / "b.msh",
    ]
    subprocess.run(command, check=True, capture_output=True)
    with pytest.raises(InputError, match="one of 2 partitions"):
        built({"b_1.msh": (tmp_path / "b_1.msh").read_bytes()}, ONE)


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.msh")))
def test_a_gmsh_file_that_is_cut_short_is_refused(name):
    content = sample(name)[name]
    for cut in (content[:-40], content[:-60] + content[-14:]):
        with pytest.raises(InputError, match=r"cut short|cannot be read"):
            built({name: cut}, TWO)


def test_a_deck_gives_its_sets_and_surfaces_and_a_use_picks_among_those_of_one_name():
    heat = {
        "length_unit": "m",
        "materials": {"plate.set-1": STEEL},
        "temperatures": [{"on": "Set-1", "value": 350}],
        "probes": {"right": {"mean": "Set-1 (volume)"}},
    }
    model, info, _ = built(sample("plate.inp"), heat)
    sets = {"Plate.Set-1": 12, "Left": 6, "Set-1 (volume)": 6, "Set-1 (surface)": 6, "Two corners": 2}
    assert sizes(info.regions, 1) == pytest.approx(
        sets | {"Top": 4, "Front and end": 9, "all": 12, "outside": 32}
    )
    assert model.held.tolist() == [2, 5, 8, 11] and not info.warnings
    with pytest.raises(InputError, match=r"Write 'Set-1 \(volume\)' or 'Set-1 \(surface\)'"):
        built(sample("plate.inp"), heat | {"sources": {"power": "Set-1"}})


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("*End Instance", "*End Instance\n*Instance, name=B, part=Plate", "several instances"),
        ("*Elset, elset=Left", "*Element, type=DC3D15\n*Elset, elset=Left", "DC3D15 are not read"),
        ("*Elset, elset=Left", "*Element, type=DCAX4\n*Elset, elset=Left", "axisymmetric"),
        ("*Elset, elset=Left", "*Elgen\n7, 2\n*Elset, elset=Left", "ELGEN is not followed"),
        (" 7, 1, 2, 5", " 7, 99, 2, 5", "names the node 99"),
    ],
)
def test_a_deck_that_would_give_another_body_is_refused(old, new, says):
    with pytest.raises(InputError, match=says):
        built({"a.inp": (FOLDER / "plate.inp").read_text().replace(old, new).encode()}, ONE)


def test_a_deck_with_a_mesh_is_not_tried_as_a_matrix():
    contents = read(sample("block.inp"))
    assert list(contents.meshes) == ["block.inp"] and not (contents.variables or contents.unreadable)


def test_cell_arrays_are_regions():
    points, cells = grid("hexahedron", (4, 1, 1))
    arrays = {"material": [[3, 3, 3, 8]], "chip": [[1.0, 0, 0, 0]], "quality": [[0.5, 0.7, 1, 1]]}
    files = {"a.vtu": mesh_bytes("a.vtu", points, [("hexahedron", cells)], cell_data=arrays)}
    _, info, _ = built(files, {"materials": {"material=3": STEEL, "8": STEEL}, "sources": {"power": "chip"}})
    found = sizes(info.regions, 1)
    assert [found[name] for name in ("material=3", "material=8", "chip")] == pytest.approx([0.75, 0.25, 0.25])
    assert not any("quality" in name for name in found)


def test_boxes_lists_and_points_find_what_they_mean():
    heat = TWO | {
        "sources": {
            "under": {"box": [[10, 10, 0.001], [0, 0, -0.001]]},
            "inside": {"box": [[0, 0, 0], [10, 10, 3]]},
        },
        "convection": [{"on": ["lid", "top", "bottom"], "coefficient": 1, "ambient": {"input": "air"}}],
        "temperatures": [{"on": "top", "value": {"input": "wall"}}],
        "probes": {"at": {"point": [1, 13, 3.5]}, "mean": {"mean": 7}, "just off": {"point": [10.1, 20, 4]}},
    }
    model, info, parts = built(sample("block-41.msh"), heat)
    found = sizes(info.regions)
    assert (found["sources.under"], found["sources.inside"]) == pytest.approx((100, 300))
    assert "convection.0 acts on a surface of 0.00046 m^2." in info.notes
    assert info.inputs == ["under", "inside", "air", "wall"]
    assert info.temperature_inputs == {"air": 300, "wall": 300}
    at, mean, off = FormSystem(model, {}).C @ parts["mesh"]["points"]
    np.testing.assert_allclose([at, mean], [[1, 13, 3.5], [5, 10, 3]])
    np.testing.assert_allclose(off, [10, 20, 4], atol=0.2)


@pytest.mark.parametrize("name", ["block-22.msh", "block.inp", "plate.inp", "sheet"])
def test_a_mesh_alone_gets_its_regions_and_a_spec_that_is_accepted(name):
    files = vtu("quad", *grid("quad", (2, 2))) if name == "sheet" else sample(name)
    found = survey(read(files))
    _, info, _ = built(files, **found.spec)
    assert sizes(info.regions) == sizes(found.regions) and not info.warnings
    assert list(found.picture.shapes) == [region.name for region in found.regions]
    if name.startswith("block"):
        assert list(found.spec["heat"]["materials"]) == ["base", "lid"]


def changed_cube(change):
    points, cells = grid("tetra", (2, 2, 2))
    return vtu("tetra", *(change(points, cells) or (points, cells)))


def mirror_one(_, cells):
    cells[5, :2] = cells[5, 1::-1]


def move_the_centre_out(points, _):
    points[13] = [0.5, 0.45, 1.2]


def flatten(points, _):
    points[:, 2] = 0


def twice(points, cells):
    return np.r_[points, points + np.eye(3)[0]], np.r_[cells, cells + len(points)]


def material(**changes):
    return TWO | {"materials": {"both": STEEL | changes}}


RADIATING = TWO | {"radiation": [{"on": "top", "emissivity": 0.9, "ambient": 20}]}
SHEET, SKIN = (
    vtu("quad", *grid("quad", (2, 2), (50, 50, 1))),
    vtu("triangle", np.eye(4, 3), [[0, 1, 2], [0, 1, 3]]),
)


@pytest.mark.parametrize(
    ("files", "heat", "says"),
    [
        (
            None,
            TWO | {"sources": {"p": "tpo"}},
            "sources.p: The mesh has no region 'tpo'. Did you mean 'top'.*base, ",
        ),
        (None, {"materials": {"base": STEEL}}, "no material on 12 elements, one at .*one of: lid."),
        (
            None,
            {"materials": {"lid": STEEL, "both": STEEL}},
            "two materials, 'lid' and 'both', on 12 elements",
        ),
        (None, {"materials": {"top": STEEL}}, "no elements of the body. Name one of: base, both"),
        (None, TWO | {"sources": {"p": ["lid", "top"]}}, "mixes volumes"),
        (None, TWO | {"sources": {"p": plane(2, 9)}}, r"holds no node.*to \[10, 20, 4\]"),
        (None, TWO | {"probes": {"p": {"point": [5, 5, 9]}}}, "lies outside the body"),
        (None, TWO | {"probes": {"p": {"point": [5, 5]}}}, "three coordinates"),
        (None, TWO | {"temperatures": [{"on": "all", "value": 300}]}, "hold every node"),
        (None, TWO | {"thickness": 1}, "solid elements"),
        (None, material(density=-1), "both.density: It is -1"),
        (None, material(conductivity="40*x"), "both.conductivity: Unknown name 'x'"),
        (None, material(conductivity="k(T)"), "both.conductivity: Unknown function 'k'"),
        (None, material(conductivity="1 + step(T - 300*a)"), "not smooth"),
        (None, material(conductivity={"at": [1], "values": [2]}), "with `tables`"),
        (None, material(latent_heat={"value": 1, "from": 330, "to": 330}), "`to` must lie above"),
        (None, TWO | {"radiation": [{"on": "top", "emissivity": 90, "ambient": 300}]}, "from 0 to 1"),
        (None, TWO | {"radiation": [{"on": "top", "emissivity": 1, "ambient": -5}]}, "probably Celsius"),
        (None, TWO | {"radiation": [{"on": "top", "emissivity": 1, "ambient": {"input": "a"}}]}, "Rename"),
        (None, TWO | {"radiation": [{"on": "top", "emissivity": 1, "ambient": {"input": "a b"}}]}, "letters"),
        (changed_cube(move_the_centre_out), ONE, "tangled.*inverted"),
        (changed_cube(flatten), ONE, "48 flat or partly inverted elements"),
        (vtu("pyramid", np.eye(5, 3), [range(5)]), ONE, "of the type pyramid"),
        (SKIN, ONE, "mesh the volume too"),
        ({"a.txt": b"1"}, ONE, "has no mesh"),
        (SHEET | sample("plate.inp"), ONE, "several meshes"),
    ],
)
def test_bad_input_is_refused(files, heat, says):
    with pytest.raises(InputError, match=says):
        built(files or sample("block-41.msh"), heat, parameters={"a": 1.5})


def test_heat_takes_no_matrices():
    with pytest.raises(InputError, match=r"spec\.probes: With `heat`"):
        built(SHEET, ONE, probes={"a": 1})


@pytest.mark.parametrize(
    ("files", "heat", "spec", "says"),
    [
        (None, ONE, {}, "20 m long, so it is probably in millimetres"),
        (None, TWO, {"initial_state": 25}, "25 K, which is probably meant as Celsius"),
        (None, RADIATING, {}, "20 K, which is probably meant as Celsius"),
        (None, TWO, {"initial_state": None}, "starts at 293.15 K"),
        (None, TWO | {"convection": [{"on": 7, "coefficient": 1, "ambient": 300}]}, {}, "inside the body"),
        (changed_cube(mirror_one), ONE, {}, "1 inverted element"),
        (changed_cube(twice), ONE, {}, "2 parts that do not touch"),
        (
            vtu("wedge", *grid("wedge", (1, 1, 1), [0.04] * 3)),
            ONE | {"length_unit": "mm"},
            {},
            "probably in metres",
        ),
        (SHEET, ONE | {"length_unit": "mm"}, {}, "taken to be 1 m thick"),
        (SHEET, ONE | {"length_unit": "mm", "thickness": 2}, {}, "50 mm long, but 2 m thick"),
    ],
)
def test_a_probable_slip_gets_one_warning(files, heat, spec, says):
    [warning] = built(files or sample("block-41.msh"), heat, **spec)[1].warnings
    assert re.search(says, warning)


def test_unused_points_and_mirrored_elements_change_no_equation():
    def spoil(points, cells):
        mirror_one(points, cells)
        return np.r_[[[9.0, 9, 9]], points], cells + 1

    plain, spoilt = (FormSystem(built(changed_cube(f), ONE)[0], {}) for f in (lambda *_: None, spoil))
    assert abs(plain.A - spoilt.A).max() < 1e-12 and abs(plain.mass - spoilt.mass).max() < 1e-9
