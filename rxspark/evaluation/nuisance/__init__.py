"""The nuisance models of the AIPW scores. They are fitted apart from every policy's predictor."""
