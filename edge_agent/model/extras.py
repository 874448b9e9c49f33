"""Reports a missing optional dependency, with the command that installs it."""

from collections.abc import Sequence
from importlib.util import find_spec

from edge_agent.model.errors import InputError


def require_extra(extra: str, *, needed_for: str, modules: Sequence[str]) -> None:
    """Raise an error with the install command for the package's `extra`, if one of `modules` is not installed."""
    missing = [module for module in modules if find_spec(module) is None]
    if missing:
        install = f'pip install ".[{extra}]"'
        raise InputError(f"{needed_for} needs {', '.join(missing)}; in the edge-agent folder, run: {install}")
