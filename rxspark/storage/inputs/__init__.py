"""Opening a table of visits or records: in this process, or on Spark."""
