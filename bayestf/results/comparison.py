"""`compare` and `compare_bands`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, listing, require_choice, warn
from bayestf.core.graph_options import IN_LOGLIK
from bayestf.core.progress import in_progress
from bayestf.reporting.bands import BandComparison, bands_table, gather_bands
from bayestf.results.extended import CAVEAT
from bayestf.results.result import Draws, Fit, of_one_kind
from bayestf.results.support import AnyEngine, extension_names, refusal

_HIGHER_IS_BETTER = ("elpd_loo", "evidence", "laplace")
_FEWEST_DRAWS = 25


@in_progress("Comparing")
def compare(results: Mapping[str, Fit | Draws], *, by: str | None = None) -> pd.DataFrame:
    """Rank models of the same data.

    Parameters
    ----------
    results
        Fits, or NUTS draws, by label. Draws may be those of `from_idata`, also of an extended graph.
    by
        ``"loo"`` for NUTS draws. For fits: ``"evidence"``, the log marginal likelihood under the proper priors of
        `sample`; ``"laplace"``, Fang and Chan's version of it with flat priors; ``"aicc"``; or ``"gcv"``. By
        default it is the evidence for REML fits (AICc beyond 15 hyperparameters), AICc for ML, and GCV otherwise.
        Evidence and restricted likelihoods compare only where the unpenalized terms are the same, and a curve's
        level is one of those. To ask whether a driver matters, use ML fits or `Fit.test`.
        ``"cv"`` is the RMSE of `Fit.cross_validate`, and the default where a fit has `Adaptive`, `Weights` or loadings.
        MARSS fits go by ``"aicc"``, ``"aic"`` or the bootstrap's ``"aicb"``.

    Returns
    -------
    DataFrame
        A row for each model, the best first. `delta` is how far each lies behind it.

    Examples
    --------
    >>> model = bt.example_model()
    >>> bt.compare({"with": model.fit("ml"), "without": model.without("soi").fit("ml")}).index[0]
    'with'
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise BayestfError('compare needs two or more results by label, as in {"with": a, "without": b}.')
    engines: dict[str, Any] = dict(zip(results, of_one_kind(results.values()), strict=True))
    (first_label, first), *rest = engines.items()
    if by is not None:
        require_choice("by", by, ("loo", *first.criteria))
    for label, other in rest:
        first.require_same_data(other, f"{first_label!r} and {label!r}")

    samples = [one.posterior.sample for one in engines.values()]
    if all(sample and sample.is_posterior for sample in samples) and by in (None, "loo"):
        return _ranked(_loo_table(engines), "elpd_loo", "loo")
    if any(samples) or by == "loo":
        raise BayestfError(
            f"Compare fits with fits (by {listing(first.criteria)}), or NUTS draws with NUTS draws (by LOO)."
        )
    table, by = first.criteria_table(engines, by)
    return _ranked(table, by, by)


def _loo_table(draws: Mapping[str, AnyEngine]) -> pd.DataFrame:
    from bayestf.engines.datasets import leave_one_out, to_arviz

    units, sizes = {label: one.loo_units() for label, one in draws.items()}, {}
    for label, one in draws.items():
        if (extension := one.posterior.extension) is not None and IN_LOGLIK not in extension.attrs:
            raise BayestfError(
                f"The log-likelihood of these saved draws leaves out your extension ({extension_names(one)}), so it "
                "does not compare. Give from_idata the sampler's draws again."
            )
        if one.posterior.sample is None or one.posterior.sample.unit_loglik is None:
            raise BayestfError(
                f"{label!r} has no log-likelihood that allows for its extension. Use pm.stats.compute_log_likelihood "
                "and az.loo on your graph."
            )
        sizes[label] = math.prod(one.posterior.sample.latent.shape[:2])
    partitions = [partition for _, partition in units.values()]
    if not all(np.array_equal(partitions[0], other) for other in partitions):
        raise BayestfError("These models leave out different units (ar1 uses blocks). Give them the same cluster=.")
    for label, size in sizes.items():
        if size < _FEWEST_DRAWS:
            raise BayestfError(
                f"LOO needs at least {_FEWEST_DRAWS} draws to smooth its weights, and {label!r} has {size}."
            )
    loos = {label: leave_one_out(to_arviz(one.groups())) for label, one in draws.items()}
    elpds = {label: loo[0][units[label][0]] for label, loo in loos.items()}
    best, rows = max(elpds.values(), key=np.sum), {}
    for label, (_, parameters, pareto_k) in loos.items():
        each = elpds[label]
        rows[label] = {
            "elpd_loo": each.sum(),
            "se": np.sqrt(len(each) * each.var()),
            "p_loo": parameters,
            "pareto_k": pareto_k,
            "delta_se": np.sqrt(len(each) * (each - best).var()),
        }
        if pareto_k > 0.7:
            advice = " Use cross_validate()." if draws[label].posterior.extension is None else ""
            warn(f"LOO is unreliable for {label!r}: one period weighs too much (Pareto k above 0.7).{advice}")
    return pd.DataFrame.from_dict(rows, orient="index")


def _ranked(table: pd.DataFrame, column: str, by: str) -> pd.DataFrame:
    loss = -table[column] if column in _HIGHER_IS_BETTER else table[column]
    table = table.assign(delta=loss - loss.min(), by=by).sort_values("delta", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table.rename_axis("model")


def compare_bands(
    *results: Fit | Draws, name: str | None = None, level: float = 0.95, series: object = None
) -> BandComparison:
    """Set the bands of one curve side by side.

    Parameters
    ----------
    results
        Draws give one band. A `Fit` gives two: frequentist and Bayesian, or plug-in and Hessian for a state.
    name, level, series
        As in `Fit.curve`.

    Returns
    -------
    BandComparison
        With a `table` of their widths and windows, and a `plot`.

    Examples
    --------
    >>> fit = bt.example_model().fit()
    >>> list(bt.compare_bands(fit, fit.bootstrap(n=200, seed=1)).table.index)
    ['frequentist', 'Bayesian', 'residual bootstrap']
    """
    if not results:
        raise BayestfError("compare_bands needs one or more results, as in compare_bands(fit, boot, post).")
    engines = of_one_kind(results)
    for reason in filter(None, (refusal(one, "compare_bands") for one in engines)):
        raise BayestfError(reason)
    with (wording := results[0]._wording).in_use():
        bands = gather_bands((curve for one in engines for curve in one.bands_of(name, series)), level)
    caveat = engines[0].band_caveat if engines[0].posterior.extension is None else CAVEAT
    return BandComparison(bands_table(bands), bands, level, caveat, wording)
