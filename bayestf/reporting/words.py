"""Words and plain-text layouts that all families share."""

import textwrap
from collections.abc import Iterable

import pandas as pd

from bayestf.core.errors import count
from bayestf.core.records import Sample

SAMPLE_NAMES = {
    "nuts": "NUTS",
    "residual": "residual bootstrap",
    "parametric": "parametric bootstrap",
    "case": "case bootstrap",
    "hessian": "Hessian draws",
}


class Text(str):
    """Text that shows as itself at a prompt."""

    __repr__ = str.__str__


def as_text(lines: Iterable[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(text, 110, initial_indent=f"{heading:<9}", subsequent_indent=" " * 9, break_on_hyphens=False)
        for heading, text in lines
    )


def table_text(table: pd.DataFrame, **options: bool) -> str:
    return table.to_string(float_format=lambda value: f"{value:.4g}", na_rep="", **options)


def pvalue_words(pvalue: float, simulations: int) -> str:
    least = round(pvalue * (1 + simulations)) == 1
    return "p < 0.001" if pvalue < 0.001 else f"p {'≤' if least else '='} {pvalue:.2g}"


def sample_line(sample: Sample, name: str) -> str:
    chains, draws = sample.latent.shape[:2]
    if sample.rhat is None or sample.ess is None:
        return f"{name[0].upper()}{name[1:]}: {draws:,} draws, by {sample.unit}"
    divergences = count(int(sample.stats["diverging"].sum()), "divergence")
    return (
        f"NUTS: {count(chains, 'chain')} of {draws:,} draws, {divergences}, "
        f"R-hat at most {sample.rhat.max():.3f}, ESS at least {sample.ess.min():.0f}"
    )


def linear_name(link: str, response: str) -> str:
    return {"identity": "", "log": "log mean ", "logit": "log-odds of "}[link] + response
