"""The TOML spec of a model: its keys, and reading it. docs/reference/command-line.md describes it."""

import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bayestf.core import limits
from bayestf.core.errors import BayestfError, listing, suggestion
from bayestf.io.delimited import decode
from bayestf.io.table import as_list

_Matrix = str | float | list[Any] | None


class SpecSection(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self, *names: str, but: tuple[str, ...] = ()) -> dict[str, Any]:
        """The keys that the spec sets, so that all defaults are the Python interface's own."""
        keys = self.model_fields_set.intersection(names) if names else self.model_fields_set
        return {key: getattr(self, key) for key in keys if key not in but}


class File(SpecSection):
    """A table, with the options of `read_table`; or downloads, with those of `read_weather`."""

    file: str | list[str] | dict[str, str | list[str]]
    read: Literal["table", "weather", "rings"] | None = None
    units: str | None = None
    where: str | None = None
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: list[float | str] | None = None
    text: list[str] | None = None

    @property
    def files(self) -> list[str]:
        entries = self.file.values() if isinstance(self.file, dict) else [self.file]
        return [name for entry in entries for name in as_list(entry)]

    @property
    def title(self) -> str:
        """For messages."""
        return listing(self.files, 3)


class DataSpec(File):
    wide: bool | list[str] = False


class DriverSpec(File):
    name: str | None = None
    ends: str | list[str] | None = None
    shrink: bool | None = None
    times: str | None = None
    transform: str | None = None
    anomalies: bool | None = None
    gaps: str | None = None
    max_gap: int | None = None
    outside: str | None = None
    vary: str | None = None
    rank: int | None = None
    form: str | None = None
    by: str | list[str] | None = None


class DatedSpec(DriverSpec):
    column: str
    date: str | list[str] | None = None
    series: str | None = None
    step: str | None = None
    aggregate: str | None = None
    dayfirst: bool | None = None
    leap_days: bool | None = None
    since: str | None = None


class WindowSpec(DatedSpec):
    type: Literal["window"]
    start: str
    end: str
    start_year: int | None = None
    end_year: int | None = None


class LagsSpec(DatedSpec):
    type: Literal["lags"]
    lags: int | Annotated[list[int], Field(min_length=2, max_length=2)]
    anchor: str | None = None


class MatrixSpec(DriverSpec):
    type: Literal["matrix"]
    name: str
    index: str | list[str]
    columns: list[str] | None = None


class ModelSpec(SpecSection):
    type: Literal["transfer_function", "gam", "marss", "functional"] = "transfer_function"
    formula: str
    time: str | list[str] | None = None
    series: str | None = None
    errors: str | None = None
    family: str | None = None
    weights: str | None = None
    trials: str | None = None
    ar1: bool | None = None
    cluster: str | None = None
    dayfirst: bool | None = None
    priors: dict[str, str] = {}


class FitSpec(SpecSection):
    criterion: str | None = None
    smoothing: dict[str, float] | None = None
    covariance: str | None = None


class BootstrapSpec(SpecSection):
    kinds: list[Literal["residual", "parametric", "case", "hessian"]] = ["residual", "parametric"]
    n: int = Field(default=1000, ge=2)
    refit: bool = False
    calibrate: bool = False


class SampleSpec(SpecSection):
    draws: int | None = Field(default=None, ge=10)
    tune: int | None = Field(default=None, ge=10)
    chains: int | None = Field(default=None, ge=1, le=1000)
    target_accept: float | None = Field(default=None, gt=0, lt=1)


class ScreenSpec(SpecSection):
    responses: list[str] | Literal[True] | None = None
    by: str | None = None
    name: str | None = None
    fdr: float | None = None
    method: str | None = None


class ReportSpec(SpecSection):
    per: dict[str, float] | None = None
    figures: Literal["pdf", "svg", "png"] | None = None
    cross_validate: bool = True


class TopLevel(SpecSection):
    """What the specs of all models share."""

    title: str | None = None
    seed: int = Field(default=1, ge=0)
    labels: dict[str, str] | None = None
    report: ReportSpec = ReportSpec()


class DrivenSpec(TopLevel):
    """What those with drivers share."""

    drivers: list[Annotated[WindowSpec | LagsSpec | MatrixSpec, Field(discriminator="type")]] = []
    sample: SampleSpec = SampleSpec()
    scenarios: dict[str, str | float | dict[str, str | float]] = {}

    @property
    def named_scenarios(self) -> dict[str, dict[str, str | float]]:
        """Changes that stand in [scenarios] itself are one scenario, which is named after them."""
        loose = {key: value for key, value in self.scenarios.items() if not isinstance(value, dict)}
        named = {key: value for key, value in self.scenarios.items() if isinstance(value, dict)}
        return ({", ".join(map(str, loose.values())): loose} if loose else {}) | named


class IndexSpec(File):
    """The grid that an index sums over."""

    weights: str | float | None = None
    by: str | None = None


class Spec(DrivenSpec):
    data: DataSpec
    model: ModelSpec
    fit: FitSpec = FitSpec()
    bootstrap: BootstrapSpec = BootstrapSpec()
    screen: ScreenSpec | None = None
    index: IndexSpec | None = None


class MarssModelSpec(SpecSection):
    type: Literal["marss"]
    time: str
    series: list[str] | None = None
    c: list[str] | None = None
    d: list[str] | None = None
    trends: int | None = None
    standardize: bool | None = None
    tinitx: int | None = None
    priors: dict[str, str] = {}
    Z: _Matrix = None
    A: _Matrix = None
    R: _Matrix = None
    B: _Matrix = None
    U: _Matrix = None
    Q: _Matrix = None
    x0: _Matrix = None
    V0: _Matrix = None
    C: _Matrix = None
    D: _Matrix = None


class MarssFitSpec(SpecSection):
    starts: int | None = None


class MarssBootstrapSpec(SpecSection):
    kinds: list[Literal["residual", "parametric", "hessian"]] = ["parametric"]
    n: int = Field(default=1000, ge=2)


class ForecastSpec(SpecSection):
    steps: int | None = Field(default=None, ge=1)


class MarssSpec(DrivenSpec):
    data: File
    model: MarssModelSpec
    fit: MarssFitSpec = MarssFitSpec()
    bootstrap: MarssBootstrapSpec = MarssBootstrapSpec()
    forecast: ForecastSpec = ForecastSpec()


class CurvesSpec(File):
    column: str
    at: str | None = None
    name: str | None = None
    transform: str | None = None


class FunctionalModelSpec(SpecSection):
    type: Literal["functional"]
    formula: str
    subject: str
    components: int | None = None
    constant: bool | None = None
    basis: int | None = None
    smooth: bool | None = None
    group: str | None = None
    related: str | None = None
    relatedness: float | None = None
    response_components: int | None = None
    cluster: str | None = None
    priors: dict[str, str] = {}


class FunctionalFitSpec(SpecSection):
    criterion: str | None = None


class FunctionalBootstrapSpec(BootstrapSpec):
    kinds: list[Literal["residual", "parametric", "case", "hessian"]] = ["case"]


class FunctionalSpec(TopLevel):
    data: File
    model: FunctionalModelSpec
    curves: CurvesSpec
    response: CurvesSpec | None = None
    fit: FunctionalFitSpec = FunctionalFitSpec()
    bootstrap: FunctionalBootstrapSpec = FunctionalBootstrapSpec()
    sample: SampleSpec = SampleSpec()
    screen: ScreenSpec | None = None


AnySpec = Spec | MarssSpec | FunctionalSpec
_FAMILIES: dict[str, type[AnySpec]] = {"marss": MarssSpec, "functional": FunctionalSpec}
_DRIVER_SPECS: dict[str, type[SpecSection]] = {"window": WindowSpec, "lags": LagsSpec, "matrix": MatrixSpec}


def read_spec(path: Path) -> AnySpec:
    try:
        if not path.is_file():
            raise BayestfError("there is no such file.")
        limits.require_at_most("Bytes", path.stat().st_size, limits.SPEC_BYTES, "Is this the spec, or a table?")
        return parse_spec(decode(path.read_bytes(), None))
    except (BayestfError, OSError) as error:
        raise BayestfError(f"{path}: {error}") from error


def parse_spec(text: str) -> AnySpec:
    try:
        content = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise BayestfError(
            f"it is not valid TOML: {error}. Text needs straight quotes, and paths forward slashes."
        ) from error
    for driver in content["drivers"] if isinstance(content.get("drivers"), list) else ():
        if isinstance(driver, dict):
            driver.setdefault("type", "lags" if "lags" in driver else "matrix" if "index" in driver else "window")
    model = content.get("model")
    kind = _FAMILIES.get(str(model.get("type")), Spec) if isinstance(model, dict) else Spec
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        raise BayestfError(_explain(kind, min(error.errors(), key=lambda e: e["type"] != "extra_forbidden"))) from error


def _explain(kind: type[SpecSection], error: Any) -> str:
    location, section, place = list(error["loc"]), kind, "the spec"
    if location[0] == "scenarios" and error["type"] != "extra_forbidden":
        return 'each line of [scenarios] is a name and its changes, as in "2 °C warmer" = { temp = "temp + 2" }.'
    if location[0] == "labels" and error["type"] != "extra_forbidden":
        return 'each line of [labels] is a name and its words, as in temp_c = "Temperature (°C)".'
    if location[0] == "drivers" and len(location) > 2:
        _, number, driver_type, *location = location
        section, place = _DRIVER_SPECS[driver_type], f"driver {number + 1} (a {driver_type})"
    elif len(location) > 1 and location[0] != "drivers":
        annotation: Any = kind.model_fields[location[0]].annotation
        section, place = (*typing.get_args(annotation), annotation)[0], f"[{location.pop(0)}]"
    key = location[0] if location else "type"
    if error["type"] == "extra_forbidden":
        homes = [
            f"[{name}]"
            for name, field in kind.model_fields.items()
            if key in getattr(field.annotation, "model_fields", ())
        ]
        advice = f"It belongs in {homes[0]}." if homes else suggestion(key, section.model_fields)
        return f"{place} has an unknown key {key!r}. {advice}"
    if error["type"] == "missing":
        return f"{place} needs the key {key!r}."
    if key == "drivers":
        return 'each driver needs its own [[drivers]] section, whose type is "window", "lags" or "matrix".'
    return f"in {place}, {key} = {error['input']!r:.80} is not valid. {error['msg']}."
