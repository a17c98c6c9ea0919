"""`Engine`: what one kind of model supplies to `Fit` and `Draws`, from its model and its `Posterior`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, warn
from bayestf.core.records import Sample
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.engines.requests import PlotOptions, View
from bayestf.inference.bootstrap import Resampler, bootstrap
from bayestf.inference.crossval import CrossValidation, Holdout, cross_validate
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import SERIAL, Run
from bayestf.reporting.curves import Curve
from bayestf.reporting.findings import Finding, Findings, reading_findings, sampling_findings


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


T = TypeVar("T")
F = TypeVar("F", bound=FittedModel)
Check: TypeAlias = Callable[[Any], Iterable[Finding]]
"""Of an engine's `fitted`."""
CurvePlots: TypeAlias = dict[str, Callable[[], list[tuple[str, Curve]]]]
"""For each kind of plot that only shows curves: those, with their titles."""


@dataclass(frozen=True, eq=False)
class Engine(ABC, Generic[F]):
    """A fitted model, with its named curves and its tables of checks and plots.

    What every engine does alike is here. `results.support.AnyEngine` lists them, and mypy holds each one to what the
    public calls ask of it. docs/architecture.md describes those members.
    """

    compares_as: ClassVar[str]
    """Results compare only where this is the same."""
    words: ClassVar[str]
    """Such as "a MARSS model"."""
    criteria: ClassVar[tuple[str, ...]]
    """By which `compare` can rank its fits."""
    band_caveat: ClassVar[str]
    table_names: ClassVar[tuple[str, ...]]
    """All that the command line may write for it."""
    quick_checks: ClassVar[tuple[Check, ...]] = ()
    """They cost nothing, so their findings are issued as warnings as soon as there is a result."""
    checks: ClassVar[tuple[Check, ...]] = ()

    fitted: F

    @property
    def posterior(self) -> Posterior:
        return self.fitted.posterior

    @property
    def parts(self) -> Mapping[str, Any]:
        """The engines of the models that this one is composed of."""
        return {}

    def with_posterior(self, **changes: Any) -> Self:
        return replace(self, fitted=self.fitted.with_posterior(**changes))

    def point_fit(self) -> Self:
        return self.with_posterior(sample=None, extension=None)

    @property
    def drivers(self) -> Sequence[AnyDriver]:
        return ()

    @property
    @abstractmethod
    def curve_names(self) -> list[str]: ...

    @abstractmethod
    def curves(self, name: str | None, view: View = View()) -> dict[str, Curve]:
        """One curve for each group, or a single one under ""."""

    def one_curve(self, name: str | None, view: View = View()) -> Curve:
        (label, curve), *others = self.curves(name, view).items()
        if others:
            raise BayestfError(f"Each group has its own β. Give one as series=, such as {label!r}.")
        return curve

    @property
    def group_name(self) -> str | None:
        return None

    def by_group(self, groups: Mapping[str, T], make: Callable[[T], pd.DataFrame]) -> pd.DataFrame:
        """One group's table, or all groups' under their labels."""
        tables = {label: make(group) for label, group in groups.items()}
        return next(iter(tables.values())) if len(tables) == 1 else pd.concat(tables, names=[self.group_name])

    @property
    def fit_bands(self) -> list[View]:
        """Those that a normal approximation gives."""
        return [View(band="frequentist"), View(band="bayesian")]

    def bands_of(self, name: str | None, series: object = None) -> list[Curve]:
        """One curve with each kind of band that this result has."""
        views = [View()] if self.fitted.has_draws else self.fit_bands
        return [self.one_curve(name, view._replace(series=series)) for view in views]

    @property
    def compared_curves(self) -> list[tuple[str, str, object]]:
        """The title, the name and the series of each curve whose bands the report compares."""
        return [(name, name, None) for name in self.curve_names]

    @property
    def plot_names(self) -> list[str]:
        """What `plot` can be asked for by name."""
        return self.curve_names

    def curve_plots(self, asked: PlotOptions) -> CurvePlots:
        return {"curve": lambda: list(self.curves(asked.name, asked.view).items())}

    def warnings(self) -> list[Finding]:
        of_draws = sampling_findings(self.fitted.sample) if self.fitted.sample else ()
        return [*of_draws, *(finding for check in self.quick_checks for finding in check(self.fitted))]

    def threads(self) -> AbstractContextManager[object]:
        return nullcontext()

    @cached_property
    def problems(self) -> Findings:
        with self.threads():
            found = [finding for check in self.checks for finding in check(self.fitted)]
            return Findings([*reading_findings(self.drivers), *self.warnings(), *found])

    @property
    def loglik(self) -> float:
        return self.posterior.loglik

    @property
    @abstractmethod
    def counts(self) -> tuple[float, int]:
        """The parameters that AIC counts, and the observations."""

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.counts[0]

    @property
    def aicc(self) -> float:
        k, observations = self.counts
        return self.aic + 2 * k * (k + 1) / (observations - k - 1) if observations > k + 1 else np.inf

    @abstractmethod
    def holdout(self, folds: int | str | None) -> Holdout: ...

    @abstractmethod
    def labelled(self, columns: dict[str, Array]) -> pd.DataFrame:
        """A table of the observations, in the user's terms."""

    @abstractmethod
    def why_unscored(self, marked: Array) -> str:
        """Of the observations that cross-validation could not predict."""

    def cross_validate(self, folds: int | str | None = None, run: Run = SERIAL) -> CrossValidation:
        return cross_validate(self.holdout(folds), run, self.labelled, self.why_unscored)

    @cached_property
    def skill(self) -> CrossValidation:
        """Of the report."""
        return (self.point_fit() if self.fitted.sample else self).cross_validate()


def resampled(resampler: Resampler, n: int, seed: int | None, run: Run) -> Sample:
    """A bootstrap's draws, with a warning if some had to be replaced."""
    sample = bootstrap(resampler, n, seed, run)
    for finding in sampling_findings(sample):
        warn(str(finding))
    return sample
