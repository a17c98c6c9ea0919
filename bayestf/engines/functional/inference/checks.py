"""What is doubtful about a functional regression, in plain words, each with a remedy."""

from collections.abc import Iterator

import numpy as np

from bayestf.core.errors import listing
from bayestf.engines.functional.inference import tables
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.reporting.findings import Finding, non_normal_shape


def numerical_findings(fitted: FunctionalFitted) -> Iterator[Finding]:
    if fitted.is_posterior:
        return
    if not fitted.posterior.converged:
        yield Finding("convergence", "The optimiser stopped before it reached an optimum.", "Give fewer components.")
    pairs = zip(fitted.values, fitted.least_squares, strict=True)
    if fitted.scalar and any(values.residual_cov[0, 0] < 1e-3 * fit.residual_cov[0, 0] for values, fit in pairs):
        yield Finding(
            "boundary",
            "sigma is estimated as zero: the error in the curves accounts for all that is unexplained.",
            "The data cannot tell the two apart. Use sample(), or fewer components.",
        )


def _components(fitted: FunctionalFitted) -> Iterator[Finding]:
    model, used = fitted.model, fitted.model.settled.used
    if not used:
        return
    least = 1.0
    for group in model.groups:
        transfer, stages = group.joint.transfer[:, :used], group.stages
        unknown, whole = (transfer.T @ cov @ transfer for cov in (stages.scores.total_cov(), stages.curves.score_cov))
        least = min(least, 1 - np.linalg.eigvals(np.linalg.pinv(whole) @ unknown).real.max() / len(stages.y))
    if least < 0.25 and not model.options.smooth and not fitted.is_posterior:
        yield Finding(
            "unidentified",
            f"Along one of β's functions, the curves are {1 - least:.0%} noise, so β is all but unknown there.",
            "Give fewer components, or use smooth=True or sample().",
        )
    if model.cohort.curves.correlation is None and least < 0.9 and (size := tables.error_correlation(fitted)) > 0.3:
        yield Finding(
            "autocorrelation",
            f"The curves' residuals are autocorrelated ({size:.2f}), so they are not the independent errors for which "
            "β is corrected.",
            "Give more components, or give Curves the errors' matrix as errors=.",
        )


def _residuals(fitted: FunctionalFitted) -> Iterator[Finding]:
    table = tables.outliers_table(fitted)
    if len(odd := table[table.pop("outlier")].abs()):
        worst = odd.max(axis=1).sort_values(ascending=False).index
        yield Finding(
            "outliers",
            f"Unlike the other subjects: {listing(f'{name} (its {odd.loc[name].idxmax()})' for name in worst)}.",
            "See outliers(), check their data, and fit again without them to see whether they matter.",
        )
    if fitted.scalar and (shape := non_normal_shape(tables.residuals_table(fitted)["standardized"].to_numpy())):
        remedy = 'Transform the response (log or sqrt), or compare with bootstrap("case").'
        yield Finding("non-normal", f"The residuals are not normal ({shape}).", remedy)


CHECKS = (_components, _residuals)
