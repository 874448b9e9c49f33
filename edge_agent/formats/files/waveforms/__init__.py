"""Reads files and pipes of voltage and current samples."""
