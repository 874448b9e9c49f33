"""The `[limits]`, `[record]` and `[log]` sections of the settings."""

from typing import Literal

from pydantic import Field

from edge_agent.model.settings import Section


class LimitSettings(Section):
    """The `[limits]` section: bounds on what the agent accepts and keeps in memory."""

    power_payload_bytes: int = Field(default=1 << 20, ge=64, le=1 << 24)
    frame_bytes: int = Field(default=4 << 20, ge=1024, le=1 << 26)
    meters: int = Field(default=20_000, ge=1)
    waveform_meters: int = Field(default=256, ge=0)
    outbox_messages: int = Field(default=20_000, ge=1)
    """With this many messages unsent, the agent stops accepting readings."""
    silence_s: float | None = Field(default=None, ge=0)
    """The health check fails after this long without a reading. None derives it from the readings; 0 turns it off."""
    idle_meter_s: float = Field(default=7200, gt=0)
    """A meter that has been silent this long is evicted from memory."""


class RecordSettings(Section):
    """The `[record]` section: how much history the store keeps."""

    energy_days: float = Field(default=400, ge=0, le=7300)
    """Days of half-hourly energy for each meter."""
    total_days: int = Field(default=3660, ge=0, le=36_600)
    """Days of daily totals for each meter."""
    runs: int = Field(default=20_000, ge=0, le=1_000_000)
    """Appliance runs for each meter."""
    history_messages: int = Field(default=20_000, ge=0, le=1_000_000)
    """Messages over all meters."""


class LogSettings(Section):
    """The `[log]` section: the log's level and format."""

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"
