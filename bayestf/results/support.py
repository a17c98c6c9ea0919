"""Which kinds of model answer which calls, with which options. All that is not listed, every model answers."""

from typing import TypeAlias

from bayestf.core.errors import listing
from bayestf.engines.events.engine import EventEngine
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.hurdle.engine import HurdleEngine
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.statespace.engine import StateEngine

AnyEngine: TypeAlias = RegressionEngine | HurdleEngine | EventEngine | StateEngine | FunctionalEngine

_REGRESSIONS = ("regression", "hurdle", "events")
_MARSS = ("marss", "driven marss")
_ONLY = {
    ("regression",): "correction error_cov ljung_box variogram weights predict(method=) predict(sigma=)",
    ("regression", "events"): "curve_cov deviance random_effects smoothing smooths term_edf cross_validate(cluster=)",
    ("regression", "hurdle"): "attributable predict(part=) predict(scale=) bootstrap(cluster=) bootstrap(calibrate=)",
    ("regression", "functional"): "test_common",
    ("regression", "events", *_MARSS): "simulate",
    ("regression", "events", "driven marss", "functional"): "orders",
    _REGRESSIONS: (
        "aggregate draws exposure optimum surface at= given= new= part= weights= parameters(scale=) plot(by=)"
    ),
    (*_REGRESSIONS, "functional"): "band= predict(new=) predict(drivers=)",
    (*_REGRESSIONS, "driven marss"): "scenario report(scenarios=) plot(per_sd=)",
    (*_REGRESSIONS, "driven marss", "functional"): (
        "modes probability quantiles shares test timing total windows per_sd= series= plot(per=)"
    ),
    ("hurdle",): "positive presence",
    ("events",): "after=",
    _MARSS: (
        "aicb filled forecast loadings matrix optima states "
        "c= d= missing= of= parameter_uncertainty= steps= derive(drivers=) predict(kind=) residuals(kind=) "
        "simulate(drivers=)"
    ),
    ("functional",): (
        "covariance denoised difference eigenfunctions outliers response_loglik score_cov scores "
        "curves= statistic= subjects= test(at=) test(n=) test(series=)"
    ),
}
"""Calls; options of one call, as in ``predict(kind=)``; and options of any other call, as in ``band=``."""
_KINDS = {entry: kinds for kinds, entries in _ONLY.items() for entry in entries.split()}

_OF_WHOLE_MODEL = {"aggregate", "attributable", "draws", "filled", "forecast", "predict", "scenario", "simulate"}
"""What the draws of an extended graph cannot give, since the extension would be left out."""
_OF_WHOLE_HURDLE = {
    *("compare_bands", "curve", "exposure", "modes", "optimum", "plot", "probability", "quantiles", "shares"),
    *("surface", "timing", "total", "windows"),
}
"""Nor can a hurdle's give these. Its curves are of the mean response, which needs the whole predictor."""


def refusal(engine: AnyEngine, call: str, option: str = "") -> str | None:
    """Why this model does not answer a call, or one of its options. None if it does."""
    if option:
        call, kinds = f"{call}({option}=...)", _KINDS.get(f"{call}({option}=)") or _KINDS.get(f"{option}=")
    else:
        kinds = _KINDS.get(call)
    if kinds and engine.kind not in kinds:
        is_of_parts = engine.parts and "regression" in kinds
        return of_parts(call) if is_of_parts else f"{call} has no meaning for {engine.words}."
    needs_all = call in _OF_WHOLE_MODEL or option == "scenarios" or (engine.parts and call in _OF_WHOLE_HURDLE)
    return without_extension(engine, call) if needs_all and engine.posterior.extension is not None else None


def of_parts(call: str) -> str:
    return f"Each part of a hurdle model has its own. Use .presence.{call}, or .positive.{call}."


def without_extension(engine: AnyEngine, call: str) -> str:
    return (
        f"{call} would leave out your extension of the graph ({extension_names(engine)}), and so be wrong. Use "
        "pm.sample_posterior_predictive on your graph. If those variables change nothing, name them in "
        "from_idata(idata, unrelated=[...])."
    )


def extension_names(engine: AnyEngine) -> str:
    return listing(map(str, engine.posterior.extension or ()))
