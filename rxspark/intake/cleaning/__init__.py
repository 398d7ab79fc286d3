"""From a batch of the user's rows to visits."""
