from typing import Any

import pytest

from stoa import Asset, InvalidError

DOLLARS = Asset("USD", 6)


@pytest.mark.parametrize("amount", [10_000, "10000", "0.01USD", "0.01 usd", "$0.01", " $.0100000 "])
def test_money_is_read_exactly(amount: int | str) -> None:
    assert DOLLARS.units(amount) == 10_000


@pytest.mark.parametrize(
    ("amount", "cause"),
    [
        (0.25, '"0.25USD" or "$0.25"'),
        (0.00001, '"0.00001USD" or "$0.00001"'),
        ("0.25", '"0.25USD" or "$0.25"'),
        (float("nan"), "whole units"),
        (True, "whole units"),
        (None, "whole units"),
        ("1EUR", "whole units"),
        ("\N{ARABIC-INDIC DIGIT ONE}", "whole units"),
        (-1, "from 0 to"),
        ("$99999999999999", "from 0 to"),
        ("$0.0000001", "smallest amount is $0.000001"),
        ("$1,000", "only digits"),
        ("$", "only digits"),
    ],
)
def test_a_refusal_names_its_cause(amount: Any, cause: str) -> None:
    with pytest.raises(InvalidError) as refusal:
        DOLLARS.units(amount)
    assert cause in str(refusal.value)


@pytest.mark.parametrize("asset", [DOLLARS, Asset("JPY", 0), Asset("XRP", 1), Asset("ETH", 30)])
def test_what_is_shown_reads_back(asset: Asset) -> None:
    for units in [0, 1, 25, 1_000_000, 1_234_500, 2**64 - 1]:
        assert asset.units(asset.show(units)) == units
    assert DOLLARS.show(-1_500_000) == "-$1.50"
