import bz2
import gzip
import io
import pickle
import tarfile
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

from core.errors import InputError
from tests.support.local import model_of, read
from tests.support.models import market_bytes, mat_bytes

MATRIX = np.array([[1.5, 0, -2e-7], [0, 4, 0.25]])
SYMMETRIC = np.array([[2.0, -1, 0], [-1, 3, 5], [0, 5, 4]])
SKEW = np.triu(SYMMETRIC, 1) - np.tril(SYMMETRIC, -1)


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def mat73(fill):
    """A file as MATLAB lays it out: a user block, then HDF5."""
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3 MAT-file".ljust(512, b"\0") + stream.getvalue()[512:]


def dense73(file, name="X", matrix=MATRIX):
    file.create_dataset(name, data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")


def sparse73(file):
    matrix, group = sp.csc_array(MATRIX), file.create_group("X")
    group.attrs["MATLAB_sparse"] = np.uint64(2)
    group.update(data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8"))


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def only_matrix(content):
    contents = read({"no-suffix": content})
    for error in contents.unreadable.values():
        raise error
    [variable] = contents.variables
    matrix = variable.matrix()
    return matrix.toarray() if sp.issparse(matrix) else matrix


COORDINATE = market_bytes(sp.coo_array(MATRIX))
BINARY = {
    "MAT v5": mat_bytes({"X": MATRIX}),
    "MAT v7, sparse": mat_bytes({"X": sp.csc_array(MATRIX)}, do_compression=True),
    "MAT v4": mat_bytes({"X": MATRIX}, format="4"),
    "MAT, in structs": mat_bytes({"sys": {"name": "rod", "inner": {"X": sp.csc_array(MATRIX)}}}),
    "MAT v7.3": mat73(dense73),
    "MAT v7.3, in a struct": mat73(lambda file: dense73(file.create_group("sys"))),
    "MAT v7.3, sparse": mat73(sparse73),
    "npy": saved(np.save, MATRIX),
    "npy, big-endian, by columns": saved(np.save, np.asfortranarray(MATRIX.astype(">f8"))),
    "npz": saved(np.savez_compressed, X=MATRIX),
    "sparse npz": saved(sp.save_npz, sp.csr_array(MATRIX)),
    "gzip": gzip.compress(COORDINATE),
    "bzip2": bz2.compress(COORDINATE),
    "zip": zipped({"model/X.mtx": COORDINATE, "__MACOSX/model/._X.mtx": b"\0\5"}),
    "tar.gz": tarred({"model/X.mtx.gz": gzip.compress(COORDINATE)}),
}
TEXT = {
    "Matrix Market": COORDINATE,
    "Matrix Market array": market_bytes(MATRIX, precision=17),
    "Matrix Market from Fortran on Windows": b"\xef\xbb\xbf%%MatrixMarket "
    b"MATRIX Coordinate Real General\r\n%\r\n\r\n"
    b"2 3 4\r\n1 1 +0.15D+01\r\n1 3 -2.0d-07\r\n2 2 4\r\n2 3 .25",
    "Matrix Market in UTF-16": COORDINATE.decode().encode("utf-16"),
    "columns": b"% a comment\n  1.5   0 -2e-7\n  0\t4  0.25\n",
    "CSV with a header": b"a,b,c\r\n1.5,0,-2e-7\r\n0,4,0.25\r\n",
    "CSV from pandas": b",0,1,2\n0,1.5,0,-2e-7\n1,0,4,0.25\n",
    "decimal commas": "1,5;0;-2,0E-07\n0;4;0,25\n".encode("utf-16"),
    "decimal commas and spaces": b"1,5 0 -2,0E-07\n0 4 0,25\n",
}


@pytest.mark.parametrize("kind", BINARY | TEXT)
def test_each_format_is_told_by_content(kind):
    assert (only_matrix((BINARY | TEXT)[kind]) == MATRIX).all()


@pytest.mark.parametrize("kind", [*BINARY, "Matrix Market", "Matrix Market array"])
def test_a_truncated_file_is_refused_by_name(kind):
    content = (BINARY | TEXT)[kind]
    for kept in (0.6, 0.8, 0.93):
        with pytest.raises(InputError, match=r"no-suffix.*truncated"):
            only_matrix(content[: int(kept * len(content))])


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (SYMMETRIC, {"symmetry": "symmetric"}),
        (SKEW, {"symmetry": "skew-symmetric"}),
        (SYMMETRIC + 0j, {"symmetry": "hermitian"}),
        (SYMMETRIC.astype(int), {"symmetry": "general"}),
    ],
)
def test_matrix_market_symmetries(layout, matrix, options):
    assert (only_matrix(market_bytes(layout(matrix), **options)) == matrix).all()


@pytest.mark.parametrize("stored", [SYMMETRIC, np.triu(SYMMETRIC)], ids=["both triangles", "the upper one"])
def test_a_symmetric_file_is_never_doubled(stored):
    content = market_bytes(sp.coo_array(stored), symmetry="general").replace(b"general", b"symmetric")
    assert (only_matrix(content) == SYMMETRIC).all()


def test_a_pattern_is_ones():
    assert (only_matrix(market_bytes(sp.coo_array(MATRIX), field="pattern")) == (MATRIX != 0)).all()


def linked(file):
    file["X"] = h5py.ExternalLink("elsewhere.h5", "/X")


def corrupt_indices(file):
    sparse73(file)
    file["X/ir"][0] = 99


REFUSED = {
    "complex entries": mat_bytes({"X": MATRIX * 1j}),
    "is complex": b"1+2i,3\n4,5\n",
    "NaN entries": COORDINATE.replace(b"1.5", b"NaN"),
    "infinite entries": saved(np.save, MATRIX + np.inf),
    "'1,5' is not a number": COORDINATE.replace(b"1.5", b"1,5"),
    "3 dimensions": saved(np.save, np.ones((2, 2, 2))),
    "line 2: There are 2 numbers": b"1 2 3\n4 5\n",
    "'#N/A' is not a number": b"#N/A,1\n2,3\n",
    "may group thousands": b"1,234;5\n6;7\n",
    "pickled": saved(np.save, np.array([{}])),
    "pickle, which": pickle.dumps(MATRIX),
    "never followed": mat73(linked),
    "external storage": mat73(
        lambda file: file.create_dataset("X", (2, 2), "f8", external=[("raw.bin", 0, 32)])
    ),
    "damaged": mat73(corrupt_indices),
    "nest more than": gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(COORDINATE))))),
}


@pytest.mark.parametrize("says", REFUSED)
def test_refusals(says):
    with pytest.raises(InputError, match=says):
        only_matrix(REFUSED[says])


def npy_header(shape):
    return saved(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


HUGE = {
    "coordinate": b"%%MatrixMarket matrix coordinate real general\n2000000000 2000000000 1\n1 1 1\n",
    "long": b"%%MatrixMarket matrix coordinate real general\n2000000000 1 1\n1 1 1\n",
    "entries": b"%%MatrixMarket matrix coordinate real general\n9 9 90000000000\n1 1 1\n",
    "array": b"%%MatrixMarket matrix array real general\n100000 100000\n1\n",
    "npy": npy_header((10**5, 10**5)),
    "hdf5": mat73(lambda file: file.create_dataset("X", (10**5, 10**5), "f8", chunks=True)),
    "sparse npz": saved(sp.save_npz, sp.coo_array((10**10, 10**10))),
    "MAT": mat_bytes({"X": MATRIX}).replace(b"\2\0\0\0\3\0\0\0", (10**5).to_bytes(4, "little") * 2),
}


@pytest.mark.parametrize("kind", HUGE)
def test_a_huge_declared_size_is_refused_before_it_is_allocated(kind):
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        only_matrix(HUGE[kind])
    assert tracemalloc.get_traced_memory()[1] < 2**22
    tracemalloc.stop()


@pytest.mark.parametrize("pack", [zipped, tarred, lambda files: gzip.compress(files["A"])])
def test_unpacking_stops_at_the_limit(monkeypatch, pack):
    monkeypatch.setattr("core.limits.UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks past the limit"):
        read({"bomb": pack({"A": bytes(10**7)})})


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archives_own_paths_are_never_used(tmp_path, pack):
    target = tmp_path / "escaped" / "A.mtx"
    files = {
        str(target): market_bytes(-SYMMETRIC),
        f"../../../../..{tmp_path}/B.txt": b"1\n2\n3\n",
        "README": b"Hello.",
    }
    model, info = model_of(read({"model": pack(files)}))
    assert model.size == 3 and not list(tmp_path.iterdir())
    assert "README" in info.notes[-1]


def test_the_public_stiffness_and_mass_matrices(public_folder):
    for name, entries in (("K.mat", 49032), ("M.mat", 17016)):
        matrix = only_matrix((public_folder / name).read_bytes())
        assert matrix.shape == (552, 552) and np.count_nonzero(matrix) == entries
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12 * np.abs(matrix).max())
