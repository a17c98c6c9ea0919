"""The tables of a regression's parameters and random effects."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core.arrays import Array, in_pieces
from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.hyper import Bounded, Signed
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.inference.uncertainty import Band, SampledUncertainty
from bayestf.io.columns import folded
from bayestf.numerics.grouping import Grouping
from bayestf.reporting.curves import on_scale


def params_table(fitted: Fitted, level: float, scale: str = "link") -> pd.DataFrame:
    names = fitted.model.panel.design.fixed_names
    coefficients = fitted.uncertainty().select(slice(0, len(names))).band(level).table(pd.Index(names))
    coefficients, draws = on_scale(coefficients, scale, bool(fitted.link.ratio_words)), fitted.reported_draws
    coefficients = pd.concat([coefficients, *(loadings_table(fitted, name, level) for name in fitted.model.loadings)])
    if not draws:
        return coefficients.rename_axis("parameter")
    if fitted.hypers_vary:
        band = SampledUncertainty(np.column_stack(list(draws.values()))).around_medians(level)
    else:
        band = _delta_method(fitted, level)
    return pd.concat([coefficients, band.table(pd.Index(list(draws)))]).rename_axis("parameter")


def loadings_table(fitted: Fitted, driver: str, level: float) -> pd.DataFrame:
    """Each series' loading, and then their standard deviation."""
    term, (variable, sd) = fitted.model.loadings[driver], loading_variables(fitted.model)[driver]
    each = SampledUncertainty(fitted.draws[:, variable.where]).band(level)
    spread = SampledUncertainty(fitted.draws[:, sd.where, None]).around_medians(level)
    labels = pd.Index([f"{term.name}[{series}]" for series in term.levels])
    return pd.concat([each.table(labels), spread.table(pd.Index([f"{term.name}_sd"]))])


def _delta_method(fitted: Fitted, level: float) -> Band:
    """Intervals on the log or Fisher scale, to stay in range. NaN for what is fixed or on a boundary."""
    model, z = fitted.model, fitted.posterior.hyper
    reported = model.parameters.reported(z)
    names, values = list(reported), np.array(list(reported.values()))
    bounded = np.array([isinstance(value, Bounded) for value in reported.values()])
    signed = np.array([isinstance(value, Signed) for value in reported.values()])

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
        se[np.isin(names, chosen) & (fitted.posterior.criterion in ("gcv", "cv"))] = np.nan
    ends = linked(z) + np.outer([-1, 1], ndtri((1 + level) / 2) * se)
    lower, upper = np.select([signed, bounded], [ends, np.tanh(ends)], np.exp(np.where(signed, 0, ends)))
    for i, name in enumerate(names):
        if (hyper := model.space.hypers.get(name)) and (hyper.support or hyper.lowest > -1):
            least, most = np.exp(hyper.support) if hyper.support else (hyper.lowest, hyper.highest)
            lower[i], upper[i] = np.clip([lower[i], upper[i]], min(least, values[i]), max(most, values[i]))
    return Band(values, se * np.select([signed, bounded], [1, 1 - values**2], values), lower, upper)


def effects_table(fitted: Fitted, group: str | None, level: float) -> pd.DataFrame:
    groups = list(dict.fromkeys(term.group for term in fitted.model.effects))
    if not groups:
        raise BayestfError("The formula has no random effects. A series' own curve is curve(name, series=...).")
    group = groups[0] if group is None and len(groups) == 1 else group
    terms = [term for term in fitted.model.effects if folded(term.group) == folded(group)]
    if not terms:
        raise BayestfError(f"The formula has no random effects by {group!r}. {suggestion(group, groups)}")
    parts, fixed = [], len(fitted.latent.mean)
    for term in terms:
        index = pd.MultiIndex.from_product([term.levels, term.labels], names=[term.group, "term"])
        for places in in_pieces(np.arange(len(index)), 250):
            level_of, effect = np.divmod(places, len(term.labels))
            picked = Grouping(level_of, len(term.levels), np.eye(len(term.labels))[effect])
            uncertainty = fitted.combination(np.zeros((len(places), fixed)), {term.name: picked.matrix})
            parts.append(uncertainty.band(level).table(index[places]))
    return pd.concat(parts)


def variation_table(fitted: Fitted, name: str) -> pd.DataFrame:
    """Γ at the estimate."""
    if name in fitted.model.loadings:
        raise BayestfError(f"The series' curves of {name!r} differ only by their loadings, which params has.")
    if name not in fitted.model.variations:
        raise BayestfError(f'All series share the curve of {name!r}. Give the driver vary="smooth" to let it differ.')
    labels = fitted.term(name).positions()
    return pd.DataFrame(fitted.conditional.values.random[fitted.model.variations[name].name], labels, labels, copy=True)
