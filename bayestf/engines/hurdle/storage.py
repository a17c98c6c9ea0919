"""A hurdle model's result to and from plain values: each part's own, under its name."""

from bayestf.engines.hurdle.engine import HurdleEngine
from bayestf.engines.hurdle.prediction import PARTS
from bayestf.engines.hurdle.specification import Hurdle
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.storage import pack_regression, unpack_regression
from bayestf.engines.storage import Stored


def pack_hurdle(family: str, engine: HurdleEngine) -> Stored:
    stored = Stored({"family": "hurdle"}, {})
    for name, part in engine.parts.items():
        stored.plain[name], groups = pack_regression(family, part.fitted)
        stored.groups.update({f"{name}_{key}": group for key, group in (part.groups() | groups).items()})
    return stored


def unpack_hurdle(stored: Stored) -> tuple[Hurdle, HurdleEngine]:
    def part(name: str) -> Stored:
        groups = {key.removeprefix(f"{name}_"): own for key, own in stored.groups.items() if key.startswith(name)}
        return Stored(stored.plain[name], groups)

    specifications, results = zip(*(unpack_regression(part(name)) for name in PARTS), strict=True)
    return Hurdle(*specifications), HurdleEngine.of(*map(RegressionEngine, results))
