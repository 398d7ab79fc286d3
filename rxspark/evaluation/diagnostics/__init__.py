"""Whether an estimate can be believed: overlap, balance, negative controls and sensitivity analyses."""
