"""`backup` and `forget`."""

import time
from pathlib import Path

import click

from edge_agent.app.cli.options import PATH, option, settings_options, together
from edge_agent.app.cli.output import say
from edge_agent.app.loading import load_settings
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import check_level

ANSWER_WITHIN_S = 20
state_options = together(
    option("--state", type=PATH, metavar="DIR", help="The agent's state folder."), settings_options
)


def _folder(state: Path | None, config: Path | None, assignments: list[str]) -> Path:
    if (folder := load_settings(config, assignments, {"state": state}).state) is None:
        raise InputError("name the agent's state folder, with --state or --config")
    return folder


@click.command()
@click.argument("copy", metavar="NEW_FOLDER", type=PATH)
@state_options
def backup(copy: Path, state: Path | None, config: Path | None, assignments: list[str]) -> None:
    """Copy the agent's state, also while it runs. To restore, stop it and put the copy in the folder's place."""
    from edge_agent.adapters.sqlite.offline import back_up

    back_up(_folder(state, config, assignments), copy)
    say(f"wrote {copy}")


@click.command()
@click.argument("meter")
@state_options
def forget(meter: str, state: Path | None, config: Path | None, assignments: list[str]) -> None:
    """Delete all that the agent has stored of a meter, and its device in Home Assistant."""
    from edge_agent.adapters.sqlite.folder import is_in_use, request_file
    from edge_agent.adapters.sqlite.offline import open_state

    with open_state(folder := _folder(state, config, assignments)):
        request = request_file(folder, check_level(meter))
    unknown, deadline = request.with_suffix(".unknown"), time.monotonic() + ANSWER_WITHIN_S
    try:
        unknown.unlink(missing_ok=True)
        request.write_bytes(f"1 {meter}".encode())
        while request.exists() and is_in_use(folder) and time.monotonic() < deadline:
            time.sleep(0.1)
    except OSError as error:
        raise InputError(f"cannot write to the state folder {folder}: {error.strerror}") from None
    if unknown.exists():
        unknown.unlink()
        raise InputError(f"the agent knows no meter {excerpt(meter)}")
    later = "it will be forgotten as soon as the agent runs and is connected"
    say(later if request.exists() else f"forgot {meter}; if it sends again, it starts afresh")
