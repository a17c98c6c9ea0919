"""Small simulated studies of every layout, and their likelihood as one dense Gaussian."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import bayestf as bt
from validation.simulators.noisy_curves import WEEKS, Mice, long_table

GRID = WEEKS[::6]
KNOWN = 0.5 ** (np.abs(GRID[:, None] - GRID) / 6) * np.outer(*[np.linspace(1, 1.5, len(GRID))] * 2)
CASES = {
    "plain": {"components": 3},
    "one component": {"components": 1},
    "chosen": {},
    "gaps": {"components": 2, "kept": 0.93, "formula": "y ~ age + sex"},
    "own times": {"components": 3, "own": True},
    "known errors": {"components": 2, "kept": 0.93, "errors": KNOWN},
    "families": {"components": 2, "kept": 0.93, "related": "litter", "relatedness": 0.5, "formula": "y ~ age"},
    "groups": {"components": 2, "group": "sex", "constant": True},
    "own basis": {"components": 4, "basis": 3, "smooth": True},
    "response curve": {"components": 2, "surface": True, "response_components": 2, "formula": "w ~ age"},
    "response curve in families": {"surface": True, "related": "litter", "relatedness": 0.25, "formula": "w ~ 1"},
}


def tables(seed=0, subjects=30, kept=1.0, own=False):
    rng, mice = np.random.default_rng(seed), Mice()
    x = rng.normal(0, mice.spread, (subjects, 4))
    t = rng.uniform(-1, 60, (subjects, 7)) if own else GRID[None]
    z = 3 + t / 100 + (mice.functions(t) * x[:, None]).sum(axis=2)
    table = long_table(z + rng.normal(0, 0.02, z.shape), t)
    data = pd.DataFrame(
        {"id": range(subjects), "age": rng.uniform(20, 40, subjects), "sex": ["f", "m"] * (subjects // 2)}
    )
    data["y"] = 5 + 0.1 * data["age"] + x @ mice.coefficients + rng.normal(0, 0.5, subjects)
    data["litter"] = rng.integers(14, size=subjects)
    s = np.linspace(0, 1, 12)
    w = data["y"].to_numpy()[:, None] * s + (3 * x[:, 1:2] + rng.normal(0, 0.3, (subjects, 1))) * np.cos(3 * s)
    responses = long_table(w + rng.normal(0, 0.1, w.shape), s).rename(columns={"z": "w", "t": "s"})
    return data, table[rng.random(len(table)) < (0.7 if own else kept)], responses.drop([3, 50])


def build(formula="y ~ 1", kept=1.0, own=False, surface=False, errors=None, **options):
    data, table, responses = tables(kept=kept, own=own)
    curves, response = bt.Curves(table, "z", "t", errors=errors), bt.Curves(responses, "w", "s") if surface else None
    return bt.FunctionalRegression(formula, data, subject="id", curves=curves, response=response, **options)


class Dense:
    """One group's scores, then its curves' points, then its responses."""

    def __init__(self, model, z, g):
        (group, own), cohort = model.each(z)[g], model.cohort.take(model.members[g])
        v, design, size = group.joint.values(own)[0], group.data.design, len(cohort.design)
        kinship = np.where(np.eye(size), 1, model.options.kin * (cohort.relatives[:, None] == cohort.relatives))

        def parts(points, basis):
            rows = basis.at(points.positions, basis.functions)[points.place]
            loads = linalg.block_diag(*(rows[points.subject == i] for i in range(size)))
            correlation = np.eye(len(points.positions)) if points.correlation is None else points.correlation
            noise = correlation[np.ix_(points.place, points.place)] * (points.subject[:, None] == points.subject)
            return loads, basis.at(points.positions, basis.means[g])[points.place], noise

        (A, mu, R), (P, alpha, white) = (
            parts(cohort.curves, model.settled.basis),
            parts(cohort.response, model.settled.response),
        )
        self.hidden = A.shape[1]
        loads = np.vstack([np.eye(self.hidden), A, P @ np.kron(np.eye(size), v.effects.T)])
        shifts = [np.zeros(self.hidden), mu, alpha + P @ (design @ v.coefficients).ravel()]
        self.mean = loads @ (design @ v.score_means).ravel() + np.concatenate(shifts)
        response = P @ np.kron(np.eye(size), v.residual_cov) @ P.T + v.response_noise * white
        noises = linalg.block_diag(np.zeros((self.hidden,) * 2), v.curve_noise * R, response)
        self.cov = loads @ np.kron(kinship, v.score_cov) @ loads.T + noises
        self.values, self.points = np.append(cohort.curves.values, cohort.response.values), len(mu)

    def logpdf(self, values, first):
        own = slice(first, first + len(values))
        return stats.multivariate_normal(
            self.mean[own], stats.Covariance.from_cholesky(np.linalg.cholesky(self.cov[own, own]))
        ).logpdf(values)

    def loglik(self):
        return self.logpdf(self.values, self.hidden)

    def scores(self):
        h = self.hidden
        return self.mean[:h] + self.cov[:h, h:] @ np.linalg.solve(self.cov[h:, h:], self.values - self.mean[h:])
