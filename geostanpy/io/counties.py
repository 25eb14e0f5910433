"""Changes to US counties since 1990, which make a table and a map of different years disagree."""

from collections.abc import Iterable
from typing import NamedTuple


class Change(NamedTuple):
    """The FIPS codes before and after a change."""

    old: tuple[str, ...]
    new: tuple[str, ...]
    story: str


CHANGES = [
    Change(tuple(old.split()), tuple(new.split()), story)
    for old, new, story in [
        ("46113", "46102", "Shannon County, SD, became Oglala Lakota County in 2015"),
        ("02270", "02158", "Wade Hampton, AK, became Kusilvak in 2015"),
        ("12025", "12086", "Dade County, FL, became Miami-Dade County in 1997"),
        (
            "02201",
            "02198",
            "Most of Prince of Wales-Outer Ketchikan, AK, became Prince of Wales-Hyder in 2008",
        ),
        ("51515", "51019", "Bedford city, VA, joined Bedford County in 2013"),
        ("51560", "51005", "Clifton Forge, VA, joined Alleghany County in 2001"),
        ("51780", "51083", "South Boston, VA, joined Halifax County in 1995"),
        ("02261", "02063 02066", "Valdez-Cordova, AK, was split in 2019"),
        ("02280", "02195 02275", "Wrangell-Petersburg, AK, was split in 2008"),
        ("02232", "02105 02230", "Skagway-Hoonah-Angoon, AK, was split in 2007"),
        ("02231", "02232 02282", "Skagway-Yakutat-Angoon, AK, was split in 1992"),
        ("30113", "30031 30067", "Yellowstone National Park, MT, was shared between two counties in 1997"),
        ("", "08014", "Broomfield County, CO, was made from parts of four others in 2001"),
        (
            "09001 09003 09005 09007 09009 09011 09013 09015",
            "09110 09120 09130 09140 09150 09160 09170 09180 09190",
            "Connecticut's counties gave way in 2022 to planning regions, which they do not nest in",
        ),
    ]
]
#: The changes after which one county holds the old one.
SUCCESSORS = {x.old[0]: x.new[0] for x in CHANGES if len(x.old) == len(x.new) == 1}


def explain(unmatched: Iterable[str], others: Iterable[str]) -> str:
    """Name the changes that account for `unmatched` ids, given the ids of the other side.

    Both are as `numbered` writes them. The text is empty, or starts with a space.
    """
    lost, known, told = {x.zfill(5) for x in unmatched}, {x.zfill(5) for x in others}, []
    for old, new, story in CHANGES:
        forwards = lost.intersection(old) and known.intersection(new)
        if forwards or (lost.intersection(new) and known.intersection(old or ["08013"])):
            codes = f" ({' '.join(old)} to {' '.join(new)})" if 0 < len(old) < 3 else ""
            told.append(f" {story}{codes}.")
    if told:
        told.append(
            " `recode` gives ids new values, as in {'46113': '46102'}; 'us_counties' does so for every "
            "county that was renamed or absorbed. To undo a split, recode the parts to the old id."
        )
    return "".join(told)
