"""The evidence for a move from one treatment to another: positivity, the propensity score and the R-learner."""
