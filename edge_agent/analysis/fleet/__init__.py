"""Analyses of many customers. They need the `analysis` extra, and the agent never imports them."""
