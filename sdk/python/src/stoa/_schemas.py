"""Turns a type hint into a checker and a JSON Schema that every draft from 7 on reads alike."""

import sys
import types
import typing
from typing import Any

import typing_extensions
from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, JsonSchemaValue
from pydantic_core import core_schema

_DEFINITIONS = "#/definitions/"
_HOLD_SCHEMAS = ("items", "additionalProperties", "propertyNames", "not", "anyOf", "oneOf", "allOf")
_MARKS: tuple[object, ...] = (typing_extensions.Required, typing_extensions.NotRequired)
_HOLD_NAMED_SCHEMAS = ("properties", "patternProperties")


def adapter_for(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint if sys.version_info >= (3, 12) else _with_backported_dicts(hint, ()))


def _with_backported_dicts(hint: Any, parents: tuple[Any, ...]) -> Any:
    """Before Python 3.12, pydantic takes a TypedDict only if it is from typing_extensions."""
    if typing.is_typeddict(hint) and hint not in parents:
        fields = {}
        for name, field in typing_extensions.get_type_hints(hint, include_extras=True).items():
            fields[name] = _with_backported_dicts(field, (*parents, hint))
            if name in hint.__optional_keys__ and typing.get_origin(field) not in _MARKS:
                fields[name] = typing_extensions.NotRequired[fields[name]]
        return typed_dict(hint.__name__, fields)
    arguments = typing.get_args(hint)
    changed = tuple(_with_backported_dicts(argument, parents) for argument in arguments)
    if changed == arguments:
        return hint
    origin: Any = typing.get_origin(hint)
    if origin is types.UnionType:
        origin = typing.Union
    return origin[changed if len(changed) > 1 else changed[0]]


def typed_dict(name: str, fields: dict[str, Any]) -> Any:
    make: Any = typing_extensions.TypedDict
    return make(name, fields)


class _Generator(GenerateJsonSchema):
    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        # The drafts disagree on how to type each place. The worker still checks them.
        result = super().tuple_schema(schema)
        choices = result.pop("prefixItems", [])
        if choices:
            choices += [result["items"]] if "items" in result else []
            distinct = [it for place, it in enumerate(choices) if it not in choices[:place]]
            result["items"] = distinct[0] if len(distinct) == 1 else {"anyOf": distinct}
        return result


def schema_of(adapter: TypeAdapter[Any], mode: JsonSchemaMode) -> dict[str, Any]:
    """Named types are written out in place, as the agent compares sellers' schemas by shape."""
    root = adapter.json_schema(
        mode=mode, ref_template=_DEFINITIONS + "{model}", schema_generator=_Generator
    )
    definitions = root.pop("$defs", {})
    recursive: list[str] = []
    # The agent enforces formats, and so would refuse such output as a time with no zone.
    dropped = {"title", "discriminator"} | ({"format"} if mode == "serialization" else set())

    def plain(schema: Any, within: tuple[str, ...]) -> Any:
        if isinstance(schema, list):
            return [plain(member, within) for member in schema]
        if not isinstance(schema, dict):
            return schema
        result = {key: value for key, value in schema.items() if key not in dropped}
        for key in result.keys() & _HOLD_SCHEMAS:
            result[key] = plain(result[key], within)
        for key in result.keys() & _HOLD_NAMED_SCHEMAS:
            result[key] = {name: plain(field, within) for name, field in result[key].items()}
        if "$ref" not in result:
            return result
        name = result["$ref"].removeprefix(_DEFINITIONS)
        if name in within:
            if name not in recursive:
                recursive.append(name)
            return result
        del result["$ref"]
        return plain(definitions[name], (*within, name)) | result

    schema: dict[str, Any] = plain(root, ())
    for name in recursive:  # The list may grow meanwhile.
        schema.setdefault("definitions", {})[name] = plain(definitions[name], (name,))
    return schema
