"""Time zones, by their names, so that a fit stores no object of a table library."""

import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from skdiffreg._core.input.tables import in_memory, is_column
from skdiffreg._core.typing import Floats

DAY = 86_400  # In seconds.


def zone_of(dates: Any) -> str:
    """Return the name of the zone that some dates have, or "" if they have none."""
    dates = in_memory(dates)
    if is_column(dates):
        dates = dates.drop_nulls().head(1).to_list()
    elif isinstance(dates, np.ndarray) and dates.dtype != object:
        return ""
    entries = np.asarray(dates, object).flat
    first = next((entry for entry in entries if getattr(entry, "tzinfo", None)), None)
    zone = getattr(first, "tzinfo", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or ("" if first is None else first.strftime("%z"))


def _tzinfo(zone: str) -> datetime.tzinfo | None:
    return datetime.datetime.strptime(zone, "%z").tzinfo if zone[0] in "+-" else ZoneInfo(zone)


def in_zone(times: np.ndarray, zone: str | None) -> np.ndarray:
    """Return dates in UTC as Python's own with their ``zone``, or as they are if there is none."""
    if not zone:
        return times
    naive, local = times.astype("datetime64[us]").tolist(), _tzinfo(zone)
    return np.array([each.replace(tzinfo=datetime.UTC).astimezone(local) for each in naive], object)


def utc_offsets(seconds: Floats, zone: str) -> Floats:
    """Return how far the local clock is ahead at these seconds since 1970, in seconds."""
    local, epoch = _tzinfo(zone), datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)

    def ahead(moments: Floats) -> Floats:
        dates = (
            (epoch + datetime.timedelta(seconds=s)).astimezone(local) for s in moments.tolist()
        )
        return np.array([date.utcoffset() for date in dates], "timedelta64[s]").astype(np.float64)

    days, day_of_sample = np.unique(seconds // DAY * DAY, return_inverse=True)
    day_of_sample = day_of_sample.reshape(seconds.shape)
    at_start = ahead(days)
    offsets, changes = at_start[day_of_sample], (at_start != ahead(days + DAY))[day_of_sample]
    offsets[changes] = ahead(seconds[changes].round(3))
    return offsets
