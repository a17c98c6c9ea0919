"""The No-U-Turn sampler, with multinomial draws from each trajectory (Hoffman and Gelman 2014; Betancourt 2017).

It takes any function that gives a log density and its gradient. The samplers of PyMC and nutpie import ArviZ, which
takes longer, in every worker, than a whole posterior of the main model does.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from bayestf.core.arrays import Array

Density: TypeAlias = Callable[[Array], tuple[float, Array]]
"""Where it cannot be evaluated, it is -inf."""

MOST_DEPTH = 10
_DIVERGENT = 1000.0
"""An error in the energy."""
_LONGEST_STEP = 1.2
"""Longer steps can pass over a normal's U-turn, and then circle it many times."""


class Integrator(NamedTuple):
    """One step is a kick of the momentum, and then a drift and a kick for each gradient. These are their shares."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]


LEAPFROG = Integrator((0.5, 0.5), (1.0,))
TWO_STAGE = Integrator((0.1932, 0.6136, 0.1932), (0.5, 0.5))
"""McLachlan's (1995), of least error. It needs as many gradients in 3,000 nearly normal dimensions as in ten."""


class Stats(NamedTuple):
    """Of one transition, under ArviZ's names."""

    diverging: bool
    energy: float
    tree_depth: int
    reached_max_treedepth: bool
    n_steps: int
    step_size: float
    acceptance_rate: float
    lp: float


class _Point(NamedTuple):
    x: Array
    value: float
    gradient: Array
    momentum: Array
    """In units where it is standard normal."""
    energy: float


class _Tree(NamedTuple):
    """Consecutive points of a trajectory, from `first` to `last` in the direction in which it grows."""

    first: _Point
    last: _Point
    chosen: _Point
    log_weight: float
    momentum_sum: Array


class _Trajectory:
    """One transition. `scales` are the standard deviations that x is taken to have."""

    def __init__(self, density: Density, integrator: Integrator, scales: Array, rng: np.random.Generator) -> None:
        self._density, self._integrator, self._scales, self._rng = density, integrator, scales, rng

    def follow(self, start: _Point, step: float) -> tuple[_Point, Stats]:
        momentum = self._rng.standard_normal(len(start.x))
        start = _Point(*start[:3], momentum, 0.5 * momentum.dot(momentum) - start.value)
        self._energy, self._steps, self._accepted, self._diverged = start.energy, 0, 0.0, False
        tree, depth, goes_on = _Tree(start, start, start, 0.0, momentum), 0, True
        self._head(step)
        while goes_on and depth < MOST_DEPTH:
            if self._rng.random() < 0.5:
                tree, step = _Tree(tree.last, tree.first, *tree[2:]), -step
                self._head(step)
            if (new := self._grown(tree.last, depth)) is None:
                goes_on = False
                break
            # The new half is favoured, which carries the draw further from the start.
            is_taken = self._rng.random() < math.exp(min(new.log_weight - tree.log_weight, 0.0))
            (tree, goes_on), depth = _joined(tree, new, new.chosen if is_taken else tree.chosen), depth + 1
        point, acceptance = tree.chosen, self._accepted / self._steps
        gradients = self._steps * len(self._integrator.drifts)
        return point, Stats(self._diverged, point.energy, depth, goes_on, gradients, abs(step), acceptance, point.value)

    def _head(self, step: float) -> None:
        moves, (kicks, drifts) = step * self._scales, self._integrator
        self._first_kick = kicks[0] * moves
        self._stages = [(drift * moves, kick * moves) for drift, kick in zip(drifts, kicks[1:], strict=True)]

    def _grown(self, end: _Point, depth: int) -> _Tree | None:
        """2^depth further points. None if they turn or diverge."""
        if not depth:
            return self._stepped(end)
        if (near := self._grown(end, depth - 1)) is None or (far := self._grown(near.last, depth - 1)) is None:
            return None
        is_far = self._rng.random() < 0.5 + 0.5 * math.tanh((far.log_weight - near.log_weight) / 2)
        tree, goes_on = _joined(near, far, far.chosen if is_far else near.chosen)
        return tree if goes_on else None

    def _stepped(self, end: _Point) -> _Tree | None:
        x, momentum = end.x, end.momentum + self._first_kick * end.gradient
        for drift, kick in self._stages:
            x = x + drift * momentum
            value, gradient = self._density(x)
            momentum += kick * gradient
        energy = 0.5 * float(momentum.dot(momentum)) - value
        log_weight = self._energy - energy
        self._steps += 1
        if not log_weight > -_DIVERGENT:
            self._diverged = True
            return None
        self._accepted += math.exp(min(log_weight, 0.0))
        point = _Point(x, value, gradient, momentum, energy)
        return _Tree(point, point, point, log_weight, momentum)


def _joined(near: _Tree, far: _Tree, chosen: _Point) -> tuple[_Tree, bool]:
    """With whether it has yet to turn: as a whole, and as either half with the next point of the other."""
    total = near.momentum_sum + far.momentum_sum
    goes_on = _moves_apart(near.first, far.last, total)
    if goes_on and near.first is not near.last:
        goes_on = _moves_apart(near.first, far.first, near.momentum_sum + far.first.momentum)
        goes_on = goes_on and _moves_apart(near.last, far.last, far.momentum_sum + near.last.momentum)
    log_weight = max(near.log_weight, far.log_weight) + math.log1p(math.exp(-abs(near.log_weight - far.log_weight)))
    return _Tree(near.first, far.last, chosen, log_weight, total), goes_on


def _moves_apart(first: _Point, last: _Point, momentum_sum: Array) -> bool:
    return bool(momentum_sum.dot(first.momentum) > 0 and momentum_sum.dot(last.momentum) > 0)


class _StepSize:
    """Nesterov's dual averaging of its logarithm, towards a mean acceptance of `target`."""

    def __init__(self, size: float, target: float) -> None:
        self.current = self.averaged = self._centre = size
        self._target, self._updates, self._shortfall = target, 0, 0.0

    def tune(self, acceptance: float) -> None:
        self._updates += 1
        self._shortfall += (self._target - acceptance - self._shortfall) / (self._updates + 10)
        self.current = min(self._centre * math.exp(-math.sqrt(self._updates) * self._shortfall / 0.2), _LONGEST_STEP)
        self.averaged *= (self.current / self.averaged) ** self._updates**-0.75


def _scales(points: list[_Point], before: Array) -> Array:
    """From the spreads of the draws and of their gradients, as in nutpie. That is exact for independent normals."""
    spread, of_gradients = np.std([own.x for own in points], axis=0), np.std([own.gradient for own in points], axis=0)
    has_moved = (spread > 1e-10) & (of_gradients > 1e-10)
    return np.where(has_moved, np.sqrt(spread / np.where(has_moved, of_gradients, 1)), before)


def _start(density: Density, size: int, rng: np.random.Generator) -> _Point:
    """Wide of the centre, so that chains which agree have reason to; but nearer where there is no density."""
    for reach in 2 * 0.8 ** np.arange(100):
        value, gradient = density(x := rng.uniform(-reach, reach, size))
        if math.isfinite(value):
            return _Point(x, value, gradient, x, -value)
    raise np.linalg.LinAlgError("the density cannot be evaluated near its centre")


def chain(
    density: Density, size: int, tune: int, target_accept: float, integrator: Integrator, rng: np.random.Generator
) -> Iterator[tuple[Array, Stats]]:
    """Draws without end, of a density that is roughly standard normal. The first `tune` are to be thrown away."""
    point, scales = _start(density, size, rng), np.ones(size)
    step, window = _StepSize(0.5, target_accept), list[_Point]()
    window_ends = [round(share * tune) for share in (0.1, 0.3, 0.7)]
    trajectory = _Trajectory(density, integrator, scales, rng)
    for done in range(1, tune + 1):
        point, stats = trajectory.follow(point, step.current)
        step.tune(stats.acceptance_rate)
        window.append(point)
        if done in window_ends and len(window) >= 20:
            scales[:] = _scales(window[len(window) // 4 :], scales)
            step, window = _StepSize(step.averaged, target_accept), []
        yield point.x, stats
    while True:
        # A step of one length can resonate with a normal's period, or never fit into a narrow place.
        point, stats = trajectory.follow(point, step.averaged * rng.uniform(0.9, 1.1))
        yield point.x, stats
