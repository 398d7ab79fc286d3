"""The pooled predictor: one outcome model for all treatments' visits. It is our own, built from published parts."""
