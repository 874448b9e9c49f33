"""Reads files of power or energy readings."""
