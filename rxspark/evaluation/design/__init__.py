"""The study: its visits, predictors and splits, who was due for an outcome, and which counts may be shown."""
