"""UM-Bridge 1.0, the protocol of uncertainty-quantification tools.

It fixes the form of each answer and error, and its clients may send no Content-Type. So the bodies are
read by hand: the name is checked first, then support, then the input.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from redis.exceptions import RedisError
from starlette.concurrency import run_in_threadpool

from app.jobs.admission import find_model, unknown_model
from app.jobs.evaluation import admit_evaluation, evaluate
from app.routes.models import list_models
from app.web import formats
from app.web.bodies import parsed_json
from app.web.context import Caller, Context
from app.web.problems import explain
from core import limits
from core.arrays import Array
from core.errors import InputError, RomsieveError
from core.specs.base import Answer, validate
from core.specs.results import ModelInfo
from core.specs.umbridge import (
    UmBridgeConfig,
    UmBridgeDerivative,
    UmBridgeError,
    UmBridgeGradient,
    UmBridgeInfo,
    UmBridgeInputSizes,
    UmBridgeJacobian,
    UmBridgeName,
    UmBridgeOutput,
    UmBridgeOutputSizes,
    UmBridgePoint,
    UmBridgeSupport,
    UmBridgeVector,
)
from worker.store.submissions import NewJob

_ERROR_TYPES = {
    "not_found": "ModelNotFound",
    "unsupported": "UnsupportedFeature",
    "job_failed": "InvalidOutput",
}


class _ProtocolRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Any]:
        handle: Callable[[Request], Awaitable[Response]] = super().get_route_handler()

        async def in_protocol(request: Request) -> Response:
            try:
                return await handle(request)
            except (RomsieveError, RedisError) as error:
                problem = explain(error)
                kind = "InvalidInput" if isinstance(error, InputError) else _ERROR_TYPES.get(problem.code)
                body = {"error": {"type": kind or "Unavailable", "message": problem.detail}}
                return Response(json.dumps(body), 400 if kind else problem.status, None, "application/json")

        return in_protocol


router = APIRouter(
    tags=["umbridge"],
    route_class=_ProtocolRoute,
    responses={400: {"model": UmBridgeError, "description": "An error"}},
)


async def _body(request: Request) -> dict[str, Any]:
    try:
        body = await parsed_json(await request.body())
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise InputError('Send a JSON object, such as {"name": "burgers"}.')
    return body


Body = Annotated[dict[str, Any], Depends(_body)]


def _model(body: Body, caller: Caller) -> ModelInfo:
    name = str(body.get("name", "")).encode(errors="replace").decode()  # JSON allows lone surrogates
    if not (found := find_model(caller, name)):
        raise RomsieveError("not_found", unknown_model(name))
    return found[0]


Model = Annotated[ModelInfo, Depends(_model)]


def _has_derivatives(model: ModelInfo) -> bool:
    return model.kind != "plugin" and 0 < len(model.parameters) <= limits.DIFFERENTIATED_PARAMETERS


def _differentiable(model: Model) -> ModelInfo:
    if not _has_derivatives(model):
        raise RomsieveError(
            "unsupported",
            f"There are no derivatives for a plug-in, nor for a model with no parameters or over "
            f"{limits.DIFFERENTIATED_PARAMETERS}. Use a derivative-free method.",
        )
    return model


Differentiable = Annotated[ModelInfo, Depends(_differentiable)]


def _takes(kind: type[Answer]) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{kind.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


@router.get("/Info")
def info(caller: Caller) -> UmBridgeInfo:
    """The models. With keys on, a client that cannot set a header uses `http://:KEY@HOST/umbridge`."""
    models = list_models(caller).models
    # The protocol's conformity tests evaluate the first model at zero, which Burgers allows.
    installed = sorted((model.kind, model.id) for model in models if model.kind != "upload")
    return UmBridgeInfo(models=[name for _, name in installed] + [m.id for m in models if m.kind == "upload"])


@router.post("/ModelInfo", openapi_extra=_takes(UmBridgeName))
def model_info(model: Model) -> UmBridgeSupport:
    """Which operations the model supports."""
    first_order = dict.fromkeys(("Gradient", "ApplyJacobian"), _has_derivatives(model))
    return UmBridgeSupport(support={"Evaluate": True, **first_order, "ApplyHessian": False})


@router.post("/InputSizes", openapi_extra=_takes(UmBridgeConfig))
def input_sizes(model: Model) -> UmBridgeInputSizes:
    """The input is one vector, which holds the model's parameters."""
    return UmBridgeInputSizes(inputSizes=[len(model.parameters)])


@router.post("/OutputSizes", openapi_extra=_takes(UmBridgeConfig))
def output_sizes(model: Model, body: Body, caller: Caller) -> UmBridgeOutputSizes:
    """The output is one time series for each of the model's outputs."""
    job = admit_evaluation(caller, model, validate(UmBridgeConfig, body).config or {})
    return UmBridgeOutputSizes(outputSizes=[job.request.problem.time.steps or 1] * len(job.outputs))


@router.post("/Evaluate", response_model=UmBridgeOutput, openapi_extra=_takes(UmBridgePoint))
async def evaluate_model(model: Model, body: Body, caller: Caller, request: Request) -> Response:
    """Runs a job at these parameters, and answers when it has ended."""
    point = await run_in_threadpool(validate, UmBridgePoint, body)
    job = await run_in_threadpool(_job_at, caller, model, point, {})
    return await _answer(await evaluate(caller, job, request.is_disconnected))


@router.post("/Gradient", response_model=UmBridgeVector, openapi_extra=_takes(UmBridgeGradient))
async def gradient(model: Differentiable, body: Body, caller: Caller, request: Request) -> Response:
    """`sens` times one output's sensitivities to all parameters, from a job of its own."""
    point = await run_in_threadpool(validate, UmBridgeGradient, body)
    job = await run_in_threadpool(_differentiated_job, caller, model, point)
    if len(point.sens) != (steps := job.request.problem.time.steps):
        raise InputError(f"sens: Give one weight for each of the {steps} steps.")
    return await _answer(
        point.sens @ (await evaluate(caller, job, request.is_disconnected, True))[point.outWrt]
    )


@router.post("/ApplyJacobian", response_model=UmBridgeVector, openapi_extra=_takes(UmBridgeJacobian))
async def apply_jacobian(model: Differentiable, body: Body, caller: Caller, request: Request) -> Response:
    """One output's sensitivities to all parameters times `vec`, from a job of its own."""
    point = await run_in_threadpool(validate, UmBridgeJacobian, body)
    job = await run_in_threadpool(_differentiated_job, caller, model, point)
    if len(point.vec) != len(model.parameters):
        raise InputError(f"vec: Give one entry for each of the {len(model.parameters)} parameters.")
    return await _answer(
        (await evaluate(caller, job, request.is_disconnected, True))[point.outWrt] @ point.vec
    )


@router.post(
    "/ApplyHessian", status_code=400, response_model=UmBridgeError, openapi_extra=_takes(UmBridgeName)
)
def apply_hessian(model: Model) -> Response:
    """Always `UnsupportedFeature`."""
    raise RomsieveError("unsupported", "romsieve computes no derivatives of second order. Use the first.")


PATHS = [route.path for route in router.routes if isinstance(route, APIRoute)]


def _job_at(caller: Context, model: ModelInfo, point: UmBridgePoint, settings: dict[str, Any]) -> NewJob:
    if [len(vector) for vector in point.input] != [len(model.parameters)]:
        names = ", ".join(list(model.parameters)[:20])
        raise InputError(f"input: Give one vector of the {len(model.parameters)} parameters: [[{names}]].")
    return admit_evaluation(caller, model, {**(point.config or {}), **settings}, point.input[0])


def _differentiated_job(caller: Context, model: ModelInfo, point: UmBridgeDerivative) -> NewJob:
    if point.inWrt != 0:
        raise InputError("inWrt: There is one input, the vector of parameters. Give 0.")
    if not 0 <= point.outWrt < len(model.outputs):
        raise InputError(f"outWrt: Give the position of an output, from 0 to {len(model.outputs) - 1}.")
    return _job_at(caller, model, point, {"sensitivities": list(model.parameters)})


async def _answer(output: Array) -> Response:
    return await run_in_threadpool(formats.arrays_response, {"output": output})
