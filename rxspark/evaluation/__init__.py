"""Whether a policy helps: the paper's tables, and doubly robust (AIPW) policy values."""
