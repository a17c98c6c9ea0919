"""Record the outputs of whichever bayestf is on the path, as JSON: `python -m validation.outputs.record FILE`."""

import contextlib
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import bayestf as bt
from bayestf.cli.main import main as command
from validation.outputs.models import FORMULAS, MODELS, ROOT, panel_table

SLOW_SPECS = ("chicago", "chicago_counts", "dti", "australia_states")
QUIET = "seed=1, progress=False"

OF_ANY_RESULT = """
r; r.params; r.parameters(0.8); r.parameters(scale="response"); r.summary(); r.check(); r.curve(name)
r.curve(name, True, level=0.9); r.curve(name, band="frequentist"); r.curve(name, per_sd=True)
r.curve(name, series="s2")
r.curve(name, scale="response"); r.curve(name, at=[0.2, 0.3]); r.curve(name, parameter_uncertainty=False)
r.curve("age"); r.total(name); r.total(name, 2, 5); r.total(name, 0.2, 0.5, per_sd=True); r.total(name, series="s2")
r.windows(name); r.windows(name, False, scale="response"); r.modes(name, False); r.predict()
r.predict(interval="prediction"); r.predict(scale="link"); r.predict(part="smooth"); r.predict(method="t")
r.predict(kind="ahead"); r.simulate(3, 1); r.random_effects(); r.states(); r.filled(); r.forecast(2); r.loadings()
r.denoised([1, 2]); r.scores(); r.eigenfunctions(); r.difference(); r.positive.params
r.timing(name); r.probability(name); r.quantiles(name); r.shares(name); r.exposure(name); r.surface(name, 1)
r.optimum(name); r.scenario({name: f"{name} + 1"}); r.scenario({name: f"{name} * 2"}, by="site"); r.draws(n=3, seed=1)
r.aggregate(by="site"); r.plot(name, kind="timing", per=2)
"""
OF_A_FIT = f"""
r.criterion; r.loglik; r.edf; r.r2; r.aic; r.aicc; r.smoothing; r.term_edf; r.deviance; r.orders; r.weights
r.error_cov; r.residuals(); r.residuals(True); r.smooths(); r.variogram(); r.ljung_box(); r.curve_cov(name); r.optima
r.matrix("Q"); r.response_loglik; r.score_cov(); r.covariance(); r.outliers(); r.test(name, 1); r.aicb(n=4, {QUIET})
r.test_common(name, n=19, {QUIET}); r.cross_validate(3, progress=False); r.correction(n=20, {QUIET})
r.derive(lambda p: [p[first], np.sum(np.asarray(p[name or first]))]); r.plot(); r.plot(name, simultaneous=True)
r.plot(kind="residuals"); r.plot(kind="series"); r.plot("data"); r.plot(kind="qq"); r.plot(steps=2)
report(r); saved(r); bt.compare({{"a": r, "b": r}})
bt.compare({{"a": r, "b": r}}, by="aicc"); model; model.errors; model.without(name).fit().params
model.fit("ml").params; model.fit("gcv").summary(); model.fit("cv").params; model.fit("two-stage").summary()
model.fit(smoothing={{name: 30}}).params; graph(model.to_pymc()); graph(model.to_pymc(True))
graph(model.to_pymc(at=r)); r.bootstrap("case", 6, {QUIET}).curve(name); r.bootstrap("hessian", 6, {QUIET}).params
r.bootstrap("parametric", 4, True, {QUIET}).params; r.bootstrap("residual", 12, {QUIET}).summary()
"""
OF_DRAWS = """
r.kind; r.idata; saved(r); r.derive(lambda p: p[first]); r.plot(kind="trace"); bt.compare({"a": r, "b": r})
bt.compare_bands(fit, r, name=name); bt.compare_bands(fit, r, name=name, series="f").plot()
"""


def plain(value):
    """As lists, texts and numbers."""
    match value:
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray() | np.generic() if value.dtype.kind in "biuf":
            return value.tolist()
        case pd.DataFrame():
            columns = [plain(value.iloc[:, i].to_numpy()) for i in range(value.shape[1])]
            return [str(list(value.columns)), str(value.index.names), plain(list(value.index)), columns, value.attrs]
        case pd.Series():
            return plain(value.to_frame())
        case xr.Dataset():
            return {str(name): [own.dims, plain(own.to_numpy())] for name, own in sorted(value.variables.items())}
        case dict():
            return {str(key): plain(own) for key, own in value.items()}
        case list() | tuple() | np.ndarray() if not hasattr(value, "ok"):
            return [plain(own) for own in value]
        case plt.Figure():
            lines = [plain(np.asarray(line.get_ydata(), float)) for axes in value.axes for line in axes.lines]
            plt.close(value)
            return [len(value.axes), sorted(lines, key=lambda line: (len(line), np.nansum(np.round(line, 4))))]
    if hasattr(value, "observed_data"):
        return {name: plain(xr.Dataset(own.data_vars)) for name, own in value.items()}
    return [repr(value), plain(getattr(value, "predictions", getattr(value, "table", None)))]


def words_of(html):
    return " ".join(re.sub(r"(?s)<style.*</style>|<img[^>]*>|<[^>]*>", " ", html).split())


def report(result, **options):
    with tempfile.TemporaryDirectory() as folder:
        html = result.report(Path(folder) / "report.html", **options).read_text(encoding="utf-8")
    return [html.count("<img"), words_of(html)]


def saved(result):
    with tempfile.TemporaryDirectory() as folder:
        path = result.save(Path(folder) / "result.nc")
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
            names = {name: sorted(map(str, node.variables)) for name, node in tree.children.items()}
            return [json.loads(tree.attrs["bayestf_model"]), names, bt.load(path).summary()]


def graph(model):
    import pytensor

    mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
    density = pytensor.function(model.value_vars, model.logp(), mode=mode, on_unused_input="ignore")
    shapes = {name: np.shape(value) for name, value in model.initial_point().items()}
    point = [0.3 * np.cos(np.arange(np.prod(shapes[v.name]))).reshape(shapes[v.name]) for v in model.value_vars]
    return [sorted(model.named_vars), dict(model.named_vars_to_dims), float(density(*point))]


def outcome(call, names):
    """What the call gives, with its warnings; or that it is refused, and whether with a message of ours."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            value = eval(call, globals() | names)
            found = plain(value)
        except bt.BayestfError as error:
            return None, {"refused": str(error)}
        except (TypeError, AttributeError):
            return None, {"absent": True}
    return value, {"value": found, "warnings": [str(w.message) for w in said if w.category is bt.BayestfWarning]}


def outcomes(prefix, calls, **names):
    return {f"{prefix}: {call}": outcome(call, names)[1] for call in re.split(r"; |\n", calls.strip())}


def of_model(label):
    with warnings.catch_warnings(action="ignore"):
        model = MODELS[label]()
        fit = model.fit()
    known = ("soi", "c", "temp", "x", "z", "s(dist)", "s(x,y)", "X1", "X.1")
    name = next((name for name in known if "value" in outcome("fit.curve(name)", {"fit": fit, "name": name})[1]), None)
    names = {"model": model, "fit": fit, "name": name, "first": fit.params.index[0]}
    found = outcomes(f"{label}, fit", OF_ANY_RESULT + OF_A_FIT.strip(), r=fit, **names)
    for kind, call in (("bootstrap", f"fit.bootstrap(n=20, {QUIET})"), ("NUTS", f"model.sample(20, 20, 2, {QUIET})")):
        draws, found[f"{label}, {kind}"] = outcome(call, names)
        found |= outcomes(f"{label}, {kind}", OF_ANY_RESULT + OF_DRAWS.strip(), r=draws, **names)
    return found | outcomes(f"{label}, NUTS", "report(r, beside=[fit])", r=draws, **names)


def of_spec(name):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as said:
        with contextlib.suppress(SystemExit), contextlib.redirect_stderr(said):
            command(["run", str(ROOT / "models" / f"{name}.toml"), "--out", folder, "--no-sample"])
        found = {str(path.relative_to(folder)): pd.read_csv(path) for path in Path(folder).rglob("*.csv")}
        found["report"] = words_of((Path(folder) / "report.html").read_text(encoding="utf-8"))
    found["printed"] = re.sub(r"(?m)^.*━.*\n", "", said.getvalue().replace(folder, "OUT"))
    return {f"spec {name}: {key}": {"value": plain(value)} for key, value in found.items()}


def of_file(name):
    calls = "r; r.params; r.summary(); r.predict(); r.check(); r.model; r.idata; saved(r)"
    return outcomes(name, calls, r=bt.load(ROOT / "tests" / "fixtures" / name))


def of_formula(formula):
    calls = 'bt.GAM(formula, data).fit().params; bt.GAM(formula, data, series="site").fit().predict(data[:5])'
    return outcomes(formula, calls, formula=formula, data=panel_table()[0])


def main(path, *words):
    """With `words`, only the cases whose names hold one of them."""
    specs = sorted(spec.stem for spec in (ROOT / "models").glob("*.toml") if spec.stem not in SLOW_SPECS)
    files = sorted(file.name for file in (ROOT / "tests" / "fixtures").glob("format_*.nc"))
    found = {}
    for record, cases in ((of_formula, FORMULAS), (of_file, files), (of_model, MODELS), (of_spec, specs)):
        for case in (case for case in cases if not words or any(word in case for word in words)):
            with threadpool_limits(1):
                found |= record(case)
    Path(path).write_text(json.dumps(found))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    main(*sys.argv[1:])
