"""What each tool calls its matrices."""

import re

# Whole names of variables or files. Nastran adds the set to a letter: KAA, MGG, B2GG, KAAX, PA.
_NASTRAN_SET = r"2?(aa|gg|xx|hh|dd|ll|ff|nn|jj|pp)x?1?"
_NAMES = {
    "stiffness": rf"k{_NASTRAN_SET}|k_?mat(rix)?|mat(rix)?_?k(mmf|hbmat)?",
    "mass": rf"m{_NASTRAN_SET}|m_?mat(rix)?|mat(rix)?_?m(mmf|hbmat)?",
    "damping": rf"b{_NASTRAN_SET}",
    "load": r"p2?[agxhd]x?|f_?vec|vec_?[fb](mmf)?",
}
# Words inside a name, such as Abaqus's job_STIF2 and an ANSYS user's STIFF_part.
_WORDS = {
    "stiffness": r"stif(f|fness)?\d*|conductivity|conductance",
    "mass": r"mass\d*",
    "damping": r"dmpv\d*|damp(ing)?",
    "capacity": r"capacity|capacitance",
    "load": r"loads?\d*|rhs|forces?",
}
_CALCULIX = {"sti": "stiffness", "mas": "mass", "con": "stiffness", "sph": "capacity"}
_ABAQUS = re.compile(r"(.*)_(stif|mass|dmpv|dmps|load)\d+\.mtx", re.IGNORECASE)
_PACKED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)


def meaning_of_variable(name: str) -> str | None:
    """One of stiffness, mass, damping, capacity and load, if some tool uses this name for it."""
    for table in (_NAMES, _WORDS):
        for meaning, pattern in table.items():
            if re.fullmatch(pattern, name, re.IGNORECASE):
                return meaning
    return None


def meaning_of_file(file: str) -> str | None:
    stem, _, suffix = _base(file).rpartition(".")
    if suffix.lower() in _CALCULIX:
        return _CALCULIX[suffix.lower()]
    if re.search(r"_dmps\d+$", stem, re.IGNORECASE):  # structural damping is no viscous one
        return None
    words = re.split(r"[._\- ]+", stem or suffix)
    return next(filter(None, map(meaning_of_variable, (stem or suffix, words[-1], words[0]))), None)


def is_calculix(file: str) -> bool:
    return suffix_of(file) in _CALCULIX


def suffix_of(file: str) -> str:
    return _base(file).rpartition(".")[2].lower()


def stem_of(file: str) -> str:
    """With its folder."""
    return _PACKED.sub("", file).rpartition(".")[0]


def is_abaqus(file: str) -> bool:
    return _ABAQUS.fullmatch(_base(file)) is not None


def job_of(file: str) -> str:
    """The part of a file's name that the other files of its export share."""
    abaqus = _ABAQUS.fullmatch(_base(file))
    return abaqus[1] if abaqus else _base(file).rpartition(".")[0]


def _base(file: str) -> str:
    return _PACKED.sub("", file.rpartition("/")[2])
