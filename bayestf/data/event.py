"""`Event`: a response that is the date on which something happens."""

from dataclasses import KW_ONLY, dataclass

from bayestf.core.errors import BayestfError, require_integer
from bayestf.data.drivers.reach import day_of_year

DAY = "day"
"""What a formula calls each day at risk."""


@dataclass(frozen=True)
class Event:
    """A family for dates, such as those of flowering, laying or ice-out: a daily hazard (docs/reference/events.md).

    The response is a column of dates or of days of the year, with one row for each event. `Lags` count back from each
    day on which it could have happened, and a `Window`'s days count once they have passed.

    Parameters
    ----------
    start
        ``"MM-DD"``: the first day on which the event is possible.
    censored
        A column that is true where watching ended without the event. The response is then the last day watched.
    last_absent
        The column of the last visit at which the event had not yet happened. The response is the next visit.
    start_year
        The year of `start`, as an offset from the row's. It is found from the data unless they leave it open.
    name
        What the report calls the event, such as ``"flowering"``.

    Examples
    --------
    >>> bt.Event("11-01", censored="still_frozen")
    Event(start='11-01', censored='still_frozen', last_absent=None, start_year=None, name=None)
    """

    start: str = "01-01"
    censored: str | None = None
    _: KW_ONLY
    last_absent: str | None = None
    start_year: int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        day_of_year("start", self.start)
        for option in ("censored", "last_absent", "name"):
            if not isinstance(value := getattr(self, option), str | None):
                wanted = "text" if option == "name" else "the name of a column of the data"
                raise BayestfError(f"{option}= must be {wanted}, not {type(value).__name__}.")
        if self.start_year is not None:
            require_integer("start_year (an offset from the row's year)", self.start_year, -1, 1)
            object.__setattr__(self, "start_year", int(self.start_year))

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.censored, self.last_absent) if name is not None]
