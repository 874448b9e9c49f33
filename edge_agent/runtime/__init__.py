"""The agent's loop, written against the seams alone."""
