"""Bytes on a topic to readings, and back."""
