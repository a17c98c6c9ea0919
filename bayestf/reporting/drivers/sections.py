"""A driver's section of the report."""

from functools import partial

from bayestf.core.wording import worded
from bayestf.inference.timing import LIKELY
from bayestf.reporting.bands import gather_bands
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.page import Block, Picture, Section, Table
from bayestf.reporting.plots.curves import draw_bands, draw_curves
from bayestf.reporting.timing import QUANTILES, quantiles_table, shares_table, timing_table

_WINDOWS_NOTE = (
    "A window is a stretch where a 95% {} band excludes zero. The simultaneous band holds for all positions at once, "
    "so looking along the whole curve does not raise the chance of a false window; the pointwise band holds for one "
    "position chosen in advance. The effect may reach beyond a window, a sum over a stretch that was picked for "
    "standing out tends to be too large, and an association is not proof of a cause."
)
_TIMING_NOTE = (
    "The probability is that of an effect of at least a tenth of the curve's largest. A window reaches as far as the "
    "effect keeps a quarter of its peak, and its intervals allow for the search. The stretches under fdr 0.05 are the "
    "most positions of which fewer than 5% are expected to have no effect. An association is not proof of a cause."
)


def driver_section(curve: DriverView) -> Section:
    curve = curve.as_reported()
    if curve.shows_timing:
        return _timed_section(curve)
    draw = partial(draw_bands, bands=gather_bands([curve], 0.95), level=0.95)
    blocks: list[Block] = [Picture(draw, f"The transfer function of {worded(curve.name)} with its 95% bands")]
    blocks += _windows_table(curve)
    return Section(f"When {worded(curve.name)} matters", [*blocks, _WINDOWS_NOTE.format(curve.band_name)])


def _timed_section(curve: DriverView) -> Section:
    draw = partial(draw_curves, curves=[("", curve)], level=0.95, simultaneous=False)
    blocks: list[Block] = [
        Picture(draw, f"The transfer function of {worded(curve.name)}, its probabilities and its windows")
    ]
    timing = timing_table(curve, 0.95).query(f"probability >= {LIKELY}").copy()
    if len(timing):
        # As in the prose, a window ends on the last day of its last week or month.
        ends, dates = timing.index.get_level_values("point") == "end", ["estimate", "lower", "upper"]
        timing.loc[ends, dates] = timing.loc[ends, dates].map(dict(zip(curve.positions, curve.ends, strict=True)).get)
        blocks.append(Table(timing.drop(columns=["se", "sign"]).reset_index()))
    blocks += _windows_table(curve)
    if curve.has_weights and len(timing):
        blocks += ["The quantiles of the weights:", Table(quantiles_table(curve, QUANTILES, 0.95).reset_index())]
        blocks += ["Their share in each peak:", Table(shares_table(curve, 0.95))]
    return Section(f"When {worded(curve.name)} matters", [*blocks, _TIMING_NOTE])


def _windows_table(curve: DriverView) -> list[Block]:
    """Nothing, where there is no window."""
    windows = curve.both_windows().drop(columns="sign").rename(columns={"estimate": "summed effect"})
    return [Table(windows)] if len(windows) else []
