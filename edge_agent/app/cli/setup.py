"""The `edge-agent setup` command, which finds the user's meter, tests it, and writes a settings file for it.

The onboarding modules are imported inside the functions, so that `edge-agent --help` stays fast.

A candidate is a set of published power values that may be a meter. Its role is what it seems to measure: grid, house,
solar, battery, circuit, or None if that is unknown. A backend is the broker or the Home Assistant that is searched.
"""

import asyncio
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_agent.app.cli.loop import run_async
from edge_agent.app.cli.options import PATH, broker_option, examples, option, settings_options
from edge_agent.app.cli.output import print_notice, print_rows, printable
from edge_agent.app.loading import load_settings
from edge_agent.model import wording
from edge_agent.model.errors import InputError

if TYPE_CHECKING:
    from edge_agent.app.onboarding.discover.candidate import MeterCandidate
    from edge_agent.app.onboarding.setup.backends import SetupBackend

MAX_ROWS_SHOWN = 12  # less likely candidates are only counted
HOME_ASSISTANT_PORT = 8123  # an address with this port and no scheme is Home Assistant's
# A prompt blocks the event loop. This pause after it lets the messages that arrived meanwhile be processed.
# Prompting in a thread would avoid that, but Ctrl-C could not interrupt it.
CATCH_UP_S = 0.5

EXAMPLES = examples(
    {
        "Find a meter on an MQTT broker": "edge-agent setup mqtt://localhost",
        "Find one among Home Assistant's sensors": "edge-agent setup http://homeassistant.local:8123",
        "Take the second meter in the table, without any questions": "edge-agent setup mqtt://localhost --yes --pick 2",
    }
)


@dataclass(frozen=True)
class SetupOptions:
    """The flags that control how the meter is chosen."""

    listen_s: float
    pick: int | None
    """The row of the table to use, from 1."""
    kettle: bool | None
    """Whether to run the kettle test. None means to ask, if that is possible."""
    kettle_timeout_s: float
    is_interactive: bool


@click.command(epilog=EXAMPLES)
@click.argument("address", required=False)
@broker_option
@option("--token-file", type=PATH, metavar="FILE", help="A file with a long-lived Home Assistant access token.")
@option("--output", type=PATH, default="edge-agent.toml", metavar="FILE", help="The settings file to write.")
@option("--force", is_flag=True, help="Overwrite the settings file if it exists.")
@option("--yes", is_flag=True, help="Ask no questions. This is the default without a terminal.")
@option("--pick", type=click.IntRange(1), metavar="N", help="Use the meter in row N of the table.")
@option(
    "--kettle/--no-kettle",
    default=None,
    is_flag=True,
    help="Test the meter by switching a kettle on and off. By default this is offered on a terminal.",
)
@option("--seconds", type=click.FloatRange(0.1, 86_400), default=15, help="How long to listen for meters.")
@option("--kettle-seconds", type=click.FloatRange(1, 3600), default=90, help="How long to wait for the kettle.")
@settings_options
def setup(
    address: str | None,
    broker: str | None,
    token_file: Path | None,
    output: Path,
    force: bool,
    yes: bool,
    pick: int | None,
    kettle: bool | None,
    seconds: float,
    kettle_seconds: float,
    config: Path | None,
    setting_overrides: list[str],
) -> None:
    """Find your meter and write a settings file for it.

    ADDRESS is the MQTT broker to which your meter publishes, or your Home Assistant.
    """
    from edge_agent.adapters.mqtt.client import LoginRefusedError
    from edge_agent.app.onboarding.setup.backends import BrokerBackend, HomeAssistantBackend
    from edge_agent.app.onboarding.setup.settings_file import PAGE_PORT, write_settings_file

    is_interactive = sys.stdin.isatty() and not yes
    options = SetupOptions(seconds, pick, kettle, kettle_seconds, is_interactive)
    overwrite = _check_output(output, force=force, is_interactive=is_interactive)
    address = _complete_address(address or broker, is_interactive=is_interactive)
    is_home_assistant = address.startswith(("http://", "https://"))

    flag_overrides: dict[str, object] = {"home_assistant.token_file": token_file}
    if is_home_assistant:
        flag_overrides["home_assistant.url"] = address
        flag_overrides["broker.url"] = broker  # here `--broker` names a broker to use beside Home Assistant
    else:
        flag_overrides["broker.url"] = address  # here `--broker` is only another way to give ADDRESS
    settings = load_settings(config, setting_overrides, flag_overrides)
    has_token = settings.home_assistant.token or settings.home_assistant.token_file
    if is_home_assistant and is_interactive and not has_token:
        question = "Long-lived access token (create one in Home Assistant under Profile > Security)"
        flag_overrides["home_assistant.token"] = click.prompt(question, hide_input=True, err=True)
        settings = load_settings(config, setting_overrides, flag_overrides)

    while True:
        backend = HomeAssistantBackend(settings) if is_home_assistant else BrokerBackend(settings)
        try:
            meter_settings = run_async(_find_meter_settings(backend, options))
            break
        except LoginRefusedError:
            if not is_interactive:
                raise
            flag_overrides["broker.username"] = click.prompt("The broker requires a login. User", err=True)
            flag_overrides["broker.password"] = click.prompt("Password", hide_input=True, err=True)
            settings = load_settings(config, setting_overrides, flag_overrides)

    write_settings_file(output, settings, meter_settings, overwrite=overwrite)
    print(printable(f"\nWrote {output}. Start the agent, and open http://localhost:{PAGE_PORT}:\n"))
    print(printable(f"  edge-agent run --config {shlex.quote(str(output))}"))


def _check_output(output: Path, *, force: bool, is_interactive: bool) -> bool:
    """Fail before the work if the settings file cannot be written. Return whether it may be overwritten."""
    if output.is_dir():
        raise InputError(f"cannot write {output}: it is a folder")
    if not output.parent.is_dir():
        raise InputError(f"cannot write {output}: no such folder")
    if force or not output.exists():
        return force
    if is_interactive and click.confirm(f"Overwrite {output}?", err=True):
        return True
    raise InputError(f"{output} already exists; name another file with --output, or add --force")


def _complete_address(address: str | None, *, is_interactive: bool) -> str:
    """Ask for the address if none was given, and add the scheme to a bare Home Assistant address."""
    if not address:
        if not is_interactive:
            raise InputError("give an address, such as mqtt://localhost or http://homeassistant.local:8123")
        address = str(click.prompt("Your broker's or Home Assistant's address", "mqtt://localhost", err=True))
    if "://" not in address and address.endswith(f":{HOME_ASSISTANT_PORT}"):
        return f"http://{address}"
    return address


async def _find_meter_settings(backend: "SetupBackend", options: SetupOptions) -> dict[str, Any]:
    """Keep listening while the meters are chosen, and return the settings that read them."""
    listening = asyncio.create_task(backend.listen())
    choosing = asyncio.create_task(_choose_meters(backend, options))
    try:
        done, _ = await asyncio.wait([listening, choosing], return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()  # listening ends only with an error, which this raises
        return backend.settings_for(choosing.result())
    finally:
        listening.cancel()
        choosing.cancel()
        await asyncio.gather(listening, choosing, return_exceptions=True)


async def _choose_meters(backend: "SetupBackend", options: SetupOptions) -> list["MeterCandidate"]:
    """Show what was found, and return the main meter followed by its solar and battery."""
    print_notice(f"listening for {options.listen_s:g} s")
    await asyncio.sleep(options.listen_s)
    candidates = backend.candidates()
    if not candidates:
        raise InputError("no meter was found. Tasmota reports only every 300 s by default: try --seconds 310")
    _print_candidates(backend, candidates)

    shortlist = _shortlist(candidates, options.pick)
    tested = None
    if await _wants_kettle_test(options):
        tested = await _run_kettle_test(backend, shortlist, options.kettle_timeout_s)
        if tested is None and not options.is_interactive:
            raise InputError("no meter saw the kettle go on and off, so nothing is written; try --kettle-seconds 600")

    if tested is not None:
        meter = tested
    elif options.is_interactive and not options.pick:
        meter = await _ask_for_meter(backend, candidates, default=shortlist[0])
    else:
        meter = shortlist[0]
    _report_meter(backend, meter, options.listen_s, is_tested=tested is not None)
    solar_and_battery = await _choose_solar_and_battery(
        backend, candidates, meter, is_interactive=options.is_interactive
    )
    return [meter, *solar_and_battery]


def _shortlist(candidates: list["MeterCandidate"], pick: int | None) -> list["MeterCandidate"]:
    """Return the candidates that may be the main meter: the picked one, or else all but solar and batteries."""
    if pick is None:
        return [each for each in candidates if each.role not in ("solar", "battery")] or candidates
    if pick > len(candidates):
        raise InputError(f"--pick {pick}: there are only {len(candidates)} candidates")
    return [candidates[pick - 1]]


async def _wants_kettle_test(options: SetupOptions) -> bool:
    if options.kettle is not None:
        return options.kettle
    return options.is_interactive and await _confirm("Test with a kettle?")


async def _run_kettle_test(
    backend: "SetupBackend", candidates: Sequence["MeterCandidate"], timeout_s: float
) -> "MeterCandidate | None":
    """Return the meter that shows a kettle switching on and off, with its sign and unit corrected, or None."""
    from edge_agent.app.onboarding.setup.kettle import watch_kettle

    result = await watch_kettle(candidates, timeout_s, print_notice)
    if result is None:
        print_notice("No meter saw it go on and off.")
        return None
    meter = result.candidate
    # `step` is the change in power as it was read, and `factor` corrects its sign and unit. For example, a step of -2.2
    # comes from a reversed meter that reports in kW, and has the factor -1000. The factor is 1 if both are right.
    print_notice(f"{backend.label(meter)} saw it: {wording.watts(result.step * result.factor, signed=True)}.")
    if result.factor != 1:
        # No setting can correct readings on the agent's own topics, or a unit that the payload itself states.
        if not meter.can_correct(result.factor):
            raise InputError(f"it read {result.step:+g} W; its publisher must send watts, with import positive")
        meter.correct(result.factor)
    if result.factor < 0:
        print_notice("Its sign was reversed. The settings correct that.")
    if not result.has_right_unit:
        unit = "kW" if abs(result.factor) > 1 else "W"
        print_notice(f"It reports in {unit}. The settings allow for that.")
    if meter.role == "circuit":
        print_notice("Warning: it seems to measure one socket or circuit, not the whole home.")
    return meter


async def _ask_for_meter(
    backend: "SetupBackend", candidates: list["MeterCandidate"], default: "MeterCandidate"
) -> "MeterCandidate":
    """Show the table again with current values, and let the user choose a row."""
    _print_candidates(backend, candidates)
    default_row = candidates.index(default) + 1
    rows = click.IntRange(1, len(candidates))
    row: int = click.prompt("Which is your meter?", default=default_row, type=rows, err=True)
    await asyncio.sleep(CATCH_UP_S)
    return candidates[row - 1]


def _report_meter(backend: "SetupBackend", meter: "MeterCandidate", listened_s: float, *, is_tested: bool) -> None:
    """Print the chosen meter's power, what is uncertain about it, and a warning if it is slow."""
    print_notice(f"Meter: {backend.label(meter)}, now {wording.watts(meter.refresh_watts())}")
    if not is_tested:
        # A guess is a clause such as "no unit is given, so W is assumed".
        sentences = [f"{guess[0].upper()}{guess[1:]}." for guess in meter.guesses]
        print_notice(" ".join(["It was not tested. Compare with the meter's display.", *sentences]))
    advice = backend.advice(meter, listened_s)
    if advice:
        print_notice(f"Warning: {advice}")


async def _choose_solar_and_battery(
    backend: "SetupBackend", candidates: Sequence["MeterCandidate"], meter: "MeterCandidate", *, is_interactive: bool
) -> list["MeterCandidate"]:
    """Return the most likely solar and battery meters, if the user accepts them.

    Only a grid meter needs them: a meter of the house's own load already includes their power.
    """
    if meter.role not in ("grid", None):
        return []
    accepted = []
    for role in ("solar", "battery"):
        candidate = next((each for each in candidates if each.role == role), None)
        if candidate is None:
            continue
        description = f"{role.capitalize()}: {backend.label(candidate)}, now {wording.watts(candidate.refresh_watts())}"
        if not is_interactive:
            print_notice(description)
            accepted.append(candidate)
        elif await _confirm(printable(f"{description}. Is that right?")):
            accepted.append(candidate)
    return accepted


async def _confirm(question: str) -> bool:
    """Ask a question whose default answer is yes."""
    answer = click.confirm(question, default=True, err=True)
    await asyncio.sleep(CATCH_UP_S)
    return answer


def _print_candidates(backend: "SetupBackend", candidates: Sequence["MeterCandidate"]) -> None:
    rows = [
        {
            "row": row,
            "watts": f"{candidate.refresh_watts():,.0f}",
            "role": candidate.role,
            "every_s": None if candidate.interval_s is None else f"{candidate.interval_s:.0f}",
            "source": backend.label(candidate),
        }
        for row, candidate in enumerate(candidates[:MAX_ROWS_SHOWN], start=1)
    ]
    print_rows(rows, "table", ("row", "watts", "role", "every_s", "source"))
    if len(candidates) > MAX_ROWS_SHOWN:
        print(f"and {len(candidates) - MAX_ROWS_SHOWN} less likely")
    print(flush=True)
