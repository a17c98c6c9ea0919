"""What the report says of a curve that has dates: that of `Adaptive` or of `Weights`."""

from collections.abc import Iterator
from functools import partial

from bayestf.core.records import TestResult
from bayestf.data.drivers.kinds import subject_words
from bayestf.families.regression.fitted.base import Fitted
from bayestf.families.regression.reporting.curves import DriverView, driver_view
from bayestf.families.regression.reporting.prose import closing_sentences, effect_of, position_words, stretch_words
from bayestf.inference.timing import LIKELY, DatedWindow, Place, quantile_places
from bayestf.results.plots.curves import draw_curves
from bayestf.results.report import Block, Picture, Section, Table
from bayestf.results.timing import QUANTILES, peaks_of, quantiles_table, shares_table, timing_table

_NOTE = (
    "The probability is that of an effect of at least a tenth of the curve's largest. A window reaches as far as the "
    "effect keeps a quarter of its peak, and its intervals allow for the search. The stretches under fdr 0.05 are the "
    "most positions of which fewer than 5% are expected to have no effect. An association is not proof of a cause."
)


def timed_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """It opens with the dates of the strongest window."""
    curve, response = driver_view(fitted, name), fitted.response
    least, subject = LIKELY if test.pvalue < 0.05 else 0.95, subject_words(curve.driver)
    sentences = []
    for window in (windows := [own for own in curve.dated_windows(0.95) if own.probability >= least]):
        stretch, direction = (
            slice(window.start.estimate, window.end.estimate + 1),
            "higher" if window.sign > 0 else "lower",
        )
        sentences += [
            f"Higher {subject} {stretch_words(curve.driver, stretch)} goes with {direction} {response}.",
            dates_words(curve, window),
            f"One unit more throughout it goes with {effect_of(fitted, name, stretch)}.",
        ]
    if not windows:
        related = f"{response} is related to {subject}, but these data cannot say when it acts."
        sentences.append(
            related if test.pvalue < 0.05 else f"These data show no clear effect of {subject} on {response}."
        )
    elif curve.has_weights:
        sentences += _distribution_words(curve)
    sentences.append(f"Over all positions, one unit more goes with {effect_of(fitted, name, slice(None))}.")
    return sentences + closing_sentences(fitted, name, test)


def _place_words(curve: DriverView, place: Place) -> str:
    estimate, lower, upper = (position_words(curve.driver, own) for own in (place.estimate, place.lower, place.upper))
    return f"{estimate} ({lower if lower == upper else f'{lower} to {upper}'})"


def dates_words(curve: DriverView, window: DatedWindow) -> str:
    start, peak, end = (_place_words(curve, place) for place in (window.start, window.peak, window.end))
    return f"With 95% intervals, that window's start is {start}, its peak {peak}, and its end {end}."


def _distribution_words(curve: DriverView) -> Iterator[str]:
    weights = curve.as_weights().draws
    yield f"The median of the weights is {_place_words(curve, quantile_places(weights, 0.5, 0.95))}."
    if len(peaks := peaks_of(curve)) > 1:
        for (peak, _), share in zip(peaks, shares_table(curve, 0.95).itertuples(), strict=True):
            yield (
                f"The peak around {position_words(curve.driver, peak)} holds {share.estimate:.0%} of them "
                f"({share.lower:.0%} to {share.upper:.0%})."
            )


def timed_section(curve: DriverView) -> Section:
    draw = partial(draw_curves, curves=[("", curve)], level=0.95, simultaneous=False)
    blocks: list[Block] = [Picture(draw, f"The transfer function of {curve.name}, its probabilities and its windows")]
    timing = timing_table(curve, 0.95).query(f"probability >= {LIKELY}").copy()
    if len(timing):
        # As in the prose, a window ends on the last day of its last week or month.
        ends, dates = timing.index.get_level_values("point") == "end", ["estimate", "lower", "upper"]
        timing.loc[ends, dates] = timing.loc[ends, dates].map(dict(zip(curve.positions, curve.ends, strict=True)).get)
        blocks.append(Table(timing.drop(columns=["se", "sign"]).reset_index()))
    if len(windows := curve.both_windows()):
        blocks.append(Table(windows.drop(columns="sign").rename(columns={"estimate": "summed effect"})))
    if curve.has_weights and len(timing):
        blocks += ["The quantiles of the weights:", Table(quantiles_table(curve, QUANTILES, 0.95).reset_index())]
        blocks += ["Their share in each peak:", Table(shares_table(curve, 0.95))]
    return Section(f"When {curve.name} matters", [*blocks, _NOTE])
