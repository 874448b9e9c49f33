"""Settings: what they are (`detection`, `agent`) and where they come from (`loading`)."""
