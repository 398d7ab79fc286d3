"""Where a step runs: what the steps ask of a backend, and the backend for pandas."""
