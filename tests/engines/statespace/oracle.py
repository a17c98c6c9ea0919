"""A state-space model as one dense Gaussian, and random models to hold against it."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import bayestf as bt
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.model.written import Written


class Joint:
    """All states, then all observations, from a fit's public matrices."""

    def __init__(self, fit, y, c=None, d=None, tinitx=0):
        steps, n = y.shape

        def matrix(key, t):
            frame = fit.matrix(key)
            return (frame.loc[y.index[t]] if frame.index.nlevels == 2 else frame).to_numpy()

        m = len(matrix("x0", 0))
        noises = [matrix("V0", 0), *(matrix(key, t) for key in "QR" for t in range(steps))]
        picks = np.split(np.eye(m + steps * (m + n)), np.cumsum([len(noise) for noise in noises])[:-1])
        mean, loads, states, series = matrix("x0", 0)[:, 0], picks[0], [], []
        for t in range(steps):
            if t or not tinitx:
                mean = matrix("B", t) @ mean + matrix("U", t)[:, 0]
                mean = mean if c is None else mean + matrix("C", t) @ c.iloc[t].to_numpy()
                loads = matrix("B", t) @ loads + picks[1 + t]
            level = matrix("Z", t) @ mean + matrix("A", t)[:, 0]
            level = level if d is None else level + matrix("D", t) @ d.iloc[t].to_numpy()
            states.append((mean, loads))
            series.append((level, matrix("Z", t) @ loads + picks[1 + steps + t]))
        self.mean, loads = (np.concatenate(part) for part in zip(*states, *series, strict=True))
        self.cov = loads @ linalg.block_diag(*noises) @ loads.T
        self.values = np.append(np.full(steps * m, np.nan), y.to_numpy())
        self.step = np.append(np.repeat(np.arange(steps), m), np.repeat(np.arange(steps), n))
        self.seen, self.is_state = np.isfinite(self.values), np.arange(len(self.mean)) < steps * m

    def loglik(self, kept=True):
        seen = self.seen & kept
        return stats.multivariate_normal(self.mean[seen], self.cov[np.ix_(seen, seen)]).logpdf(self.values[seen])

    def given(self, kept=True):
        seen = self.seen & kept
        gain = np.linalg.solve(self.cov[np.ix_(seen, seen)], self.cov[seen]).T
        return self.mean + gain @ (self.values - self.mean)[seen], self.cov - gain @ self.cov[seen]


def _varying(rng, steps, rows, columns, name):
    cells = rng.normal(0, 0.5, (steps, rows, columns)).astype(object)
    cells[:, 0, 0] = [f"{rng.uniform(0.5, 1):.2f}*{name} + 0.1" for _ in range(steps)]
    return cells


def random_model(seed, steps=14):
    """A fit at random parameters, and the arguments of its `Joint`."""
    rng = np.random.default_rng(seed)
    n, m, tinitx = int(rng.integers(2, 5)), int(rng.integers(1, 4)), int(rng.integers(2))

    def table(columns, stem):
        names = [f"{stem}{i}" for i in range(columns)]
        return pd.DataFrame(rng.normal(size=(steps, columns)), range(2000, 2000 + steps), names)

    def pick(*options):
        return options[rng.integers(len(options))]

    y, c, d = table(n, "y"), pick(None, table(2, "c")), pick(None, table(1, "d"))
    y = y.mask(rng.random(y.shape) < 0.15)
    y.iloc[4] = np.nan
    words = ("diagonal and equal", "diagonal and unequal", "equalvarcov", "unconstrained")
    matrices = {
        "Z": pick(rng.normal(size=(n, m)), _varying(rng, steps, n, m, "z")),
        "A": pick("zero", "equal"),
        "R": pick(*words),
        "B": pick("identity", "unconstrained", "diagonal and equal", _varying(rng, steps, m, m, "b")),
        "U": pick("zero", "unequal"),
        "Q": pick(*words, np.diag(np.arange(m) * 0.3)),
        "x0": pick("unequal", "zero"),
        "V0": pick("zero", "identity", "diagonal and equal"),
    }
    # Not every one of these is identified, which does not matter to the filter.
    model = bt.MARSS._of(Written.of(Observations.of(y, c, d, None), matrices, tinitx, {}, None))
    inner = model._model
    theta = inner.working(rng.normal(0, 0.4, inner.space.size))[0]
    return model.at(dict(zip(inner.names, theta, strict=True))), (y, c, d, tinitx)
