"""The pooled predictor, which learns one model from all treatments' visits."""
