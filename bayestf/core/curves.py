"""The points at which each of many curves was seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index, in_pieces


@dataclass(frozen=True, eq=False)
class Observed:
    """Points are sorted by subject, then position. A scalar response is a curve with one position."""

    positions: Array
    """Distinct and increasing."""
    counts: Index
    """Of each subject's points."""
    place: Index
    """Each point's place among the positions."""
    values: Array
    correlation: Array | None = None
    """R, between the errors at the positions, if they are not independent."""

    @classmethod
    def of_scalars(cls, values: Array) -> "Observed":
        return cls(np.zeros(1), np.ones(len(values), int), np.zeros(len(values), int), values)

    @cached_property
    def starts(self) -> Index:
        return np.cumsum(self.counts) - self.counts

    @property
    def subject(self) -> Index:
        """Of each point."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    @property
    def filled(self) -> float:
        """The share of the table of subjects by positions that was seen."""
        return len(self.values) / (len(self.counts) * len(self.positions))

    def take(self, subjects: Index) -> "Observed":
        if np.array_equal(subjects, np.arange(len(self.counts))):
            return self
        counts = self.counts[subjects]
        points = np.repeat(self.starts[subjects] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return replace(self, counts=counts, place=self.place[points], values=self.values[points])

    def keeping(self, positions: Array) -> "Observed":
        """With only the marked positions."""
        kept, correlation = positions[self.place], self.correlation
        return Observed(
            self.positions[positions],
            np.bincount(self.subject[kept], minlength=len(self.counts)),
            (np.cumsum(positions) - 1)[self.place[kept]],
            self.values[kept],
            None if correlation is None else correlation[np.ix_(positions, positions)],
        )

    def trimmed(self) -> "Observed":
        """Without the positions that no subject has."""
        seen = np.bincount(self.place, minlength=len(self.positions)) > 0
        return self if seen.all() else self.keeping(seen)

    def less(self, mean: Array) -> "Observed":
        return replace(self, values=self.values - mean[self.place])

    def grid(self) -> Array:
        """(subjects, positions), NaN where there is no point."""
        grid = np.full((len(self.counts), len(self.positions)), np.nan)
        grid[self.subject, self.place] = self.values
        return grid

    def batches(self, width: int) -> Iterator[tuple[Index, Index, Array]]:
        """Subjects with equally many points, their places and their values, in modest pieces."""
        for size in np.unique(self.counts):
            members = np.flatnonzero(self.counts == size)
            each = size * max(width, 0 if self.correlation is None else size)
            for piece in in_pieces(members, 4_000_000, each):
                points = self.starts[piece, None] + np.arange(size)
                yield piece, self.place[points], self.values[points]
