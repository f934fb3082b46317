"""Elementwise expressions from users' text: parsed from a whitelist, never by `eval`."""

from core.expressions.expression import Expression
from core.expressions.parser import RESERVED_NAMES
from core.expressions.piecewise import Piecewise, Tables

__all__ = ["RESERVED_NAMES", "Expression", "Piecewise", "Tables"]
