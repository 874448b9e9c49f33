"""Simulated homes with one sample a second, in which every use of every appliance is known."""

from typing import NamedTuple

import numpy as np

from edge_agent.model.readings import EndOfRecording, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings

MIDNIGHT = 1_700_006_400.0
MINUTE = 60
HOUR = 3600
DAY = 86_400


class Use(NamedTuple):
    """One true use of an appliance, in seconds since the home's start."""

    kind: str
    start: int
    end: int
    wh: float


class Home:
    """A home's power, to which appliances are added one by one."""

    def __init__(self, seconds, seed=0, base=90, noise=1.5):
        self.random = np.random.default_rng(seed)
        self.watts = base + self.random.normal(0, noise, int(seconds))
        self.uses = []

    def add(self, kind, start, *stages):
        """Add one use. Each stage is a pair of seconds and watts, or an array of watts."""
        parts = [np.full(int(each[0]), float(each[1])) if isinstance(each, tuple) else each for each in stages]
        start = int(start)
        shape = np.concatenate(parts)[: max(len(self.watts) - start, 0)]
        end = start + len(shape)
        self.watts[start:end] += shape
        self.uses.append(Use(kind, start, end, shape.sum() / HOUR))
        return self

    def fridge(self, watts=110, minutes=22, rest=48):
        """Add a fridge, whose cycles begin with an inrush and then draw slowly less."""
        start = 10 * MINUTE
        while start < len(self.watts) - HOUR:
            length = int(minutes * MINUTE * self.random.uniform(0.9, 1.1))
            self.add("fridge", start, (2, 7 * watts), np.linspace(1.08 * watts, 0.92 * watts, length))
            start += length + rest * MINUTE * self.random.uniform(0.85, 1.15)
        return self

    def daily(self, kind, hours, stages):
        """Add a use at about each of these hours on every day. `stages` is called to give each use's stages."""
        for day in range(len(self.watts) // DAY):
            for hour in hours:
                self.add(kind, day * DAY + hour * HOUR + self.random.integers(600), *stages())
        return self

    def drum(self, minutes):
        """Return the fluctuating watts of a washer's drum."""
        motor = np.repeat(self.random.choice([10, 90, 160, 260], minutes * 5), 12)
        pump = np.repeat(self.random.choice([0, 60, 130], minutes), MINUTE)
        return motor + pump

    def readings(self, every=1, means=False):
        """Return the times and watts of a meter that reports a sample, or a mean, every so many seconds."""
        watts = self.watts[: len(self.watts) // every * every].reshape(-1, every)
        watts = watts.mean(axis=1) if means else watts[:, 0].copy()
        return MIDNIGHT + every * np.arange(len(watts), dtype=float), watts


def family(days, seed=0):
    """Return a home with a fridge, a kettle, a dishwasher and a washer."""
    home = Home(days * DAY, seed).fridge()
    home.daily("kettle", (6, 8.3, 16), lambda: [(home.random.integers(150, 220), 2800)])
    dishes = [(10 * MINUTE, 70), (14 * MINUTE, 2100), (28 * MINUTE, 70), (12 * MINUTE, 2100), (12 * MINUTE, 40)]
    home.daily("dishwasher", (20,), lambda: dishes)
    return home.daily("washer", (10,), lambda: [home.drum(4), (13 * MINUTE, 1900), home.drum(55)])


def send_home(peer, meter, home, every=10, start=MIDNIGHT):
    """Publish a home's readings, and wait until the agent has committed them."""
    times, watts = home.readings(every)
    peer.send_readings(meter, times - MIDNIGHT + start, watts.round(1), 500)
    peer.sync(meter)


def drifting_heater():
    """Return a home whose one heater first looks like two appliances, until their sizes converge."""
    home = Home(12 * HOUR)
    for turn in range(140):
        home.add("heater", 300 * (turn + 1), (60, 2000 + (-1) ** turn * max(160 - 3 * turn, 0)))
    return home


def detect(times, watts, **settings):
    """Return the messages that a meter gives for a whole recording."""
    meter = Meter("m", DetectionSettings(**settings))
    return meter.process(Readings(times, watts)) + meter.process(EndOfRecording())


def of_type(messages, kind):
    """Return the appliance messages of one kind: `event`, `run` or `change`."""
    return [message for message in messages if message.type == f"appliance_{kind}"]


def span(run):
    """Return a run's start and end in seconds since the home's start."""
    return run.time.timestamp() - MIDNIGHT, run.end_time.timestamp() - MIDNIGHT
