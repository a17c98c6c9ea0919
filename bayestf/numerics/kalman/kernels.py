"""The Kalman filter and smoother, compiled by Numba and cached on disk.

Every matrix has time as its first axis, and its last slice serves all later steps. With `at_first`, x0 and V0 belong
to the first step (MARSS's tinitx = 1).

x0 and U may have further columns, which follow the same recursions without data: see `vague.py`.
"""

import math

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.compiled import compiled


@compiled
def _add(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·ab. The zeros that fill most of B and Z are skipped."""
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            size = factor * a[i, k]
            if size != 0:
                for j in range(b.shape[1]):
                    out[i, j] += size * b[k, j]


@compiled
def _add_transposed(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·a'b"""
    for k in range(a.shape[0]):
        for i in range(a.shape[1]):
            size = factor * a[k, i]
            if size != 0:
                for j in range(b.shape[1]):
                    out[i, j] += size * b[k, j]


@compiled
def _add_crossed(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor·ab'"""
    for i in range(a.shape[0]):
        for j in range(b.shape[0]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[j, k]
            out[i, j] += factor * total


@compiled
def _copy(out: Array, a: Array) -> None:
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]


@compiled
def _whiten(cov: Array, surprise: Array, y: Array, factor: Array, root: Array) -> float:
    """L⁻¹ for the observed block of `cov`, with zeros elsewhere, and the log density of the surprises.

    An observation that the others fix exactly adds nothing if it agrees with them, and is impossible if not.
    """
    total = 0.0
    root[:] = 0
    for i in range(len(y)):
        factor[i, :] = 0
        if math.isnan(y[i]):
            continue
        left = cov[i, i]
        for j in range(i):
            entry = cov[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry * root[j, j]
            left -= factor[i, j] ** 2
        root[i, i], rest = 1.0, 0.0
        for k in range(i):
            for j in range(k + 1):
                root[i, j] -= factor[i, k] * root[k, j]
        for j in range(i + 1):
            rest += root[i, j] * surprise[j, 0]
        scale = 0.0
        if left > 1e-13 * cov[i, i] and left > 0:
            scale, total = 1 / math.sqrt(left), total - 0.5 * (math.log(2 * math.pi * left) + rest**2 / left)
        elif not abs(rest) <= 1e-9 * abs(y[i]) + 1e-300:
            total = -math.inf
        for j in range(i + 1):
            root[i, j] *= scale
    return total


@compiled
def forward(
    y: Array, B: Array, U: Array, Q: Array, Z: Array, A: Array, R: Array, x0: Array, V0: Array, at_first: bool
) -> tuple[float, Array, Array, Array, Array, Array, Array]:
    """The log-likelihood; the filtered means and covariances; the surprises v, their covariance F, F⁻¹, and K'."""
    (steps, n), (m, width) = y.shape, x0.shape[1:]
    means, covs, surprises = np.zeros((steps, m, width)), np.zeros((steps, m, m)), np.zeros((steps, n, width))
    totals, inverses, gains = np.zeros((steps, n, n)), np.zeros((steps, n, n)), np.zeros((steps, n, m))
    work, cross, factor, root, loglik = np.zeros((m, m)), np.zeros((n, m)), np.zeros((n, n)), np.zeros((n, n)), 0.0
    mean, cov = x0[0], V0[0]
    for t in range(steps):
        before, spread, mean, cov, surprise = mean, cov, means[t], covs[t], surprises[t]
        if t == 0 and at_first:
            _copy(mean, before)
            _copy(cov, spread)
        else:
            move, work[:] = B[min(t, len(B) - 1)], 0
            for i in range(m):
                for k in range(U.shape[2]):
                    mean[i, k] = U[min(t, len(U) - 1), i, k]
            _add(mean, 1.0, move, before)
            _copy(cov, Q[min(t, len(Q) - 1)])
            _add(work, 1.0, move, spread)
            _add_crossed(cov, 1.0, work, move)
        loads, cross[:] = Z[min(t, len(Z) - 1)], 0
        _add(cross, 1.0, loads, cov)
        _copy(totals[t], R[min(t, len(R) - 1)])
        _add_crossed(totals[t], 1.0, cross, loads)
        _add(surprise, -1.0, loads, mean)
        for i in range(n):
            surprise[i, 0] += y[t, i] - A[min(t, len(A) - 1), i, 0]
            if math.isnan(y[t, i]):
                surprise[i] = 0
        loglik += _whiten(totals[t], surprise, y[t], factor, root)
        _add_transposed(inverses[t], 1.0, root, root)
        _add(gains[t], 1.0, inverses[t], cross)
        _add_transposed(mean, 1.0, gains[t], surprise)
        _add_transposed(cov, -1.0, gains[t], cross)
        for i in range(m):
            for j in range(i):
                cov[i, j] = cov[j, i] = (cov[i, j] + cov[j, i]) / 2
    return loglik, means, covs, surprises, totals, inverses, gains


@compiled
def backward(
    B: Array, Z: Array, x0: Array, V0: Array, at_first: bool, filtered: tuple, grad: tuple
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """De Jong's smoother, which needs no inverse of Q or R. It adds the log-likelihood's gradient to `grad`.

    r and (rr' - N)/2 are the gradients in the state's mean and covariance, and e and (ee' - D)/2 those in A and R.
    It returns the smoothed means and covariances, e, D, -R⁻¹·Cov(v, x), and r with the diagonal of N.
    """
    means, covs, surprises, inverses, gains = filtered
    grad_B, grad_U, grad_Q, grad_Z, grad_A, grad_R, grad_x0, grad_V0 = grad
    (steps, n, m), width = gains.shape, means.shape[2]
    smoothed, variances, shocks = means.copy(), covs.copy(), np.zeros((steps, m, width + 1))
    pulls, bends, crosses = np.zeros((steps, n, width)), inverses.copy(), gains.copy()
    r, N, work, other = np.zeros((m, width)), np.zeros((m, m)), np.zeros((m, m)), np.zeros((m, m))
    wide, rest, earlier = np.zeros((n, m)), np.zeros((n, m)), np.zeros((m, width))
    pull = np.zeros((m, width))
    for t in range(steps - 1, -1, -1):
        loads, gain, cov, e = Z[min(t, len(Z) - 1)], gains[t], covs[t], pulls[t]
        work[:], wide[:] = 0, 0
        _add(smoothed[t], 1.0, cov, r)
        _add(work, 1.0, N, cov)
        _add(variances[t], -1.0, cov, work)
        _add(crosses[t], -1.0, gain, work)
        _add(e, 1.0, inverses[t], surprises[t])
        _add(e, -1.0, gain, r)
        _add(wide, 1.0, gain, N)
        _add_crossed(bends[t], 1.0, wide, gain)
        own, of_noise = grad_Z[min(t, len(grad_Z) - 1)], grad_R[min(t, len(grad_R) - 1)]
        _add_crossed(own, 1.0, e, smoothed[t])
        _add_crossed(of_noise, 0.5, e, e)
        for i in range(n):
            grad_A[min(t, len(grad_A) - 1), i, 0] += e[i, 0]
            for j in range(m):
                own[i, j] -= crosses[t, i, j]
            for j in range(n):
                of_noise[i, j] -= bends[t, i, j] / 2
        # N becomes Z'F⁻¹Z + (I - KZ)'N(I - KZ).
        rest[:], work[:] = 0, 0
        _add(rest, 0.5, bends[t], loads)
        for i in range(n):
            for j in range(m):
                rest[i, j] -= wide[i, j]
        _add_transposed(work, 1.0, loads, rest)
        for i in range(m):
            for j in range(m):
                N[i, j] += work[i, j] + work[j, i]
        _add_transposed(r, 1.0, loads, e)
        if t == 0 and at_first:
            break
        move, cov = B[min(t, len(B) - 1)], covs[t - 1] if t else V0[0]
        _copy(pull, r)
        for i in range(m):
            for k in range(width):
                shocks[t, i, k], r[i, k] = pull[i, k], 0
            shocks[t, i, width] = N[i, i]
            grad_U[min(t, len(grad_U) - 1), i, 0] += pull[i, 0]
            for j in range(i + 1):
                N[i, j] = N[j, i] = (N[i, j] + N[j, i]) / 2
        of_noise = grad_Q[min(t, len(grad_Q) - 1)]
        _add_crossed(of_noise, 0.5, pull, pull)
        for i in range(m):
            for j in range(m):
                of_noise[i, j] -= N[i, j] / 2
        _add_transposed(r, 1.0, move, pull)
        _copy(earlier, means[t - 1] if t else x0[0])
        _add(earlier, 1.0, cov, r)
        own, other[:] = grad_B[min(t, len(grad_B) - 1)], 0
        _add_crossed(own, 1.0, pull, earlier)
        _add(other, 1.0, N, move)
        _add(own, -1.0, other, cov)
        N[:] = 0
        _add_transposed(N, 1.0, move, other)
    _add_crossed(grad_V0[0], 0.5, r, r)
    for i in range(m):
        grad_x0[0, i, 0] += r[i, 0]
        for j in range(m):
            grad_V0[0, i, j] -= N[i, j] / 2
    return smoothed, variances, pulls, bends, crosses, shocks


@compiled
def propagate(B: Array, start: Array, inputs: Array, at_first: bool) -> Array:
    """x[t] = B[t]·x[t-1] + inputs[t], of shape (steps, m, 1)."""
    states = inputs.copy()
    for t in range(len(states)):
        if t == 0 and at_first:
            _copy(states[0], start)
        else:
            _add(states[t], 1.0, B[min(t, len(B) - 1)], states[t - 1] if t else start)
    return states
