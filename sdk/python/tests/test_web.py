"""Buying from the seller of x402's makers, on a real chain."""

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

import stoa
from stoa import Agent
from support import home_of, read_line

SHOP = Path(__file__).parents[3] / "tests/interop/x402-shop.js"


@pytest.fixture(scope="module")
def market() -> Iterator[tuple[Agent, str]]:
    """A buyer with tokens, and the seller's URL."""
    pipe = subprocess.PIPE
    with subprocess.Popen(["node", SHOP], stdin=pipe, stdout=pipe, text=True) as shop:
        facts = json.loads(read_line(shop))
        with Agent.temporary("ada", config=facts["settings"]) as buyer:
            asking = [os.environ["STOA"], "--home", str(home_of(buyer)), "--json", "chain"]
            print(
                json.loads(subprocess.check_output(asking))["address"], file=shop.stdin, flush=True
            )
            assert read_line(shop) == "funded"
            yield buyer, facts["url"]


def test_a_fetch_pays_only_within_its_max_and_once_for_an_id(market: tuple[Agent, str]) -> None:
    buyer, url = market
    unpaid = buyer.fetch(f"{url}/weather?city=Oslo")
    assert (unpaid.status, unpaid.price, unpaid.paid) == (402, 25, 0)
    with pytest.raises(stoa.OverLimitError):
        buyer.fetch(f"{url}/weather?city=Oslo", max=24)

    before = buyer.balances().spent
    for _ in range(2):
        answer = buyer.fetch(f"{url}/shout", data={"a": "b"}, max="$0.01", request_id="once")
        assert (answer.json(), answer.paid) == ({"A": "B"}, 25)
    assert buyer.balances().spent == before + 25
    assert buyer.hire(f"{url}/shout", "hello").output == "HELLO"


def test_a_discovered_card_is_found_and_hired(market: tuple[Agent, str], bob: Agent) -> None:
    buyer, _ = market
    bob.offer("text.mirror", price=0, description="Mirrors text")(lambda text: text[::-1])
    card = (
        bob.status().url.replace("ws", "http") + "/offers/text.mirror/.well-known/agent-card.json"
    )
    assert buyer.discover(card).a2a_skills == 1
    [listing] = buyer.find(capability="x.a2a")
    assert listing.via == "a2a"
    assert buyer.hire(listing.name, "abc").output == "cba"
