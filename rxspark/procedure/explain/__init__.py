"""Why one visit got its prescription."""
