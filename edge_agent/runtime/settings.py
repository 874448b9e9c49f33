"""The `[limits]`, `[record]` and `[log]` sections."""

from typing import Literal

from pydantic import Field

from edge_agent.model.settings import Section


class LimitSettings(Section):
    power_payload_bytes: int = Field(default=1 << 20, ge=64, le=1 << 24)
    frame_bytes: int = Field(default=4 << 20, ge=1024, le=1 << 26)
    meters: int = Field(default=20_000, ge=1)
    waveform_meters: int = Field(default=256, ge=0)
    outbox_messages: int = Field(default=20_000, ge=1)
    silence_s: float | None = Field(default=None, ge=0)
    idle_meter_s: float = Field(default=7200, gt=0)


class RecordSettings(Section):
    energy_days: float = Field(default=400, ge=0, le=7300)
    total_days: int = Field(default=3660, ge=0, le=36_600)
    runs: int = Field(default=20_000, ge=0, le=1_000_000)
    history_messages: int = Field(default=20_000, ge=0, le=1_000_000)


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"
