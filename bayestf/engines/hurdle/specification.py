"""`Hurdle`: a binomial regression of presence, and a gamma regression of the values above zero."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from bayestf.core.errors import BayestfError, count, require_choice
from bayestf.core.graph_options import GraphOptions
from bayestf.engines.hurdle.engine import HurdleEngine, two_seeds
from bayestf.engines.hurdle.prediction import PARTS
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.model.settings import Settings
from bayestf.engines.regression.specification import Specification
from bayestf.inference import nuts
from bayestf.inference.runs import Run

if TYPE_CHECKING:
    import pymc as pm

    from bayestf.engines.imported import Imported

HURDLE = "hurdle_gamma"


@dataclass(frozen=True, eq=False)
class Hurdle:
    presence: Specification
    positive: Specification

    def __post_init__(self) -> None:
        self.positive.alignment.take_levels_of(self.presence.alignment)

    @classmethod
    def of(cls, alignment: Alignment, settings: Settings) -> "Hurdle":
        """`alignment` is that of the presence part."""
        present, name = alignment.panel.y > 0, alignment.description.formula.response.name
        if present.all() or not present.any():
            advice = 'no zeros. Use family="gamma".' if present.all() else "only zeros."
            raise BayestfError(f"A hurdle model needs zeros and positive values, and {name} has {advice}")
        for key in settings.priors:
            if key.partition("_")[0] not in PARTS:
                raise BayestfError(f"A hurdle model's priors name their part: 'presence_{key}' or 'positive_{key}'.")

        with _in_part("presence", settings, "binomial") as own:
            presence = Specification(alignment, own)
        with _in_part("positive", settings, "gamma") as own:
            amounts = Alignment(
                replace(alignment.description, presence=False, amounts=True),
                alignment.table,
                alignment.used[present],
                part_splines=alignment.parts.splines,
            )
            amounts.account.insert(0, f"This part has the {count(int(present.sum()), 'row')} above zero.")
            return cls(presence, Specification(amounts, own))

    @property
    def parts(self) -> dict[str, Specification]:
        return {"presence": self.presence, "positive": self.positive}

    @property
    def settings(self) -> Settings:
        return self.presence.settings

    @property
    def doubts(self) -> list[str]:
        return self.presence.doubts

    def __str__(self) -> str:
        return "\n\n".join(f"The {name} part\n{part}" for name, part in self.parts.items())

    def fit(self, criterion: str, smoothing: Mapping[str, float] | None, covariance: str | None) -> HurdleEngine:
        return HurdleEngine.of(*(part.fit(criterion, smoothing, covariance) for part in self.parts.values()))

    def sample(self, options: nuts.Options, seed: int | None, run: Run) -> HurdleEngine:
        pairs = zip(self.parts.values(), two_seeds(seed), strict=True)
        return HurdleEngine.of(*(part.sample(options, own, run) for part, own in pairs))

    def graph(self, at: Any, options: GraphOptions) -> "pm.Model":
        import pymc as pm

        added = options.add if isinstance(options.add, Mapping) else dict.fromkeys(PARTS, options.add)
        for name in added:
            require_choice("add", name, PARTS)
        with pm.Model() as graph:
            for name, part in self.parts.items():
                part.graph(None if at is None else at.parts[name], replace(options, add=added.get(name)), name)
        return graph

    def imported(self, draws: "Imported") -> HurdleEngine:
        return HurdleEngine.of(*(part.imported(draws.part(name)) for name, part in self.parts.items()))

    def without(self, name: str) -> "Hurdle":
        return Hurdle(self.presence.without(name), self.positive.without(name))


@contextmanager
def _in_part(part: str, settings: Settings, family: str) -> Iterator[Settings]:
    """The part's own settings. An error in making it names the part."""
    priors = {key.partition("_")[2]: prior for key, prior in settings.priors.items() if key.startswith(part)}
    try:
        yield replace(settings, family=family, priors=priors)
    except BayestfError as error:
        raise BayestfError(f"In the {part} part: {error}") from error
