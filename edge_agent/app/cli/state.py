"""The commands that maintain an agent's state folder: `backup` and `forget`."""

import time
from pathlib import Path

import click

from edge_agent.app.cli.options import PATH, combine_options, examples, option, settings_options
from edge_agent.app.cli.output import print_notice
from edge_agent.app.loading import load_settings
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import validated_topic_level

FORGET_TIMEOUT_S = 20  # how long to wait for a running agent to carry out the request
FORGET_POLL_INTERVAL_S = 0.1
FORGET_REQUEST_FORMAT = 1  # a request file holds this version number, a space, and the meter's name

state_options = combine_options(
    option("--state", type=PATH, metavar="DIR", help="The agent's state folder."),
    settings_options,
)


def _state_folder(state: Path | None, config: Path | None, setting_overrides: list[str]) -> Path:
    folder = load_settings(config, setting_overrides, flag_overrides={"state": state}).state
    if folder is None:
        raise InputError("name the agent's state folder, with --state or --config")
    return folder


@click.command(epilog=examples({"Copy the folder named state": "edge-agent backup state-copy --state state"}))
@click.argument("destination", metavar="NEW_FOLDER", type=PATH)
@state_options
def backup(destination: Path, state: Path | None, config: Path | None, setting_overrides: list[str]) -> None:
    """Copy the agent's state to a new folder, even while it runs.

    To restore the copy, stop the agent and put the copy in place of its state folder.
    """
    from edge_agent.adapters.sqlite.offline import back_up

    back_up(_state_folder(state, config, setting_overrides), destination)
    print_notice(f"wrote {destination}")


@click.command(epilog=examples({"Delete the meter named garage": "edge-agent forget garage --state state"}))
@click.argument("meter")
@state_options
def forget(meter: str, state: Path | None, config: Path | None, setting_overrides: list[str]) -> None:
    """Delete a meter's stored data and its Home Assistant device.

    The agent itself does the deleting. If it is not running, it does so after its next start.
    """
    from edge_agent.adapters.sqlite.folder import is_in_use, request_file
    from edge_agent.adapters.sqlite.offline import open_state

    folder = _state_folder(state, config, setting_overrides)
    with open_state(folder):  # fails unless the folder holds an agent's database
        validated_topic_level(meter)  # every meter's name is one level of an MQTT topic
    # The file is named forget-<hash of the meter's name>. The agent ignores it while its content does not match that
    # hash, so it can be written in place.
    request = request_file(folder, meter)
    # The agent deletes the request file when it is done, or gives it this suffix if it has no such meter.
    rejection = request.with_suffix(".unknown")
    deadline = time.monotonic() + FORGET_TIMEOUT_S
    try:
        rejection.unlink(missing_ok=True)
        request.write_bytes(f"{FORGET_REQUEST_FORMAT} {meter}".encode())
        while request.exists() and is_in_use(folder) and time.monotonic() < deadline:
            time.sleep(FORGET_POLL_INTERVAL_S)
    except OSError as error:
        raise InputError(f"cannot write to the state folder {folder}: {error.strerror}") from None

    if rejection.exists():
        rejection.unlink()
        raise InputError(f"the agent knows no meter {excerpt(meter)}")
    if request.exists():
        print_notice(f"{meter} will be forgotten as soon as the agent is running and connected")
    else:
        print_notice(f"forgot {meter}; if it sends readings again, it is treated as a new meter")
