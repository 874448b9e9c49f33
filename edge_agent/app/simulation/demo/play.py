"""The demo: a real home that stands empty for five days, and a simulated kitchen."""

import asyncio
import time
from collections.abc import Callable
from importlib.resources import as_file, files
from itertools import islice
from math import inf

from edge_agent.accounting.prices import PriceSettings
from edge_agent.app.settings import Settings
from edge_agent.app.simulation.demo import signals, solar_home
from edge_agent.app.simulation.local import local_agent
from edge_agent.app.simulation.payloads import frame_payloads, power_payloads
from edge_agent.app.simulation.replay import Listeners, Replay
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.pieces import pieces
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.pipeline.settings import MeterSettings

HOME, KITCHEN, SOLAR = "uci-home", "simulated-kitchen", "simulated-home"
ABOUT_HOME = (
    "A real home near Paris, one reading a minute, 12 February to 4 March 2008\n"
    "(G. Hebrail and A. Berard, UCI Machine Learning Repository, doi:10.24432/C58K54, CC BY 4.0).\n"
    "It stood empty from 24 to 29 February: look for 'the routine changed'.\n"
    "A table shows only the first parts of days and runs of each kind; --format jsonl shows all."
)
ABOUT_KITCHEN = "A simulated kitchen: generated voltage and current at 12 kHz. The names are from the settings."
NAMES = {"a1": "kettle", "a2": "fridge", "a3": "lamp", "a4": "microwave"}
HEAD_START_S = 2 * signals.PERIOD_S


async def play(settings: Settings, listeners: Listeners, *, endless: bool = False) -> None:
    """Replays both to the broker in the settings."""
    listeners.say(ABOUT_HOME)
    with as_file(files(__package__) / "data" / "uci_2008_absence.txt.gz") as path:
        feed = PowerFile(path, ReadOptions(meter=HOME)).series(HOME)
    await Replay(settings, power_payloads(HOME, pieces([feed], 500)), inf, listeners).run()
    began, quietly = int(time.time()), Listeners()
    if endless:
        await Replay(settings, power_payloads(SOLAR, solar_home.past(began)), inf, quietly).run()
    listeners.say(ABOUT_KITCHEN)
    seconds = HEAD_START_S if endless else signals.PERIOD_S
    posts = frame_payloads(KITCHEN, signals.kitchen(int(time.time()) - seconds, None if endless else seconds))
    await Replay(settings, islice(posts, seconds * signals.RATE // signals.FRAME_SAMPLES), inf, listeners).run()
    if endless:
        home = Replay(settings, power_payloads(SOLAR, solar_home.future(began)), 1, quietly)
        await asyncio.gather(Replay(settings, posts, 1, listeners).run(), home.run())


async def play_locally(
    settings: Settings, listeners: Listeners, listen: str | None, on_page: Callable[[int], None]
) -> None:
    price = settings.price if settings.price.per_kwh else PriceSettings(per_kwh=0.28, currency="€")
    settings = settings.model_copy(update={"meters": {KITCHEN: MeterSettings(appliances=NAMES)}, "price": price})
    async with local_agent(settings, listen) as agent:
        if agent.http_port:
            on_page(agent.http_port)
        await play(agent.settings, listeners, endless=bool(agent.http_port))
