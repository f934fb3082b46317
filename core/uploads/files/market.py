"""Matrix Market, by SciPy. Its reader skips what it does not understand, so the text is checked first."""

import io
import re
from pathlib import Path

import scipy.io

from core.errors import InputError
from core.uploads.files.symmetry import as_declared
from core.uploads.files.text import decode
from core.uploads.files.variables import Allowance, Variable, check_last_number, damaged

_KIND = "Matrix Market file"
_NUMBER_BYTES = b"0123456789+-.eE \t\r\n"
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
_MALFORMED = re.compile(rb"[\d.][+-]|[eE][+-]?(?:\s|$)")  # 1.0-100, or a number cut at its exponent


def is_market(head: bytes) -> bool:
    return re.match(rb"[^%\w]{0,8}%%?\s*matrixmarket", head.replace(b"\0", b"").lower()) is not None


def read_market(path: Path, file: str, allowance: Allowance, notes: list[str]) -> Variable:
    raw = path.read_bytes()
    if b"\0" in raw[:8] or b"\n" not in raw[:1000]:
        raw = decode(raw, file).encode()
    stream = io.BytesIO(raw[raw.index(b"%") :])
    banner = stream.readline().lower().decode("latin-1").split()[-3:]
    sizes = next(
        (line for line in stream if line.strip() and not line.lstrip().startswith(b"%")), b""
    ).split()
    try:
        layout, field, symmetry = banner
        rows, columns, *stored = map(int, sizes)
        if min(rows, columns, *stored) < 0 or len(stored) != (layout == "coordinate"):
            raise ValueError
    except ValueError:
        raise damaged(file, _KIND, "its first line or its line of sizes is wrong") from None
    allowance.take_matrix(file, (rows, columns), stored[0] if stored else None)
    body = _checked_body(stream.read(), file, 2 * len(stored) + {"complex": 2, "pattern": 0}.get(field, 1))
    if stored and 4 * stored[0] > len(body) + 1:
        raise damaged(file, _KIND, f"it is too short for its {stored[0]} entries")
    check_last_number(body[-400:].decode("latin-1"), file, _KIND, notes)
    field = field if field in ("complex", "pattern") else "real"
    header = f"%%MatrixMarket matrix {layout} {field} {'general' if stored else symmetry}\n"
    try:
        matrix = scipy.io.mmread(
            io.BytesIO(header.encode() + b" ".join(sizes) + b"\n" + body + b"\n"), spmatrix=False
        )
    except (ValueError, OverflowError) as error:
        raise damaged(file, _KIND, re.sub(r"^Line \d+: ", "", str(error))) from None
    if not stored:
        _check_array_is_whole(body, file, rows, columns, field, symmetry)
    elif symmetry != "general":
        matrix = as_declared(matrix, symmetry, file, _KIND, notes)
    return Variable(file, None, matrix)


def _checked_body(body: bytes, file: str, per_line: int) -> bytes:
    if b"%" in body:
        body = re.sub(rb"%[^\n]*", b"", body)
    body = body.translate(_FORTRAN_EXPONENT).lstrip()
    if body.translate(None, _NUMBER_BYTES):
        stray = re.search(rb"\S*[^\d+\-.eE\s]\S*", re.sub(rb"(?i)nan|inf(inity)?", b"0", body))
        if stray:
            word = stray.group()[:30].decode("latin-1")
            raise InputError(f"{file}: {word!r} is not a number. Write numbers like -1.5e-3, with a point.")
    if _MALFORMED.search(body[:1_000_000]) or _MALFORMED.search(body[-100:]):
        raise damaged(file, _KIND, "a number's exponent is incomplete")
    for line in (body[:500].split(b"\n")[0], body[-500:].rstrip().split(b"\n")[-1]):
        if line.strip() and len(line.split()) != per_line:
            raise damaged(file, _KIND, f"a line has {len(line.split())} numbers, not {per_line}")
    return body.replace(b" +", b" ").replace(b"\n+", b"\n").replace(b"\t+", b" ").removeprefix(b"+")


def _check_array_is_whole(body: bytes, file: str, rows: int, columns: int, field: str, symmetry: str) -> None:
    if symmetry != "general":
        expected = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
        if rows != columns or len(body.split()) != expected * (2 if field == "complex" else 1):
            raise damaged(file, _KIND, f"it does not hold the {expected} entries of one triangle")
