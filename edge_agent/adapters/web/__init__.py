"""The live page, health and metrics over `Control`, and what reports share with that page."""
