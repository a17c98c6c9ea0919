"""Options mixed at random: whatever saves must load the same, and no call may raise anything but a `BayestfError`."""

import re
import tempfile
import traceback
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayestf as bt
from bayestf.core.errors import collected_warnings
from validation.harness import Study, print_table
from validation.mixes.models import UNITLESS, random_mix

SAME_WHEN_LOADED = """
r.params; r.summary(); str(r.model); r.curve(name); r.total(name); r.windows(name); r.predict(); r.residuals()
r.predict(interval="prediction"); r.scenario({"temp": "temp + 1"}); r.states(); r.forecast(1); r.random_effects()
"""
OTHER_CALLS = """
r.test(name, seed=1); r.timing(name); r.probability(name); r.windows(name, fdr=0.1); r.modes(name); r.exposure(name)
r.optimum(name); r.attributable(name); r.aggregate(None); r.draws(None, n=5, seed=1); r.simulate(2, 1); r.aicc; r.r2
r.curve(name, band="frequentist"); r.curve(name, series="north"); r.total(name, scale="response"); r.smooths()
r.curve(name, scale="response"); r.parameters(scale="response"); r.variogram(); r.ljung_box(); r.filled()
"""
COSTLY_CALLS = """
r.check(); r.cross_validate(2); r.derive(lambda p, k=r.params.index[0]: p[k]); r.model.without(name).fit()
bt.compare({"a": r, "b": r}); r.plot(); r.plot(kind="residuals"); r.plot(kind="data")
r.report(folder / "report.html", cross_validate=False)
"""
OF_DRAWS = """
r.check(); r.timing(name); r.plot(); r.idata; r.report(folder / "report.html", cross_validate=False)
"""
_SHARE = 1 / 3
"""The chance that a mix gets each of the costly calls, other units, a bootstrap, a posterior and each call of those."""
_FIT = "r.build().fit(**r.fitting)"


def _calls(text: str) -> list[str]:
    return [call.strip() for line in text.splitlines() for call in line.split(";") if call.strip()]


class Trial:
    """One mix that can be fitted. `faults` has what went wrong with it, or with the refused ones before it."""

    def __init__(self, seed: int, folder: Path) -> None:
        self.rng, self.folder, self.faults, self.calls = np.random.default_rng(seed), folder, list[str](), 0
        self.seed, self.fit, self.refused = seed, None, -1
        while self.fit is None or isinstance(self.fit, Exception):
            self.refused += 1
            self.mix = random_mix([seed, self.refused])
            self.fit = self.outcome(_FIT, self.mix)

    def outcome(self, call: str, result: object) -> object:
        """Its value, or its exception."""
        drivers = self.mix.options.get("drivers")
        names = {"bt": bt, "r": result, "folder": self.folder, "name": "temp" if drivers else None}
        self.calls += 1
        try:
            with collected_warnings() as said, warnings.catch_warnings():
                warnings.filterwarnings("error", category=RuntimeWarning, module="bayestf")
                value = eval(call, names)
            if _is_unbounded(value) and not said:
                self.note(call, "an interval has no bound, and no warning says why")
            return value
        except bt.BayestfError as error:
            return error
        except Exception as error:
            place = [own for own in traceback.extract_tb(error.__traceback__) if "bayestf" in own.filename][-2:]
            self.note(
                call, f"{error!r:.200} at {', '.join(f'{Path(own.filename).name}:{own.lineno}' for own in place)}"
            )
            return error
        finally:
            plt.close("all")

    def note(self, call: str, fault: str) -> None:
        self.faults.append(f"{call}: {fault}, with {self.mix.options} fitted with {self.mix.fitting}")

    def round_trip(self, result: object) -> None:
        loaded = self.outcome("bt.load(r.save(folder / 'result.nc'))", result)
        if isinstance(loaded, Exception):
            return self.note("load", str(loaded))
        for call in _calls(SAME_WHEN_LOADED):
            if not _is_same(self.outcome(call, result), self.outcome(call, loaded)):
                self.note(call, f"the loaded {type(result).__name__} differs")

    def other_units(self) -> None:
        """Predictions and their standard errors must follow the response's units, to a twentieth of the latter.

        A fit that rests on short chains has a Monte Carlo error, and gets ten times that.
        One with no optimum is passed over.
        """
        family = self.mix.options.get("family")
        if family in UNITLESS or isinstance(family, bt.Event) or self.mix.options["model"] == "dfa":
            return
        if any(finding.kind in ("singular", "convergence") for finding in self.fit._engine.warnings()):
            return
        other = self.outcome(_FIT, random_mix([self.seed, self.refused], factor := 1000.0))
        if isinstance(other, Exception):
            return self.note("fit in other units", str(other))
        one, other = (self.outcome("r.predict()[['estimate', 'se']]", own) for own in (self.fit, other))
        if isinstance(one, pd.DataFrame) and isinstance(other, pd.DataFrame):
            moved = (other / factor - one).abs().div(one["se"] + 1e-4 * one["estimate"].std(), axis=0).max(axis=None)
            if moved > (0.5 if re.search("Adaptive|Weights|loading", str(self.mix.options)) else 0.05):
                self.note("predict()", f"other units move it by {moved:.2f} standard errors")

    def _some(self, calls: list[str]) -> list[str]:
        return [call for call in calls if self.rng.random() < _SHARE]

    def everything(self) -> None:
        self.round_trip(self.fit)
        if self.rng.random() < _SHARE:
            self.other_units()
        for call in _calls(OTHER_CALLS) + self._some(_calls(COSTLY_CALLS)):
            self.outcome(call, self.fit)
        kind = self.rng.choice(["residual", "parametric", "case", "hessian"])
        drawing = [f"r.bootstrap('{kind}', 6, seed=1)", "r.model.sample(10, 10, 1, seed=1, target_accept=0.5)"]
        for drawn in [self.outcome(call, self.fit) for call in self._some(drawing)]:
            if not isinstance(drawn, Exception):
                self.round_trip(drawn)
                for call in self._some(_calls(OF_DRAWS)):
                    self.outcome(call, drawn)


def _is_unbounded(value: object) -> bool:
    if isinstance(value, Path) and value.suffix == ".html":
        value = re.sub(r"<img[^>]*>", "", value.read_text(encoding="utf-8"))
    if isinstance(value, pd.DataFrame):
        return bool((value.filter(["lower", "upper"]).select_dtypes(float).abs() > 1e100).any(axis=None))
    return isinstance(value, str) and bool(re.search(r"\binf\b|\de\+\d{3}", value))


def _is_same(one: object, other: object) -> bool:
    if not isinstance(one, pd.DataFrame) or not isinstance(other, pd.DataFrame):
        return str(one) == str(other)
    try:
        pd.testing.assert_frame_equal(one, other, check_dtype=False, check_index_type=False, rtol=1e-7)
    except AssertionError:
        return False
    return True


def _one(seed: int) -> tuple:
    with tempfile.TemporaryDirectory() as folder:
        (trial := Trial(seed, Path(folder))).everything()
    return trial.refused, trial.calls, [f"Mix {seed}: {fault}" for fault in trial.faults]


def main(study: Study) -> None:
    refused, calls, faults = zip(*study.run.map(_one, range(study.count(300)), "Mixes"), strict=True)
    study.failures.extend(found := [str(fault) for own in faults for fault in own])
    print_table([{"Fitted": len(calls), "Refused": sum(refused), "Calls": sum(calls), "Faults": len(found)}])
