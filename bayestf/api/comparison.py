"""`compare`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayestf.api.functional_results import FunctionalFit, FunctionalResult
from bayestf.api.hurdle import HurdleFit
from bayestf.api.marss_results import MarssFit, MarssResult
from bayestf.api.regression_fit import RegressionFit
from bayestf.api.regression_result import fitted_of
from bayestf.api.results import Draws, Result, of_family
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, warn
from bayestf.inference import evidence
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.hurdle import HurdleFitted


def compare(results: Mapping[str, Result], *, by: str | None = None) -> pd.DataFrame:
    """Rank models of the same rows, the best first. `delta` is how far each lies behind it.

    Parameters
    ----------
    by
        ``"loo"`` for NUTS draws. For fits: ``"evidence"``, the log marginal likelihood under the proper priors of
        `sample`; ``"laplace"``, Fang and Chan's version of it with flat priors; ``"aicc"``; or ``"gcv"``. By
        default it is the evidence for REML fits (AICc beyond 15 hyperparameters), AICc for ML, and GCV otherwise.
        Evidence and restricted likelihoods compare only where the unpenalized terms are the same, and a curve's
        level is one of those. To ask whether a driver matters, use ML fits or `Fit.test`.
        MARSS fits go by ``"aicc"``, ``"aic"`` or the bootstrap's ``"aicb"``.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise BayestfError('compare needs two or more results by label, as in {"with": a, "without": b}.')
    if isinstance(next(iter(results.values())), MarssResult):
        return _of_state_spaces(dict(zip(results, of_family(list(results.values()), MarssResult), strict=True)), by)
    if isinstance(next(iter(results.values())), FunctionalResult):
        return _of_functional(dict(zip(results, of_family(list(results.values()), FunctionalResult), strict=True)), by)
    fitted = dict(zip(results, fitted_of(list(results.values())), strict=True))
    if by is not None:
        require_choice("by", by, ("loo", "evidence", "laplace", "aicc", "gcv"))
    first, *rest = fitted
    for other in rest:
        if not _same_rows(fitted[first], fitted[other]):
            sizes = " and ".join(f"{len(fitted[label].model.panel.y):,}" for label in (first, other))
            raise BayestfError(
                f"{first!r} and {other!r} were fitted to different rows or responses ({sizes} rows), so they do "
                "not compare. model.without() keeps the rows."
            )
        if _measure(fitted[first]) != _measure(fitted[other]):
            raise BayestfError(
                f"{first!r} has a likelihood of {_measure(fitted[first])} and {other!r} one of "
                f"{_measure(fitted[other])}, so they do not compare. Use cross_validate()."
            )
    fits = {label: result for label, result in results.items() if isinstance(result, RegressionFit | HurdleFit)}
    draws = {label: result for label, result in results.items() if isinstance(result, Draws) and result.kind == "nuts"}
    if len(draws) == len(results) and by in (None, "loo"):
        return _by_loo(draws, {label: _units(fitted[label]) for label in draws})
    if len(fits) < len(results) or by == "loo":
        raise BayestfError("Compare fits with fits (by evidence, AICc or GCV), or NUTS draws with NUTS draws (by LOO).")
    return _by_criterion(fits, by)


def _of_state_spaces(results: Mapping[str, MarssResult], by: str | None) -> pd.DataFrame:
    (first, *rest), data = results, {label: result._fitted.model.data for label, result in results.items()}
    values = {label: own.y[:, np.argsort(own.names)] for label, own in data.items()}
    for other in rest:
        if values[first].shape != values[other].shape or not np.allclose(values[first], values[other], 1e-9, 0, True):
            raise BayestfError(
                f"{first!r} and {other!r} were fitted to different data, so they do not compare. "
                "A DFA z-scores its own."
            )
    draws = {label: result for label, result in results.items() if isinstance(result, Draws) and result.kind == "nuts"}
    if len(draws) == len(results) and by in (None, "loo"):
        steps = np.arange(np.isfinite(values[first]).any(axis=1).sum())
        return _by_loo(draws, dict.fromkeys(draws, (steps, steps)))
    fits = {label: result for label, result in results.items() if isinstance(result, MarssFit)}
    if len(fits) < len(results):
        raise BayestfError("Compare fits with fits (by AICc, AIC or AICb), or NUTS draws with NUTS draws (by LOO).")
    require_choice("by", by := by or "aicc", ("aicc", "aic", "aicb"))
    rows = {
        label: {"edf": fit.edf, "loglik": fit.loglik, "aic": fit.aic, "aicc": fit.aicc} for label, fit in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    if by == "aicb":
        table[by] = [fit.aicb(seed=0) for fit in fits.values()]
    return _ranked(table, table[by], by)


def _of_functional(results: Mapping[str, FunctionalResult], by: str | None) -> pd.DataFrame:
    """By the likelihood of the responses given the curves, so the curves and their components may differ."""
    subjects = {label: result._fitted.subjects for label, result in results.items()}
    orders = {label: np.argsort(own.labels) for label, own in subjects.items()}
    values = {label: own.cohort.response.take(orders[label]) for label, own in subjects.items()}
    ys = {label: own.values + subjects[label].offset[orders[label]][own.subject] for label, own in values.items()}
    first, *rest = results
    for other in rest:
        if sorted(subjects[first].labels) != sorted(subjects[other].labels) or not _close(ys[first], ys[other]):
            raise BayestfError(
                f"{first!r} and {other!r} were fitted to different subjects or responses, so they do not compare."
            )
    draws = {label: result for label, result in results.items() if isinstance(result, Draws) and result.kind == "nuts"}
    if len(draws) == len(results) and by in (None, "loo"):
        found = {label: pd.factorize(own.cohort.unit[orders[label]]) for label, own in subjects.items()}
        return _by_loo(draws, {label: (order, partition) for label, (partition, order) in found.items()})
    fits = {label: result for label, result in results.items() if isinstance(result, FunctionalFit)}
    if len(fits) < len(results) or by not in (None, "aicc"):
        raise BayestfError("Compare these fits with fits (by AICc), or NUTS draws with NUTS draws (by LOO).")
    rows = {}
    for label, fit in fits.items():
        groups, _, width = fit._fitted.model.shape
        k, size = fit.edf + groups * width * (width + 1) / 2, len(orders[label]) * width
        loglik = fit.response_loglik
        rows[label] = {"edf": fit.edf, "loglik": loglik, "aicc": -2 * loglik + 2 * k * size / max(size - k - 1, 1e-9)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    return _ranked(table, table["aicc"], "aicc")


def _close(a: Array, b: Array) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0)


def _units(fitted: Fitted) -> tuple[Array, Array]:
    """The units in the order of their first rows in the data, and each row's place in that order."""
    units, used = fitted.model.units, fitted.alignment.used
    order = np.argsort([used[rows].min() for rows in units.rows])
    return order, np.argsort(order)[units.of_row][np.argsort(used)]


def _measure(fitted: Fitted) -> str:
    if isinstance(fitted, HurdleFitted):
        return "zeros and amounts"
    return "counts" if fitted.model.family and fitted.model.family.discrete else "continuous values"


def _parts(fitted: Fitted) -> list[Fitted]:
    return [fitted.presence, fitted.positive] if isinstance(fitted, HurdleFitted) else [fitted]


def _same_rows(a: Fitted, b: Fitted) -> bool:
    """The same responses in any order and, if they come from the same table, the same rows of it."""
    if not _close(*(np.sort(f.y if isinstance(f, HurdleFitted) else f.model.panel.y) for f in (a, b))):
        return False
    tables = [f.alignment.rows.table for f in (a, b)]
    shared = [name for name in tables[0] if name in tables[1]]
    one_table = bool(shared) and tables[0][shared].equals(tables[1][shared])
    return not one_table or np.array_equal(np.sort(a.alignment.used), np.sort(b.alignment.used))


def _same_unpenalized(a: Fitted, b: Fitted) -> bool:
    """The same span, and the same volume, since a flat prior has no scale of its own."""
    flat = [f.model.reduction.data[:, : f.model.reduction.n_flat] for f in (a, b)]
    same_volume = abs(a.model.reduction.flat_logdet - b.model.reduction.flat_logdet) < 1e-6
    if flat[0].shape != flat[1].shape or not same_volume or a.link != b.link:
        return False
    # Tied responses can change places between two orders of the data, so try each order that could match them.
    orders = (
        [slice(None)] * 2,
        [np.argsort(f.alignment.used) for f in (a, b)],
        [np.lexsort((f.model.panel.period, f.model.panel.y)) for f in (a, b)],
        [np.lexsort((q @ (f.model.panel.y @ q), f.model.panel.y)) for f, q in zip((a, b), flat, strict=True)],
    )
    return any(abs(((flat[0][i].T @ flat[1][j]) ** 2).sum() - flat[0].shape[1]) < 1e-6 for i, j in orders)


def _by_criterion(fits: Mapping[str, RegressionFit | HurdleFit], by: str | None) -> pd.DataFrame:
    fitted = {label: fit._fitted for label, fit in fits.items()}
    criteria = {fit.criterion.replace("gcv", "cv") for fit in fits.values()}
    if by in (None, "aicc") and len(criteria) > 1:
        raise BayestfError('These fits have different criteria. Fit them all by one, or compare them by="gcv".')
    criterion, (first, *rest) = criteria.pop(), fitted
    unlike = [other for other in rest if not all(map(_same_unpenalized, _parts(fitted[first]), _parts(fitted[other])))]
    integrable = max(one.model.space.size for one in fitted.values()) <= evidence.MOST_HYPERPARAMETERS
    families = any(one.model.family for one in fitted.values())
    by = (
        by
        or {"reml": "evidence" if integrable else "aicc", "ml": "aicc", "cv": "aicc" if families else "gcv"}[criterion]
    )
    if families and by in ("gcv", "laplace"):
        raise BayestfError(f'by={by!r} is for normal errors. Use "evidence" or "aicc".')
    if unlike and (by in ("evidence", "laplace") or (by, criterion) == ("aicc", "reml")):
        raise BayestfError(
            f"The restricted (REML) likelihoods of {first!r} and {unlike[0]!r} do not compare, because their "
            'unpenalized terms differ; a curve\'s level is one. Fit both with criterion="ml", or use test().'
        )
    rows = {
        label: {"edf": fit.edf, "loglik": fit.loglik, "aicc": fit.aicc, "gcv": fit._fitted.estimate.gcv}
        for label, fit in fits.items()
    }
    table, spatial = pd.DataFrame.from_dict(rows, orient="index"), any(one.model.spatial for one in fitted.values())
    if by in ("evidence", "laplace") or (spatial and integrable and not unlike):
        table["evidence"] = [
            sum(evidence.proper_evidence(part.model) for part in _parts(one)) for one in fitted.values()
        ]
        if (spatial and not families) or by == "laplace":
            table["laplace"] = [evidence.laplace_evidence(one.model, one.estimate) for one in fitted.values()]
    if by == "evidence" and not integrable:
        warn("With so many variance parameters the evidence is rough. Trust only large differences, or use LOO.")
    for label in table.index[table[by].isna()]:
        warn(f"{label!r} has no Laplace evidence, which needs independent errors or a Matérn at a peak. It ranks last.")
    if families:
        return _ranked(table.drop(columns="gcv"), -table[by] if by == "evidence" else table[by], by)
    best, second = sorted(fitted.values(), key=lambda one: one.estimate.gcv)[:2]
    narrow = len(best.model.panel.y) * np.log(second.estimate.gcv / best.estimate.gcv) < 6
    if by == "gcv" and narrow and set(best.names) - set(second.names):
        warn("GCV often prefers a useless driver by a margin as small as this. Ask test(), or compare ML fits.")
    return _ranked(table, -table[by] if by in ("evidence", "laplace") else table[by], by)


def _by_loo(draws: Mapping[str, Draws], units: Mapping[str, tuple[Array, Array]]) -> pd.DataFrame:
    from bayestf.reporting.datasets import leave_one_out

    partitions = [partition for _, partition in units.values()]
    if not all(np.array_equal(partitions[0], other) for other in partitions):
        raise BayestfError("These models leave out different units (ar1 uses blocks). Give them the same cluster=.")
    loos = {}
    for label, result in draws.items():
        each, parameters, pareto_k = leave_one_out(result.idata)
        loos[label] = (each[units[label][0]], parameters, pareto_k)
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
