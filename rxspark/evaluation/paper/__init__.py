"""The paper's comparison of predictors."""
