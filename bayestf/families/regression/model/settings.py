"""What defines a regression, apart from its data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bayestf.core.forms import ARMA, Matern
from bayestf.core.priors import Prior


@dataclass(frozen=True)
class Settings:
    errors: str
    """The name of a `Covariance`."""
    errors_reason: str | None = None
    """Why it was chosen, if the user left that open."""
    ar1: bool = False
    priors: Mapping[str, Prior] = field(default_factory=dict)
    smoothing: Mapping[str, float] = field(default_factory=dict)
    arma: ARMA | None = None
    chosen: Mapping[str, float] = field(default_factory=dict)
    """What `choice` found from the data, such as a degree or a rank."""
    matern: Matern | None = None
    apart: bool = False
    """Whether rows of the same period and series are independent, and not replicates."""
    family: str = "gaussian"
    """The name of a `ResponseDistribution`."""

    @property
    def errors_by_period(self) -> bool:
        """Whether the errors lie in the cells of periods and series, and not in space or in single rows."""
        return not (self.apart or self.matern)
