"""The outcome models that a policy acts on: the paper's, the pooled one, and the baselines."""
