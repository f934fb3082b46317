"""Elementwise expressions from users' text: parsed from a whitelist, never by `eval`."""

from core.expressions.expression import Expression
from core.expressions.parser import RESERVED_NAMES

__all__ = ["RESERVED_NAMES", "Expression"]
