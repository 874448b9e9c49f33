"""Keeps the agent's state in a folder, in an SQLite database. `store.SqliteStore` implements `StateStore`."""
