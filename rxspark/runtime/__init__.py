"""What a run needs around it: a Spark session, a journal, signal handling, and readable Spark errors."""
