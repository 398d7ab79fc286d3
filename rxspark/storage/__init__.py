"""Reading inputs, and the Delta tables: their schemas, the run protocol, and stored models."""
