"""A result's tables: curves, totals, windows and parameters."""

import re

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, require_choice, require_level
from bayestf.data.columns import label
from bayestf.data.drivers import Lags, Window
from bayestf.data.reach import day_of_year
from bayestf.inference import features
from bayestf.inference.diagnostics import standardized_residuals
from bayestf.inference.spread import Band, SampledSpread
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.grids import smooth_grid
from bayestf.reporting.predictive import normal_scores, of_fitted_rows


def band_table(band: Band, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(band._asdict(), index=index)


def on_scale(fitted: Fitted, table: pd.DataFrame, scale: str) -> pd.DataFrame:
    """On the response's scale, effects under a log or logit link are ratios: of means, or of odds."""
    require_choice("scale", scale, ("link", "response"))
    if scale == "link" or fitted.link == "identity":
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table.filter(["estimate", "lower", "upper", "peak_effect"]))
    return table.assign(**ratios, se=ratios["estimate"] * table["se"])


def curve_band(
    fitted: Fitted, name: str, level: float, simultaneous: bool, band: str | None = None, per_sd: bool = False
) -> Band:
    require_level(level)
    return fitted.curve_spread(name, band, per_sd=per_sd).band(level, simultaneous=simultaneous)


def positions(fitted: Fitted, name: str) -> pd.Index:
    if name in fitted.smooths:
        return smooth_grid(fitted.smooths[name])
    driver = fitted.driver(name)
    kind = "date" if isinstance(driver, Window) else "lag" if isinstance(driver, Lags) else "position"
    return pd.Index(fitted.block(name).labels, name=kind)


def total_table(
    fitted: Fitted, name: str, start: object, end: object, level: float, band: str | None, per_sd: bool
) -> pd.DataFrame:
    require_level(level)
    labels = fitted.block(name).labels
    first = 0 if start is None else _position(fitted, name, start)
    last = len(labels) - 1 if end is None else _position(fitted, name, end)
    if first > last:
        raise BayestfError(f"start={start!r} comes after end={end!r} in the window {labels[0]} to {labels[-1]}.")
    weights = np.zeros((1, len(labels)))
    weights[0, first : last + 1] = 1
    summed = fitted.curve_spread(name, band, per_sd=per_sd).of_combinations(weights, level)
    driver = fitted.driver(name)
    until = driver.calendar.labels(last_days=True)[last] if isinstance(driver, Window) else labels[last]
    return band_table(summed, pd.Index([f"{labels[first]} to {until}"], name=name))


def _position(fitted: Fitted, name: str, wanted: object) -> int:
    """The place of a label. In a window of weeks or months, any date names the one that it falls in."""
    labels, driver = [label(value) for value in fitted.block(name).labels], fitted.driver(name)
    if label(wanted) in labels:
        return labels.index(label(wanted))
    parts = re.fullmatch(r"([0-9]+-[0-9]+)\s*(?:\(([-+]?[0-9]{1,3})\))?", str(wanted).strip())
    if isinstance(driver, Window) and parts:
        calendar, day = driver.calendar, day_of_year("The date", parts[1])
        years = [int(parts[2])] if parts[2] else range(calendar.first // 365, calendar.last // 365 + 1)
        inside = [year for year in years if calendar.starts[0] <= day + 365 * year <= calendar.last]
        if len(inside) == 1 or 0 in inside:
            day += 365 * (0 if 0 in inside else inside[0])
            return int(np.searchsorted(calendar.starts, day, "right")) - 1
    raise BayestfError(
        f"{wanted!r} is not one position of {name!r}, whose labels run {listing(labels, 3)}, to {labels[-1]}."
    )


def windows_table(fitted: Fitted, name: str, level: float, simultaneous: bool, band: str | None = None) -> pd.DataFrame:
    curve, labels = curve_band(fitted, name, level, simultaneous, band), positions(fitted, name)
    if labels.nlevels > 1:
        raise BayestfError(f"{name} is a surface, and has no stretches. See curve(), or plot it.")
    stretches = features.stretches(curve)
    weights = np.zeros((len(stretches), len(labels)))
    for row, stretch in zip(weights, stretches, strict=True):
        row[stretch] = 1 / (stretch.stop - stretch.start) if name in fitted.smooths else 1
    peaks = [stretch.start + int(np.abs(curve.estimate[stretch]).argmax()) for stretch in stretches]
    where = {
        "start": labels[[stretch.start for stretch in stretches]],
        "end": labels[[stretch.stop - 1 for stretch in stretches]],
        "sign": np.sign(curve.estimate[peaks]).astype(int),
        "peak": labels[peaks],
        "peak_effect": curve.estimate[peaks],
    }
    return pd.DataFrame(where | fitted.curve_spread(name, band).of_combinations(weights, level)._asdict())


def both_windows_table(fitted: Fitted, name: str) -> pd.DataFrame:
    """The windows of the simultaneous 95% band, then those of the pointwise one."""
    kinds = {kind: windows_table(fitted, name, 0.95, kind == "simultaneous") for kind in ("simultaneous", "pointwise")}
    return pd.concat(kinds, names=["band"]).reset_index(0)


def params_table(fitted: Fitted, level: float, scale: str = "link") -> pd.DataFrame:
    require_level(level)
    names = fitted.model.panel.design.fixed_names
    coefficients = band_table(fitted.spread().select(slice(0, len(names))).band(level), pd.Index(names))
    coefficients, draws = on_scale(fitted, coefficients, scale), fitted.reported_draws
    if not draws:
        return coefficients.rename_axis("parameter")
    values = np.column_stack(list(draws.values()))
    if fitted.hypers_vary:
        # Smoothing parameters span orders of magnitude, so their mean says little.
        band = SampledSpread(values).band(level)._replace(estimate=np.median(values, axis=0))
    else:
        band = _delta_method(fitted, list(draws), values[0], level)
    return pd.concat([coefficients, band_table(band, pd.Index(list(draws)))]).rename_axis("parameter")


def is_correlation(name: str) -> bool:
    return bool(re.search(r"^(rho|ar1)$|(^|_)corr\[|_vary_ar1$", name))


def is_signed(name: str) -> bool:
    return bool(re.search(r"(^ar|^ma|_numerator|_denominator)\[[0-9]+\]$", name))


def _delta_method(fitted: Fitted, names: list[str], values: Array, level: float) -> Band:
    """Intervals on the log or Fisher scale, to stay in range. NaN for what is fixed or on a boundary."""
    model, z = fitted.model, fitted.estimate.hyper
    bounded, signed = (np.array([test(name) for name in names]) for test in (is_correlation, is_signed))

    def linked(point: Array) -> Array:
        natural = np.array(list(model.parameters.reported(point).values()))
        fisher = np.arctanh(np.clip(natural, -1 + 1e-15, 1 - 1e-15))
        return np.select([signed, bounded], [natural, fisher], np.log(np.abs(natural) + 1e-300))

    se = np.full(len(names), np.nan)
    if fitted.sample is None:
        slopes = np.array([linked(z + h) - linked(z - h) for h in 1e-5 * np.eye(len(z))]) / 2e-5
        se = np.sqrt(np.maximum((slopes * (fitted.hyper_cov @ slopes)).sum(axis=0), 0))
        chosen = [f"{name}_{part}" for name in fitted.model.panel.design.slices for part in ("smoothing", "snr")]
        # An estimate on a boundary has no curvature to give it an interval.
        se[(se == 0) | ((se > 4.9) & ~signed) | (bounded & (np.abs(values) > 1 - 1e-5))] = np.nan
        se[np.isin(names, chosen) & (fitted.estimate.criterion in ("gcv", "cv"))] = np.nan
    ends = linked(z) + np.outer([-1, 1], ndtri((1 + level) / 2) * se)
    lower, upper = np.select([signed, bounded], [ends, np.tanh(ends)], np.exp(np.where(signed, 0, ends)))
    for i, name in enumerate(names):
        if (hyper := model.space.hypers.get(name)) and (hyper.support or name == "rho"):
            least, most = np.exp(hyper.support) if hyper.support else (hyper.lowest, 1)
            lower[i], upper[i] = np.clip([lower[i], upper[i]], min(least, values[i]), max(most, values[i]))
    return Band(values, se * np.select([signed, bounded], [1, 1 - values**2], values), lower, upper)


def rows_table(fitted: Fitted, columns: dict[str, Array]) -> pd.DataFrame:
    """Values of the fitted rows, after their time, series and site, in the data's order and with its index."""
    alignment = fitted.alignment
    rows, series = alignment.rows, alignment.description.series
    identity = [*rows.time_columns, *([rows.column(series)] if series else [])]
    identity += map(rows.column, alignment.description.matern.columns) if alignment.description.matern else []
    table = pd.DataFrame({column.name: column.array.take(alignment.used) for column in identity})
    table = table.reindex(range(len(alignment.used))).assign(**columns).set_axis(rows.table.index[alignment.used])
    return table.iloc[np.argsort(alignment.used)]


def residuals_table(fitted: Fitted) -> pd.DataFrame:
    y, mean = fitted.model.panel.y, fitted.model.mean_of(fitted.conditional.linear)
    return rows_table(
        fitted, {"observed": y, "fitted": mean, "residual": y - mean, "standardized": standardized(fitted)}
    )


def standardized(fitted: Fitted) -> Array:
    """Residuals that are standard normal under the model: given the other rows, or for a family, by quantiles."""
    if fitted.model.family:
        return normal_scores(of_fitted_rows(fitted).uniform_residuals(fitted.model.panel.y))
    return standardized_residuals(fitted.conditional)


def weights_table(fitted: Fitted) -> pd.Series:
    if fitted.model.spatial or fitted.model.family:
        raise BayestfError("The series have weights of their own only under normal errors without a field.")
    weights = fitted.model.errors.best_average(fitted.conditional.values)[0]
    return pd.Series(weights, pd.Index(fitted.model.panel.series_labels, name="series"), name="weight")


def unequal_weights(fitted: Fitted) -> pd.Series | None:
    """The weights, where they are worth showing: random curves even them out."""
    if fitted.model.spatial or fitted.model.family or fitted.model.variations or not fitted.names:
        return None
    weights = weights_table(fitted)
    return weights if np.ptp(weights) > 1e-9 else None


def r_squared(fitted: Fitted) -> float:
    """The share of the variance within series that the fit explains."""
    model, design = fitted.model, fitted.model.panel.design
    y, series, weights = (
        model.panel.y,
        design.series,
        np.ones(len(design.series)) if design.weights is None else design.weights,
    )
    left = y - model.mean_of(fitted.conditional.linear)
    if fitted.link == "identity":
        y, size = y - design.offset, np.ones(len(y))
    else:
        size = model.mean_of(design.offset - design.offset.mean())
    within = y - size * (np.bincount(series, weights * y) / np.bincount(series, weights * size))[series]
    return float(1 - weights @ left**2 / (weights @ within**2))
