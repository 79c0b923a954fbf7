"""Checks a JSON Schema against the limits on its size, and settles what it leaves open."""

import json
from collections.abc import Iterator
from typing import Any

MAX_SUBSCHEMAS, MAX_PROPERTIES, MAX_DEPTH, MAX_REFERENCES = 5000, 500, 32, 500
# JSON is written on one line, as Python writes it. Free whitespace would force less text, and lets small models loop.
_LAYOUT = {"item_separator": ", ", "key_separator": ": ", "whitespace_flexible": False}
_BY_NAME = ("properties", "patternProperties", "$defs", "definitions")
_DIRECT = ("items", "prefixItems", "additionalItems", "additionalProperties", "anyOf", "oneOf", "allOf")
_COMBINING = {"anyOf", "oneOf", "allOf", "$ref"}


def _subschemas(schema: Any, depth: int = 0) -> Iterator[dict[str, Any]]:
    if not isinstance(schema, dict):
        return
    if depth > MAX_DEPTH:
        raise ValueError(f"the schema is too large: it is nested more than {MAX_DEPTH} deep")
    yield schema
    for key, value in schema.items():
        if key in _BY_NAME and isinstance(value, dict):
            value = list(value.values())
        elif key not in _DIRECT:
            continue
        for each in value if isinstance(value, list) else [value]:
            yield from _subschemas(each, depth + 1)


def _names(schema: dict[str, Any]) -> dict[str, Any]:
    return names if isinstance(names := schema.get("properties"), dict) else {}


def _close_objects(schemas: list[dict[str, Any]]) -> None:
    """Limits each object to the properties that it lists, unless it says otherwise, as vLLM and llama.cpp do.

    Where several subschemas describe one object, closing each could rule out every answer, so none is closed.
    """
    for each in schemas:
        if (_COMBINING & each.keys() and _names(each)) or (isinstance(parts := each.get("allOf"), list) and parts[1:]):
            return
    for each in filter(_names, schemas):
        required = each.get("required")
        is_listed = not isinstance(required, list) or all(str(name) in _names(each) for name in required)
        if is_listed and "minProperties" not in each:
            each.setdefault("additionalProperties", False)


def prepared_schema(schema: Any, is_strict: bool = True) -> str:
    """Returns a schema as llguidance is to read it. Unless it `is_strict`, unsupported keywords are then ignored."""
    if not isinstance(schema, dict):
        raise ValueError(f"a schema must be a JSON object, not {type(schema).__name__}")
    try:
        schema = json.loads(json.dumps(schema, allow_nan=False))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"the schema is not JSON ({error})") from None
    schemas = list(_subschemas(schema))
    for count, limit, what in (
        (len(schemas), MAX_SUBSCHEMAS, "subschemas"),
        (max(map(len, map(_names, schemas))), MAX_PROPERTIES, "properties in one object"),
        (len({str(each["$ref"]) for each in schemas if "$ref" in each}), MAX_REFERENCES, "different references"),
    ):
        if count > limit:
            raise ValueError(f"the schema is too large: it has {count} {what}, and the limit is {limit}")
    _close_objects(schemas)
    if not isinstance(own := schema.get("x-guidance", {}), dict):
        raise ValueError("the schema's x-guidance must be an object")
    leniency = {} if is_strict else {"lenient": True, "coerce_one_of": True}
    return json.dumps(schema | {"x-guidance": _LAYOUT | leniency | own})
