"""Learning each policy on a split's training patients, and scoring it on the others."""
