"""A fitted model: its parts, its stored state, and the settings that it can be used under."""
