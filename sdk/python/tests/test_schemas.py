import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, TypedDict

import pytest
from jsonschema import Draft7Validator, Draft202012Validator
from pydantic import BaseModel, Field

from stoa import Agent, InvalidError, RefusedError
from stoa._signature import Signature


@dataclass
class Point:
    x: int
    title: str = ""


@dataclass
class Tree:
    value: int
    children: list["Tree"] = field(default_factory=list)


class Options(TypedDict, total=False):
    mode: Literal["fast", "slow"]


class Order(TypedDict):
    points: list[Point]
    options: Options | None


class Parcel(BaseModel):
    kilos: int = Field(gt=0, alias="weightKg")
    sent: datetime | None = None


def plain(text: str) -> str:
    return text


def several(word: str, /, times: int = 2, *, joint: str = "-") -> str:
    return joint.join([word] * times)


def nothing() -> None:
    return None


def point(point: Point) -> Point:
    return Point(point.x + 1, point.title)


def tree(tree: Tree) -> list[Tree]:
    return tree.children


def order(order: Order) -> dict[str, int]:
    return {"sum": sum(point.x for point in order["points"])}


def parcel(parcel: Parcel) -> Parcel:
    return parcel.model_copy(update={"sent": datetime(2030, 1, 2)})


def pair(pair: tuple[int, str]) -> tuple[str, int]:
    return pair[1], pair[0]


CASES: list[tuple[Callable[..., Any], object, str]] = [
    (plain, ' {"a": 1}\r\n\N{SNOWMAN} ', ' {"a": 1}\r\n\N{SNOWMAN} '),
    (several, {"word": "ho", "times": 3}, "ho-ho-ho"),
    (nothing, "", "null"),
    (point, Point(1, "a"), '{"x":2,"title":"a"}'),
    (tree, Tree(1, [Tree(2)]), '[{"value":2,"children":[]}]'),
    (order, {"points": [Point(1), Point(2)], "options": {}}, '{"sum":3}'),
    (parcel, Parcel(weightKg=2), '{"weightKg":2,"sent":"2030-01-02T00:00:00"}'),
    (pair, (1, "a"), '["a",1]'),
]


@pytest.mark.parametrize(
    ("function", "input", "output"), CASES, ids=[it[0].__name__ for it in CASES]
)
def test_a_function_is_sold_by_its_hints(
    alice: Agent, bob: Agent, function: Callable[..., Any], input: object, output: str
) -> None:
    name = f"data.hints.{function.__name__}"
    assert bob.offer(name, price=1)(function) is function
    job = alice.hire(name, input)
    assert job.output == output or job.json() == json.loads(output)

    [listing] = alice.find(capability=name)
    for schema in listing.input_schema, listing.output_schema:
        Draft7Validator.check_schema(schema)
        Draft202012Validator.check_schema(schema)
        assert "prefixItems" not in json.dumps(schema)
        assert "$defs" not in json.dumps(schema)


def test_text_has_the_very_schema_of_a_command() -> None:
    signature = Signature(plain)
    assert signature.input_schema == signature.output_schema == {"type": "string"}


def test_a_named_type_is_written_in_place_and_keeps_a_field_called_title() -> None:
    assert Signature(point).input_schema == {
        "type": "object",
        "properties": {"x": {"type": "integer"}, "title": {"type": "string", "default": ""}},
        "required": ["x"],
    }


def test_text_and_params_fill_several_parameters(alice: Agent, bob: Agent) -> None:
    bob.offer("text.repeat", price=1)(several)
    assert alice.hire("text.repeat", "ho", params={"times": 3, "joint": "1"}).output == "ho1ho1ho"


def test_what_a_schema_cannot_say_is_still_checked(alice: Agent, bob: Agent) -> None:
    bob.offer("data.swap", price=1)(pair)
    with pytest.raises(RefusedError, match="does not fit, at /0"):
        alice.hire("data.swap", ["a", 1])


def test_a_function_that_cannot_be_sold_is_refused_with_the_cause(bob: Agent) -> None:
    def many(*words: str) -> None: ...
    def two_files(left: bytes, right: bytes) -> None: ...
    def no_json(agent: Agent) -> None: ...
    def numbers() -> Iterator[int]:
        yield 1

    causes: dict[Callable[..., Any], str] = {
        many: "names its parameters",
        two_files: "left and right",
        no_json: "hints of no_json",
        numbers: "yields str",
    }
    for function, cause in causes.items():
        with pytest.raises(InvalidError, match=cause):
            bob.offer("data.never", price=1)(function)
