"""Words and plain-text layouts that all engines share."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayestf.core.errors import capitalized, count
from bayestf.core.records import Sample, TestResult
from bayestf.core.wording import printable
from bayestf.reporting.evidence import Evidence

_SAMPLE_NAMES = {
    "residual": "residual bootstrap",
    "parametric": "parametric bootstrap",
    "case": "case bootstrap",
    "hessian": "Hessian draws",
}


class Text(str):
    """Text that shows as itself at a prompt."""

    def __str__(self) -> str:
        return printable(str.__str__(self))

    __repr__ = __str__


def as_text(lines: Iterable[tuple[str, str]]) -> str:
    filled = (
        textwrap.fill(text, 110, initial_indent=f"{heading:<9}", subsequent_indent=" " * 9, break_on_hyphens=False)
        for heading, text in lines
    )
    return printable("\n".join(filled))


def table_text(table: pd.DataFrame, **options: bool) -> str:
    return table.to_string(float_format=lambda value: f"{value:.4g}", na_rep="", **options)


def pvalue_words(test: TestResult) -> str:
    if test.pvalue < 0.001:
        return "p < 0.001"
    is_least_possible = round(test.pvalue * (1 + test.simulations)) == 1
    return f"p {'≤' if is_least_possible else '='} {test.pvalue:.2g}"


def sample_line(sample: Sample, name: str) -> str:
    chains, draws = sample.latent.shape[:2]
    if sample.rhat is None or sample.ess is None:
        return f"{capitalized(name)}: {draws:,} draws, by {sample.unit}"
    divergences = count(int(sample.stats["diverging"].sum()), "divergence")
    priors = ", with wide normal priors in the place of flat ones" if sample.proper else ""
    rhat = (
        f"at most {sample.rhat.max():.3f}" if np.isfinite(sample.rhat).all() else "undefined, since a chain stood still"
    )
    return (
        f"{sample.sampler}{priors}: {count(chains, 'chain')} of {draws:,} draws, {divergences}, "
        f"R-hat {rhat}, ESS at least {sample.ess.min():.0f}"
    )


def band_name(sample: Sample | None, band: str | None = None) -> str:
    if sample is None:
        return "frequentist" if band == "frequentist" else "Bayesian"
    name = sample.sampler if sample.is_posterior else _SAMPLE_NAMES[sample.kind]
    name = f"{name}, refitted" if sample.refit and sample.kind != "hessian" else name
    return f"{name}, calibrated" if sample.calibrated else name


def account_lines(account: Sequence[str]) -> list[tuple[str, str]]:
    """What was left out or filled, as lines of a model's description."""
    first, *rest = account or ["Nothing was left out or filled."]
    return [("Account", first), *(("", note) for note in rest)]


def chance_words(test: TestResult) -> str:
    weak = "might still be chance" if test.pvalue < 0.05 else "could be chance"
    return f"{'is hard to put down to chance' if Evidence(test.pvalue).is_firm else weak} ({pvalue_words(test)})"


def year_words(offset: int) -> str:
    return {0: "the same year", -1: "the year before", 1: "the year after"}.get(offset, f"year {offset:+d}")
