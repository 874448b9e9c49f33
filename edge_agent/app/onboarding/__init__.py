"""Helps a new user find their meter and write the settings for it."""
