"""`setup`."""

import asyncio
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_agent.accounting.days import find_zone
from edge_agent.app.cli.loop import run_async
from edge_agent.app.cli.options import PATH, broker_option, option, settings_options
from edge_agent.app.cli.output import print_rows, printable, say
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.model import wording
from edge_agent.model.errors import InputError

if TYPE_CHECKING:
    from edge_agent.app.onboarding.discover.findings import Finding
    from edge_agent.app.onboarding.setup.places import Place

MAX_SHOWN, PAGE_PORT = 12, "8080"


@dataclass(frozen=True)
class Wishes:
    seconds: float
    pick: int | None
    kettle: bool | None
    kettle_seconds: float
    asks: bool


@click.command()
@click.argument("address", required=False)
@broker_option
@option("--token-file", type=PATH, metavar="FILE", help="Holds a long-lived token of Home Assistant's.")
@option("--output", type=PATH, default="edge-agent.toml", metavar="FILE", help="The settings file to write.")
@option("--force", is_flag=True, help="Overwrite it if it is there.")
@option("--yes", is_flag=True, help="Ask nothing, as when there is no terminal.")
@option("--pick", type=click.IntRange(1), metavar="N", help="Take this row of the candidates.")
@option("--kettle/--no-kettle", default=None, is_flag=True, help="Test with a kettle; by default, on a terminal.")
@option("--seconds", type=click.FloatRange(0.1, 86_400), default=15, help="How long to listen first.")
@option("--kettle-seconds", type=click.FloatRange(1, 3600), default=90, help="How long to wait for the kettle.")
@settings_options
def setup(
    address: str | None,
    broker: str | None,
    token_file: Path | None,
    output: Path,
    force: bool,
    yes: bool,
    config: Path | None,
    assignments: list[str],
    **wishes: Any,
) -> None:
    """Find your meter at ADDRESS, such as mqtt://localhost or http://homeassistant.local:8123, and write settings."""
    from edge_agent.app.onboarding.discover.recipes import as_toml
    from edge_agent.app.onboarding.setup.places import Broker, HomeAssistant

    asks = sys.stdin.isatty() and not yes
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(f"cannot write {output}: {'it is a folder' if output.is_dir() else 'no such folder'}")
    if output.exists() and not (force := force or (asks and click.confirm(f"Overwrite {output}?", err=True))):
        raise InputError(f"{output} is there already; name another with --output, or add --force")
    if not (address := address or broker):
        if not asks:
            raise InputError("give an address, such as mqtt://localhost or http://homeassistant.local:8123")
        address = str(click.prompt("Your broker's or Home Assistant's address", "mqtt://localhost", err=True))
    address = f"http://{address}" if "://" not in address and address.endswith(":8123") else address
    is_home_assistant = address.startswith(("http://", "https://"))
    flags: dict[str, object] = {"broker.url": broker, "home_assistant.token_file": token_file}
    flags["home_assistant.url" if is_home_assistant else "broker.url"] = address
    settings = load_settings(config, assignments, flags)
    if asks and is_home_assistant and not (settings.home_assistant.token or settings.home_assistant.token_file):
        token = click.prompt("A long-lived token, from Profile, Security", hide_input=True, err=True)
        settings = load_settings(config, assignments, flags := flags | {"home_assistant.token": token})
    while True:
        try:
            place = (HomeAssistant if is_home_assistant else Broker)(settings)
            sections = run_async(_listening(place, Wishes(asks=asks, **wishes)))
            break
        except InputError as error:
            if not (asks and "check the login" in str(error)):
                raise
            flags["broker.username"] = click.prompt("The broker wants a login. User", err=True)
            flags["broker.password"] = click.prompt("Password", hide_input=True, err=True)
            settings = load_settings(config, assignments, flags)
    _write(output, as_toml(_basics(settings, output) | sections), force=force)
    print(printable(f"\nWrote {output}. Start the agent, and open http://localhost:{PAGE_PORT}:\n"))
    print(printable(f"  edge-agent run --config {shlex.quote(str(output))}"))


async def _listening(place: "Place", wishes: Wishes) -> dict[str, Any]:
    listener, talk = asyncio.create_task(place.listen()), asyncio.create_task(_choose(place, wishes))
    try:
        done, _ = await asyncio.wait([listener, talk], return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
        return place.sections(talk.result())
    finally:
        listener.cancel()
        talk.cancel()
        await asyncio.gather(listener, talk, return_exceptions=True)


async def _choose(place: "Place", wishes: Wishes) -> list["Finding"]:
    """The meter, and then its solar and battery."""
    say(f"listening for {wishes.seconds:g} s")
    await asyncio.sleep(wishes.seconds)
    if not (found := place.findings()):
        raise InputError("no meter was found. Tasmota reports every 300 s unless told otherwise: try --seconds 310")
    _show(place, found)
    if wishes.pick and wishes.pick > len(found):
        raise InputError(f"--pick {wishes.pick}: there are only {len(found)} candidates")
    meters = [found[wishes.pick - 1]] if wishes.pick else [e for e in found if e.role not in ("solar", "battery")]
    meter, is_tested = (meters or found)[0], False
    if wishes.kettle or (
        wishes.kettle is None and wishes.asks and await _ask(click.confirm, "Test with a kettle?", True)
    ):
        tested = await _test(place, meters or found, wishes.kettle_seconds)
        if tested is None and not wishes.asks:
            raise InputError("no meter saw the kettle go on and off, so nothing is written; try --kettle-seconds 600")
        meter, is_tested = tested or meter, tested is not None
    if wishes.asks and not is_tested and not wishes.pick:
        _show(place, found)
        number = await _ask(
            click.prompt, "Which is your meter?", found.index(meter) + 1, type=click.IntRange(1, len(found))
        )
        meter = found[number - 1]
    say(f"Meter: {place.label(meter)}, now {wording.watts(meter.watts_now())}")
    if not is_tested:
        say("It was not tested, so hold that against its display. " + "".join(f"A guess: {g}. " for g in meter.guesses))
    if advice := place.advice(meter, wishes.seconds):
        say(f"Warning: {advice}")
    return [meter, *await _supplies(place, found, meter, asks=wishes.asks)]


async def _test(place: "Place", meters: Sequence["Finding"], seconds: float) -> "Finding | None":
    from edge_agent.app.onboarding.setup.kettle import watch_kettle

    if (answer := await watch_kettle(meters, seconds, say)) is None:
        say("No meter saw it go on and off.")
        return None
    meter, step, factor = answer
    say(f"{place.label(meter)} saw it: {wording.watts(step * factor, signed=True)}.")
    if factor != 1 and not meter.correct(factor):
        raise InputError(f"it read {step:+g} W; its publisher must send watts, with import positive")
    for is_due, text in (
        (factor < 0, "Its sign was the wrong way round, and is corrected."),
        (abs(factor) != 1, f"It is in {'kW' if abs(factor) > 1 else 'W'}, and that is corrected."),
        (meter.role == "circuit", "Warning: it looks like one socket's or circuit's meter, and not the whole home's."),
    ):
        if is_due:
            say(text)
    return meter


async def _supplies(place: "Place", found: Sequence["Finding"], meter: "Finding", *, asks: bool) -> list["Finding"]:
    """A meter of the house's own load has them in it already."""
    chosen = []
    for role in ("solar", "battery") if meter.role in ("grid", None) else ():
        if each := next((each for each in found if each.role == role), None):
            text = f"{role.capitalize()}: {place.label(each)}, now {wording.watts(each.watts_now())}"
            if not asks:
                say(text)
            if not asks or await _ask(click.confirm, printable(f"{text}. Is that right?"), True):
                chosen.append(each)
    return chosen


async def _ask(how: Any, question: str, default: object, **more: object) -> Any:
    """The loop stands still meanwhile, which a thread would avoid, but Ctrl-C could not end a thread."""
    answer = how(question, default=default, err=True, **more)
    await asyncio.sleep(0.5)  # for what arrived meanwhile
    return answer


def _show(place: "Place", found: Sequence["Finding"]) -> None:
    rows = [
        {"row": k + 1, "watts": f"{each.watts_now():,.0f}", "role": each.role, "source": place.label(each)}
        | {"every_s": each.cadence and f"{each.cadence:.0f}"}
        for k, each in enumerate(found[:MAX_SHOWN])
    ]
    print_rows(rows, "table", ("row", "watts", "role", "every_s", "source"))
    print(f"and {len(found) - MAX_SHOWN} less likely\n" * (len(found) > MAX_SHOWN), flush=True)


def _basics(settings: Settings, output: Path) -> dict[str, Any]:
    from edge_agent.app.onboarding.setup.places import given

    basics = {"state": str((output.parent / "state").resolve()), "http": {"listen": PAGE_PORT}}
    try:
        zone = os.environ.get("TZ") or str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
        basics |= {"timezone": zone} if find_zone(zone) else {}
    except InputError:
        pass
    kept = {key: value for key, value in given(settings).items() if key in ("name", "state", "timezone")}
    own = {key: given(getattr(settings, key)) for key in ("http", "topics") if key in settings.model_fields_set}
    return basics | kept | own


def _write(path: Path, text: str, *, force: bool) -> None:
    """For its owner's eyes only, as it may hold a password or a token."""
    try:
        with open(path, "w" if force else "x", encoding="utf-8", opener=lambda p, f: os.open(p, f, 0o600)) as file:
            os.fchmod(file.fileno(), 0o600)
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
