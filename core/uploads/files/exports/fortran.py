"""Numbers as Fortran writes them: 1.0D+03, 1.0-100, and with no blank between neighbours."""

import re

import numpy as np

from core.arrays import Array

_SEPARATORS_AND_EXPONENTS = str.maketrans(',;|"dDe', "    EEE")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])([+-]\d{3})(?![\d.])")
_TOUCHING = re.compile(r"(?<=[\d.])(?=[+-])|(?<=E[+-]\d\d)(?=\d\.)|(?<=E[+-]\d{3})(?=\d\.)")


def reals(text: str) -> Array:
    """Raises ValueError for anything that is no number."""
    text = text.translate(_SEPARATORS_AND_EXPONENTS)
    try:
        return np.array(text.split(), dtype=float)
    except ValueError:
        return np.array(_TOUCHING.sub(" ", _BARE_EXPONENT.sub(r"E\1", text)).split(), dtype=float)


def integers(text: str) -> list[int]:
    """Raises ValueError for anything that is no whole number of 64 bits."""
    numbers = [int(word) for word in text.translate(_SEPARATORS_AND_EXPONENTS).split()]
    if numbers and not -(2**62) < min(numbers) <= max(numbers) < 2**62:
        raise ValueError("a whole number is too large")
    return numbers


def fixed_fields(lines: list[str], width: int) -> str:
    """The lines with a blank between each two fields of this width."""
    return " ".join(line[start : start + width] for line in lines for start in range(0, len(line), width))
