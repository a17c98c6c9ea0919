"""`compare_bands` and `compare`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayestf.api.result import Result, fitted_of
from bayestf.api.results import Draws, Fit
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, warn
from bayestf.reporting import bands, tables
from bayestf.reporting.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BandComparison:
    """The bands of one curve.

    Attributes
    ----------
    table
        For each band: its mean pointwise and simultaneous width, the total effect, and the windows and
        modes that it flags.
    """

    def __init__(self, results: list[Fitted], name: str, level: float) -> None:
        self._first, self._name, self._level = results[0], name, level
        self._bands = bands.gather_bands(results, name, level)
        self.table = bands.bands_table(self._bands, tables.positions(self._first, name))

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format=lambda value: f'{value:.4g}')}\n\n{bands.CAVEAT}"

    def plot(self) -> "Figure":
        """One panel for each band, on a common scale."""
        from bayestf.reporting import plots

        return plots.on_new_figure(
            lambda figure: plots.bands(figure, self._first, self._name, self._bands, self._level)
        )


def compare_bands(
    *results: Result, name: str | None = None, level: float = 0.95, series: object = None
) -> BandComparison:
    """Bands side by side. A `Fit` gives both of its own, the frequentist and the Bayesian.

    With `series`, they are the bands of that series' own curve.
    """
    fitted = [result.of_series(series) for result in fitted_of(results)]
    if not fitted:
        raise BayestfError("compare_bands needs one or more results, as in compare_bands(fit, boot, post).")
    return BandComparison(fitted, fitted[0].resolve(name), level)


def compare(results: Mapping[str, Result], *, by: str | None = None) -> pd.DataFrame:
    """Rank models of the same rows, the best first. `delta` is how far each lies behind it.

    Parameters
    ----------
    by
        ``"loo"`` for NUTS draws; for fits, ``"evidence"`` (the restricted likelihood), ``"aicc"`` or
        ``"gcv"``. By default it follows from how they were fitted: evidence for REML (AICc if they differ in
        their number of parameters), AICc for ML, and GCV otherwise. Restricted likelihoods compare only where the
        unpenalized terms are the same, and a curve's level is one of those. To ask whether a driver matters, use
        ML fits or `Fit.test`.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise BayestfError('compare needs two or more results by label, as in {"with": a, "without": b}.')
    fitted = dict(zip(results, fitted_of(list(results.values())), strict=True))
    if by is not None:
        require_choice("by", by, ("loo", "evidence", "aicc", "gcv"))
    first, *rest = fitted
    for other in rest:
        if not _same(_rows(fitted[first]), _rows(fitted[other])):
            sizes = " and ".join(f"{len(fitted[label].model.panel.y):,}" for label in (first, other))
            raise BayestfError(
                f"{first!r} and {other!r} were fitted to different rows or responses ({sizes} rows), so they do "
                "not compare. model.without() keeps the rows."
            )
    fits = {label: result for label, result in results.items() if isinstance(result, Fit)}
    draws = {label: result for label, result in results.items() if isinstance(result, Draws) and result.kind == "nuts"}
    if len(draws) == len(results) and by in (None, "loo"):
        return _by_loo(draws)
    if len(fits) < len(results) or by == "loo":
        raise BayestfError("Compare fits with fits (by evidence, AICc or GCV), or NUTS draws with NUTS draws (by LOO).")
    return _by_criterion(fits, by)


def _rows(fitted: Fitted) -> Array:
    """Each row's period and response, in an order that does not depend on the model."""
    panel = fitted.model.panel
    return np.column_stack([panel.steps[panel.period], panel.y])[np.lexsort((panel.y, panel.period))]


def _same(a: Array, b: Array) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0)


def _same_unpenalized(a: Fitted, b: Fitted) -> bool:
    """The same span, and the same volume, since a flat prior has no scale of its own."""
    first, second = (
        f.model.reduction.data[np.lexsort((f.model.panel.y, f.model.panel.period)), : f.model.reduction.n_flat]
        for f in (a, b)
    )
    same_volume = abs(a.model.reduction.flat_logdet - b.model.reduction.flat_logdet) < 1e-6
    if first.shape != second.shape or not same_volume:
        return False
    # Tied responses can change places between two orders of the data, so try the models' own order too.
    own = [f.model.reduction.data[:, : first.shape[1]] for f in (a, b)]
    return any(abs(((x.T @ y) ** 2).sum() - x.shape[1]) < 1e-6 for x, y in (own, (first, second)))


def _by_criterion(fits: Mapping[str, Fit], by: str | None) -> pd.DataFrame:
    criteria = {fit.criterion.replace("gcv", "cv") for fit in fits.values()}
    if by != "gcv" and len(criteria) > 1:
        raise BayestfError('These fits have different criteria. Fit them all by one, or compare them by="gcv".')
    criterion = criteria.pop()
    # The restricted likelihood never falls when a variance parameter is added, so it ranks only equal counts.
    counts = {fit._fitted.estimate.parameters for fit in fits.values()}
    by = by or {"reml": "evidence" if len(counts) == 1 else "aicc", "ml": "aicc", "cv": "gcv"}[criterion]
    if by == "evidence" and criterion != "reml":
        raise BayestfError('The evidence is the restricted likelihood: it needs fits by criterion="reml".')
    first, *rest = fits
    for other in rest if by != "gcv" and criterion == "reml" else ():
        if not _same_unpenalized(fits[first]._fitted, fits[other]._fitted):
            raise BayestfError(
                f"The restricted (REML) likelihoods of {first!r} and {other!r} do not compare, because their "
                'unpenalized terms differ; a curve\'s level is one. Fit both with criterion="ml", or use test().'
            )
    rows = {
        label: {"edf": fit.edf, "loglik": fit.loglik, "aicc": fit.aicc, "gcv": fit._fitted.estimate.gcv}
        for label, fit in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    best, second = sorted((fit._fitted for fit in fits.values()), key=lambda fitted: fitted.estimate.gcv)[:2]
    table = _ranked(table, -table["loglik"] if by == "evidence" else table[by], by)
    narrow = len(best.model.panel.y) * np.log(second.estimate.gcv / best.estimate.gcv) < 6
    if by == "gcv" and narrow and set(best.names) - set(second.names):
        warn("GCV often prefers a useless driver by a margin as small as this. Ask test(), or compare ML fits.")
    return table


def _by_loo(draws: Mapping[str, Draws]) -> pd.DataFrame:
    from bayestf.reporting.datasets import leave_one_out

    if len({result._fitted.model.units.labels for result in draws.values()}) > 1:
        raise BayestfError("These models leave out different units (ar1 uses blocks). Give them the same cluster=.")
    loos = {label: leave_one_out(result.idata) for label, result in draws.items()}
    best = max((each for each, _, _ in loos.values()), key=np.sum)
    rows = {
        label: {
            "elpd_loo": each.sum(),
            "se": np.sqrt(len(each) * each.var()),
            "p_loo": parameters,
            "pareto_k": pareto_k,
            "delta_se": np.sqrt(len(each) * (each - best).var()),
        }
        for label, (each, parameters, pareto_k) in loos.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    for label in table.index[table["pareto_k"] > 0.7]:
        warn(f"LOO is unreliable for {label!r}: one period weighs too much (Pareto k above 0.7). Use cross_validate().")
    return _ranked(table, -table["elpd_loo"], "loo")


def _ranked(table: pd.DataFrame, loss: pd.Series, by: str) -> pd.DataFrame:
    table = table.assign(delta=loss - loss.min(), by=by).sort_values("delta", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table.rename_axis("model")
