"""The models that need no upload: built-in problems and installed plug-ins."""

import logging
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Literal, TypeAlias

import numpy as np

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.models.form import FormModel
from core.models.plugin import PluginModel, PluginSystem
from core.models.problems import PROBLEMS
from core.models.system import FormSystem, System
from core.specs.results import ModelInfo

Model: TypeAlias = FormModel | PluginModel
PLUGIN_GROUP = "romsieve.models"
log = logging.getLogger(__name__)


def at_parameters(model: Model, parameters: Mapping[str, float]) -> System:
    return FormSystem(model, parameters) if isinstance(model, FormModel) else PluginSystem(model, parameters)


def pinned_shapes(model: Model) -> Array:
    """(k, n): directions that span all that the fixed rows of the state can be, and are zero elsewhere."""
    if not isinstance(model, FormModel):
        return np.zeros((0, model.size))
    held = np.zeros((1, model.size))
    held[0, model.held] = model.initial_state[model.held]
    return np.vstack([model.prescribed_shapes(), held[held.any(axis=1)]])


def names() -> list[str]:
    return [*PROBLEMS, *_plugins()]


def build(name: str, resolution: int | None = None) -> Model:
    if name in PROBLEMS:
        model: FormModel = PROBLEMS[name].build(
            resolution or describe(name).defaults["problem"]["resolution"]
        )
        return model
    return _plugins()[name]


def revision(name: str) -> str:
    """Changes when a plug-in is upgraded, so that ROMs trained on its old code are not reused."""
    return _plugin_versions().get(name, "")


def describe(name: str, resolution: int | None = None) -> ModelInfo:
    """The model's description, made without building it at its real size."""
    if name not in PROBLEMS:
        model = _plugins()[name]
        summary = (type(model.plugin).__doc__ or "").strip().split("\n")[0]
        defaults = dict(getattr(model.plugin, "defaults", {}))
        return info(model, name, "plugin", description=summary, defaults=defaults)
    small = _describe_smallest(name)
    side = resolution or small.defaults["problem"]["resolution"]
    grid = [side] * len(small.grid or ())
    size = max(1, len(small.fields)) * side ** len(grid)
    if size > limits.STATE_SIZE:
        raise InputError(
            f"problem.resolution: This gives {size:,} unknowns; the limit is {limits.STATE_SIZE:,}. Lower it."
        )
    return small.model_copy(update={"size": size, "grid": grid})


def info(model: Model, name: str, kind: Literal["builtin", "upload", "plugin"], **more: Any) -> ModelInfo:
    if isinstance(model, FormModel):
        more["tables"] = list(model.tables)
        more["extremes"] = [model.output_names[extreme.output] for extreme in model.extremes]
        more["prescribed"] = [model.input_names[index] for index in model.followed_inputs]
    return ModelInfo(
        id=name,
        kind=kind,
        size=model.size,
        linear=isinstance(model, FormModel) and not model.terms,
        inputs=list(model.input_names),
        outputs=list(model.output_names),
        parameters=dict(model.parameters),
        fields=list(model.layout.fields),
        grid=list(model.layout.grid) if model.layout.grid else None,
        uploaded=list(model.uploaded),
        **more,
    )


@cache
def _describe_smallest(name: str) -> ModelInfo:
    problem = PROBLEMS[name]
    summary = (problem.__doc__ or "").split("\n")[0]
    return info(problem.build(2), name, "builtin", description=summary, defaults=problem.DEFAULTS)


@cache
def _plugin_versions() -> dict[str, str]:
    return {entry.name: entry.dist.version for entry in entry_points(group=PLUGIN_GROUP) if entry.dist}


@cache
def _plugins() -> dict[str, PluginModel]:
    found = {}
    for entry in entry_points(group=PLUGIN_GROUP):
        try:
            if entry.name in PROBLEMS:
                raise ValueError("a built-in model has this name")
            found[entry.name] = PluginModel(entry.name, entry.load()())
        except Exception:
            # One broken package must not take the other models down.
            log.exception("The plug-in %r cannot be loaded, and is left out", entry.name)
    return found
