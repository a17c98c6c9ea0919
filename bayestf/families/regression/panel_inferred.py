"""What the result of a regression shares with that of a hurdle, which is two of them."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.core.records import Sample
from bayestf.families.regression.checks.general import numerical_findings
from bayestf.families.regression.fitted.base import Fitted
from bayestf.families.regression.fitted.comparison import same_rows, units_in_data_order, with_criterion
from bayestf.families.regression.fitted.residuals import rows_table
from bayestf.families.regression.reporting import tables
from bayestf.inference.crossval import CrossValidation, Holdout, cross_validate
from bayestf.inference.runs import SERIAL, Run
from bayestf.results.curves import Curve
from bayestf.results.findings import Finding
from bayestf.results.inferred import EffectCurves

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelInferred(EffectCurves):
    family = "regression"
    criteria = ("evidence", "laplace", "aicc", "gcv", "cv")
    band_caveat = (
        "The frequentist and bootstrap bands leave out the bias of smoothing, so they are too narrow at sharp "
        "peaks. The Bayesian and NUTS bands allow for it on average over the curve, but they too cover a sharp "
        "peak less often than their level says."
    )
    table_names = (*tables.NAMES, *tables.OPTIONAL_NAMES)

    @property
    @abstractmethod
    def fits(self) -> list[Fitted]:
        """Its regressions, of which the first has all the rows."""

    @property
    @abstractmethod
    def observed(self) -> Array: ...

    @property
    @abstractmethod
    def measure(self) -> str:
        """What its likelihood is of."""

    @abstractmethod
    def holdout(self, folds: int | str | None) -> Holdout: ...

    @property
    def sample(self) -> Sample | None:
        return self.fits[0].sample

    @property
    def criterion(self) -> str:
        return self.fits[0].estimate.criterion

    @property
    def loglik(self) -> float:
        return sum(fitted.estimate.loglik for fitted in self.fits)

    @property
    def edf(self) -> float:
        return sum(fitted.estimate.edf for fitted in self.fits)

    @property
    def counts(self) -> tuple[float, int]:
        return sum(fitted.estimate.parameters for fitted in self.fits), len(self.observed)

    @property
    def term_names(self) -> list[str]:
        return list(self.fits[0].model.panel.design.slices)

    def warnings(self) -> Iterator[Finding]:
        for fitted in self.fits:
            yield from numerical_findings(fitted)

    def curve_figure(self, name: str | None, level: float, simultaneous: bool, timed: bool, **view: Any) -> "Figure":
        from bayestf.results.plots.curves import draw_curves
        from bayestf.results.plots.style import on_new_figure

        curves = [("", self.one_curve(own, **view)) for own in (self.term_names if name is None else [name])]
        curves = [(title, replace(curve, shows_timing=True) if timed else curve) for title, curve in curves]
        if not curves:
            raise BayestfError('The model has no driver or smooth, so no curve to plot. Try plot(kind="residuals").')
        return on_new_figure(partial(draw_curves, curves=curves, level=level, simultaneous=simultaneous))

    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        return [self.one_curve(name, series=series)] if self.fits[0].has_draws else super().bands_of(name, series)

    def cross_validate(self, folds: int | str | None, run: Run) -> CrossValidation:
        alignment = self.fits[0].alignment

        def unscored(rows: Array) -> str:
            which = alignment.rows.account(np.sort(alignment.used[rows]))
            return f"their series or level occurs in no other fold: {which}"

        return cross_validate(self.holdout(folds), run, partial(rows_table, self.fits[0]), unscored)

    @property
    def skill_terms(self) -> tuple[str, str] | None:
        model = self.fits[0].model
        if not (model.curves or model.spatial):
            return None
        units = "blocks of periods" if model.units.kind == "block" else f"{model.units.kind}s"
        return units, "the same model without drivers" if self.fits[0].drivers else "a constant mean"

    def require_same_data(self, other: "PanelInferred", labels: str) -> None:
        ours, theirs = np.sort(self.observed), np.sort(other.observed)
        same_values = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)
        if not (same_values and same_rows(self.fits[0], other.fits[0])):
            raise BayestfError(
                f"{labels} were fitted to different rows or responses ({len(ours):,} and {len(theirs):,} rows), so "
                "they do not compare. model.without() keeps the rows."
            )
        if self.measure != other.measure:
            raise BayestfError(
                f"{labels} have likelihoods of {self.measure} and of {other.measure}, so they do not compare. "
                "Use cross_validate()."
            )

    def loo_units(self) -> tuple[Index, Index]:
        return units_in_data_order(self.fits[0])

    @classmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> tuple[pd.DataFrame, str]:
        if by == "cv" or (by is None and any(fit.fits[0].model.sampled for fit in fits.values())):
            rows = {label: {"edf": fit.edf, "cv": fit.cross_validate(None, SERIAL).rmse} for label, fit in fits.items()}
            return pd.DataFrame.from_dict(rows, orient="index"), "cv"
        for fit in fits.values():
            fit.fits[0].model.require_integrable(f"by={by!r}", 'Use by="cv", or compare the draws of sample().')
        rows = {label: {"edf": fit.edf, "loglik": fit.loglik, "aicc": fit.aicc} for label, fit in fits.items()}
        parts = {label: fit.fits for label, fit in fits.items()}
        return with_criterion(pd.DataFrame.from_dict(rows, orient="index"), parts, by)
