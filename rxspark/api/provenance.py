"""What a run records of its input."""

from typing import Any

from rxspark.config import Config
from rxspark.intake.cleaning import assumptions
from rxspark.procedure.data.visits import Visits
from rxspark.storage.provenance import Provenance


def provenance_of(visits: Visits, config: Config, counts: dict[str, Any]) -> Provenance:
    return Provenance(config, visits.source, visits.census.fingerprint, visits.census.synthetic, counts)


def input_counts(visits: Visits) -> dict[str, Any]:
    census = visits.census
    rows = {"rows": census.rows, "rejected": census.rejected.total(), "without_outcome": census.without_outcome}
    return rows | assumptions.counts(visits.notes)
