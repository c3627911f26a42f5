"""Amounts as people write them: whole units, or money such as "$0.01"."""

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeAlias

from ._errors import InvalidError

Amount: TypeAlias = int | str
"""Whole units, such as `25`, or money, such as `"$0.01"` or `"0.01USD"`."""

_MAX_UNITS = 2**64 - 1
_WHOLE = re.compile(r"[0-9]{1,40}")
_NUMBER = re.compile(r"(?=\.?[0-9])([0-9]{0,40})(?:\.([0-9]*))?")


@dataclass(frozen=True)
class Asset:
    """What an agent counts in. One unit is 10^-scale of it."""

    code: str
    scale: int

    def units(self, amount: Amount) -> int:
        """Reads an amount exactly, or raises `InvalidError`."""
        if isinstance(amount, str):
            units = self._read(amount.strip())
        elif isinstance(amount, int) and not isinstance(amount, bool):
            units = amount
        else:
            raise self._unreadable(amount)
        if not 0 <= units <= _MAX_UNITS:
            raise InvalidError(f"an amount is from 0 to {self.show(_MAX_UNITS)}")
        return units

    def show(self, units: int) -> str:
        """Writes units as money, with no digit lost."""
        whole, rest = divmod(abs(units), 10**self.scale)
        fraction = str(rest).zfill(self.scale).rstrip("0").ljust(min(self.scale, 2), "0")
        number = f"{whole}.{fraction}" if fraction else str(whole)
        sign = "-" if units < 0 else ""
        return f"{sign}${number}" if self._is_dollars else f"{sign}{number} {self.code}"

    @property
    def _is_dollars(self) -> bool:
        return self.code.upper() == "USD"

    def _read(self, text: str) -> int:
        if _WHOLE.fullmatch(text):
            return int(text)
        if self._is_dollars and text.startswith("$"):
            number = text[1:]
        elif text.upper().endswith(self.code.upper()):
            number = text[: -len(self.code)]
        else:
            raise self._unreadable(text)
        parts = _NUMBER.fullmatch(number.strip())
        if parts is None:
            raise InvalidError("money has only digits and a point, as in 1500.25")
        fraction = (parts[2] or "").rstrip("0")
        if len(fraction) > self.scale:
            raise InvalidError(f"the smallest amount is {self.show(1)}")
        return int("0" + parts[1] + fraction.ljust(self.scale, "0"))

    def _unreadable(self, amount: object) -> InvalidError:
        number = format(Decimal(repr(amount)), "f") if type(amount) is float else str(amount)
        if not _NUMBER.fullmatch(number):
            number = "0.01"
        dollars = f' or "${number}"' if self._is_dollars else ""
        return InvalidError(
            f'an amount is an int of whole units, or money as text, such as "{number}{self.code}"'
            f"{dollars}; a unit is {self.show(1)}"
        )
