"""Finds an upload's variables by the names that people give them."""

import json
import math
import re
from collections import Counter
from typing import Any

from core.errors import InputError, suggest
from core.uploads.files.exports import tool_names
from core.uploads.files.variables import Contents, Variable

_SUFFIXES = re.compile(r"(\.(gz|bz2|xz|mtx|mm|npy|npz|txt|csv|tsv|dat|asc|mat|h5|bin|out))+$", re.IGNORECASE)
_ROLE = re.compile(
    r"[EABCDHMKF]\d{0,3}|x0|v0|C[pv]|mass|stiffness|damping|capacity|snapshots|basis", re.IGNORECASE
)
_NOT_DATA = re.compile(r"\.(m|py|c|h|f|f90|cpp|md|pdf|png|html?|log|json|names)$")


def _place(variable: Variable) -> tuple[str, str]:
    """Its folder and its struct."""
    return variable.file.rpartition("/")[0], (variable.name or "").rpartition(".")[0]


def _word_in(name: str) -> str:
    """The word that may be a role: name.A, model_A and A_model all give A."""
    stem = _SUFFIXES.sub("", name.rpartition("/")[2])
    words = re.split(r"[._\- ]+", re.sub(r"(?<![A-Za-z0-9])([A-Za-z])_(\d{1,2})$", r"\1\2", stem))
    return next((word for word in (words[-1], words[0]) if _ROLE.fullmatch(word)), stem)


def _word_of_file(file: str) -> str:
    """A tool's own name goes first, so that A_STIF1.mtx and model_B.mas are what they say."""
    word, meaning = _word_in(file), tool_names.meaning_of_file(file)
    is_tools = tool_names.is_abaqus(file) or tool_names.is_calculix(file)
    if is_tools:
        return meaning or "structural"
    return word if _ROLE.fullmatch(word) else meaning or word


def _can_be(variable: Variable, meaning: str) -> bool:
    """A vector named conductivity is a material's, and Nastran writes null matrices for absent loads."""
    if meaning == "stiffness":
        return variable.meaning is not None or (len(variable.shape) == 2 and 1 not in variable.shape)
    return variable.has_entries or meaning != "load"


class Names:
    def __init__(self, contents: Contents) -> None:
        self._variables, self._unreadable = contents.variables, contents.unreadable
        self._used: set[Variable] = set()
        per_file = Counter(variable.file for variable in self._variables)
        self._words = {v: self._word(v, alone=per_file[v.file] == 1) for v in self._variables}
        self._home: tuple[str, str] | None = None
        largest = max((math.prod(variable.shape) for variable in self._variables), default=0)
        sizeable = [
            v for v in self._variables if math.prod(v.shape) >= min(2, largest) or self.word(v) == "A"
        ]
        if not any(self.word(variable).upper() in ("A", "K", "A0", "A1") for variable in sizeable):
            # Only now are variables such as rail_A worth a look; otherwise A_old would shadow A.
            self._words = {key: _word_in(word) for key, word in self._words.items()}

    @staticmethod
    def _word(variable: Variable, alone: bool) -> str:
        own = variable.name.rsplit(".", 1)[-1] if variable.name else ""
        meaning = variable.meaning or tool_names.meaning_of_variable(own)
        if meaning and (own.lower() == meaning or _can_be(variable, meaning)):
            return meaning
        from_file = _word_of_file(variable.file.removesuffix(".m") if own else variable.file)  # a script
        # SuiteSparse calls every matrix Problem.A, and NumPy its first arr_0.
        generic = variable.name == "Problem.A" or (alone and not _ROLE.fullmatch(own))
        return from_file if not own or (generic and _ROLE.fullmatch(from_file)) else own

    def word(self, variable: Variable) -> str:
        return self._words[variable]

    def is_stiffness(self, variable: Variable) -> bool:
        return self.word(variable) in ("K", "stiffness")

    def use(self, variable: Variable) -> Variable:
        self._used.add(variable)
        return variable

    def substitute(self, old: Variable, new: Variable) -> None:
        """From now on, the name of `old` means `new`."""
        self._variables = [new if variable is old else variable for variable in self._variables]
        self._words[new] = self.word(old)
        if old in self._used:
            self.use(new)

    def beside(self, variable: Variable) -> dict[str, Variable]:
        """The non-empty variables of its folder and struct, by their words."""
        return {self.word(v): v for v in self._variables if _place(v) == _place(variable) and all(v.shape)}

    def settle_at(self, variable: Variable) -> None:
        """From now on, names are looked for beside this variable, and never in another struct or folder."""
        self._home = _place(variable)

    def _is_near(self, variable: Variable) -> bool:
        if self._home is None:
            return True
        (folder, struct), (home_folder, home_struct) = _place(variable), self._home
        rivals = any(
            _place(v)[0] == folder and self.word(v) in ("A", "K", "stiffness") for v in self._variables
        )
        in_line = f"{home_struct}.".startswith(f"{struct}.") or struct.startswith(f"{home_struct}.")
        return (folder == home_folder or not rivals) and (in_line or not struct)

    def release(self, variable: Variable) -> None:
        self._used.discard(variable)

    @property
    def unused(self) -> list[Variable]:
        return [variable for variable in self._variables if variable not in self._used]

    def matching(self, pattern: str) -> list[Variable]:
        """Unused, non-empty variables whose word matches, in any letter case."""
        found = [
            v for v in self.unused if re.fullmatch(pattern, self.word(v), re.IGNORECASE) and all(v.shape)
        ]
        found = [v for v in found if _place(v) == self._home] or [v for v in found if self._is_near(v)]
        for file, error in self._unreadable.items():
            # Going on without a damaged E.csv would be silently wrong. A C.names beside C.mtx is harmless.
            is_prose = error.code == "not_text" and _NOT_DATA.search(file)
            if re.fullmatch(pattern, _word_of_file(file), re.IGNORECASE) and not (found or is_prose):
                raise error
        return found

    def named(self, name: str, path: str, uses: bool = True) -> Variable:
        """The variable that a spec names: by its full name, its file, or its word."""
        for fold in (str, str.lower):
            for spelling in range(6):
                found = [v for v in self._variables if fold(self._spellings(v)[spelling]) == fold(name)]
                if len(found) == 1:
                    return self.use(found[0]) if uses else found[0]
                if found:
                    options = ", ".join(repr(self.reference(v)) for v in found[:10])
                    raise InputError(
                        f"spec.{path}: {name!r} could be several variables. Write one of {options}."
                    )
        for file, error in self._unreadable.items():
            if name in (file, _word_in(file), _SUFFIXES.sub("", file)):
                raise error
        cure = suggest(name, [variable.label for variable in self._variables])
        raise InputError(f"spec.{path}: There is no variable {name[:60]!r}. {cure} {self.listing}")

    def _spellings(self, variable: Variable) -> tuple[str, ...]:
        file, name = variable.file, variable.name
        return (
            variable.label,
            f"{file}:{name}",
            (name or "").rsplit(".", 1)[-1],
            self.word(variable),
            file.rpartition("/")[2],
            _SUFFIXES.sub("", file.rpartition("/")[2]),
        )

    def reference(self, variable: Variable) -> str:
        """How a spec can name this variable and no other."""
        shared = sum(other.label == variable.label for other in self._variables) > 1
        return f"{variable.file}:{variable.name}" if shared and variable.name else variable.label

    @property
    def listing(self) -> str:
        found = ", ".join(map(str, self._variables[:60])) or "no matrix"
        return " ".join(
            [f"Found: {found}.", *(error.message for error in list(self._unreadable.values())[:3])]
        )

    @property
    def skipped_files(self) -> list[str]:
        return list(self._unreadable)

    def unclear(self, question: str, spec: dict[str, Any]) -> InputError:
        return InputError(
            f"{question} {self.listing} Settle it with a `spec`, such as {json.dumps(spec)}", "ambiguous"
        )
