"""The process that reads one upload. It writes `result.json` and the bundle's parts, or else `error.json`."""

import contextlib
import errno
import gc
import json
import resource
import signal
import sys
from pathlib import Path

from core import limits
from core.errors import InputError
from core.packing import pack
from core.specs.base import validate
from core.specs.tables import TableOptions
from core.specs.upload import UploadSpec
from core.uploads.files.reader import read_files
from core.uploads.files.table import read_table
from core.uploads.files.tables.matching import Wanted
from core.uploads.upload import build, survey
from worker.processes import die_with_parent, give_way

_MEMORY_BYTES = 4 * limits.UNPACKED_BYTES  # a backstop, for sizes that a format hides until it is read


def parse(folder: Path) -> str:
    order = json.loads((folder / "order.json").read_text())
    files = [(name, folder / str(number)) for number, name in enumerate(order["files"])]
    if order["kind"] == "table":
        gc.disable()  # collecting would double the time of a long table
        options, wanted = TableOptions(**order["options"]), order["wanted"] and Wanted(*order["wanted"])
        return read_table(files[0][1].read_bytes(), files[0][0], options, wanted).model_dump_json()
    contents = read_files(files, folder)
    if order["kind"] == "mesh":
        return survey(contents).model_dump_json()
    model, info, parts = build(contents, validate(UploadSpec, contents.spec | order["spec"]), order["id"])
    for name, part in {"model": model.to_packable(), **parts}.items():
        with (folder / f"{name}.part").open("wb") as stream:
            stream.writelines(pack(part))
    return info.model_dump_json()


def main() -> None:
    folder = Path(sys.argv[1])
    die_with_parent(int(sys.argv[2]), signal.SIGKILL)
    give_way()
    with contextlib.suppress(ValueError):  # macOS has no such limit
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    try:
        (folder / "result.json").write_bytes(parse(folder).encode())
    except (InputError, MemoryError) as error:
        if not isinstance(error, InputError):
            error = InputError(
                "The files need more memory than an upload may use. Save them as sparse.", "too_large"
            )
        (folder / "error.json").write_text(json.dumps(vars(error)))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        sys.exit(errno.ENOSPC)


if __name__ == "__main__":
    main()
