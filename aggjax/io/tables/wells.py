"""The names of wells, on plates of up to 1536, some of which an instrument also uses for something else."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from . import vocabulary

ROWS = (*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", "AA", "AB", "AC", "AD", "AE", "AF")
MOST_COLUMNS = 48

_WELL = re.compile(r"(?:\W*|well\W*)([A-Z]|A[A-F])[ _:-]?0{0,2}([1-9][0-9]?)(?![0-9A-Z])(.*)", re.IGNORECASE)
_OF_A_GAS = re.compile(r"%|ppm|kpa|mm ?hg|conc|level|percent|sensor|actual|target|set ?point", re.IGNORECASE)
_CARBON_DIOXIDE = re.compile(r"\W*CO ?2", re.IGNORECASE)


class Well(NamedTuple):
    row: int  # from 0
    column: int  # from 1
    rest: str  # what the name goes on with, as in "B2 GFP"

    @property
    def fits_96(self) -> bool:
        return self.row < 8 and self.column <= 12


def parse_well(name: str) -> Well | None:
    """The well that a name begins with."""
    match = _WELL.fullmatch(name[:200])
    if not match or int(match[2]) > MOST_COLUMNS:
        return None
    return Well(ROWS.index(match[1].upper()), int(match[2]), match[3].strip())


def is_well(name: str) -> bool:
    """Whether it is a well's name and nothing more."""
    well = parse_well(name)
    return well is not None and not well.rest


def find_settings(names: Sequence[str]) -> tuple[set[int], set[int]]:
    """The places of the instrument's own series, and those of the names that could be either that or a well.

    O2 is a well of a plate of 384, and an incubator's oxygen. The other names tell which.
    """
    settings = {place for place, name in enumerate(names) if vocabulary.is_setting(name)}
    others = [name for place, name in enumerate(names) if place not in settings]
    wells = list(filter(None, map(parse_well, others)))
    is_large = not all(well.fits_96 for well in wells)
    no_cells = vocabulary.is_time, vocabulary.is_frame, vocabulary.is_background, vocabulary.identity_rank
    has_cells = any(not any(test(name) for test in no_cells) for name in others)
    unsure = set()
    for place in sorted(settings):
        own = parse_well(names[place])
        if own is None or (_OF_A_GAS.search(own.rest) and own.rest not in {well.rest for well in wells}):
            continue
        if any(map(_CARBON_DIOXIDE.match, names[max(place - 1, 0) : place + 2])):
            if is_large and names.count(names[place]) == 1:
                unsure.add(place)
        elif wells or not has_cells:
            settings.remove(place)
            if wells and not is_large:
                unsure.add(place)
    return settings, unsure
