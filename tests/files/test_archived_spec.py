"""A spec.json in an archive is used, or refused, but not passed over unless it is another program's."""

import io
import zipfile

import pytest

from core.errors import InputError
from tests.support.local import read

SPEC = '{"outputs": ["Wärme"], "terms": [{"expression": "-x^3", "arguments": {"x": "identity"}}]}'


def spec_of(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in {"A.txt": "-1 0\n0 -2\n", **files}.items():
            archive.writestr(name, content)
    return read({"model.zip": file.getvalue()}).spec


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_is_read_however_windows_has_saved_it(encoding):
    assert spec_of({"model/Spec.JSON": SPEC.encode(encoding)})["outputs"] == ["Wärme"]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"spec.json": SPEC[:-1] + ",}"}, "not valid JSON"),
        ({"spec.json": "// cubic\n" + SPEC}, "not valid JSON"),
        ({"spec.json": SPEC.replace('"', "'")}, "not valid JSON"),
        ({"spec.json": SPEC.replace("outputs", "author")}, "no field 'author'"),
        ({"spec.json": '{"term": []}'}, "no field 'term'"),
        ({"spec.json": SPEC, "old/spec.json": '{"terms": []}'}, "another spec.json"),
    ],
)
def test_a_faulty_one_is_refused(files, cause):
    with pytest.raises(InputError, match=cause):
        spec_of(files)


@pytest.mark.parametrize("text", ['{"name": "x", "version": 2}', "[1]", "", '{"name": "x",}', b"\0\1\2"])
def test_that_of_another_program_is_passed_over(text):
    assert not spec_of({"spec.json": text})
