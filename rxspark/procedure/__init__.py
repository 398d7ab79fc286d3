"""The steps of fitting and prescribing, in order. A backend decides where each one runs."""
