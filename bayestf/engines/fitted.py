"""`FittedModel`: an engine's model beside its `Posterior`."""

from dataclasses import dataclass, replace
from typing import Any, Self

from bayestf.core.records import Sample
from bayestf.inference.posterior import Posterior


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Each engine adds its model, and caches what it works out from the two."""

    posterior: Posterior

    @property
    def sample(self) -> Sample | None:
        return self.posterior.sample

    @property
    def is_posterior(self) -> bool:
        """Whether its draws are a sampler's, and not a bootstrap's."""
        return self.sample is not None and self.sample.is_posterior

    @property
    def has_draws(self) -> bool:
        """Whether its intervals are quantiles of draws, as some fits' are too."""
        return self.sample is not None or self.posterior.draws is not None

    def with_posterior(self, **changes: Any) -> Self:
        return replace(self, posterior=replace(self.posterior, **changes))

    def point_fit(self) -> Self:
        """The fit that its draws started from."""
        return self.with_posterior(sample=None, extension=None)
