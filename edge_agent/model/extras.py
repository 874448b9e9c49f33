"""Checks for optional dependencies."""

from importlib.util import find_spec

from edge_agent.model.errors import InputError


def require(extra: str, purpose: str, *modules: str) -> None:
    """Raise an error with the install command for the package's `extra`, if one of `modules` is not installed."""
    missing = [module for module in modules if find_spec(module) is None]
    if missing:
        install = f'pip install ".[{extra}]"'
        raise InputError(f"{purpose} needs {', '.join(missing)}; in the edge-agent folder, run: {install}")
