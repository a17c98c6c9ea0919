"""MARSS fits beside statsmodels, warm and on one thread; and how their time grows with the steps.

Both sides maximise the same likelihood from the same start, in the same coordinates. It needs BAYESTF_REFERENCE_DIR.
"""

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bayestf as bt
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.numerics.linalg import blas_threads
from validation.benchmarks.measuring import timed
from validation.harness import Study, Unavailable, print_table
from validation.peers.marss_cases import FOLDER, model_of, read_case
from validation.simulators import populations

CASES = {
    "Seals, one population": "seal_wa_onepop_r_equal",
    "Seals, five populations": "seal_wa_default",
    "Lake Washington DFA": "dfa_2trends_temp",
}


class Peer(MLEModel):
    """For constant B, U, Q, Z and R."""

    def __init__(self, model: bt.MARSS, y: np.ndarray) -> None:
        self.ours = model._model
        super().__init__(y, k_states=len(self.ours.states))
        self["selection"] = np.eye(self.k_states)

    def update(self, params: np.ndarray, **options: object) -> None:
        system = self.ours.assembly.system(self.ours.coordinates(params)[0])
        B, U, Q, Z, R = (matrix[0] for matrix in (system.B, system.U, system.Q, system.Z, system.R))
        self["transition"], self["state_intercept"], self["state_cov"], self["design"], self["obs_cov"] = B, U, Q, Z, R
        self["obs_intercept"] = system.A[..., 0].T
        self.ssm.initialize_known((B @ system.x0[0] + U)[:, 0], B @ system.V0[0] @ B.T + Q)

    def maximum(self, theta: np.ndarray) -> float:
        found = self.fit(self.ours.coordinates.of(theta), maxiter=2000, maxfun=10**6, disp=False, return_params=True)
        return self.loglike(found)


def side_by_side(name: str, refits: int, peer_refits: int) -> dict:
    model = model_of(read_case(CASES[name]))
    inner, fit = model._model, model.fit()
    ours, found = timed(lambda: model.fit(starts=1))
    theirs, loglik = timed(lambda: Peer(model, inner.data.y).maximum(starting_point(inner)))
    boot = timed(lambda: fit.bootstrap(n=refits, seed=1, progress=False), 1)[0]
    sets, start = (
        (fit.simulate(seed=i, missing=True).to_numpy() for i in range(peer_refits)),
        fit._engine.fitted.posterior.hyper,
    )
    scaled = timed(lambda: [Peer(model, y).maximum(inner.inside(start)) for y in sets], 1)[0] * refits / peer_refits
    return {
        "Model": name,
        "One start, ms": f"{1000 * ours:.1f}",
        "statsmodels, ms": f"{1000 * theirs:.0f}",
        "Times as fast": f"{theirs / ours:.0f}",
        "Lead in log-likelihood": f"{found.loglik - loglik:.4f}",
        f"{refits:,} refits, s": f"{boot:.1f}",
        "statsmodels, s": f"{scaled:.0f}",
        "Times as fast at refits": f"{scaled / boot:.0f}",
    }


def peer(study: Study) -> None:
    if not FOLDER.is_dir():
        raise Unavailable("It needs the R package's cases, in BAYESTF_REFERENCE_DIR.")
    with blas_threads(0):
        print_table([side_by_side(name, *study.size((1000, 100), (4, 1))) for name in CASES])


def growth(study: Study) -> None:
    rng, rows = np.random.default_rng(1), []
    with blas_threads(0):
        for steps in study.size((1_000, 10_000, 100_000), (100,)):
            y = pd.DataFrame(rng.normal(0, 0.3, (steps, 1)).cumsum(axis=0) + rng.normal(size=(steps, 3)))
            model = bt.MARSS(y, Z="onestate")
            seconds, fit = timed(lambda model=model: model.fit(starts=1), 3)
            once = timed(lambda fit=fit: fit.model._model.loglik(fit._engine.fitted.posterior.hyper))[0]
            rows.append(
                {
                    "Steps of 3 series": f"{steps:,}",
                    "One start, s": f"{seconds:.2f}",
                    "One gradient, ms": f"{1000 * once:.1f}",
                }
            )
    print_table(rows)


def driver(study: Study) -> None:
    counts, weather = populations.Population().simulate(np.random.default_rng(1))
    rows = []
    with blas_threads(0):
        for starts in study.size((None, 1), (1,)):
            plain, driven = (
                timed(lambda own=own, starts=starts: populations.model_of(counts, own).fit(starts=starts), 3)[0]
                for own in (None, weather)
            )
            rows.append({"Starts": starts or "Default", "Without, s": f"{plain:.3f}", "Ratio": f"{driven / plain:.1f}"})
            study.require(driven < 10 * plain, "a driver costs at most 10 times")
    print_table(rows)
