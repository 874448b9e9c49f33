"""Finds appliances switching in power readings, as steps: changes from one steady power to another.

The compiled `StepFinder` examines every reading and emits a `PowerStep`. This module turns that into the `Switching`
that the appliance tracker pairs and publishes, and confirms a pending step when the readings stop. A meter's cadence is
the usual time between its readings.
"""

from pydantic import Field

from edge_agent._core.listeners import StepFinder
from edge_agent.detectors.appliances.switching import PLAIN_POWER
from edge_agent.detectors.base import Detector, Events, Silence
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import PowerStep, Switching
from edge_agent.model.readings import MAX_STEP_CADENCE_S, Fields
from edge_agent.model.settings import Section

# A step is normally confirmed by later readings. If none comes, it is decided after this much silence.
SETTLE_CADENCES = 2.5  # A live meter gets this many cadences, by which two readings are missing.
MIN_SETTLE_LIVE_S = 3  # A live meter gets at least this long, to allow for network jitter.
MIN_PAUSE_ALLOWED_S = 10  # A recording or backlog gets this long, since its sender may only have paused.

# The uncertainty of a step's size, which decides how far it may lie from an appliance's usual size.
MIN_UNCERTAINTY_W = 2
NOISE_MULTIPLE = 3  # This multiple of the noise, the typical change between readings, is added to the minimum.
# The noise is capped, or every step in a home with fluctuating loads would match the same appliance.
NOISE_CAP_W = 3
NOISE_CAP_SHARE = 0.02  # The cap is NOISE_CAP_W plus this share of the step's size.


class PowerSettings(Section):
    """The `[power]` section: how power readings are interpreted. The keys are frozen for compatibility."""

    gap_after_s: float | None = Field(default=None, gt=0, le=86_400)
    """A longer pause between readings is a data gap. By default the limit is learned."""
    events: bool = True
    """Whether steps are detected, and so whether power readings give appliance events."""
    may_export: bool = True
    """Whether negative power is taken as a sign of unmeasured solar."""
    least_step_w: float = Field(default=8, gt=0, le=1e6)
    """The smallest step that is reported."""


class StepDetector(Detector[PowerStep]):
    """Reports each step between steady levels of power as a `Switching`.

    The pipeline gives every reading to `listener`, which holds all the state, and passes its steps to `on_event`. It
    calls `on_timer` once the readings have stopped for `silence_timeout_s`.
    """

    name = "steps"
    version = 3  # It adds the key "settling", which is absent unless a step is, so version 2 needs no upgrade.
    subscribes_to = (PowerStep,)
    listener: StepFinder

    def __init__(self, context: MeterContext, settings: PowerSettings) -> None:
        self._context = context
        self.listener = StepFinder(settings.least_step_w)

    def on_event(self, step: PowerStep) -> Events:
        """Convert a step to a `Switching`, which has the same form for power readings and for waveforms."""
        watts = round(step.watts, 2) or step.watts  # A tiny step is not rounded to zero, which has no direction.
        noise_w = min(step.noise, NOISE_CAP_W + NOISE_CAP_SHARE * abs(watts))
        uncertainty_w = MIN_UNCERTAINTY_W + NOISE_MULTIPLE * noise_w
        switching = Switching(
            # These fields are published. The stamp holds the meter's name and the message's times.
            stamp=self._context.stamp(step.start, detected_at=step.decided),
            end_time=round(step.end, 6),
            delta_w=watts,
            waveform=None,
            # These fields are for the appliance tracker.
            time=step.start,
            watts=watts,
            channel=PLAIN_POWER,
            signature=[abs(watts)],  # This identifies the load, of which power readings show only the size.
            noise=uncertainty_w,
            level=step.level,  # The watts before the step.
            energy=step.energy,  # The watt-seconds since the previous step.
            cadence_s=step.cadence_s,
            # A slow reading can average a load's on and off power, so the step may be only part of the load's. Such a
            # reading counts wholly as on: a load that starts 40 s into a one-minute mean has an `idle_s` of 40.
            is_partial=step.is_partial,
            idle_s=step.idle_s,
        )
        return (switching,)

    def silence_timeout_s(self, silence: Silence) -> float | None:
        if silence.source != "power" or not self.listener.has_pending_step:
            return None
        if not silence.is_live:
            return MIN_PAUSE_ALLOWED_S
        cadence_s = min(self.listener.cadence, MAX_STEP_CADENCE_S)
        return max(MIN_SETTLE_LIVE_S, SETTLE_CADENCES * cadence_s)

    def on_timer(self, silence: Silence) -> Events:
        return self.flush()

    def flush(self) -> Events:
        """Decide the pending step. It is returned as a `PowerStep`, which the pipeline passes to `on_event`."""
        return self.listener.flush()

    def restore(self, fields: Fields, version: int) -> None:
        self.listener.restore(_upgrade_version_1(fields) if version == 1 else fields)


def _upgrade_version_1(fields: Fields) -> Fields:
    """Add what version 2 introduced, with the values of a fast meter that has no solar or battery.

    The keys are those that `StepFinder` stores. They are frozen for compatibility, and differ from the code's terms.
    Each stored reading gains an energy of 0 as a third item.
    """
    last_watts = fields["last"]
    transition = [[time, watts, 0] for time, watts in fields["move"]]
    last_time = transition[-1][0] if transition else 0
    return fields | {
        "move": transition,  # The readings of an undecided step.
        "last": [last_time, last_watts, 0],  # The latest reading.
        "measured": last_watts,  # Its watts before any filter.
        "is_slow": False,
        "is_steadied": False,  # Whether it went through the ramp filter.
        "left_a_turn": False,  # Whether the undecided step began where power changed direction.
        "held": None,  # A step that is held back, because the next may be merged with it.
        "told_energy": 0,  # The running total of watt-seconds at the last reported step.
        "unrest": [0, 0, 0],  # The count, the watts and the latest time of recent small steps.
    }
