"""Refuse times such as 202012 and 202101, which look like numbers but do not lie a fixed step apart."""

import numpy as np

from .._types import Array

_YEARS = 1800, 2200

#: The kinds of code: what multiplies them to whole numbers, their digits after the year, the largest value
#: of those, their name, and the conversion of a column ``t``.
_CODES = (
    (1, 1, 4, "quarters", "{t}.astype(int).astype(str).str.replace('(.)$', r'Q\\1', regex=True)"),
    (1, 2, 12, "months", "pd.to_datetime({t}.astype(int).astype(str), format='%Y%m')"),
    (1, 2, 53, "ISO weeks", "pd.to_datetime({t}.astype(int).astype(str) + '1', format='%G%V%u')"),
    (1, 4, 1231, "days", "pd.to_datetime({t}.astype(int).astype(str), format='%Y%m%d')"),
    (10, 1, 4, "quarters", "{t}.astype(str).str.replace('.', 'Q')"),
    (100, 2, 12, "months", "pd.to_datetime(({t} * 100).round().astype(int).astype(str), format='%Y%m')"),
)


def refuse_codes(numbers: Array, column: str) -> None:
    """Refuse numbers that are years followed by periods, if the turn of a year or a month parts them."""
    times, code = np.unique(numbers), f"data[{column!r}]"
    readings = [
        f"for {name}, {code} = {conversion.format(t=code)}"
        for factor, digits, largest, name, conversion in _CODES
        if _are_codes(times * factor, digits, largest)
    ]
    if readings:
        first, last = (f"{time:.10g}" for time in times[[0, -1]])
        raise ValueError(
            f"The times in {column!r}, {first} to {last}, look like codes, whose differences are no lengths "
            f"of time. Convert them: {'; or '.join(readings)}. If they are plain numbers, subtract the first."
        )


def _are_codes(times: Array, digits: int, largest: int) -> bool:
    if np.abs(times - times.round()).max() > 1e-6:
        return False
    years, periods = np.divmod(times.round().astype(np.int64), 10**digits)
    if years.min() < _YEARS[0] or years.max() > _YEARS[1] or periods.min() < 1 or periods.max() > largest:
        return False
    if digits < 4:
        return np.ptp(years) > 0 and np.ptp(periods) > 0
    months, days = np.divmod(periods, 100)
    if months.min() < 1 or days.min() < 1 or days.max() > 31:
        return False
    # They are right as numbers if only the year, only the month, or only the day changes.
    return sum(np.ptp(part) > 0 for part in (years, months, days)) > 1
