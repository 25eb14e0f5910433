"""Choose the areas of a state, by the code that their ids begin with."""

from typing import Any

import pandas as pd

from .._errors import listing, suggestion
from .._types import Array
from .ids import bare_codes

_LISTED = """
01 AL Alabama, 02 AK Alaska, 04 AZ Arizona, 05 AR Arkansas, 06 CA California, 08 CO Colorado,
09 CT Connecticut, 10 DE Delaware, 11 DC District of Columbia, 12 FL Florida, 13 GA Georgia, 15 HI Hawaii,
16 ID Idaho, 17 IL Illinois, 18 IN Indiana, 19 IA Iowa, 20 KS Kansas, 21 KY Kentucky, 22 LA Louisiana,
23 ME Maine, 24 MD Maryland, 25 MA Massachusetts, 26 MI Michigan, 27 MN Minnesota, 28 MS Mississippi,
29 MO Missouri, 30 MT Montana, 31 NE Nebraska, 32 NV Nevada, 33 NH New Hampshire, 34 NJ New Jersey,
35 NM New Mexico, 36 NY New York, 37 NC North Carolina, 38 ND North Dakota, 39 OH Ohio, 40 OK Oklahoma,
41 OR Oregon, 42 PA Pennsylvania, 44 RI Rhode Island, 45 SC South Carolina, 46 SD South Dakota,
47 TN Tennessee, 48 TX Texas, 49 UT Utah, 50 VT Vermont, 51 VA Virginia, 53 WA Washington,
54 WV West Virginia, 55 WI Wisconsin, 56 WY Wyoming, 60 AS American Samoa, 66 GU Guam,
69 MP Northern Mariana Islands, 72 PR Puerto Rico, 78 VI Virgin Islands
"""
#: The FIPS code, postal code and name of each US state and territory.
_STATES = [entry.split(maxsplit=2) for entry in _LISTED.strip().split(",")]
_FIPS = {word.lower(): code for code, *words in _STATES for word in words}
#: The lengths of the codes of US states and counties, once all have lost a leading zero.
_SHORTENED = (1, 4)


def in_states(ids: pd.Index, states: Any, owner: str) -> Array:
    """Tell which ids begin with the code of one of some states. Each state must have an id."""
    codes = pd.Series(bare_codes(ids), dtype=object)
    chosen = pd.Series(False, codes.index)
    for state in states if pd.api.types.is_list_like(states) else [states]:
        word = str(state).strip()
        found = _begin_with(codes, word)
        if not found.any():
            names = [name for *_, name in _STATES]
            hint = "" if word.isdigit() or word.lower() in _FIPS else f" {suggestion(word, names)}"
            raise ValueError(
                f"No id of {owner} is in the state {state!r}; they are {listing(ids.unique(), 3)}. `state` "
                f"takes a US state's name or postal code, or the characters that ids begin with.{hint}"
            )
        chosen |= found
    return chosen.to_numpy()


def _begin_with(codes: pd.Series, word: str) -> pd.Series:
    digits = codes.str.isdigit().astype(bool)
    if not digits.any():  # as in NUTS codes, where DE is not Delaware
        return codes.str.startswith(word) & bool(word)
    lengths = codes.str.len()
    width = lengths[digits].max()
    if word.lower() in _FIPS and width in _SHORTENED:
        width += 1
    padded = codes.mask(digits & (lengths == width - 1), "0" + codes)
    return padded.str.startswith(_FIPS.get(word.lower(), word.zfill(2)))
