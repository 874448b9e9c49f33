"""Replays the demo's data to a broker: a real home that is empty for five days, and then a simulated kitchen.

A live demo goes on in real time, and adds a simulated home with solar panels to fill the live page.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from importlib.resources import as_file, files
from itertools import islice
from math import inf

from edge_agent.accounting.prices import PriceSettings
from edge_agent.app.settings import Settings
from edge_agent.app.simulation.demo import signals, solar_home
from edge_agent.app.simulation.payloads import TimedPayload, frame_payloads, power_payloads
from edge_agent.app.simulation.replay import Replay, ReplayCallbacks
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.batches import interleaved_batches
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.pipeline.settings import MeterSettings

REAL_HOME_METER = "uci-home"
KITCHEN_METER = "simulated-kitchen"
SOLAR_HOME_METER = "simulated-home"

REAL_HOME_INTRODUCTION = """\
A real home near Paris, with one power reading a minute from 12 February to 4 March 2008
(G. Hebrail and A. Berard, UCI Machine Learning Repository, doi:10.24432/C58K54, CC BY 4.0).
It was empty from 24 to 29 February: look for 'the routine changed'.
Rows of the kinds 'hours' and 'lasting' are change points, and a 'run' is one use of an appliance.
A change point that may be due to chance has its confidence in brackets.
The table has only the first two 'hours' change points and the first two runs of each kind of
appliance. Add --format jsonl to see every message."""
KITCHEN_INTRODUCTION = """\
A simulated kitchen, with generated voltage and current waveforms at 12 kHz.
Its appliance names come from the demo's settings."""

# The agent numbers appliances in the order in which they first switch on.
KITCHEN_APPLIANCE_NAMES = {"a1": "kettle", "a2": "fridge", "a3": "lamp", "a4": "microwave"}
EXAMPLE_PRICE_PER_KWH = 0.28  # a price in euros, so that the live page can show costs
# This much of the kitchen is sent at full speed first, so that the live page does not start empty. Its appliances
# repeat their schedule every PERIOD_S.
LIVE_KITCHEN_HISTORY_S = 2 * signals.PERIOD_S
READINGS_PER_MESSAGE = 500
# Replay speeds, as multiples of real time.
MAX_SPEED = inf
REAL_TIME = 1


def with_demo_settings(settings: Settings) -> Settings:
    """Return settings for the demo's own agent: the kitchen's appliance names, and a price if the user set none."""
    price = settings.price
    if not price.per_kwh:
        price = PriceSettings(per_kwh=EXAMPLE_PRICE_PER_KWH, currency="€")
    meters = {KITCHEN_METER: MeterSettings(appliances=KITCHEN_APPLIANCE_NAMES)}
    return settings.model_copy(update={"meters": meters, "price": price})


async def play(settings: Settings, callbacks: ReplayCallbacks) -> None:
    """Replay the real home and one period of the kitchen at full speed, to the broker that the settings name."""
    await _replay_real_home(settings, callbacks)
    callbacks.on_notice(KITCHEN_INTRODUCTION)
    frames = signals.kitchen(int(time.time()) - signals.PERIOD_S, signals.PERIOD_S)
    await Replay(settings, frame_payloads(KITCHEN_METER, frames), MAX_SPEED, callbacks).run()


async def play_live(settings: Settings, callbacks: ReplayCallbacks, on_caught_up: Callable[[], None]) -> None:
    """Replay the past of all three meters at full speed, and then the simulated ones in real time until cancelled.

    `on_caught_up` is called between the two stages. The solar home's messages are not passed to `callbacks`.
    """
    await _replay_real_home(settings, callbacks)

    now = int(time.time())
    solar_past = power_payloads(SOLAR_HOME_METER, solar_home.past_readings(now))
    await Replay(settings, solar_past, MAX_SPEED, ReplayCallbacks()).run()

    callbacks.on_notice(KITCHEN_INTRODUCTION)
    endless_frames = signals.kitchen(start=int(time.time()) - LIVE_KITCHEN_HISTORY_S)
    kitchen = frame_payloads(KITCHEN_METER, endless_frames)  # the real-time replay resumes this iterator
    past_frame_count = LIVE_KITCHEN_HISTORY_S * signals.RATE_HZ // signals.FRAME_SAMPLES
    await Replay(settings, islice(kitchen, past_frame_count), MAX_SPEED, callbacks).run()
    on_caught_up()

    solar_future = power_payloads(SOLAR_HOME_METER, solar_home.future_readings(now))
    await asyncio.gather(
        Replay(settings, kitchen, REAL_TIME, callbacks).run(),
        Replay(settings, solar_future, REAL_TIME, ReplayCallbacks()).run(),
    )


async def _replay_real_home(settings: Settings, callbacks: ReplayCallbacks) -> None:
    callbacks.on_notice(REAL_HOME_INTRODUCTION)
    await Replay(settings, _real_home_payloads(), MAX_SPEED, callbacks).run()


def _real_home_payloads() -> Iterator[TimedPayload]:
    with as_file(files(__package__) / "data" / "uci_2008_absence.txt.gz") as path:
        series = PowerFile(path, ReadOptions(meter=REAL_HOME_METER)).series(REAL_HOME_METER)
    batches = interleaved_batches([series], max_readings=READINGS_PER_MESSAGE)
    return power_payloads(REAL_HOME_METER, batches)
