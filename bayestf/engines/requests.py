"""The options of the calls that engines answer in their own ways. `Fit` has their meanings, and has checked them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from bayestf.inference.runs import SERIAL, Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing: TypeAlias = Callable[["Figure"], None]


class View(NamedTuple):
    """How a curve is read."""

    series: object = None
    band: str | None = None
    given: Any = None
    per_sd: bool = False
    at: object = None
    parameter_uncertainty: bool = True


class Ahead(NamedTuple):
    """Steps after the last, with their covariates and weather."""

    steps: int | None = None
    c: Any = None
    d: Any = None
    drivers: Any = None


class PredictOptions(NamedTuple):
    new: Any = None
    drivers: Any = None
    interval: str = "confidence"
    level: float = 0.95
    part: str = "total"
    method: str | None = None
    sigma: float | None = None
    scale: str = "response"
    curves: Any = None
    kind: str = "smoothed"
    parameter_uncertainty: bool = True
    after: object = None

    @property
    def noisy(self) -> bool:
        return self.interval == "prediction"


class SimulateOptions(NamedTuple):
    n: int | None
    seed: int | None
    missing: bool
    of: str
    ahead: Ahead


class TestOptions(NamedTuple):
    name: Any
    seed: int | None
    part: Any = None
    statistic: str = "lr"
    n: int = 999
    series: object = None
    at: float | None = None
    run: Run = SERIAL


class PlotOptions(NamedTuple):
    name: str | None = None
    kind: str = "curve"
    level: float = 0.95
    simultaneous: bool = False
    per: float = 1
    view: View = View()
    ahead: Ahead = Ahead()
    new: Any = None
    part: str | None = None
    subjects: object = None
    weights: Any = None
    by: Any = None
