"""`Inferred`: a model with what was inferred from it. It is all that the rest of `results` sees of a family.

A public call of `Fit` or `Draws` goes to the method of the same name here, with the options that the method names.
A family that has no such method, or no such option, refuses it by name.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_choice, require_level, warn
from bayestf.core.progress import in_progress
from bayestf.core.records import Sample
from bayestf.inference.bootstrap import Resampler, bootstrap
from bayestf.inference.crossval import CrossValidation
from bayestf.inference.runs import SERIAL, Run
from bayestf.reporting.curves import Curve, on_scale
from bayestf.reporting.findings import Finding, Findings, sampling_findings
from bayestf.reporting.page import Contents, Report, skill_words
from bayestf.reporting.timing import probability_table, quantiles_table, shares_table, timing_table

if TYPE_CHECKING:
    import xarray as xr


T = TypeVar("T")


class Inferred(ABC):
    family: ClassVar[str]
    """Results compare only within one."""
    words: ClassVar[str]
    """Such as "a MARSS model"."""
    criteria: ClassVar[tuple[str, ...]]
    """By which `compare` can rank its fits."""
    band_caveat: ClassVar[str]
    table_names: ClassVar[tuple[str, ...]]
    """All that `tables` can give."""
    lacks: ClassVar[tuple[str, ...]] = ()
    """The calls that it inherits, and does not answer."""
    read_from_draws: ClassVar[tuple[str, ...]] = (
        *("curve", "total", "windows", "timing", "probability", "quantiles", "shares", "modes", "difference"),
        *("exposure", "surface", "optimum", "random_effects", "derive", "plot"),
    )
    """The calls that need nothing but the draws, and so hold for an extended graph."""

    def answers(self, call: str) -> bool:
        return hasattr(type(self), call) and call not in self.lacks

    @property
    def plain(self) -> "Inferred":
        """Without any extension of its graph."""
        return self

    def extended(self) -> Self:
        """The same, knowing that its draws are of an extended graph."""
        return self

    @property
    @abstractmethod
    def curve_names(self) -> list[str]: ...

    @property
    def plot_names(self) -> list[str]:
        """What `plot` can be asked for by name."""
        return self.curve_names

    @abstractmethod
    def graph_draws(self) -> dict[str, Array]:
        """A posterior's draws of those free variables of the explicit graph that `groups` may lack."""

    @property
    @abstractmethod
    def sample(self) -> Sample | None: ...

    @abstractmethod
    def point_fit(self) -> Self:
        """The fit that draws start from."""

    @property
    def parts(self) -> Mapping[str, "Inferred"]:
        """The results of the models that this one is composed of."""
        return {}

    def refusal(self, call: str) -> str:
        return f"{call} has no meaning for {self.words}."

    @property
    @abstractmethod
    def headline(self) -> str:
        """What was fitted, and how."""

    @abstractmethod
    def describe(self) -> list[tuple[str, str]]:
        """The model and the method, as (heading, statement) pairs."""

    @abstractmethod
    def parameters(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def warnings(self) -> Iterable[Finding]:
        """The findings that cost nothing, and are issued as soon as there is a result."""

    @abstractmethod
    def check(self) -> Findings: ...

    @abstractmethod
    def groups(self) -> dict[str, "xr.Dataset"]:
        """ArviZ's groups."""

    @property
    @abstractmethod
    def loglik(self) -> float: ...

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
    def curves(self, name: str | None) -> dict[str, Curve]:
        """One curve for each group, or a single one under "". Further arguments choose how it is seen."""

    @abstractmethod
    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        """One curve with each kind of band that this result has."""

    @property
    def group_name(self) -> str | None:
        return None

    def by_group(self, groups: Mapping[str, T], make: Callable[[T], pd.DataFrame]) -> pd.DataFrame:
        """One group's table, or all groups' under their labels."""
        tables = {label: make(group) for label, group in groups.items()}
        return next(iter(tables.values())) if len(tables) == 1 else pd.concat(tables, names=[self.group_name])

    def curve(
        self, name: str | None, simultaneous: bool, level: float, scale: str, per: float = 1, **view: Any
    ) -> pd.DataFrame:
        def table(curve: Curve) -> pd.DataFrame:
            curve, own_scale = _for_scale(curve, scale)
            return on_scale(curve.per(per).table(level, simultaneous), own_scale, curve.is_log_ratio)

        return self.by_group(self.curves(name, **view), table)

    @abstractmethod
    def bootstrap(self, kind: str | None, n: int, refit: bool | None, seed: int | None, run: Run) -> Self: ...

    @abstractmethod
    def cross_validate(self, folds: int | str | None, run: Run) -> CrossValidation: ...

    @abstractmethod
    def require_same_data(self, other: Self, labels: str) -> None:
        """Refuse a result whose likelihood is of something else. `labels` names the two."""

    @abstractmethod
    def loo_units(self) -> tuple[Index, Index]:
        """The units of leave-one-out in an order that any model of these data shares, and each observation's."""

    @classmethod
    @abstractmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> tuple[pd.DataFrame, str]:
        """A row for each fit, and the column that ranks them."""

    @property
    @abstractmethod
    def skill_terms(self) -> tuple[str, str] | None:
        """Words for the units that the report holds out, and for its baseline. None if it holds none out."""

    @abstractmethod
    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        """Of the report. The bands of the results `compared`, which include this one, are shown side by side."""

    @abstractmethod
    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        """What the command line writes beside the report, by name and without indexes."""

    @cached_property
    def skill(self) -> CrossValidation:
        """Of the report."""
        return (self if self.sample is None else self.point_fit()).cross_validate(None, SERIAL)

    def report(self, title: str | None, beside: Sequence[Self], skill_of: "Inferred | None") -> Report:
        """The `skill` is that of this result, or of a like one that has it already. None leaves it out."""
        parts = {
            name: part.report(None, [other.parts[name] for other in beside], skill_of and skill_of.parts[name])
            for name, part in self.parts.items()
        }
        skill, words = None, ""
        if (terms := self.skill_terms) and skill_of is None:
            words = "Held-out skill was not measured, since cross-validation was switched off."
        elif terms and skill_of:
            try:
                skill = skill_of.skill
                words = skill_words(skill, *terms)
            except BayestfError as error:
                words = f"Held-out skill could not be measured. {error}"

        # A fit comes first, which draws bring along if none is given.
        compared = [*(other for other in beside if other is not self), self]
        if all(result.sample is not None for result in compared):
            compared.insert(0, self.point_fit())
        with in_progress("Testing and checking", shown=False):
            contents = self.contents(compared, skill, parts)
        return Report(
            title=title or contents.title,
            contents=contents,
            skill=skill,
            skill_words=words,
            problems=self.problems,
            description=self.describe(),
            params=self.parameters(0.95),
            caveat=self.band_caveat,
            parts=parts,
        )

    def with_scenarios(self, report: Report, scenarios: Mapping[str, Any]) -> Report:
        raise BayestfError(self.refusal("report(scenarios=...)"))

    @cached_property
    def problems(self) -> Findings:
        return self.check()


class EffectCurves(Inferred):
    """For a family whose curves are effects, which can be summed, and have windows where they differ from zero."""

    @abstractmethod
    def curves(self, name: str | None, series: object = None, band: str | None = None) -> dict[str, Curve]: ...

    def one_curve(self, name: str | None, **view: Any) -> Curve:
        (label, curve), *others = self.curves(name, **view).items()
        if others:
            raise BayestfError(f"Each group has its own β. Give one as series=, such as {label!r}.")
        return curve

    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        bands = ("frequentist", "bayesian") if self.sample is None else (None,)
        return [self.one_curve(name, series=series, band=band) for band in bands]

    def total(
        self, name: str | None, start: Any, end: Any, level: float, scale: str, per: float = 1, **view: Any
    ) -> pd.DataFrame:
        def table(curve: Curve) -> pd.DataFrame:
            curve, own_scale = _for_scale(curve, scale)
            if (total := curve.per(per).total(start, end, level)) is None:
                raise BayestfError(
                    f"This is for drivers, and {curve.name} is a smooth. Use curve(), test() or derive() for it."
                )
            return on_scale(total, own_scale, curve.is_log_ratio)

        require_level(level)
        return self.by_group(self.curves(name, **view), table)

    def windows(
        self,
        name: str | None,
        simultaneous: bool,
        level: float,
        scale: str,
        fdr: float | None,
        per: float = 1,
        **view: Any,
    ) -> pd.DataFrame:
        def table(curve: Curve) -> pd.DataFrame:
            return on_scale(curve.per(per).windows(level, simultaneous, fdr), scale, curve.is_log_ratio)

        if fdr is not None and not (isinstance(fdr, numbers.Real) and 0 < fdr <= 0.5):
            raise BayestfError(f"fdr must be a share above 0 and at most 0.5, such as 0.05, not {fdr!r}.")
        return self.by_group(self.curves(name, **view), table)

    def timing(self, name: str | None, level: float, **view: Any) -> pd.DataFrame:
        return self.by_group(self.curves(name, **view), partial(timing_table, level=level))

    def probability(self, name: str | None, **view: Any) -> pd.DataFrame:
        return self.by_group(self.curves(name, **view), probability_table)

    def quantiles(self, name: str | None, q: Any, level: float) -> pd.DataFrame:
        return quantiles_table(self.one_curve(name), q, level)

    def shares(self, name: str | None, level: float) -> pd.DataFrame:
        return shares_table(self.one_curve(name), level)

    def modes(self, name: str | None, simultaneous: bool, level: float, **view: Any) -> int:
        return self.one_curve(name, **view).modes(level, simultaneous)


def _for_scale(curve: Curve, scale: str) -> tuple[Curve, str]:
    require_choice("scale", scale, ("link", "response", "weights"))
    return (curve.as_weights(), "link") if scale == "weights" else (curve, scale)


def resampled(resampler: Resampler, n: int, seed: int | None, run: Run) -> Sample:
    """A bootstrap's draws, with a warning if some had to be replaced."""
    sample = bootstrap(resampler, n, seed, run)
    for finding in sampling_findings(sample):
        warn(str(finding))
    return sample
