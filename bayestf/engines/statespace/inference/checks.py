"""What is doubtful about a state-space fit, in plain words, each with a remedy."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, listing
from bayestf.data.drivers.changes import LEAST_GAIN, SHIFTS, of_other_year, wrong_year_words
from bayestf.engines.statespace.data.weather import covered_windows
from bayestf.engines.statespace.inference.estimate import estimate, starting_points
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inference.tables import residuals_frame
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.inference.serial import ljung_box
from bayestf.io.columns import label
from bayestf.reporting.findings import ALARM, Finding, non_normal_shape


def numerical_findings(fitted: StateFitted) -> Iterator[Finding]:
    model, posterior = fitted.model, fitted.posterior
    if fitted.is_posterior or not fitted.is_estimated:
        return
    if fitted.posterior.draws is not None:
        if not posterior.converged:
            yield Finding("convergence", "The fit's short chains disagree about a curve.", "Use sample().")
        return
    if model.is_degenerate(posterior.hyper):
        yield Finding(
            "singular",
            "Some observations are fitted exactly, so the likelihood has no maximum and the intervals mean nothing.",
            "Look for series that are constant or repeat one another. Use tinitx=0, fix R, or use sample().",
        )
    elif not posterior.converged:
        yield Finding(
            "convergence",
            "The optimiser stopped before it reached an optimum: some parameters may be running away.",
            "Simplify B or Q, centre the series if B is estimated, or use sample().",
        )
    for key, own in model.slices.items():
        if marked := np.array(model.names)[own][model.on_boundary(posterior.hyper)[own]].tolist():
            zeros = all(model.names.index(name) in model.blocks.singles for name in marked)
            yield Finding(
                "boundary",
                f"{key} is on its boundary: "
                + (
                    f"{listing(marked)} {'are' if len(marked) > 1 else 'is'} estimated as zero."
                    if zeros
                    else f"the block of {listing(marked, 3)} is singular."
                ),
                "The data cannot tell it from zero, and a fit's intervals are then too narrow. Use sample(), or share "
                "or fix variances.",
            )


def _optima(fitted: StateFitted) -> Iterator[Finding]:
    logliks, starts = fitted.posterior.optima[:, :2].T
    if len(logliks) > 1 and (logliks[0] - logliks[1] < 4 or starts[0] == 1):
        sampled = " NUTS may have explored only one of them, whatever its R-hat." if fitted.is_posterior else ""
        yield Finding(
            "optima",
            f"The likelihood has {len(logliks)} or more optima. {starts[0]:.0f} of {count(int(starts.sum()), 'start')} "
            f"reached the best, and the next lies {abs(logliks[0] - logliks[1]):.2f} below it.{sampled}",
            "Compare them in fit.optima, try more starts=, or simplify the model.",
        )


def _parameters(fitted: StateFitted) -> Iterator[Finding]:
    model, theta = fitted.model, fitted.posterior.hyper
    if not fitted.is_estimated or fitted.is_posterior or fitted.posterior.draws is not None:
        return
    if flat := list(itertools.compress(model.names, fitted.normal.flat & ~model.on_boundary(theta))):
        yield Finding(
            "unidentified",
            f"At the estimate, the likelihood all but ignores {listing(flat)}, whose intervals are only a guess.",
            "Fix those at a number, or use sample().",
        )
    moves = model.matrices["B"]
    is_estimated_once = moves.labels and len(moves.fixed) == 1
    if is_estimated_once and (size := np.abs(np.linalg.eigvals(moves(theta[model.slices["B"]]))).max()) > 1.001:
        yield Finding(
            "explosive",
            f"B has an eigenvalue of size {size:.3f}, so forecasts grow without bound.",
            'If the states are random walks, use B="identity". Otherwise centre the series, or add a trend to c.',
        )


def _residuals(fitted: StateFitted) -> Iterator[Finding]:
    table, correlated = residuals_frame(fitted, "innovations", True), []
    for name, column in table.items():
        lags = min(column.count() // 4, 12)
        if lags >= 3 and ljung_box(column.to_numpy(), lags)[2][-1] < ALARM / table.shape[1]:
            correlated.append(name)
    if correlated:
        yield Finding(
            "autocorrelation",
            f"The innovations of {listing(correlated)} are autocorrelated, so the model misses some of their dynamics.",
            "Add a state, a covariate or a season, or estimate B.",
        )
    values = table.stack().dropna()
    if shape := non_normal_shape(values.to_numpy()):
        time, name = values.abs().idxmax()
        yield Finding(
            "non-normal",
            f"The innovations are not normal ({shape}); the largest is that of {name} at {label(time)}.",
            'Check that value, transform the series (log), or compare with bootstrap("residual").',
        )


def _drivers(fitted: StateFitted) -> Iterator[Finding]:
    model, theta = fitted.model, fitted.posterior.hyper
    if model.forcing is None:
        return
    steps, system = np.arange(model.data.axis.size), model.assembly.system(theta)
    # Where the states are random walks, a trend in a driver would bend them, and no trend is confounded with it.
    returns = np.abs(np.linalg.eigvals(system.B[-1])).min() < 0.98
    covariates = np.column_stack([steps * 0 + 1, model.data.c.values, model.data.d.values])
    free_trend = steps - covariates @ np.linalg.lstsq(covariates, steps)[0]
    for name, windows in model.forcing.windows.items() if returns and free_trend.std() > 0.3 * steps.std() else ():
        if _pvalue_of_correlation(steps, windows.mean(axis=(1, 2))) < ALARM / 10:
            yield Finding(
                "shared-trend",
                f"{name} has a trend, and the model has none, so its curve takes up any other slow change.",
                "Add the time, centred, as a column of c, and see whether the curve stays.",
            )
    if len(model.states) > 1 and not (system.Q * ~np.eye(len(model.states), dtype=bool)).any():
        innovations = residuals_frame(fitted, "innovations", True).to_numpy()
        loads = (system.Z[-1] != 0).astype(int)
        i, j = np.nonzero(np.triu(loads @ loads.T == 0))
        products = np.nan_to_num(innovations[:, i] * innovations[:, j]).sum(axis=1)
        if products.std() and stdtr(len(steps) - 1, -products.mean() / products.std() * np.sqrt(len(steps))) < ALARM:
            yield Finding(
                "shared-years",
                "The states have good and bad steps together, which Q does not allow. That can pass for the effect of "
                "a driver, so its bands are too narrow.",
                'Use Q="equalvarcov" or Q="unconstrained".',
            )


def _other_years(fitted: StateFitted) -> Iterator[Finding]:
    if not fitted.is_estimated:
        return
    model = fitted.written.twin().model
    times, own = model.data.axis.index(), fitted.posterior.loglik if model is fitted.model else None
    # With few observations for each parameter, maximum likelihood finds large gains by chance.
    least = LEAST_GAIN * (model.observed / max(model.observed - len(model.names), 1)) ** 2
    for driver, years in itertools.product(fitted.written.drivers, SHIFTS):
        assert model.forcing is not None
        if (record := of_other_year(driver.record, years)) is None:
            continue
        windows = covered_windows(driver, record, times, model.states)
        if 2 * np.isnan(windows).any(axis=(1, 2)).sum() < len(times):
            centre = model.forcing.terms[driver.name].centre
            other = model.with_windows({driver.name: np.where(np.isnan(windows), centre, windows)})
            own = _loglik_from_plain_start(model) if own is None else own
            if (gain := _loglik_from_plain_start(other) - own) > least:
                yield Finding("wrong-year", *wrong_year_words(driver, years, gain))


def _loglik_from_plain_start(model: StateSpace) -> float:
    """NaN where there is no proper optimum."""
    try:
        found = estimate(model, starting_points(model, 1))
    except BayestfError:
        return np.nan
    return np.nan if model.is_degenerate(found.hyper) else found.loglik


def _pvalue_of_correlation(x: Array, y: Array) -> float:
    r, df = np.clip(np.corrcoef(x, y)[0, 1] if y.std() else 0, -0.999999, 0.999999), len(x) - 2
    return float(2 * stdtr(df, -abs(r) * np.sqrt(df / (1 - r**2))))


CHECKS = (_optima, _parameters, _residuals, _drivers, _other_years)
