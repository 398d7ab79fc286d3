"""From a table to counted, grouped and encoded visits."""
