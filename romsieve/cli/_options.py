"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(name: str, help_: str, panel: str | None = None, **more: Any) -> Any:
    variable = f"ROMSIEVE_{name.upper().replace('-', '_')}"
    return typer.Option(
        f"--{name}", envvar=variable, help=help_, rich_help_panel=panel, show_envvar=False, **more
    )


def repeated(name: str, metavar: str, help_: str, panel: str) -> Any:
    """It has no variable, whose spaces would be taken to separate values."""
    return typer.Option(f"--{name}", metavar=metavar, help=help_, rich_help_panel=panel)


REQUEST, RESULTS, SERVICE = "Request", "Results", "Service"

Url = Annotated[
    str | None,
    option("url", "Default: ROMSIEVE_URL, or this machine. The key is read from ROMSIEVE_API_KEY.", SERVICE),
]
AsJson = Annotated[bool, option("json", "Print one JSON document and nothing else, for scripts.", RESULTS)]
Spec = Annotated[Path | None, option("spec", "A JSON or YAML file that explains the model files.", REQUEST)]
