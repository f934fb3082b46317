"""Examples of what comes back. A test holds them to the form of real answers."""

import json
from typing import Any

from pydantic import BaseModel

from app.openapi.requests import JOB_ID, MODEL_ID, ROM_ID, STUDY_ID
from app.routes.derivatives import FitCurves, SensitivityCurves
from app.routes.meshes import Surface
from app.routes.models import ModelList
from app.routes.modes import Shape
from app.routes.responses import Bode
from app.routes.roms import RomList
from app.routes.simulations import JobPage
from app.routes.steps import StepPage
from app.routes.studies import StudyList
from app.web.problems import Problem
from core.specs import umbridge
from core.specs.curves import Curves
from core.specs.exports import Export
from core.specs.regions import MeshSurvey, RegionPicture
from core.specs.results import Job, JobHead, ModelInfo, RomInfo, State
from core.specs.study import Study, StudyRow
from core.specs.tables import ParsedTable

_CREATED = 1797738000.25
_FIT = {"parameters": {"h": 3140}, "rms": 0.052, "runs": 9}
_FAILURE = {
    "code": "input_not_finite",
    "message": "Step 31: the input 'current' is nan at t = 0.31. Change its expression.",
}
_FIGURES = {
    "mean_dimension": 10.1,
    "max_dimension": 27,
    "max_residual": 9.9e-4,
    "refinements": 41,
    "compressions": 39,
    "full_solves": 0,
    "state_error": 0.003,
    "output_error": 0.001,
}
_SECONDS = {"training": 0.25, "online": 0.4, "learning": 0.01, "full": 0.3}
_ENDED = {"label": "Step response", "elapsed_seconds": None, "remaining_seconds": None}
_RUNNING = {
    "status": "running",
    "progress": {"phase": "stepping", "step": 1, "steps": 2},
    "elapsed_seconds": 2.5,
    "remaining_seconds": 2.0,
}
_JOB_HEAD = {
    **_ENDED,
    "id": JOB_ID,
    "status": "succeeded",
    "created": _CREATED,
    "model": "transmission_line",
    "strategy": "sieve",
    "progress": {"phase": "done", "step": 1000, "steps": 1000},
}

_CAUSE = (
    "The input 'u1' reaches 9 at t = 2.003, between two time steps that see 0 and 0. The run misses that."
)
_ADVICE = {
    "warning": _CAUSE + ' Give "time": {"end": 10.0, "adaptive": true}, and the service chooses the steps.',
    "cause": _CAUSE,
    "cures": [{"label": "Use adaptive steps", "changes": {"problem.time": {"end": 10, "adaptive": True}}}],
}
_JOB: dict[str, Any] = {
    **_JOB_HEAD,
    "request": {"problem": {"model": "transmission_line"}, "compare": True, "learn": True},
    "size": 100,
    "start_time": 0.0,
    "attempts": 1,
    "resumed_from": None,
    "study": None,
    "rom": ROM_ID,
    "rom_cached": False,
    "notes": [],
    "warnings": [_ADVICE["warning"]],
    "advice": [_ADVICE],
    "error": None,
    "summary": {
        **_FIGURES,
        "drift_resets": 0,
        "seconds": _SECONDS,
        "reduced_steps": 1000,
        "mean_basis_size": 10.1,
        "output_ranges": {"v1": {"least": 0.0004, "greatest": 0.0168, "last": 0.0167}},
        "estimated_errors": {"v1": 0.004},
        "time_step_errors": {"v1": 0.002},
        "output_errors": {"v1": 0.002},
        "learned_rom": ROM_ID,
        "peaks": [{"output": "v1", "input": "current", "frequency": 0.01, "magnitude": 0.0168}],
        "modes": [{"frequency": 41.6, "damping_ratio": 0.02, "time_constant": 0.191, "oscillates": True}],
        "fit": {**_FIT, "start": {"h": 1000}, "standard_errors": {"h": 12.5}, "correlations": [[1]]},
        "sensitivities": {"dimension": 24, "estimated_error": 0.0012},
    },
}
_FAILED_JOB = {
    **_JOB,
    "status": "failed",
    "attempts": 2,
    "resumed_from": 20,
    "study": STUDY_ID,
    "summary": None,
    "progress": {"phase": "done", "step": 30, "steps": 1000},
    "error": _FAILURE,
}
_STEP = {
    "step": 1,
    "time": 0.01,
    "dimension": 4,
    "residual": 6.2e-4,
    "checked": True,
    "tolerance": 1e-3,
    "outputs": {"v1": 0.0056},
    "inputs": {"current": 1.0},
    "refinements": 0,
    "compressions": 0,
    "full_outputs": {"v1": 0.0057},
    "errors": {"v1": 0.0002},
}
_REGIONS = [
    {"name": "wax", "kind": "volume", "count": 1, "volume": 1e-7, "area": None, "heat_capacity": 0.16},
    {"name": "rim", "kind": "surface", "count": 1, "volume": None, "area": 2e-5, "heat_capacity": None},
]
_PICTURE = {
    "points": [0, 0, 0, 10, 0, 0, 0, 10, 0],
    "skin": [0, 1, 2],
    "shapes": {
        "wax": {"triangles": [0, 1, 2], "lines": [], "nodes": []},
        "rim": {"triangles": [], "lines": [0, 1], "nodes": []},
    },
}
_WAX = {"conductivity": 0.2, "density": 800, "specific_heat": 2000}
_SURVEY = {"regions": _REGIONS, "spec": {"mesh": "sheet.inp", "heat": {"materials": {"wax": _WAX}}}}
_MODEL = {
    "id": MODEL_ID,
    "kind": "upload",
    "description": "plate",
    "size": 6,
    "linear": True,
    "inputs": ["power"],
    "outputs": ["probe"],
    "parameters": {"k": 1.0},
    "fields": ["temperature"],
    "grid": [2, 3],
    "mesh": {"file": "plate.vtu", "points": 6, "cells": 2, "fields": ["temperature"]},
    "regions": _REGIONS,
    "heat_capacity": 0.16,
    "temperature_inputs": {},
    "in_kelvin": True,
    "digest": "9b1de5c07a4f3e82d6b0c1a95f7e2d438c6a0b9e1f5d7c32a8e4b6d0f9c3a175",
    "uploaded": ["snapshots"],
    "tables": ["k"],
    "extremes": ["hottest"],
    "prescribed": ["wall"],
    "notes": ["There is no C, so it is B transposed."],
    "warnings": [],
    "defaults": {"tolerance": {"output": 1e-3}, "adaptation": {"strategy": "auto"}},
}
_ROM = {
    "id": ROM_ID,
    "kind": "learned",
    "model": "transmission_line",
    "resolution": 100,
    "size": 100,
    "dimension": 14,
    "notes": [],
}
_ROW = {
    "index": 0,
    "id": JOB_ID,
    "overrides": {"tolerance.residual": 1e-3},
    "status": "succeeded",
    "error": None,
    "warnings": [],
    **_FIGURES,
    **{name: _JOB["summary"][name] for name in ("output_ranges", "output_errors", "estimated_errors")},
    **{f"{phase}_seconds": value for phase, value in _SECONDS.items()},
}
_FAILED_ROW: dict[str, Any] = {
    **dict.fromkeys(StudyRow.model_fields),
    "index": 1,
    "id": JOB_ID,
    "status": "failed",
    "overrides": {"problem.inputs.0": "sqrt(0.305 - t)"},
    "warnings": [],
    "error": _FAILURE,
}
_STUDY_HEAD = {
    **_ENDED,
    "id": STUDY_ID,
    "status": "succeeded",
    "created": _CREATED,
    "model": "transmission_line",
    "progress": {"phase": "done", "step": 2, "steps": 2},
}
_STUDY = {
    **_STUDY_HEAD,
    "rows": [_ROW, _FAILED_ROW],
    "pareto": {"dimension": [_ROW], "seconds": [_ROW]},
    "pareto_error": "state_error",
    "learned_rom": ROM_ID,
}
_UNKNOWN_FIELD = "Unknown field 'compres_every'. Did you mean 'compress_every'?"
_PROBLEM = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "code": "invalid_request",
    "detail": f"adaptation: {_UNKNOWN_FIELD}",
    "errors": [{"field": "adaptation", "message": _UNKNOWN_FIELD}],
}
_OUTSIDE = {
    "fields": {"displacement": [[0, 0, 0], [0, 0, 0], [0, 1e-3, 0]]},
    "displacement": "displacement",
    "points": [0, 0, 0, 1, 0, 0, 0, 1, 0],
    "triangles": [0, 1, 2],
    "lines": [],
}
_MESH_ALONE = {
    **_PROBLEM,
    "code": "mesh_alone",
    "detail": "The upload has a mesh, but no matrices and no `heat` in its spec.",
    "errors": None,
    **_SURVEY,
}
_ONE_EACH: dict[type[BaseModel], dict[str, Any]] = {
    Export: {
        "states": 24,
        "time_scales": [0.1, 60.0],
        "tolerance": 0.001,
        "error": 0.0005,
        "checked_runs": 18,
        "longest_run": 400.0,
        "parameters": {"h": [1000.0, 10000.0]},
        "inputs": {"power": [0.0, 200.0]},
        "platforms": ["linux64", "win64"],
        "notes": [],
    },
    Bode: {
        "input": "power",
        "inputs": ["power"],
        "outputs": ["probe"],
        "frequency": [0.1, 1.0],
        "magnitude": [[0.85, 0.157]],
        "phase": [[-32.1, -81.0]],
    },
    SensitivityCurves: {"parameter": "h", "time": [0.1, 0.2], "outputs": {"probe": [-0.001, -0.003]}},
    FitCurves: {"outputs": {"probe": {"time": [1, 2], "measured": [0.52, 0.79], "fitted": [0.5, 0.8]}}},
    JobHead: {**_JOB_HEAD, **_RUNNING},
    JobPage: {"simulations": [_JOB], "next": str(_CREATED)},
    StepPage: {"steps": [_STEP]},
    State: {"step": 1, "time": 0.01, "grid": [2, 3], "stride": 1, "fields": {"state": [3, 2, 1, 2, 1, 0]}},
    Surface: {"step": 1, "time": 0.01, **_OUTSIDE},
    Shape: {**_OUTSIDE, "imaginary": {"displacement": [[0, 0, 0], [0, 0, 0], [0, 0, 2e-4]]}},
    RegionPicture: _PICTURE,
    MeshSurvey: {**_SURVEY, "warnings": [], "picture": _PICTURE},
    ModelInfo: _MODEL,
    ModelList: {"models": [_MODEL]},
    ParsedTable: {
        "inputs": {"current": {"times": [0, 5, 10], "values": [0, 1, 0.5]}},
        "notes": ["Times are in seconds from 2024-02-01 13:30:00."],
        "warnings": [],
        "time_origin": "2024-02-01 13:30:00",
    },
    RomInfo: _ROM,
    RomList: {"roms": [_ROM]},
    Curves: {
        "output": "v1",
        "outputs": ["v1"],
        "runs": [{"index": 0, "time": [0.01, 0.02], "values": [0.0056, 0.0089]}],
        "time": [0.01, 0.02],
        "least": [0.0056, 0.0089],
        "greatest": [0.0056, 0.0089],
    },
    StudyList: {"studies": [{**_STUDY_HEAD, **_RUNNING}, _STUDY_HEAD]},
    umbridge.UmBridgeInfo: {"protocolVersion": 1.0, "models": ["burgers", MODEL_ID]},
    umbridge.UmBridgeSupport: {
        "support": {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}
    },
    umbridge.UmBridgeInputSizes: {"inputSizes": [2]},
    umbridge.UmBridgeOutputSizes: {"outputSizes": [3, 3]},
    umbridge.UmBridgeOutput: {"output": [[1.009, 1.018, 1.027], [1.012, 1.024, 1.036]]},
    umbridge.UmBridgeVector: {"output": [0.0068, 0.42]},
    umbridge.UmBridgeError: {
        "error": {
            "type": "UnsupportedFeature",
            "message": "romsieve computes no derivatives of second order.",
        }
    },
}
BODIES: dict[type[BaseModel], dict[str, Any]] = {
    Job: {
        "Succeeded": _JOB,
        "Failed, in a study": _FAILED_JOB,
        "Running": {**_JOB, **_RUNNING, "summary": None},
        "Fitting": {
            **_JOB,
            **_RUNNING,
            "summary": None,
            "progress": {"phase": "fitting", "step": 0, "steps": 1000, "fit": _FIT},
        },
    },
    Problem: {"A wrong field": _PROBLEM, "A mesh alone": _MESH_ALONE},
    Study: {"Ended": _STUDY, "Running": {**_STUDY, **_RUNNING}},
    **{kind: {"Example": example} for kind, example in _ONE_EACH.items()},
}
# Answers that are text or have no model, by the last part of their path.
PLAIN = {
    "events": f"id: 1\nevent: step\ndata: {json.dumps(_STEP)}\n\nevent: end\ndata: {json.dumps(_JOB)}\n\n",
    "steps.csv": "step,time,dimension,residual,tolerance,v1\r\n1,0.01,4,0.00062,0.001,0.0056\r\n",
    "response.csv": "frequency,probe / power (real),probe / power (imaginary),...\r\n0.1,0.717,-0.45,...\r\n",
    "modes.csv": "mode,frequency,damping_ratio,time_constant,...\r\n1,41.6,0.02,0.191,...\r\n",
    "rows.csv": f"index,id,status,mean_dimension,...\r\n0,{JOB_ID},succeeded,10.1,...\r\n",
    "healthz": {"status": "ok"},
    "readyz": {"status": "ready", "workers": 2},
    "metrics": "# TYPE romsieve_workers gauge\nromsieve_workers 2.0\n",
}
