"""Built-in problems. Each module has `build(resolution)` and the `DEFAULTS` of a request."""

from types import ModuleType

from core.models.problems import burgers, fitzhugh_nagumo, reaction_diffusion, transmission_line

PROBLEMS: dict[str, ModuleType] = {
    "fitzhugh_nagumo": fitzhugh_nagumo,
    "transmission_line": transmission_line,
    "burgers": burgers,
    "reaction_diffusion": reaction_diffusion,
}
