"""A driver's curve at given values: of what modifies it, and in a surface, of the driver itself."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, checked_number, listing, suggestion, warn
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.io.columns import folded
from bayestf.terms.design import Design


@dataclass(frozen=True, eq=False)
class Given:
    """One driver's parts, with the values at which they are read. What has none is averaged over the rows."""

    design: Design
    name: str
    value: float | None
    """Of a surface's driver."""
    functions: dict[str, Array]
    """Those of each `ModifiedPart`, by its name."""

    @classmethod
    def of(
        cls, alignment: Alignment, design: Design, name: str, given: Mapping[str, object], series: int | None
    ) -> "Given":
        """With a `series`, the averages are over its own rows."""
        functions = {}
        for part in design.modified(name):
            x = alignment.parts.at(part, given)
            if x is None and series is not None:
                x = part.seen[design.series == series]
            if x is not None:
                functions[part.name] = part.spline(x).mean(axis=0)
        own = [value for key, value in given.items() if folded(key) == folded(name) and design.surface(name)]
        return cls(design, name, checked_number(f"given: {name}", own[0]) if own else None, functions)

    def slopes(self) -> Array:
        """The matrix from the latent vector to the curve, without any nonlinear part."""
        slices = self.design.slices
        where, latent = slices[self.name], max(own.stop for own in slices.values())
        matrix = np.eye(where.stop - where.start, latent, where.start)
        for part in self.design.modified(self.name):
            if part.name in self.functions:
                matrix[:, slices[part.name]] = part.to_curve(self.functions[part.name])
        return matrix

    def curve(self) -> tuple[Array, Array]:
        """The matrices to the curve: from the latent vector, and from a series' departure from the mean curve."""
        matrix = self.slopes()
        if self.value is not None:
            return self.effects(np.array([self.value]), np.eye(len(matrix)))
        if surface := self.design.surface(self.name):
            matrix[:, self.design.slices[surface.name]] = surface.to_mean_slopes
        return matrix, np.eye(len(matrix))

    def effects(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """The same for a surface at each of some values, summed over the positions with each row of `weights`."""
        surface = self.design.surface(self.name)
        assert surface is not None
        rises = (values - surface.reference)[:, None]
        matrix = np.kron(rises, weights @ self.slopes())
        bending = (np.kron(weights @ surface.shapes, own) for own in surface.spline(values[:, None]))
        matrix[:, self.design.slices[surface.name]] = np.vstack(list(bending))
        return matrix, np.kron(rises, weights)


def require_known(alignment: Alignment, name: str, given: object) -> None:
    """Refuse values that the curve does not depend on, and warn of those beyond the data."""
    design = alignment.panel.design
    if not isinstance(given, Mapping):
        raise BayestfError('given must map names to values, as in given={"year": 1990}.')
    surface, parts = design.surface(name), design.modified(name)
    known = [*([name] if surface else []), *(key for part in parts for key in alignment.parts.keys(part))]
    for key, value in given.items():
        if not known:
            raise BayestfError(f"The curve of {name!r} is the same everywhere. given= needs by= or form=bt.Surface().")
        if folded(key) not in map(folded, known):
            raise BayestfError(f"The curve of {name!r} does not change with {key!r}. {suggestion(key, known)}")
        if np.ndim(value):
            raise BayestfError(f"given takes one value of {key!r} at a time.")
        if surface and folded(key) == folded(name):
            warn_beyond(name, np.array([checked_number(f"given: {name}", value)]), surface.windows)
    for part in parts:
        if (x := alignment.parts.at(part, given)) is not None:
            warn_beyond(part.modifier, x, part.seen)


def warn_beyond(name: str, values: Array, seen: Array) -> None:
    lowest, highest = seen.min(), seen.max()
    if (beyond := values[(values < lowest) | (values > highest)]).size:
        warn(
            f"This extrapolates: {name} runs from {lowest:.4g} to {highest:.4g} in the data, which say nothing about "
            f"{listing((f'{value:.4g}' for value in beyond), 4)}."
        )
