"""The types that every layer shares: readings, messages, internal findings, names and errors."""
