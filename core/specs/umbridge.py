"""The bodies and answers of UM-Bridge 1.0. The protocol fixes their fields' names."""

from typing import Any, Literal

from core.specs.base import Answer, Number


class UmBridgeName(Answer):
    """Names a model."""

    name: str
    """One of the models that `/umbridge/Info` lists."""


class UmBridgeConfig(UmBridgeName):
    """A model, and how to run it."""

    config: dict[str, Any] | None = None
    """A partial simulation request, nested or by dotted paths. An upload needs inputs and a time span here.
    With `"learn": true`, evaluations start from what earlier ones have learned."""


class UmBridgePoint(UmBridgeConfig):
    """A point at which to evaluate a model."""

    input: list[list[Number]]
    """One vector: the model's parameters, in the order of `GET /v1/models/{id}`."""


class UmBridgeDerivative(UmBridgePoint):
    """A derivative at a point."""

    outWrt: int
    """The position of the output that is differentiated, from 0."""
    inWrt: int
    """That of the input, which is 0."""


class UmBridgeGradient(UmBridgeDerivative):
    """Asks for the gradient of a weighted sum of one output's values."""

    sens: list[Number]
    """The weight of each step."""


class UmBridgeJacobian(UmBridgeDerivative):
    """Asks for one output's derivative along a direction."""

    vec: list[Number]
    """The change of each parameter."""


class UmBridgeInfo(Answer):
    """The protocol's version, and the models."""

    protocolVersion: float = 1.0
    """Of UM-Bridge."""
    models: list[str]
    """The built-in and installed models' names, and then your uploads' ids."""


class UmBridgeSupport(Answer):
    """What a model can do."""

    support: dict[str, bool]
    """A model with parameters has first derivatives, unless it is a plug-in."""


class UmBridgeInputSizes(Answer):
    """The shape of the input."""

    inputSizes: list[int]
    """One entry: the number of parameters."""


class UmBridgeOutputSizes(Answer):
    """The shape of the output."""

    outputSizes: list[int]
    """The number of steps, once for each output."""


class UmBridgeOutput(Answer):
    """An evaluation's result."""

    output: list[list[float]]
    """For each of the model's outputs, its values at steps 1 to N."""


class UmBridgeVector(Answer):
    """A derivative."""

    output: list[float]
    """A gradient has an entry for each parameter, and a Jacobian's action one for each step."""


class UmBridgeError(Answer):
    """An error, in the protocol's form."""

    error: dict[Literal["type", "message"], str]
    """`type` is `ModelNotFound`, `UnsupportedFeature`, `InvalidInput`, or `InvalidOutput` for a run that
    failed. With status 429 or 503 it is `Unavailable`."""
