"""What `check()` gives."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import count
from bayestf.core.records import Sample
from bayestf.core.wording import printable
from bayestf.data.drivers.kinds import AnyDriver

ALARM = 0.01
"""About each check's rate of false alarms, so that a sound model seldom sets any of them off."""
LEAST_AUTOCORRELATION = 0.05
"""It makes the variance of a mean a tenth larger."""
FEWEST_UNITS = 20
"""Under these, an interval that ignores the error in their variance covers less than 93%."""


@dataclass(frozen=True)
class Finding:
    kind: str
    """A stable name for the check, such as "autocorrelation"."""
    message: str
    remedy: str

    def __str__(self) -> str:
        return printable(f"{self.message} {self.remedy}")


class Findings(list[Finding]):
    """What `check()` found."""

    @property
    def ok(self) -> bool:
        """Whether it found nothing."""
        return not self

    def __repr__(self) -> str:
        lines = [textwrap.fill(str(item), 100, initial_indent="- ", subsequent_indent="  ") for item in self]
        return printable("\n".join(lines)) or "No problems found."


def reading_findings(drivers: Iterable[AnyDriver]) -> Iterator[Finding]:
    for driver in drivers:
        for doubt in driver.record.doubts:
            yield Finding("readings", doubt, "Wrong readings or dates can hide an effect, or move it.")


def sampling_findings(sample: Sample) -> Iterator[Finding]:
    if sample.discarded:
        yield Finding(
            "discarded",
            f"{count(sample.discarded, 'resample')} could not be fitted, and others were drawn in their place.",
            "The intervals leave out what those resamples would have added. Compare them with sample()'s.",
        )
    if sample.units is not None and sample.units < FEWEST_UNITS and not sample.calibrated:
        yield Finding(
            "few-units",
            f"This bootstrap rests on {count(sample.units, sample.unit)}. With fewer than {FEWEST_UNITS} its bands are "
            "too narrow, since it takes their scatter for the true one.",
            "Use the fit's own band; or bootstrap(calibrate=True), which every regression but an Event has.",
        )
    if sample.rhat is None or sample.ess is None:
        return
    if divergences := int(sample.stats["diverging"].sum()):
        yield Finding(
            "divergences",
            f"{sample.sampler} had {count(divergences, 'divergence')}, so its bands may be biased.",
            "Sample again with target_accept=0.99, or simplify the model.",
        )
    longer = "Sample again with more draws and tuning steps."
    if not np.isfinite(sample.rhat).all():
        yield Finding("rhat", "A chain stood still, so R-hat is undefined.", longer)
    elif sample.rhat.max() > 1.01:
        yield Finding("rhat", f"The chains disagree: R-hat reaches {sample.rhat.max():.3f}, above 1.01.", longer)
    if not sample.ess.min() >= 400:
        yield Finding("ess", f"The effective sample size (ESS) is as low as {sample.ess.min():.0f}, under 400.", longer)


def non_normal_shape(scores: Array) -> str | None:
    """Words for the skewness and kurtosis of residuals that are clearly not normal."""
    from scipy import stats

    if len(scores) < 8 or not scores.std():
        return None
    skewness, kurtosis = stats.skew(scores), stats.kurtosis(scores)
    if (abs(skewness) > 0.5 or abs(kurtosis) > 1) and stats.shapiro(scores[:: len(scores) // 5000 + 1]).pvalue < ALARM:
        return f"skewness {skewness:.1f}, excess kurtosis {kurtosis:.1f}"
    return None
