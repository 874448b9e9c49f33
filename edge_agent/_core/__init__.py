"""The compiled core, built from `cext/`. Private: it changes without notice."""
