"""What `TransferFunction` and `GAM` share. Either is one regression, a hurdle of two, or a hazard of events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from bayestf.core.errors import BayestfError, require_choice, require_flag, warn
from bayestf.core.forms import ARMA, Matern, from_text
from bayestf.core.graph_options import GraphOptions
from bayestf.core.priors import Prior, checked_priors
from bayestf.core.progress import in_progress
from bayestf.core.wording import checked_labels, printable
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, Window, checked_drivers, names_of
from bayestf.data.event import Event
from bayestf.data.formula.parser import Formula
from bayestf.engines.events.specification import EVENT, EventSpecification
from bayestf.engines.hurdle.specification import HURDLE, Hurdle
from bayestf.engines.regression.covariances.structures import COVARIANCES
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.data.description import Description
from bayestf.engines.regression.model.settings import Settings
from bayestf.engines.regression.specification import Specification
from bayestf.inference import nuts
from bayestf.inference.runs import Run
from bayestf.io.columns import require_table
from bayestf.io.dates import DateColumns
from bayestf.models.base import Model
from bayestf.responses.registry import RESPONSES
from bayestf.results.result import Fit
from bayestf.results.support import AnyEngine

if TYPE_CHECKING:
    import pymc as pm

    from bayestf.engines.imported import Imported
    from bayestf.engines.storage import Stored


class PanelModel(Model):
    _target_accept = 0.85
    _stored_as: ClassVar[str]
    _rows_can_be_apart: ClassVar[bool]
    """Whether rows of one period and series are independent where nothing says otherwise, and not replicates."""
    _specification: Specification | Hurdle

    def _set_up(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        drivers: Sequence[AnyDriver],
        time: DateColumns | None,
        series: str | None,
        errors: str | ARMA | Matern,
        family: str | Event,
        ar1: bool,
        priors: Mapping[str, Prior] | None,
        cluster: str | None,
        dayfirst: bool | None,
        weights: str | None,
        trials: str | None,
        labels: Mapping[str, str] | None,
    ) -> None:
        event = _event(family)
        family = EVENT if event else str(family)
        settings = _settings(errors, family, ar1, priors)
        _require_columns(family, weights, trials)
        if dayfirst is not None:
            require_flag("dayfirst", dayfirst)
        listed = checked_drivers(drivers)
        if time is None and not event:
            settings = _without_time(settings, errors, listed)
        is_uncorrelated = settings.errors != "auto" and not COVARIANCES[settings.errors].correlated
        has_structure = listed or ar1 or settings.arma or settings.matern
        is_cohort = time is None and bool(listed) and not settings.matern
        is_apart = is_cohort or (self._rows_can_be_apart and is_uncorrelated and not has_structure)
        settings = replace(settings, apart=is_apart)

        yearly = any(isinstance(d, Window) or (isinstance(d, Lags) and d.fixed_anchor is not None) for d in listed)
        needs_no_times = all(isinstance(d, Matrix) or (isinstance(d, Lags) and d.anchor) for d in listed)
        description = Description(
            formula=Formula.parse(formula),
            drivers=listed,
            time=time,
            series=series,
            cluster=cluster,
            dayfirst=dayfirst,
            yearly=yearly,
            labels_allowed=needs_no_times and not yearly,
            matern=settings.matern,
            weights=weights,
            trials=trials,
            presence=family == HURDLE,
        )
        if event:
            description = replace(description, event=event, yearly=True, labels_allowed=False)
        with in_progress("Setting up the model"):
            self._specification = _specification_of(description, data := require_table(data, "The data"), settings)
        self._labels = checked_labels(labels, [*data, description.formula.response.name, *names_of(listed)])
        for doubt in self._specification.doubts:
            warn(doubt)

    @classmethod
    def _of(cls, specification: Specification | Hurdle) -> Self:
        model = cls.__new__(cls)
        model._specification = specification
        return model

    def __repr__(self) -> str:
        return printable(str(self._specification))

    @property
    def errors(self) -> str | ARMA | Matern:
        """The error structure in use."""
        settings = self._specification.settings
        if isinstance(self._specification, EventSpecification) and self._specification.alignment.unseen_effects:
            return "exchangeable"
        return settings.matern or settings.arma or settings.errors

    def fit(
        self,
        criterion: str = "reml",
        *,
        smoothing: Mapping[str, float] | None = None,
        covariance: str | None = None,
        progress: bool = True,
    ) -> Fit:
        """The penalized-likelihood (MAP) fit. It takes milliseconds, and does not import PyMC.

        Parameters
        ----------
        criterion
            How the smoothing is chosen: ``"reml"``, ``"ml"``, ``"gcv"`` (the published iteration) or
            ``"cv"`` (leaving out one period at a time). For a family, "gcv" is UBRE where the scale is known.
        smoothing
            Fixes λ for some drivers, in the objective ``Σ r'Ω⁻¹r + λ‖Aψ‖²``. With `shrink`, λ multiplies
            that prior's whole precision, and its length is still estimated. For a smooth, λ multiplies its penalty.
        covariance
            With ``"gcv"`` and Matérn errors, how those are estimated in turn: ``"reml"`` (the default) or ``"ml"``.
        progress
            Whether a fit that takes over two seconds shows how far it is.

        Returns
        -------
        Fit

        Examples
        --------
        >>> bt.example_model().fit("ml").criterion
        'ml'
        """
        with in_progress("Fitting", shown=progress):
            return Fit(self, self._warned(self._specification.fit(criterion, smoothing, covariance)))

    def without(self, name: str) -> Self:
        """Take out one driver, or one term of the formula.

        Parameters
        ----------
        name
            As ``print(model)`` shows it.

        Returns
        -------
        TransferFunction or GAM
            The same model of the same rows, so that the two compare.
        """
        return self._of(self._specification.without(name))._labelled(self._labels)

    @cached_property
    def _parts(self) -> Mapping[str, Model]:
        return {name: self._of(part)._labelled(self._labels) for name, part in self._specification.parts.items()}

    @property
    def _has_exact_graph(self) -> bool:
        return isinstance(self._specification, Specification) and bool(self._specification.regression.whitened)

    @property
    def _samples_in_seconds(self) -> bool:
        return isinstance(self._specification, Specification) and self._specification.regression.samples_in_seconds

    @property
    def _tunes_quickly(self) -> bool:
        parts: Any = self._specification.parts.values() or [self._specification]
        return not any(part.regression.has_twin for part in parts)

    def _sampled(self, options: nuts.Options, seed: int | None, run: Run) -> AnyEngine:
        return self._specification.sample(options, seed, run)

    def _graph(self, at: Any, options: GraphOptions) -> "pm.Model":
        return self._specification.graph(at, options)

    def _imported(self, draws: "Imported") -> AnyEngine:
        return self._specification.imported(draws)

    def _pack(self, engine: Any) -> "Stored":
        from bayestf.engines.events.storage import pack_events
        from bayestf.engines.hurdle.storage import pack_hurdle
        from bayestf.engines.regression.storage import pack_regression

        if isinstance(self._specification, EventSpecification):
            return pack_events(self._stored_as, engine)
        return pack_hurdle(self._stored_as, engine) if engine.parts else pack_regression(self._stored_as, engine.fitted)

    @classmethod
    def _unpack(cls, stored: "Stored") -> tuple[Self, AnyEngine]:
        from bayestf.engines.events.storage import unpack_events
        from bayestf.engines.hurdle.storage import unpack_hurdle
        from bayestf.engines.regression.storage import unpack_regression

        if stored.plain["family"] == "hurdle":
            hurdle, engine = unpack_hurdle(stored)
            return cls._of(hurdle), engine
        specification, fitted = (unpack_events if stored.plain.get("event") else unpack_regression)(stored)
        return cls._of(specification), specification.engine(fitted)


def _specification_of(description: Description, data: object, settings: Settings) -> Specification | Hurdle:
    if description.event:
        return EventSpecification.of(description, data, settings)
    alignment = Alignment(description, data)
    if (settings.ar1 or settings.arma) and alignment.merges_clock_times:
        warn("Clock times are ignored, so each day is one period. For shorter steps, number them in a time column.")
    return Hurdle.of(alignment, settings) if settings.family == HURDLE else Specification(alignment, settings)


def _event(family: object) -> Event | None:
    if isinstance(family, Event) or (isinstance(family, str) and "(" in family):
        return from_text("family", family, Event)
    return Event() if family is Event or family == EVENT else None


def _settings(errors: str | ARMA | Matern, family: str, ar1: bool, priors: Mapping[str, Prior] | None) -> Settings:
    described = from_text("errors", errors, ARMA, Matern) if "(" in str(errors) else None
    if described is None:
        require_choice("errors", errors, ("auto", *COVARIANCES))
    require_choice("family", family, (*RESPONSES, HURDLE))
    require_flag("ar1", ar1)
    return Settings(
        errors="independent" if described else str(errors),
        ar1=bool(ar1),
        priors=checked_priors(priors),
        arma=described if isinstance(described, ARMA) else None,
        matern=described if isinstance(described, Matern) else None,
        family=family,
    )


def _require_columns(family: str, weights: object, trials: object) -> None:
    for option, column in (("weights", weights), ("trials", trials)):
        if not isinstance(column, str | None):
            raise BayestfError(f"{option}= must be the name of a column of the data, not {type(column).__name__}.")
    if trials is not None and family != "binomial":
        raise BayestfError('trials= belongs with family="binomial". For a count\'s effort, add offset(log(effort)).')


def _without_time(settings: Settings, errors: object, drivers: Sequence[AnyDriver]) -> Settings:
    structure = "independent" if settings.errors == "auto" else settings.errors
    for driver in drivers:
        if not (
            isinstance(driver, Matrix) or (isinstance(driver, Lags) and driver.anchor and driver.fixed_anchor is None)
        ):
            raise BayestfError(
                f"The driver {driver.name!r} needs time=, the column of years or dates. Only a cohort can do without: "
                "bt.Lags with a column of dates as anchor=, or a bt.Matrix that is indexed as the data are."
            )
    if settings.ar1 or settings.arma or COVARIANCES[structure].correlated:
        needs = "ar1=True" if settings.ar1 else f"errors={errors!r}"
        raise BayestfError(f"{needs} needs time=, the column of years or dates.")
    return replace(settings, errors=structure)
