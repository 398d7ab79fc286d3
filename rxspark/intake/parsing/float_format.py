"""Numbers as Java 17 writes them. Labels and derived visit ids are made from that text on Spark."""

from decimal import Decimal
from fractions import Fraction
from itertools import count
from math import frexp, inf, isnan, ulp
from typing import Any


def number_text(value: Any) -> str:
    """A float of either width: plain from 0.001 up to ten million, and otherwise as in 1.5E-4."""
    size = abs(value)
    if size == 0 or 1e-3 <= size < 1e7:
        return str(value)
    if isnan(value) or size == inf:
        return "NaN" if isnan(value) else "Infinity" if value > 0 else "-Infinity"
    shown = (_decimal(size) if isinstance(size, float) else Decimal(str(size))).normalize()
    first, *rest = shown.as_tuple().digits
    return f"{'-' * int(value < 0)}{first}.{''.join(map(str, rest)) or 0}E{shown.adjusted()}"


def _decimal(size: float) -> Decimal:
    """Python takes the fewest digits that read back as the same number. So does Java before version 19, but for
    very large numbers and powers of two."""
    is_power_of_two = frexp(size)[0] == 0.5
    if 2**53 <= size < 2**63:  # every digit is written, but for the last one or two
        unit = 10 ** (len(str(int(ulp(size)) // 4)) - 1)
        return Decimal((int(size) + unit // 2) // unit * unit)
    if size < 2**53 and not is_power_of_two:
        return Decimal(str(size))
    exact, margin = Fraction(size), Fraction(ulp(size)) / (4 if is_power_of_two else 2)
    for place in count(Decimal(size).adjusted() - 1, -1):
        step = Fraction(10) ** place
        below = exact // step
        # Where the digits no longer fit 64 bits, the upper end of the margin counts as within it.
        near = [
            digits
            for digits in (below, below + 1)
            if abs(digits * step - exact) < margin or (size > 1e26 and digits * step - exact == margin)
        ]
        if near:
            return Decimal(min(near, key=lambda digits: (abs(digits * step - exact), digits % 2))).scaleb(place)
    raise AssertionError
