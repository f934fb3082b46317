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
from app.web.context import Caller
from app.web.guard import UMBRIDGE
from app.web.problems import explain
from core.errors import InputError, RomsieveError
from core.specs.base import Answer, validate
from core.specs.results import ModelInfo
from core.specs.umbridge import (
    UmBridgeConfig,
    UmBridgeError,
    UmBridgeInfo,
    UmBridgeInputSizes,
    UmBridgeName,
    UmBridgeOutput,
    UmBridgeOutputSizes,
    UmBridgePoint,
    UmBridgeSupport,
)

_DERIVATIVES = ("Gradient", "ApplyJacobian", "ApplyHessian")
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
    prefix=UMBRIDGE,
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
    return UmBridgeSupport(support={"Evaluate": True, **dict.fromkeys(_DERIVATIVES, False)})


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
    if [len(vector) for vector in point.input] != [len(model.parameters)]:
        names = ", ".join(list(model.parameters)[:20])
        raise InputError(f"input: Give one vector of the {len(model.parameters)} parameters: [[{names}]].")
    job = await run_in_threadpool(admit_evaluation, caller, model, point.config or {}, point.input[0])
    series = await evaluate(caller, job, request.is_disconnected)
    return Response(formats.dumps({"output": series.tolist()}), media_type="application/json")


def derivative(model: Model) -> Response:
    """Always `UnsupportedFeature`: an adaptive run is not differentiable in its parameters."""
    raise RomsieveError("unsupported", "romsieve computes no derivatives. Use a derivative-free method.")


for _operation in _DERIVATIVES:
    router.add_api_route(
        f"/{_operation}",
        derivative,
        methods=["POST"],
        name=_operation,
        status_code=400,
        response_model=UmBridgeError,
        openapi_extra=_takes(UmBridgeName),
    )
