"""The bootstrap of any model. The draws depend on the seed alone."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.records import Sample
from bayestf.inference.batches import collect, draw_in_batches
from bayestf.inference.runs import Piece, Run

BOOTSTRAP_KINDS = ("residual", "parametric", "case", "hessian")


class Resampler(ABC):
    """Makes draws of one `kind`, in any process."""

    kind: str
    refit: bool
    """Whether the hyperparameters are estimated again in each draw."""
    unit: str
    """What is resampled."""
    width: int
    """Of a draw's latent part."""
    remedy: str
    """What to do if most resamples cannot be fitted."""
    batch_size: int = 10

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The hyperparameters and the latent part. It raises `BayestfError` if the resample cannot be fitted."""

    def batch(self, size: int, rng: np.random.Generator) -> Piece:
        return collect(partial(self.draw, rng), size, self.remedy)

    def recentred(self, latent: Array) -> Array:
        """All the draws, less any bias of the resampling itself."""
        return latent


def bootstrap(resampler: Resampler, n: int, seed: int | None, run: Run) -> Sample:
    limits.require_memory(f"{n:,} bootstrap draws", 32.0 * n * resampler.width, "Ask for fewer.")
    hyper, latent, discarded = draw_in_batches(resampler.batch, n, resampler.batch_size, seed, run)
    latent = resampler.recentred(latent)
    return Sample(resampler.kind, hyper[None], latent[None], resampler.refit, resampler.unit, discarded)
