"""The door: the user's table becomes visits with fixed names and types, each usable or rejected."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import pick
from rxspark.errors import InputError, plural
from rxspark.intake import cells, dates
from rxspark.intake.columns import Roles, find, find_roles
from rxspark.intake.kinds import infer_kinds
from rxspark.intake.table import MALFORMED, Table
from rxspark.method.encoding import Kind
from rxspark.rules.classes import HOLDS, UNKNOWN
from rxspark.rules.states import rule_states
from rxspark.runtime.journal import Journal

MOST_TREATMENTS = 500
_KNOWN_BEFORE = "patient_id", "current_treatment", "numbers", "labels"


@dataclass(frozen=True)
class Census:
    """Counts of the input. `visits` and `patients` are those to train on, by the treatment's spelling.

    `rules` counts, for each rule, the usable visits for which it holds and those for which it is unknown.
    """

    rows: int
    rejected: Counter[str]
    without_outcome: int
    without_treatment: int
    visits: Counter[str]
    patients: Counter[str]
    fingerprint: str
    synthetic: bool
    rules: list[tuple[int, int]]

    @property
    def usable(self) -> int:
        return self.rows - self.rejected.total()


@dataclass(frozen=True)
class Visits:
    """Every row of the input.

    `frame` has visit_id, patient_id, visit_date, treatment, current_treatment, current_outcome, future_outcome,
    `numbers` and `labels` (the features, in the order of `kinds`), `rules` (how each stands), synthetic,
    rejection, and any extra columns that were asked for.
    """

    frame: DataFrame
    kinds: dict[str, Kind]
    census: Census
    label: str
    source: str

    @property
    def usable(self) -> DataFrame:
        return self.frame.where(F.col("rejection").isNull())

    @property
    def training(self) -> DataFrame:
        return self.usable.where(F.col("future_outcome").isNotNull() & F.col("treatment").isNotNull())

    @property
    def rejected(self) -> DataFrame:
        return self.frame.where(F.col("rejection").isNotNull()).select(
            "visit_id", F.col("rejection").alias("reason"), "patient_id", "visit_date"
        )


def read_visits(
    table: Table,
    config: Config,
    journal: Journal,
    kinds: Mapping[str, Kind] | None = None,
    extras: Sequence[Column] = (),
    select: Callable[[DataFrame], DataFrame] | None = None,
) -> Visits:
    """Check and convert a table: for training or, given a model's `kinds`, for prescribing.

    `select` narrows the converted rows, and may leave none. Its plan is hidden, since Spark would drop the cache
    on a write to a table that it has read.
    """
    columns = config.columns
    roles = find_roles(table, columns, training=kinds is None)
    rules = rule_states(table, config.policy.rules, roles).alias("rules")
    if kinds is None:
        kinds = infer_kinds(table, columns, roles)
    features = {find(table, name, "a feature of the model"): kind for name, kind in kinds.items()}
    frame = _convert(table, roles, features, [rules, *extras])
    frame = materialise(select(frame), detach=True) if select else materialise(frame)
    census = _count(frame, table.label, roles, len(config.policy.rules))

    if not (census.rows or select):
        raise InputError(f"{table.label} has no rows. Give a table with one row per visit.")
    if census.rejected:
        reasons = ", ".join(f"{count:,} for {reason}" for reason, count in census.rejected.most_common(5))
        if not census.usable:
            cure = dates.CURE if "not_a_date" in reasons else "Correct those columns."
            raise InputError(f"No row of {table.label} is usable: {reasons}. {cure}")
        journal.warn(f"Rejected {plural(census.rejected.total(), 'row')} of {table.label}: {reasons}.")
    if not roles.patient_id and "patient_id" in map(str.lower, table.names):
        journal.warn(
            f"{table.label} has a patient_id column, but columns.patient_id is not set, so a patient's own "
            "visits can be her neighbours."
        )
    return Visits(frame, dict(kinds), census, table.label, table.source)


def _convert(table: Table, roles: Roles, features: Mapping[str, Kind], extras: Sequence[Column]) -> DataFrame:
    measured = {name: kind for name, kind in features.items() if kind != "categorical"}
    numbers: dict[str, Kind] = dict(measured)
    numbers |= {roles.future_outcome: "numeric"} if roles.future_outcome else {}
    labels = [cells.as_text(table, name) for name in features if name not in measured]
    marker = next((name for name in table.names if name.lower() == "synthetic"), None)

    def text(name: str | None) -> Column:
        return cells.text_of(table, name) if name else F.lit(None).cast("string")

    def number(name: str | None) -> Column:
        return F.get("values", list(numbers).index(name)) if name else F.lit(None).cast("double")

    parsed, gather = _parse_numbers(table, numbers)
    date, not_a_date = dates.read(table, roles.visit_date) if roles.visit_date else (F.lit(None), F.lit(False))
    frame = table.frame.select(
        text(roles.visit_id).alias("visit_id"),
        text(roles.patient_id).alias("patient_id"),
        date.cast("date").alias("visit_date"),
        not_a_date.alias("not_a_date"),
        text(roles.treatment).alias("treatment"),
        text(roles.current_treatment or roles.treatment).alias("current_treatment"),
        F.transform(F.array(*labels).cast("array<string>"), cells.trimmed).alias("labels"),
        parsed.alias("parsed"),
        F.lower(text(marker)).eqNullSafe("true").alias("synthetic"),
        MALFORMED,
        *extras,
    ).withColumn("values", gather)
    frame = frame.withColumns(
        {
            "numbers": F.slice("values", 1, len(measured)),
            "current_outcome": number(roles.current_outcome),
            "future_outcome": number(roles.future_outcome),
        }
    )
    if not roles.visit_id:
        frame = frame.withColumn("visit_id", _derived_id(dated=bool(roles.visit_date)))
    if not roles.patient_id:
        frame = frame.withColumn("patient_id", F.col("visit_id"))

    faults = [f"not_a_{'boolean' if kind == 'boolean' else 'number'}: {name}" for name, kind in numbers.items()]
    rejection = (
        F.when(F.col(MALFORMED), "malformed_row")
        .when(F.col("visit_id").isNull(), "missing_visit_id")
        .when(F.col("patient_id").isNull(), "missing_patient_id")
        .when(F.col("visit_id").rlike(cells.ROUNDED_ID) | F.col("patient_id").rlike(cells.ROUNDED_ID), "rounded_id")
        .when(F.col("not_a_date"), f"not_a_date: {roles.visit_date}")
        .when(
            F.col("current_treatment").isNull(),
            f"missing_{'current_' * bool(roles.current_treatment)}treatment",
        )
        .otherwise(pick([None, *faults], F.array_position("values", cells.NAN).cast("int")).cast("string"))
    )
    return frame.withColumn("rejection", rejection).drop("parsed", "values", "not_a_date", MALFORMED)


def _parse_numbers(table: Table, kinds: Mapping[str, Kind]) -> tuple[Column, Column]:
    """An array of the parsed columns, and what puts that array, named "parsed", in the order of `kinds`.

    Columns that are read alike share one expression, as one for each would take Spark long to compile.
    """
    for name in kinds:
        if not (cells.is_number(table.type_of(name)) or cells.is_text(table.type_of(name))):
            raise InputError(
                f'Column "{name}" of {table.label} has the type {table.type_of(name).simpleString()}, and a '
                "number is needed. Convert it (a date to an age, say), or leave it out."
            )
    typed = [name for name in kinds if cells.is_number(table.type_of(name))]
    written = [name for name in kinds if name not in typed and kinds[name] == "numeric"]
    words = [name for name in kinds if name not in typed and kinds[name] == "boolean"]

    def array(names: list[str], kind: str) -> Column:
        return F.array(*(table.column(name).cast(kind) for name in names)).cast(f"array<{kind}>")

    parsed = F.concat(
        F.transform(array(typed, "double"), cells.typed_number),
        F.transform(
            F.transform(array(written, "string"), cells.trimmed),
            lambda text: cells.written_number(text, table.decimal),
        ),
        F.transform(F.transform(array(words, "string"), cells.trimmed), cells.written_boolean),
    )
    order = typed + written + words
    return parsed, F.array(*(F.get("parsed", order.index(name)) for name in kinds)).cast("array<double>")


def _derived_id(dated: bool) -> Column:
    """A digest of what is known before the treatment is chosen, and a count that parts identical rows."""
    known = F.struct(*_KNOWN_BEFORE, *["visit_date"] * dated)
    digest = F.substring(F.sha2(F.to_json(known), 256), 1, 20)
    twins = Window.partitionBy(digest).orderBy(F.xxhash64(digest, "treatment", "future_outcome", MALFORMED))
    return F.concat_ws("-", digest, F.row_number().over(twins))


def _count(frame: DataFrame, label: str, roles: Roles, rules: int) -> Census:
    named = F.when(~F.col("rejection").eqNullSafe("malformed_row"), F.col("visit_id"))
    usable = F.col("rejection").isNull()
    rows, repeats, fingerprint, synthetic, *states = frame.agg(
        F.count("*"),
        F.count(named) - F.count_distinct(named),
        F.bit_xor(F.xxhash64("visit_id", "treatment", "future_outcome", *_KNOWN_BEFORE)),
        F.bool_or("synthetic"),
        *(F.count_if(usable & (F.get("rules", rule) == state)) for rule in range(rules) for state in (HOLDS, UNKNOWN)),
    ).collect()[0]
    if repeats:
        raise InputError(
            f'{label} has {plural(repeats, "duplicate visit id")} in "{roles.visit_id}" (columns.visit_id). '
            "Give each row its own id, or leave the setting out to have ids derived."
        )

    has_outcome = F.col("future_outcome").isNotNull()
    trained_as = F.when(usable & has_outcome, F.col("treatment"))
    most = 20 * MOST_TREATMENTS
    strata = (
        frame.groupBy("rejection", has_outcome.alias("has_outcome"), trained_as.alias("treatment"))
        .agg(F.count("*").alias("visits"), F.count_distinct("patient_id").alias("patients"))
        .limit(most)
        .collect()
    )
    rejected, visits, patients, unlabelled = Counter[str](), Counter[str](), Counter[str](), Counter[bool]()
    for row in strata:
        if row.rejection:
            rejected[row.rejection] += row.visits
        elif row.treatment:
            visits[row.treatment], patients[row.treatment] = row.visits, row.patients
        else:
            unlabelled[row.has_outcome] += row.visits
    if len(visits) > MOST_TREATMENTS:
        raise InputError(
            f'"{roles.treatment}" (columns.treatment) has more than {MOST_TREATMENTS} distinct values. '
            "Group the treatments into classes."
        )
    digest = f"{(fingerprint or 0) % 2**64:016x}"
    return Census(
        rows,
        rejected,
        unlabelled[False],
        unlabelled[True],
        visits,
        patients,
        digest,
        bool(synthetic),
        list(zip(states[::2], states[1::2], strict=True)),
    )
