"""Contraindications and drug classes: what a visit may be given."""
