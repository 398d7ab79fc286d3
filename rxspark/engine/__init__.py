"""The method on Spark: features, the per-group fit, the block join, and prescribing."""
