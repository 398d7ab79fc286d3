"""The Delta tables. Users' queries depend on these names: columns may be added, never changed."""

FORMAT_VERSION = 1

# The first column of each table is the key that it is partitioned and replaced by.
SCHEMAS = {
    "prescriptions": """
        run_id string, model_id string, visit_id string, patient_id string, current_treatment string,
        recommended_treatment string, switched boolean, reason string, predicted_outcome double""",
    "thresholds": """
        run_id string, visit_id string, current_outcome double, expected_outcome double, threshold double,
        activated boolean""",
    "predictions": """
        run_id string, visit_id string, treatment string, predicted_outcome double, probability double,
        subsample_mean double, subsample_std double""",
    "rejected": "run_id string, visit_id string, reason string",
    "models": """
        model_id string, treatment string, visits long, penalty double, neighbors long, intercept double,
        validation_error double, duality_gap double, subsample_mean array<double>,
        subsample_root array<array<double>>, position int, format_version int, definition string""",
    "weights": """
        model_id string, treatment string, feature string, coefficient double, center double, scale double,
        position int""",
    "reference_visits": """
        model_id string, treatment string, visit_id string, patient_id string, outcome double,
        features array<double>, digest string""",
    "runs": """
        run_id string, model_id string, format_version int, command string, started_at timestamp,
        finished_at timestamp, input string, input_fingerprint string, synthetic boolean,
        configuration string, versions string, counts string, timings string, warnings array<string>""",
}


def columns(table: str) -> dict[str, str]:
    """Each column's type, in order."""
    return dict(column.split() for column in SCHEMAS[table].split(","))


def key(table: str) -> str:
    return next(iter(columns(table)))
