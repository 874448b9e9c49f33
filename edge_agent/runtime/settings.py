"""The `[limits]`, `[record]` and `[log]` sections of the settings."""

from typing import Literal

from pydantic import Field

from edge_agent.model.settings import Section


class LimitSettings(Section):
    """The `[limits]` section: bounds on what the agent accepts and keeps in memory."""

    power_payload_bytes: int = Field(default=1 << 20, ge=64, le=1 << 24)
    """A larger message of power readings is refused."""
    frame_bytes: int = Field(default=4 << 20, ge=1024, le=1 << 26)
    """A larger frame (one message of waveform samples) is refused."""
    meters: int = Field(default=20_000, ge=1)
    """The most meters, in memory or not. One more replaces a long-silent or single-reading meter, or is refused."""
    waveform_meters: int = Field(default=256, ge=0)
    """The most meters that send waveforms at one time. The frames of any more are refused."""
    outbox_messages: int = Field(default=20_000, ge=1)
    """With this many messages unsent, the agent stops accepting readings."""
    silence_s: float | None = Field(default=None, ge=0)
    """The health check fails after this long without a reading from any meter, and 0 turns that off.

    None allows a few of the latest meter's usual intervals between readings, and at least some minutes.
    """
    idle_meter_s: float = Field(default=7200, gt=0)
    """A meter that has been silent this long is evicted from memory."""


class RecordSettings(Section):
    """The `[record]` section: how much history the store keeps. A limit of 0 records none."""

    energy_days: float = Field(default=400, ge=0, le=7300)
    """Days of half-hourly energy for each meter."""
    total_days: int = Field(default=3660, ge=0, le=36_600)
    """Days of daily totals for each meter."""
    runs: int = Field(default=20_000, ge=0, le=1_000_000)
    """Runs (single uses of an appliance) for each meter."""
    history_messages: int = Field(default=20_000, ge=0, le=1_000_000)
    """The latest output messages, over all meters. As many rare ones, such as alerts, are kept in addition."""


class LogSettings(Section):
    """The `[log]` section: the log's level and format."""

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"
