"""A name for an upload whose spec gives none."""

import os
import re
from collections import Counter
from collections.abc import Sequence

from core.specs.results import ModelInfo

_ROLE = re.compile(
    r"([a-z]|[xv]0|c[pv]|mass|stiff?(ness)?|damping|dmp[sv]?|load|capacity|snapshots|basis|matrix)?\d*", re.I
)


def title(files: Sequence[str], info: ModelInfo) -> str:
    """What the files' names share, or say beside their roles; or else what the model is."""
    prefix = os.path.commonprefix(files)  # noqa: RUF071 (these are labels, not paths)
    if len(shared := re.sub(r"\W+$|_+$", "", prefix)) > 2:
        return shared
    for subject, count in Counter(filter(None, map(_subject, files))).most_common(1):
        if count > 1 or f"{subject}.mat" in files:
            return subject
    signals = [*info.inputs[:1], *info.outputs[:1]]
    if len(signals) == 2 and not any(re.fullmatch(r"[uy]\d*", name) for name in signals):
        return " to ".join(signals)
    return f"Model {info.id.rpartition('-')[2][:4]} of {info.size:,} unknown{'s' * (info.size > 1)}"


def _subject(file: str) -> str:
    """bar_STIF1.mtx and bar.K give bar, and K.mtx nothing."""
    words = re.split(r"([_\- ]+)", file.rpartition("/")[2].partition(".")[0])
    return "".join(words[:-1] if _ROLE.fullmatch(words[-1]) else words).strip("_- ")
