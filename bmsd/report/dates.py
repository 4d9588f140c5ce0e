"""Unix time and the calendar, also beyond January 2038, where a 32-bit `time_t` ends.

The C library is asked only for the zone's offset. Where it cannot tell, the offset of today is taken.
"""

import time
from datetime import date, datetime, timedelta

__all__ = ["local_date", "unix_time", "utc_moment", "utc_offset_s"]

_EPOCH = datetime(1970, 1, 1)


def utc_moment(unix_s: float) -> datetime:
    """In UTC, though it names no zone."""
    return _EPOCH + timedelta(seconds=unix_s)


def utc_offset_s(unix_s: float) -> int:
    try:
        return time.localtime(unix_s).tm_gmtoff
    except OverflowError:
        return time.localtime().tm_gmtoff


def local_date(unix_s: float) -> date:
    return utc_moment(unix_s + utc_offset_s(unix_s)).date()


def unix_time(moment: datetime) -> float:
    """A moment without a zone is local."""
    try:
        return moment.timestamp()
    except OverflowError:
        return (moment - _EPOCH).total_seconds() - time.localtime().tm_gmtoff
