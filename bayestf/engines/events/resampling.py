"""Whole years held out, or drawn again. The days at risk depend on the events, so new events need new years."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, collected_warnings, listing
from bayestf.data.formula.coding import EffectsBlock
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.dates import Dates, HazardPredictor
from bayestf.engines.events.outlook import Outlook
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference.bootstrap import Cases
from bayestf.engines.regression.inference.crossval import Method, Targets, Training, linear_and_variance
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.crossval import Holdout


class EventHoldout(Holdout):
    """The error in days. The baseline is the mean day of the other years, at the same series if they have it."""

    def __init__(self, fitted: Fitted, alignment: HazardAlignment, folds: int | str | None) -> None:
        self._fitted, self._alignment, events = fitted, alignment, alignment.events
        self._fold_of_spell = Targets.of(fitted.model, folds).fold
        of_stratum = np.zeros(len(alignment.strata.years), int)
        of_stratum[alignment.spells.stratum[alignment.spell_of_row]] = self._fold_of_spell
        self.fold, self.observed = of_stratum[alignment.strata.of_row], events.observed
        self.counts, self._nearby = events.counts, fitted.nearby
        self._series = events.rows.series_labels[0][events.used]

    def predict(self, fold: int) -> tuple[Array, Array]:
        fitted, events, is_held_out = self._fitted, self._alignment.events, self.fold == fold
        with collected_warnings():
            outlook = Outlook(self._alignment, events.rows.table.iloc[events.used[is_held_out]])
            first_days = outlook.design(np.arange(len(outlook.first)), outlook.first)
        train = np.flatnonzero(self._fold_of_spell != fold)
        try:
            rows = Training.of(fitted.model, train, first_days)
            model, fit = rows.refitted(fitted.model, Method(fitted.posterior.criterion, nearby=self._nearby))
        except BayestfError as error:
            years = listing(np.unique(events.years[is_held_out]))
            raise BayestfError(f"The model cannot be fitted without the years {years}. {error}") from error
        fit = fit.at_mean() if model.averages_over_effects else fit
        unseen = [term.name for term in model.effects if term.term in self._alignment.unseen_effects]
        variances = linear_and_variance(model, fit, first_days)[1] + sum(
            fit.values.random[name][0, 0] for name in unseen
        )
        predictor = HazardPredictor(
            lambda design, *_: linear_and_variance(model, fit, design)[0][None], np.sqrt(variances)[None]
        )
        days = np.where(rows.unknown, np.nan, Dates.of(outlook, predictor).means[0])[outlook.strata.of_row]
        is_scored = ~np.isnan(self.observed[is_held_out])
        return np.where(is_scored, days, np.nan), self._means(~is_held_out)[is_held_out]

    def hindsight(self) -> Array:
        return self._means(np.ones(len(self.fold), bool))

    def _means(self, rows: Array) -> Array:
        counts = np.where(rows & ~np.isnan(self.observed), self._alignment.events.counts, 0)
        sums = pd.DataFrame({"days": counts * np.nan_to_num(self.observed), "events": counts})
        own = sums.groupby(self._series).transform("sum")
        return (own["days"] / own["events"]).fillna(sums["days"].sum() / counts.sum()).to_numpy()


class Years(Cases):
    """A year that is drawn twice has two effects of its own. Those of sites or individuals stay theirs."""

    remedy = 'use kind="hessian"'

    def __init__(self, fitted: Fitted, refit: bool) -> None:
        super().__init__(fitted.model, fitted.posterior, "case", refit)
        self._fitted = fitted

    def _require_independent_units(self, model: Regression) -> None:
        """They are, given the effects that last from year to year."""

    def _panel_of(self, chosen: Index) -> Panel:
        panel, unseen = super()._panel_of(chosen), self._fitted.alignment.unseen_effects

        def apart(block: EffectsBlock) -> EffectsBlock:
            kinds, level = np.unique(panel.period * len(block.labels) + block.level, return_inverse=True)
            return replace(block, level=level, labels=tuple(map(str, kinds)))

        effects = tuple(apart(block) if block.term in unseen else block for block in panel.design.effects)
        return replace(panel, design=replace(panel.design, effects=effects))

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        z, latent = super().draw(rng)
        return z, self._fitted.with_effects(latent[None], rng)[0]
