"""A result for events to and from plain values. The user's own table is kept, and is expanded again."""

from typing import Any

from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.engine import EventEngine
from bayestf.engines.events.specification import EventSpecification
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.specification import Specification
from bayestf.engines.regression.storage import pack_regression, unpack_regression
from bayestf.engines.storage import Stored


def pack_events(family: str, engine: EventEngine) -> Stored:
    stored = pack_regression(family, engine.fitted)
    if engine.alignment.shape.size:
        stored.groups["bayestf_data"]["log_hazards"] = ("day_at_risk", engine.alignment.shape)
    return stored


def unpack_events(stored: Stored) -> tuple[Specification, Fitted]:
    def aligned(*arguments: Any) -> HazardAlignment:
        alignment, data = HazardAlignment(*arguments), stored.groups["bayestf_data"]
        return alignment.shaped(data["log_hazards"].to_numpy()) if "log_hazards" in data else alignment

    specification, fitted = unpack_regression(stored, aligned)
    return EventSpecification(specification.alignment, specification.settings), fitted
