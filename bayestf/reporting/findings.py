"""What `check()` gives."""

import textwrap
from dataclasses import dataclass

ALARM = 0.01
"""About each check's rate of false alarms, so that a sound model seldom sets any of them off."""


@dataclass(frozen=True)
class Finding:
    kind: str
    """A stable name for the check, such as "autocorrelation"."""
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"


class Findings(list[Finding]):
    """What `check()` found."""

    @property
    def ok(self) -> bool:
        """Whether it found nothing."""
        return not self

    def __repr__(self) -> str:
        lines = [textwrap.fill(str(item), 100, initial_indent="- ", subsequent_indent="  ") for item in self]
        return "\n".join(lines) or "No problems found."
