"""Lets an agent, which has exactly one input and one output, run with several inputs or without an output."""

import asyncio
from collections.abc import Sequence

from edge_agent.model.readings import Fields
from edge_agent.runtime.interfaces import Input, InputStatus, OutboxMessage, PublishCallback, Receiver
from edge_agent.runtime.tasks import run_together


class CombinedInput:
    """An `Input` that merges several others. Only the first of them may ask for acknowledgements."""

    def __init__(self, *inputs: Input) -> None:
        self._inputs = inputs

    @property
    def listening_since(self) -> float | None:
        """The latest time at which one of the connected inputs began to listen, or None if none is connected."""
        times = [source.listening_since for source in self._inputs]
        return max((since for since in times if since), default=None)

    async def run(self, receiver: Receiver) -> None:
        await run_together(*(source.run(receiver) for source in self._inputs))

    def acknowledge(self, acks: Sequence[object]) -> None:
        self._inputs[0].acknowledge(acks)

    def status(self) -> InputStatus:
        """Return the inputs' joint status. Its hints on where and how to send a reading are the first input's."""
        statuses = [source.status() for source in self._inputs]
        return statuses[0]._replace(
            address=" and ".join(status.address for status in statuses),
            problems=[text for status in statuses for text in status.problems],
            advice=[text for status in statuses for text in status.advice],
            notices=[text for status in statuses for text in status.notices],
            reconnects=sum(status.reconnects for status in statuses),
        )

    async def close(self) -> None:
        await asyncio.gather(*(source.close() for source in self._inputs))

    def save(self, meter: str) -> Fields | None:
        """Merge what each input has learned about a meter's device. The inputs must use different keys."""
        merged: Fields = {}
        for source in self._inputs:
            merged |= source.save(meter) or {}
        return merged or None

    def restore(self, meter: str, fields: Fields) -> None:
        for source in self._inputs:
            source.restore(meter, fields)

    def forget(self, meter: str) -> None:
        for source in self._inputs:
            source.forget(meter)


class NoOutput:
    """An `Output` that accepts and discards every message, for an agent that has no broker."""

    refusals = 0
    is_busy = False
    problems: Sequence[str] = ()

    def publish(self, message: OutboxMessage, on_result: PublishCallback) -> None:
        on_result(message, None)  # None, in place of a reason for refusal, means that it was accepted.
