"""The checks that only interpolation's entry points need."""

import numbers
from typing import Any


def check_fill_value(fill_value: Any) -> float:
    if isinstance(fill_value, bool) or not isinstance(fill_value, numbers.Real):
        raise TypeError(f"'fill_value' is {fill_value!r}. Pass a number, which may be NaN.")
    return float(fill_value)
