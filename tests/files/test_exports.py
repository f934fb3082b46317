"""The readers of finite-element exports."""

import contextlib
import re
import struct

import matio
import numpy as np
import pytest
import scipy.sparse as sp
from matio.utils.matclass import MatlabOpaque

from core.errors import InputError
from core.models.form import combine
from core.uploads.files.table import read_table
from core.uploads.files.variables import Doubt
from tests.files.test_readers import only_matrix, zipped
from tests.support import exports
from tests.support.exports import bar, sample
from tests.support.local import model_of, read

MATRIX = np.array([[1.5, 0, -0.25, 0], [0, 0, 0, 0], [-4, 0, 2, 0], [8, 0, 0, 0], [0, 0, 1024, 0.5]])
SYMMETRIC = np.array([[2.0, -1, 0], [-1, 3, 5], [0, 5, 4]])
LAYOUTS = ("dense", "bigmat", "packed")
USER_ELEMENT = b"""**
*USER ELEMENT, NODES=         2, LINEAR
** ELEMENT NODES
**          7,         -1
          1,          3
          2,          1
*MATRIX,TYPE=STIFFNESS
  2.0000000000000    ,
 -1.0000000000000    ,  3.0000000000000
  0.0000000000000    ,  5.0000000000000    ,  4.0000000000000
"""
DMIG = {
    "small": b"""$ a comment
GRID    7               0.      0.      0.
DMIG    X       0       6       1
DMIG    X       7       1               7       1       2.              +A
+A      7       3       -1.
DMIG    X       7       3               7       3       .3+1
        9               50.-1
DMIG    X       9                       9       0       4.D0
""",
    "free": b"dmig,X,0,6,2\ndmig,X,7,1,,7,1,2.,,+\n+,7,3,-1.\n"
    b"DMIG,X,9,,,7,3,5.,\n,9,,4.\nDMIG,X,7,3,,7,3,3.\n",
}
WRITTEN = {
    "Harwell-Boeing": (exports.harwell_boeing(MATRIX), MATRIX),
    "Harwell-Boeing, touching": (exports.harwell_boeing(MATRIX, index_width=1), MATRIX),
    "Harwell-Boeing, no title": (exports.harwell_boeing(np.tril(SYMMETRIC), "rsa", ""), SYMMETRIC),
    "Harwell-Boeing, RSA in full": (exports.harwell_boeing(SYMMETRIC, "RSA"), SYMMETRIC),
    "Harwell-Boeing, by ANSYS": (exports.harwell_boeing(MATRIX, title="Mass matrix from ANSYS"), MATRIX.T),
    **{f"OUTPUT4 {layout}": (exports.output4_text(MATRIX, layout), MATRIX) for layout in LAYOUTS},
    **{
        f"binary OUTPUT4 {layout} {how}": (exports.output4_binary(MATRIX, layout, *how), MATRIX)
        for layout in LAYOUTS
        for how in (("<", 4, 8), (">", 4, 4), (">", 8, 8))
    },
    **{f"binary PETSc {width}": (exports.petsc(MATRIX, width), MATRIX) for width in (4, 8)},
    "binary PETSc vector": (struct.pack(">ii2d", 1211214, 2, 3, 4), [[3], [4]]),
    "binary PETSc dense": (struct.pack(">4i4d", 1211216, 2, 2, -1, 1, 2, 3, 4), [[1, 2], [3, 4]]),
    "binary workbook": (exports.workbook(Sheet1=[[], *([None, *row] for row in MATRIX)]), MATRIX),
    "user element": (USER_ELEMENT, SYMMETRIC),
    "five columns": (exports.five_columns(SYMMETRIC, [(-1, 1), (7, 1), (7, 3)]), SYMMETRIC),
    **{f"DMIG {fields}": (text, SYMMETRIC) for fields, text in DMIG.items()},
}
TEXT_SAMPLES = (
    "abaqus_5col",
    "calculix_beam",
    "petsc_text",
    "harwell_boeing",
    "nastran_dmig",
    "nastran_op4",
    "octave_text",
)


def arrays(files):
    contents = read(files)
    for error in contents.unreadable.values():
        raise error
    return {v.label: sp.coo_array(v.matrix()).toarray() for v in contents.variables}


def dense(model, role):
    parts = getattr(model, role)
    return combine(parts, model.parameters, parts[0].matrix.shape).toarray()


@pytest.mark.parametrize("kind", WRITTEN)
def test_each_form_of_each_format(kind):
    content, expected = WRITTEN[kind]
    np.testing.assert_array_equal(only_matrix(content), expected)


SAVED_AS = {
    "CRLF and a BOM": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "empty lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "no last line break": lambda text: text.rstrip().encode(),
    "semicolons": lambda text: re.sub(r"(?<=\d),(?=[ \d-]*[,.])", ";", text).encode(),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_text_reads_the_same_however_it_was_saved(how):
    written = [{"x": content} for kind, (content, _) in WRITTEN.items() if "binary" not in kind]
    for files in [*map(sample, TEXT_SAMPLES), *written[: -len(DMIG)]]:
        expected = arrays(files)
        found = arrays({name: SAVED_AS[how](content.decode()) for name, content in files.items()})
        assert found.keys() == expected.keys()
        assert all(np.array_equal(found[name], expected[name]) for name in expected), list(files)


FUZZED = {kind: ("x", content) for kind, (content, _) in WRITTEN.items()}
FUZZED |= {
    "Octave": ("x", sample("octave_types")["all.txt"]),
    "large DMIG": ("x", sample("nastran_dmig")["bar.pch"]),
    "CalculiX": ("beam.sti", sample("calculix_beam")["beam.sti"]),
    "dof": ("beam.dof", sample("calculix_beam")["beam.dof"]),
    "Octave's ranges": ("x", sample("octave_ranges")["ranges.txt"]),
    "PETSc's text": ("x", sample("petsc_text")["A.m"]),
    "mapping": ("K.mapping", b"Matrix Eqn Node DOF\n 1 4 UX\n 2 4 ROTZ\n"),
    "loads": ("x", b"*CLOAD, REAL\n2,3, 5.4e+04\n2,5, 9.0e+03\n"),
}


@pytest.mark.parametrize("kind", FUZZED)
def test_an_altered_file_is_read_or_refused_but_never_crashes(kind):
    random, (name, content) = np.random.default_rng(0), FUZZED[kind]
    alphabet = list(range(256)) if "binary" in kind else list(b"0123456789-.,*#E \n")
    for _ in range(60):
        altered, at = bytearray(content), random.integers(len(content))
        altered[at : at + random.integers(4)] = random.choice(alphabet, random.integers(4)).tolist()
        with contextlib.suppress(InputError):
            model_of(read({name: bytes(altered[: random.choice([at, None, None])])}), {"A": name})


@pytest.mark.parametrize("kind", [kind for kind in WRITTEN if not kind.startswith(("DMIG", "five"))])
def test_a_cut_file_is_refused_unless_nothing_is_lost(kind):
    """DMIG and lines of entries declare no count, so they may end anywhere."""
    content, expected = WRITTEN[kind]
    for length in np.random.default_rng(0).integers(1, len(content), 40):
        with contextlib.suppress(InputError):
            contents = read({"x": content[:length]})
            for variable in contents.variables if length > 170 or "binary" in kind else ():
                is_whole = np.array_equal(sp.coo_array(variable.matrix()).toarray(), expected)
                assert is_whole or "cut short" in " ".join(contents.notes), length


@pytest.mark.parametrize(
    "content",
    [
        exports.harwell_boeing(MATRIX).replace(b"             5", b"     900000000"),
        exports.output4_text(MATRIX, "dense").replace(b"       4       5", b"       4 99999999", 1),
        struct.pack(">4i", 1211216, 10**9, 10**9, 5),
        struct.pack(">4i", 1211216, 10**5, 10**5, -1),
        b"# name: A\n# type: matrix\n# rows: 100000\n# columns: 100000\n 1\n",
        b"DMIG,X,0,9,2,,,,900000000\n",
        b"*USER ELEMENT, NODES=9000, LINEAR\n1,2,3\n*MATRIX,TYPE=MASS\n1.\n",
        b"*CLOAD, REAL\n900000000000 1.0\n",
    ],
)
def test_the_limits_hold(content):
    with pytest.raises(InputError, match="limit"):
        only_matrix(content)


def test_octaves_types():
    found = {variable.label: variable.value for variable in read(sample("octave_types")).variables}
    expected = {"A": [[-2, 1], [1, -3]], "E": np.eye(2), "s.in.x": [[3]], "i8": [[1, 2], [3, 4]], "g": [[2]]}
    for name, value in {**expected, "zm": [[1j, 2]], "c{3}": [[1, 2]], "es": np.zeros((2, 2))}.items():
        np.testing.assert_array_equal(sp.coo_array(found[name]).toarray(), value)
    assert "Q" not in found  # it is only the content of a string


def test_octaves_ranges_and_permutations():
    text = sample("octave_ranges")["ranges.txt"]
    expected = {"up": [[1, 2, 3, 4]], "down": [[5, 3, 1]], "tenths": [[0, 0.1, 0.2, 0.3]], "found": [[2, 3]]}
    expected |= {"columns": np.eye(3)[:, [1, 2, 0]], "rows": np.eye(3)[[1, 2, 0]], "s.r": [[1, 2]]}
    found = arrays({"x": text})
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-15)
    contents = read({"x": text.replace(b"permutation matrix", b"novelty", 1)})
    doubted = [isinstance(note, Doubt) for note in contents.notes]
    assert doubted == [True, False] and "columns" in contents.notes[0] and "handle" in contents.notes[1]


def test_petscs_text_for_matlab():
    files = sample("petsc_text")
    model, info = model_of(read(files))
    np.testing.assert_array_equal(dense(model, "A"), [[-2, 1, 0], [0.5, -3, 1], [0, 4, 0]])
    assert (dense(model, "B").tolist(), dense(model, "C").tolist()) == (
        [[1], [0], [2.5]],
        [[0, 1, 0], [3, 0, 1]],
    )
    assert not info.warnings
    for altered in (files["A.m"].rpartition(b"];")[0], files["A.m"] + b"A = A + A';\n"):
        with pytest.raises(InputError, match="PETSc text for MATLAB is truncated or damaged"):
            read({"A.m": altered})


def test_abaqus_files_share_their_rows_and_bring_their_loads():
    labels = [(2, 1), (2, 3), (10, 1)]
    files = {
        "A_STIF2.mtx": exports.five_columns(np.tril(SYMMETRIC), labels[::-1]),
        "A_MASS2.mtx": exports.five_columns([[7.0]], [(2, 3)]),
        "A_DMPV2.mtx": exports.five_columns([[0.5]], [(10, 1)]),
        "A_DMPS2.mtx": exports.five_columns(np.eye(3), labels),
        "A_LOAD2.mtx": b"** Assembled nodal loads\n*CLOAD, REAL\n10,1, 5.0e+01\n*CLOAD, REAL\n2,3, 1.0e+00\n",
    }
    model, info = model_of(read(files))
    assert model.numbering.tolist() == [list(label) for label in labels]
    np.testing.assert_array_equal(-dense(model, "A")[3:], np.c_[SYMMETRIC[::-1, ::-1], np.diag([0, 0, 0.5])])
    np.testing.assert_array_equal(dense(model, "E")[3:, 3:], np.diag([0, 7, 0]))
    np.testing.assert_array_equal(dense(model, "B")[3:], [[0, 0], [0, 1], [50, 0]])
    assert "A_DMPS2.mtx" in info.warnings[0]


def test_coordinate_files_may_end_before_the_last_row():
    files = sample("abaqus_coordinate_names")
    del files["B.txt"]
    files |= {"bar_DMPV1.mtx": b"2 2  3.0e+00\n", "bar_LOAD1.mtx": b"*CLOAD, REAL\n5 2.0e+00\n"}
    model, _ = model_of(read(files))
    assert (dense(model, "A")[14, 14], dense(model, "B")[17, 0]) == (-3, 2)


def test_user_elements_are_assembled_by_their_nodes():
    element = (
        "** ELEMENT NUMBER {0}\n*USER ELEMENT, NODES=2, LINEAR\n** {0}, {1}\n1\n*MATRIX,TYPE=STIFFNESS\n"
    )
    text = "".join(element.format(number, number + 1) + "4e4\n-4e4, 4e4\n" for number in (1, 2, 3))
    np.testing.assert_array_equal(only_matrix(text.encode()), bar(4)[0])
    with pytest.raises(InputError, match="several increments"):
        only_matrix(2 * text.encode())


@pytest.mark.parametrize(
    ("dof", "title", "size"), [("UX", "Mass", 6), ("TEMP", "Damping", 3), ("TEMP", "Mass", 3)]
)
def test_ansys_files_are_told_by_their_titles_and_ordered_by_their_mappings(dof, title, size):
    def mapping(nodes):
        lines = (f"{row:14}{node:14}    {dof}\n" for row, node in enumerate(nodes, 1))
        return ("    Matrix Eqn          Node    DOF\n" + "".join(lines)).encode()

    def hb(matrix, kind):
        return exports.harwell_boeing(np.tril(matrix), "RSA", f"{kind} matrix from ANSYS", [0, 0, 9.0])

    files = {"one.txt": hb(SYMMETRIC, "Stiffness"), "one.mapping": mapping([8, 5, 6])}
    files |= {"two.txt": hb(np.diag([5.0, 6, 8]), title), "two.mapping": mapping([5, 6, 8])}
    model, _ = model_of(read(files), {"probes": {"p": {"node": 5, "dof": dof}}})
    assert dense(model, "E").diagonal()[-3:].tolist() == [8, 5, 6] and model.size == size
    assert dense(model, "B")[-3:, 0].tolist() == [0, 0, 9] and dense(model, "C")[0, 1] == 1


def test_a_numbering_of_another_length_is_refused():
    files = sample("calculix_beam")
    with pytest.raises(InputError, match=r"beam\.dof numbers 24 rows, which does not fit beam\.sti"):
        read({**files, "beam.sti": b"".join(files["beam.sti"].splitlines(keepends=True)[:15])})


def test_a_workbook_with_a_sheet_for_each_matrix():
    model, _ = model_of(
        read({"plant.xlsx": exports.workbook(A=-SYMMETRIC, B=[[1], [2], [3]], Notes=[["hi"]])})
    )
    np.testing.assert_array_equal(dense(model, "A"), -SYMMETRIC)
    with pytest.raises(InputError, match="formula has no saved value"):
        only_matrix(exports.workbook(A=[[1, 2], [3, "=A1+1"]]))


def saved_model(tmp_path, version, kind="ss", names=None, **changes):
    """An object as the Control System Toolbox lays it out, written by mat-io."""
    convert = sp.csc_array if kind == "sparss" else np.array
    data = {"a": convert(-SYMMETRIC), "b": np.ones((3, 1)), "c": np.eye(3)[:1], "d": np.zeros((1, 1))}
    data |= {"e": convert(2 * np.eye(3)), "Ts": np.zeros((1, 1)), **changes}
    model = MatlabOpaque({"Data_": MatlabOpaque(data, "ltipack.ssdata"), **(names or {})}, kind)
    matio.save_to_mat(tmp_path / "model.mat", {"sys": model}, version=version)
    return read({"model.mat": (tmp_path / "model.mat").read_bytes()})


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects(tmp_path, version):
    for kind in ("ss", "sparss"):
        model, _ = model_of(saved_model(tmp_path, version, kind))
        np.testing.assert_array_equal([dense(model, "A"), dense(model, "E")], [-SYMMETRIC, 2 * np.eye(3)])
    cells = {key: np.empty((1, 1), object) for key in ("InputName_", "OutputName_")}
    cells["InputName_"][0, 0], cells["OutputName_"][0, 0] = np.array(["heater power"]), np.array([""])
    _, info = model_of(saved_model(tmp_path, version, names=cells))
    assert (info.inputs, info.outputs) == (["heater power"], ["y1"])
    with pytest.raises(InputError, match="discrete-time"):
        saved_model(tmp_path, version, Ts=np.array([[0.1]]))
    with pytest.raises(InputError, match="has delays"):
        saved_model(tmp_path, version, Delay={"Input": np.array([[0.5]])})
    with pytest.raises(InputError, match="sys is a MATLAB object of class tf"):
        model_of(saved_model(tmp_path, version, "tf"))


@pytest.mark.parametrize(
    ("name", "content", "says"),
    [
        ("file", struct.pack("<iIi", 100, 2**31, 4) + bytes(400), r"ANSYS \.full file.*HBMAT"),
        ("job.odb", bytes(range(256)), r"Abaqus \.odb file.*MATRIX OUTPUT"),
        ("part.mph", zipped({"model.xml": b"<a/>"}), r"COMSOL \.mph file.*mphstate"),
        ("model.mat", b"Octave-1-L" + bytes(30), "save -v7"),
        ("K.hb", exports.harwell_boeing(MATRIX, "RSE"), "not assembled"),
        ("site.txt", b"LOCATION,Here,,,,1,50,8,1,99\nDESIGN CONDITIONS,0\n2020,1,1,1,0,?,3\n", "EPW.*CSV"),
        ("filter.net", b"RC\nR1 1 2 1k\nC1 2 0 1u\n.TRAN 1u 1m\n.END", "SPICE netlist.*nodal analysis"),
        ("filter.cir", b"RC\nR1 1 2 1k\nC1 2 0 1u\n", r"SPICE \.cir file"),
        ("A.txt", b"Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, -2.) \n", "PETSc.*ascii_matlab"),
    ],
)
def test_what_is_not_read_is_refused_by_its_name(name, content, says):
    with pytest.raises(InputError, match=says):
        model_of(read({name: content}))


def test_a_weather_file_is_named_as_a_table_too():
    with pytest.raises(InputError, match="EPW"):
        read_table(b"LOCATION,Here,,,,1,50,8,1,99\nDESIGN CONDITIONS,0\n2020,1,1,1,0,?,3\n", "site.epw")
