"""The OpenAPI document. Bodies are read by hand, to take any encoding and content type, so they are described here."""

import json
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from cmo_client.models import BatchRequest, ErrorDetails

_SMALLEST = {"minimize": "x**2 + y**2", "constraints": ["x + y = 1"]}
_EXAMPLES = {
    "smallest": {"summary": "The default method", "value": {"problem": _SMALLEST}},
    "pi": {"summary": "PI control", "value": {"problem": _SMALLEST, "method": {"name": "pi", "kp": 1, "ki": 10}}},
    "fit": {
        "summary": "Arrays, data and a family of constraints",
        "value": {
            "problem": {
                "variables": {"rate": {"start": 0.5, "lower": 0}, "level": {"shape": [3]}},
                "parameters": {"seen": [8.1, 3.9, 2.1]},
                "minimize": "Sum((level[k] - seen[k])**2, (k, 0, 2))",
                "constraints": [{"name": "decay", "expression": "level[k + 1] = rate*level[k]", "for": {"k": [0, 1]}}],
            }
        },
    },
}


def _body(model: str, **extra: Any) -> dict[str, Any]:
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{model}"}, **extra}}
    return {"requestBody": {"required": True, "content": content}}


REQUEST_BODY, BATCH_BODY = _body("Request", examples=_EXAMPLES), _body("BatchRequest")
CSV: dict[str, Any] = {"content": {"text/csv": {"schema": {"type": "string"}}}}
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
TABLES: dict[str, Any] = {"content": CSV["content"] | {XLSX: {"schema": {"type": "string", "format": "binary"}}}}


def _default_in_words(field: dict[str, Any]) -> None:
    """Generators make a field with a default a required one, or send the default where it is not allowed."""
    if isinstance(default := field.pop("default", None), str | float | int):
        field["description"] = f"{field.get('description', '')} Left out: {json.dumps(default)}.".strip()


def document(app: FastAPI) -> dict[str, Any]:
    spec = get_openapi(
        title=app.title,
        version=app.version,
        description=app.description,
        routes=app.routes,
        separate_input_output_schemas=False,
    )
    models = [(BatchRequest, "validation"), (ErrorDetails, "validation")]
    _, schemas = models_json_schema(models, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
    spec["components"]["schemas"] = dict(sorted((spec["components"]["schemas"] | schemas["$defs"]).items()))
    for schema in spec["components"]["schemas"].values():
        for field in schema.get("properties", {}).values():
            _default_in_words(field)
    for path, operations in spec["paths"].items():
        for operation in operations.values():
            if path.startswith("/v1"):
                operation["security"].append({})  # a server without keys needs none
    return spec
