"""The steps of fitting and prescribing, in order. A driver decides where each one runs."""
