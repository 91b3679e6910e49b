"""The numbers that define the search for knots. Both solvers follow them, and so agree."""

from typing import NamedTuple

from skdiffreg._core.typing import Indices

TIE = 1e-9  # Gains closer than this share are equal and the first wins, so rounding picks none.
RESOLVED = 1e-13  # A fit may be off by this share of the values near by.
BATCH = 16  # One knot in this many is added or removed at once.
REACH = 2  # Knots this close in rank may stand in for each other, so are not removed together.
LATTICE = (128, 48)  # The evenly spaced sites tried when one knot moves, and when two do.
LADDER = 3  # Near a moving knot, sites are no further apart than their distance over this.


class Sliding(NamedTuple):
    """How long knots slide. The budget keeps the cost linear in the length."""

    width: int  # How many neighbours move together; a round goes from that many down to one.
    rounds: int
    stalled: float  # A round that gains less than this share of the misfit is the last.


SETTLE = Sliding(width=1, rounds=3, stalled=1e-3)
POLISH = Sliding(width=2, rounds=40, stalled=TIE / 2)


class Fit(NamedTuple):
    """Sorted sites, and the weighted sum of squares that the best fit on them leaves."""

    knots: Indices
    misfit: float
