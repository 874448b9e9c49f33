"""Optional dependencies."""

from importlib.util import find_spec

from edge_agent.model.errors import InputError


def require(extra: str, purpose: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        install = f'pip install ".[{extra}]"'
        raise InputError(f"{purpose} needs {', '.join(missing)}; in the edge-agent folder, run: {install}")
