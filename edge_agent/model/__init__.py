"""What every layer shares: messages, readings, findings, names and errors."""
