"""Formats that are known and not read. Each is refused by its name, with the way to export its matrices."""

import re

from core.errors import InputError

_ANSYS = (
    "In Mechanical APDL, write each matrix with /AUX2, then FILE,job,full, then "
    "HBMAT,K,hb,,ASCII,STIFF,YES,YES and HBMAT,M,hb,,ASCII,MASS,NO,NO."
)
_ABAQUS = "Add a step with *MATRIX GENERATE, STIFFNESS, MASS and *MATRIX OUTPUT, STIFFNESS, MASS."
_OCTAVE = "In Octave, save it with: save -v7 model.mat"
_BY_CONTENT = {
    rb"d\0\0\0\0\0\0[\0\x80]\x04\0\0\0": ("an ANSYS .full file", _ANSYS),
    rb"d\0\0\0\0\0\0[\0\x80].\0\0\0": ("an ANSYS binary file", _ANSYS),
    rb".{0,8}\w+ matrix from ANSYS[^\n]*\0": ("an ANSYS Harwell-Boeing file in binary form", _ANSYS),
    rb"Octave-1-[LB]": ("an Octave binary file", _OCTAVE),
    rb"\xd0\xcf\x11\xe0": ("an Excel 97 workbook or another Office file", "Save it as .xlsx or CSV."),
}
_SPICE = 'Upload the matrices of its nodal analysis, C x\' + G x = B u, with the spec {"E": "C", "K": "G"}.'
_TEXTS = {
    r"(?i)\A\W*LOCATION[,;\t].*\n\W*DESIGN CONDITIONS": (
        "an EnergyPlus weather file (EPW)",
        "It holds inputs and no model. Save the columns that you need as CSV, beside a column of times, "
        "and give that as a table of inputs.",
    ),
    r"(?m)^ *(Mat|Vec) Object:": (
        "PETSc's plain text, with its rounded numbers",
        "Write it with a binary viewer, or in the format ascii_matlab.",
    ),
    r"(?im)^[ \t]*\.(subckt|tran|ac|op|end)(\s|\Z)": ("a SPICE netlist", _SPICE),
}
_BY_SUFFIX = {
    "cir|ckt|sp|spi|spice": ("a SPICE", _SPICE),
    "full|sub|emat|rst|rth|mode": ("an ANSYS", _ANSYS),
    "odb|sim|cae|fil": ("an Abaqus", _ABAQUS),
    "op2|xdb": ("a Nastran", "Write the matrices with PARAM,EXTOUT,DMIGPCH, or with OUTPUT4."),
    "mph|mphbin": ("a COMSOL", "In LiveLink for MATLAB, save what mphstate or mphmatrix returns."),
    "ods": ("an OpenDocument", "Save it as .xlsx or CSV."),
}


def refusal(head: bytes, file: str) -> InputError | None:
    for signature, (kind, cure) in _BY_CONTENT.items():
        if re.match(signature, head, re.DOTALL):
            return _refusal(file, kind, cure)
    suffix = file.rpartition(".")[2].lower()
    for suffixes, (tool, cure) in _BY_SUFFIX.items():
        if "." in file and suffix in suffixes.split("|"):
            return _refusal(file, f"{tool} .{suffix} file", cure)
    return None


def text_refusal(text: str, file: str) -> InputError | None:
    ends = f"{text[:2000]}\n{text[-2000:]}"
    return next((_refusal(file, *words) for sign, words in _TEXTS.items() if re.search(sign, ends)), None)


def modelica_result(file: str) -> InputError:
    cure = "In Dymola, call linearizeModel, and upload dslin.mat."
    return _refusal(file, "the result of a Modelica simulation", cure)


def octave_hdf5(file: str) -> InputError:
    return _refusal(file, "an Octave HDF5 file", _OCTAVE)


def _refusal(file: str, kind: str, cure: str) -> InputError:
    return InputError(f"{file}: This is {kind}, which romsieve does not read. {cure}", "not_text")
