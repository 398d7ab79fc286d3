"""From a model and visits to prescriptions."""
