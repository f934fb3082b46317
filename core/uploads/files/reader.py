"""Reads an upload's files. A new format needs a reader, and a line in `_Reader.read` or `_TEXT_FORMATS`."""

import bz2
import contextlib
import difflib
import gzip
import json
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.specs.upload import UploadSpec
from core.uploads.files import hdf5, market, matlab, numpy_files, workbook
from core.uploads.files.exports import (
    abaqus,
    calculix,
    dmig,
    harwell_boeing,
    numbering,
    octave,
    openfast,
    output4,
    petsc,
    petsc_text,
    unread,
)
from core.uploads.files.text import decode
from core.uploads.files.text_matrix import TextMatrix, from_rows, read_text_matrix, settle
from core.uploads.files.variables import Allowance, Contents, Variable, damaged

_COMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BROKEN = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_DEEPEST = 4
_SPEC = "spec.json"
_MESHES = (".vtu", ".vtk", ".msh", ".med", ".mesh", ".stl", ".ply", ".off")
_DECKS = (".inp", ".bdf", ".nas")  # may hold a mesh, matrices, or both
_NODE_KEYWORD = re.compile(r"(?im)^[ \t]*\*node[ \t]*(,|$)")

_TextReader = Callable[[str, str, Allowance, list[str]], list[Variable]]
_TEXT_FORMATS: tuple[tuple[Callable[[str], bool], _TextReader], ...] = (
    (octave.is_octave, octave.read_octave),
    (openfast.is_openfast, openfast.read_openfast),
    (petsc_text.is_petsc_text, petsc_text.read_petsc_text),
    (harwell_boeing.is_harwell_boeing, harwell_boeing.read_harwell_boeing),
    (output4.is_text, output4.read_text),
    (abaqus.has_keywords, abaqus.read_keywords),
    (dmig.is_dmig, dmig.read_dmig),
)


def read_files(files: Iterable[tuple[str, Path]], scratch: Path | None = None) -> Contents:
    """`files` are (the user's name, where it lies). Archives unpack under names of our own."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        reader = _Reader(Path(folder))
        for name, path in files:
            reader.read(path, _label(name), 0)
    found = reader.contents
    variables = found.variables + settle(reader.texts, found.notes)
    calculix.check_decks(variables, found.meshes, found.notes)
    variables = calculix.without_capacities(variables, found.meshes, found.notes)
    found.variables = numbering.numbered(variables, reader.numberings, found.notes)
    return found


def _label(name: str) -> str:
    parts = [part for part in name.replace("\\", "/").split("/") if part.strip(".")]
    return "/".join(parts[-3:])[-200:] or "file"


def _spec_in(path: Path, file: str) -> dict[str, Any] | None:
    """None for the file of some other program. A faulty spec is refused: without it, the model is another."""
    text, fields, cure = "", UploadSpec.model_fields.keys(), "Correct it, or take it out of the archive."
    try:
        with path.open("rb") as stream:
            found = json.loads(text := decode(stream.read(limits.JSON_BYTES), file))
    except (InputError, ValueError, RecursionError) as error:
        if (fields - {"name"}) & {*re.findall(r"\b(\w+)\W?\s*:", text)}:
            raise InputError(f"{file}: It is not valid JSON ({error}). {cure}") from None
        return None
    if not isinstance(found, dict):
        return None
    if not (unknown := found.keys() - fields):
        return found
    is_misspelt = any(difflib.get_close_matches(key, fields, cutoff=0.8) for key in unknown)
    if is_misspelt or len((found.keys() & fields) - {"name"}) >= len(unknown):
        raise InputError(f"{file}: A spec has no field {min(unknown)[:60]!r}. {cure}")
    return None


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.contents, self._allowance, self._folder = Contents(), Allowance(), folder
        self.texts: list[TextMatrix] = []
        self.numberings: dict[str, Array] = {}

    def read(self, path: Path, file: str, depth: int) -> None:
        allowance, found = self._allowance, self.contents
        allowance.take_file()
        if depth > _DEEPEST:
            raise InputError(f"{file}: Archives nest more than {_DEEPEST} deep. Unpack the inner ones.")
        with path.open("rb") as stream:
            head = stream.read(1024)
        if file.lower().endswith(_MESHES + _DECKS):
            found.meshes[file] = path.read_bytes()
        if file.lower().endswith(_MESHES):
            return
        if depth and file.rpartition("/")[2].lower() == _SPEC and (spec := _spec_in(path, file)):
            if found.spec and found.spec != spec:
                raise InputError(f"{file}: The upload has another {_SPEC} too. Keep only one of them.")
            found.spec = spec
            found.notes.append(f"{file} is the spec, as far as the upload's own leaves fields out.")
        elif hdf5.is_hdf5(head):
            hdf5.read_hdf5(path, file, allowance, found)
        elif (
            head.startswith(b"MATLAB 5.0 MAT-file") or matlab.is_version_5(head) or matlab.is_version_4(head)
        ):
            matlab.read_matlab(path, file, allowance, found)
        elif head.startswith(numpy_files.MAGIC):
            with path.open("rb") as stream, self._skipping(file, "pickle"):
                found.variables += numpy_files.read_npy(stream, path.stat().st_size, file, None, allowance)
        elif petsc.is_petsc(head):
            found.variables += petsc.read_petsc(path.read_bytes(), file, allowance)
        elif output4.is_binary(head):
            found.variables += output4.read_binary(path.read_bytes(), file, allowance)
        elif b"\0" in head and (refusal := unread.refusal(head, file)):
            found.unreadable[file] = refusal
        elif head.startswith((b"PK", *_COMPRESSORS)) or head[257:262] == b"ustar":
            try:
                self._unpack(path, file, head, depth)
            except _BROKEN as error:
                raise damaged(file, "archive", error) from None
        elif market.is_market(head):
            found.variables.append(market.read_market(path, file, allowance, found.notes))
        elif head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
            cause = f"{file}: This is a Python pickle, which is never loaded. Save it as .npz or .mat."
            found.unreadable[file] = InputError(cause, "pickle")
        else:
            with self._skipping(file, "not_text"):
                self._read_text(path, file)

    def _read_text(self, path: Path, file: str) -> None:
        allowance, found = self._allowance, self.contents
        allowance.take(3 * path.stat().st_size, file)  # the bytes, the text and its pieces
        text = decode(path.read_bytes(), file)
        for recognises, read in _TEXT_FORMATS:
            if recognises(text):
                found.variables += read(text, file, allowance, found.notes)
                return
        if file.lower().endswith(_DECKS) and _NODE_KEYWORD.search(text):
            return  # a mesh, which would take minutes to fail as a table of numbers
        if refusal := unread.text_refusal(text, file):
            raise refusal
        if numbering.is_numbering(text, file):
            self.numberings[file] = numbering.read_numbering(text, file)
            return
        with self._skipping(file, "invalid_request"):
            notes: list[str] = []  # they are of no interest if it turns out to be no matrix
            self.texts.append(read_text_matrix(text, file, allowance, notes))
            found.notes += notes

    def _read_workbook(self, path: Path, file: str) -> None:
        with path.open("rb") as stream:
            sheets = workbook.read_sheets(stream, file, self._allowance)
        for title, rows in sheets.items():
            is_default = workbook.DEFAULT_TITLE.fullmatch(title)
            with self._skipping(
                file if len(sheets) == 1 or is_default else title, "not_text", "invalid_request"
            ):
                values = from_rows(rows, "\t", f"{file}, sheet {title}", self.contents.notes).values
                name = None if len(sheets) == 1 and is_default else title
                self.contents.variables.append(Variable(file, name, values))

    @contextlib.contextmanager
    def _skipping(self, name: str, *codes: str) -> Iterator[None]:
        """Keeps these errors for later: they matter only if the model turns out to need the file."""
        try:
            yield
        except InputError as error:
            if error.code not in codes:
                raise
            self.contents.unreadable[name] = unread.refusal(b"", name) or error

    def _unpack(self, path: Path, file: str, head: bytes, depth: int) -> None:
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                if workbook.is_workbook(archive):
                    self._read_workbook(path, file)
                else:
                    self._unzip(archive, file, depth)
        elif head[257:262] == b"ustar":
            with tarfile.open(path, "r:") as tar:
                for member in tar:
                    if not member.isfile():
                        self._allowance.take_file()
                    elif stream := tar.extractfile(member):
                        self._allowance.require(member.size, file)
                        self._member(stream, member.name, depth)
        else:
            opener = next(opener for magic, opener in _COMPRESSORS.items() if head.startswith(magic))
            with opener(path) as stream:
                self._member(stream, file, depth)

    def _unzip(self, archive: zipfile.ZipFile, file: str, depth: int) -> None:
        members = [member for member in archive.infolist() if not member.is_dir()]
        self._allowance.require(sum(member.file_size for member in members), file)
        if numpy_files.is_sparse_npz(archive):
            self.contents.variables.append(numpy_files.read_sparse_npz(archive, file, self._allowance))
            return
        is_npz = all(member.filename.endswith(".npy") and "/" not in member.filename for member in members)
        for member in members:
            with archive.open(member) as stream:
                if is_npz and not file.lower().endswith(".zip"):
                    self._allowance.take_file()
                    name, size = member.filename.removesuffix(".npy"), member.file_size
                    with self._skipping(name, "pickle"):
                        self.contents.variables += numpy_files.read_npy(
                            stream, size, file, name, self._allowance
                        )
                else:
                    self._member(stream, member.filename, depth)

    def _member(self, stream: IO[bytes], name: str, depth: int) -> None:
        name = _label(name)
        if name.rpartition("/")[2].startswith("."):  # such as the ._A.mtx that macOS adds beside A.mtx
            self._allowance.take_file()
            return
        with tempfile.NamedTemporaryFile(dir=self._folder) as unpacked:
            while chunk := stream.read(2**22):
                self._allowance.take(len(chunk), name)
                unpacked.write(chunk)
            unpacked.flush()
            self.read(Path(unpacked.name), name, depth + 1)
