"""Warnings whose cures a client can apply."""

from typing import Any, Self

from core.specs.base import Answer


class Cure(Answer):
    """A change to the request."""

    label: str
    """What it does, in a few words."""
    changes: dict[str, Any]
    """Dotted paths in the request, with their new values."""


class Advice(Answer):
    """One of a job's warnings, taken apart."""

    warning: str
    """Its text, as in `warnings`."""
    cause: str
    """What is wrong, without what to do about it."""
    cures: list[Cure]
    """Any one of them will do."""


class Advised(str):
    """A warning's text, which has its `advice` with it."""

    advice: Advice

    def __new__(cls, cause: str, cure_in_words: str, *cures: Cure) -> Self:
        text = super().__new__(cls, f"{cause} {cure_in_words}")
        text.advice = Advice(warning=str(text), cause=cause, cures=list(cures))
        return text


def use_strategy(name: str) -> Cure:
    return Cure(label=f"Use the strategy {name}", changes={"adaptation": {"strategy": name}})
