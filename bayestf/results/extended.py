"""The result of a graph that a user has extended. It refuses the calls that need the whole model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, NoReturn, Self

import pandas as pd

from bayestf.core.arrays import Index
from bayestf.core.errors import BayestfError, listing
from bayestf.core.graph_options import ADDED, EXTENSION, IN_LOGLIK
from bayestf.core.records import Sample
from bayestf.core.version import __version__
from bayestf.core.wording import worded
from bayestf.engines.base import Inferred
from bayestf.inference.uncertainty import SampledUncertainty
from bayestf.reporting.curves import Curve, with_position_columns
from bayestf.reporting.drivers.prose import driver_finding
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.findings import Finding, Findings, sampling_findings
from bayestf.reporting.page import Contents, Picture, Report, Section, bands_section
from bayestf.reporting.words import Text, as_text, table_text

if TYPE_CHECKING:
    import xarray as xr

_OWN_CALLS = ("parameters", "summary", "check")
_PLOTS = ("curve", "timing", "trace", "series", "exposure", "slices", "surface", "modifiers", "states", "difference")
_MOST_ENTRIES = 20
"""Of a user's variable that the table of parameters lists."""


@dataclass(frozen=True, eq=False)
class Extended(Inferred):
    words = "an extended graph"
    criteria = ()
    band_caveat = "Only the band of these draws allows for the extension."

    inner: Inferred
    """The draws, as if they were of the model itself."""
    extension: "xr.Dataset"
    """Those of the user's variables."""

    def answers(self, call: str) -> bool:
        return call in _OWN_CALLS or (call in self.inner.read_from_draws and self.inner.answers(call))

    def refusal(self, call: str) -> str:
        if not call.startswith("compare") and not self.inner.answers(call.partition("(")[0]):
            return self.inner.refusal(call)
        return (
            f"{call} would leave out your extension of the graph ({self._names}), and so be wrong. Use "
            "pm.sample_posterior_predictive on your graph. If those variables change nothing, name them in "
            "from_idata(idata, unrelated=[...])."
        )

    def __getattr__(self, call: str) -> Any:
        if call != "inner" and call in self.inner.read_from_draws:
            return getattr(self.inner, call)
        raise AttributeError(call)

    def _refuse(self, call: str) -> NoReturn:
        raise BayestfError(self.refusal(call))

    @property
    def _names(self) -> str:
        return listing(map(str, self.extension))

    @property
    def sample(self) -> Sample:
        assert self.inner.sample is not None
        return self.inner.sample

    @property
    def plain(self) -> Inferred:
        return self.inner

    @property
    def parts(self) -> Mapping[str, "Extended"]:
        return {name: Extended(part, self.extension) for name, part in self.inner.parts.items()}

    @property
    def headline(self) -> str:
        return "\n".join(f"{line}; extended" for line in self.inner.headline.splitlines())

    def describe(self) -> list[tuple[str, str]]:
        return [*self.inner.describe(), ("Extended", f"in PyMC, with {self._names}")]

    @property
    def curves(self) -> Callable[..., dict[str, Curve]]:
        return self.inner.curves

    @property
    def curve(self) -> Callable[..., pd.DataFrame]:
        return self.inner.curve

    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        return self.inner.bands_of(name, series) if self.answers("curve") else self._refuse("compare_bands")

    @property
    def plot(self) -> Callable[..., Any]:
        inner = self.inner.plot  # type: ignore[attr-defined]

        @wraps(inner)
        def plot(name: str | None, kind: str, **options: Any) -> Any:
            if kind not in _PLOTS or options.get("steps") or not (self.inner.curve_names or kind == "trace"):
                self._refuse(f"plot(kind={kind!r})")
            return inner(name=name, kind=kind, **options)

        return plot

    def parameters(self, level: float) -> pd.DataFrame:
        own = {}
        for name, values in self.extension.items():
            draws = values.to_numpy().reshape(values.shape[0] * values.shape[1], -1)
            if ADDED not in str(name) and draws.shape[1] <= _MOST_ENTRIES:
                labels = [name] if values.ndim == 2 else [f"{name}[{i}]" for i in range(draws.shape[1])]
                own[name] = SampledUncertainty(draws.astype(float)).band(level).table(pd.Index(labels))
        return pd.concat([self.inner.parameters(level), *own.values()]).rename_axis("parameter")

    def _all_curves(self) -> Iterator[tuple[str, Curve]]:
        """With their headings."""
        for part_name, part in (self.inner.parts or {"": self.inner}).items():
            for name in part.curve_names:
                for group, curve in part.curves(name).items():
                    where = ", ".join(filter(None, [group, part_name and f"{part_name} part"]))
                    yield f" ({where})" if where else "", curve

    def summary(self, level: float) -> str:
        tables = [self.parameters(level), *(curve.total(None, None, level) for _, curve in self._all_curves())]
        return Text("\n\n".join([as_text(self.describe()), *(table_text(own) for own in tables if own is not None)]))

    def warnings(self) -> Iterator[Finding]:
        return sampling_findings(self.sample)

    def check(self) -> Findings:
        unchecked = Finding(
            "extended",
            f"The graph was extended with {self._names}, so only the sampling of bayestf's own variables was checked.",
            "Check the fit with pm.sample_posterior_predictive, and your variables with az.summary.",
        )
        return Findings([*self.warnings(), unchecked])

    def groups(self) -> dict[str, "xr.Dataset"]:
        return self.inner.groups() | {EXTENSION: self.extension}

    def report(self, title: str | None, beside: Sequence[Inferred], skill_of: Inferred | None) -> Report:
        contents = self.contents([*beside, self] if beside else [], None, {})
        return Report(
            title=title or contents.title,
            contents=contents,
            skill=None,
            skill_words="",
            problems=self.problems,
            description=self.describe(),
            params=self.parameters(0.95),
            caveat=self.band_caveat,
            parts={name: part.report(None, [], None) for name, part in self.parts.items()},
        )

    def contents(self, compared: Sequence[Inferred], skill: object, parts: Mapping[str, Report]) -> Contents:
        from bayestf.reporting.drivers.sections import driver_section
        from bayestf.reporting.plots.curves import draw_curves

        findings, sections = [], []
        for where, curve in self._all_curves():
            if isinstance(curve, DriverView):
                lead, *rest = driver_finding(curve, None)
                findings.append([lead + where, *rest])
                heading, blocks = driver_section(curve)
            else:
                draw = partial(draw_curves, curves=[("", curve)], level=0.95, simultaneous=False)
                heading, blocks = worded(curve.name), [Picture(draw, f"{curve.name} with its 95% band")]
            sections.append(Section(heading + where, blocks))
        comparisons = [
            bands_section(name, [curve for other in compared for curve in other.bands_of(name, None)])
            for name in (self.inner.curve_names if compared and not self.parts else ())
        ]
        statements = " ".join(
            f"{f'{heading}: ' if heading else ''}{text.rstrip('.')}." for heading, text in self.describe()
        )
        return Contents(
            title=f"An extended model of {self.inner.headline.partition('. ')[0]}",
            findings=[*findings, [f"The model was extended in PyMC, with {self._names}."]],
            sections=sections,
            diagnostics=[],
            comparisons=comparisons,
            details=[],
            methods=f"The model was set up in bayestf {__version__}, and extended and sampled in PyMC. {statements}",
        )

    def tables(self, compared: Sequence[Inferred], report: Report) -> dict[str, pd.DataFrame]:
        curves = {own.name + where: with_position_columns(own.table(0.95)) for where, own in self._all_curves()}
        found = {"params": report.params.reset_index()}
        return found | {"curves": pd.concat(curves, names=["name"]).reset_index(0)} if curves else found

    @property
    def curve_names(self) -> list[str]:
        return self.inner.curve_names

    def graph_draws(self) -> dict[str, Any]:
        return self.inner.graph_draws()

    def point_fit(self) -> Self:
        self._refuse("fit")

    @property
    def loglik(self) -> float:
        self._refuse("loglik")

    @property
    def counts(self) -> tuple[float, int]:
        self._refuse("aic")

    def bootstrap(self, *_: Any) -> Self:
        self._refuse("bootstrap")

    def cross_validate(self, *_: Any) -> NoReturn:
        self._refuse("cross_validate")

    def require_same_data(self, other: Self, labels: str) -> None:
        self.inner.require_same_data(other, labels)

    def loo_units(self) -> tuple[Index, Index]:
        if IN_LOGLIK not in self.extension.attrs:
            raise BayestfError(
                f"The log-likelihood of these saved draws leaves out your extension ({self._names}), so it does not "
                "compare. Give from_idata the sampler's draws again."
            )
        return self.inner.loo_units()

    @classmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> NoReturn:
        next(iter(fits.values()))._refuse("compare")

    @property
    def skill_terms(self) -> None:
        return None
