"""What a function takes and gives, as its type hints say."""

import functools
import inspect
import json
from collections import abc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import PydanticUserError, TypeAdapter, ValidationError
from typing_extensions import NotRequired, get_type_hints

from ._errors import InvalidError, InvalidInput
from ._schemas import adapter_for, schema_of, typed_dict

_FILES = (bytes, Path)
_ITERATORS = (
    abc.Iterable,
    abc.Iterator,
    abc.Generator,
    abc.AsyncIterable,
    abc.AsyncIterator,
    abc.AsyncGenerator,
)


class Signature:
    def __init__(self, function: Callable[..., Any]) -> None:
        called = _underlying(function)
        self.description = inspect.getdoc(called) or ""
        self.is_async = inspect.iscoroutinefunction(called) or inspect.isasyncgenfunction(called)
        # A decorator's wrapper often just hands on the generator of the function within.
        self.is_generator = any(
            inspect.isgeneratorfunction(it) or inspect.isasyncgenfunction(it)
            for it in (called, inspect.unwrap(called))
        )
        self.is_async |= inspect.isasyncgenfunction(inspect.unwrap(called))
        try:
            hints = get_type_hints(called, include_extras=True)
            self._read_parameters(inspect.signature(function), hints)
            self._read_result(hints.get("return", inspect.Signature.empty))
        except (NameError, PydanticUserError) as error:
            raise InvalidError(
                f"the type hints of {called.__name__} make no schema: {error}"
            ) from error

    def _read_parameters(self, signature: inspect.Signature, hints: dict[str, Any]) -> None:
        self._parameters = list(signature.parameters.values())
        if any(it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD) for it in self._parameters):
            raise InvalidError("an offered function names its parameters: no *args or **kwargs")
        hints = {it.name: hints.get(it.name, str) for it in self._parameters}
        files = [name for name, hint in hints.items() if hint in _FILES]
        if len(files) > 1:
            raise InvalidError(f"a job has one file, and {' and '.join(files)} each take one")
        self._file_name = files[0] if files else None
        self.takes: type | None = hints[files[0]] if files else None
        """`bytes` or `Path`, if the input is a file."""

        self._is_single = len(hints) == 1 and not files
        fields = {
            it.name: hints[it.name] if it.default is it.empty else NotRequired[hints[it.name]]
            for it in self._parameters
            if it.name not in files
        }
        whole = next(iter(hints.values())) if self._is_single else typed_dict("Input", fields)
        self._input = adapter_for(whole)
        self._input_shape = schema_of(self._input, "validation")
        # Only with no schema does the agent pass a file on as it is.
        self.input_schema = None if files else self._input_shape

    def _read_result(self, hint: Any) -> None:
        is_unknown = hint is inspect.Signature.empty
        if self.is_generator:
            hint = get_args(hint)[0] if get_origin(hint) in _ITERATORS and get_args(hint) else str
            if hint not in (str, bytes):
                raise InvalidError("an offered generator yields str for a stream, bytes for a file")
        elif get_origin(hint) in _ITERATORS and get_origin(hint) is not abc.Iterable:
            raise InvalidError("a function that streams must itself `yield`")
        self.gives_file = hint in _FILES
        self._output: TypeAdapter[Any] | None = None
        self.output_schema: dict[str, Any] | None = None if self.gives_file else {"type": "string"}
        if not self.gives_file and not is_unknown:
            self._output = adapter_for(hint)
            self.output_schema = schema_of(self._output, "serialization")

    def arguments(
        self, value: Any, params: Mapping[str, str], file: bytes | Path | None
    ) -> tuple[list[Any], dict[str, Any]]:
        """The arguments for a job's input. Raises `InvalidInput` if it does not fit the hints."""
        if self._file_name is not None:
            fields = {name: self._read_param(name, text) for name, text in params.items()}
            named = self._checked(fields) | {self._file_name: file}
        elif self._is_single:
            named = {self._parameters[0].name: self._checked(value)}
        else:
            named = self._checked(value)
        by_place = (it for it in self._parameters if it.kind is it.POSITIONAL_ONLY)
        return [named.pop(it.name, it.default) for it in by_place], named

    def _read_param(self, name: str, text: str) -> Any:
        field = self._input_shape.get("properties", {}).get(name, {})
        if any(it.get("type") == "string" for it in (field, *field.get("anyOf", ()))):
            return text
        try:
            return json.loads(text)
        except ValueError:
            return text

    def _checked(self, value: Any) -> Any:
        try:
            # From JSON, so that a strict model takes a date or a tuple as JSON spells it.
            return self._input.validate_json(json.dumps(value))
        except ValidationError as error:
            fault = error.errors(include_input=False)[0]
            place = "".join(f"/{part}" for part in fault["loc"])
            # A validator's own exception text is the seller's, and may say too much.
            is_own = fault["type"] in ("value_error", "assertion_error")
            cause = "it is not allowed" if is_own else fault["msg"]
            raise InvalidInput(f"the input does not fit, at {place or '/'}: {cause}") from None

    def output(self, result: Any) -> Any:
        """The function's result as JSON that fits `output_schema`."""
        if self._output is not None:
            return self._output.dump_python(result, mode="json", by_alias=True, warnings="error")
        if isinstance(result, _FILES):
            raise TypeError("a function that gives a file needs the hint `-> bytes` or `-> Path`")
        return result if isinstance(result, str) else _ANY.dump_json(result).decode()


_ANY: TypeAdapter[Any] = TypeAdapter(Any)


def _underlying(function: Callable[..., Any]) -> Callable[..., Any]:
    while isinstance(function, functools.partial):
        function = function.func
    if inspect.isroutine(function) or hasattr(function, "__wrapped__"):
        return function
    return type(function).__call__
