"""The errors that reach a user. Each message names the cause and the cure."""

import difflib
from collections.abc import Iterable
from typing import Any


class RomsieveError(Exception):
    """A failure with a stable `code` for programs and a message for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


class InputError(RomsieveError, ValueError):
    """The request or the upload has to change. A ValueError, so that pydantic locates it.

    `facts` are further members of the problem document.
    """

    def __init__(
        self, message: str, code: str = "invalid_request", facts: dict[str, Any] | None = None
    ) -> None:
        super().__init__(code, message)
        self.facts = facts or {}


class StepError(RomsieveError):
    """A time step could not be completed."""

    def __init__(self, code: str, step: int, cause: str) -> None:
        super().__init__(code, f"Step {step}: {cause}")


def suggest(name: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else the list."""
    by_folded = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower()[:100], by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not by_folded:
        return "There are none; leave it out."
    return f"Use one of: {', '.join(list(by_folded.values())[:40])}."
