"""Several inputs as one, and an output for an agent that has only its page."""

import asyncio
from collections.abc import Callable, Sequence

from edge_agent.model.readings import Fields
from edge_agent.runtime.interfaces import Input, InputStatus, OutboxMessage, Receiver
from edge_agent.runtime.tasks import run_together


class CombinedInput:
    """Only the first may give receipts."""

    def __init__(self, *inputs: Input) -> None:
        self._inputs = inputs

    @property
    def listening_since(self) -> float | None:
        return max(filter(None, (each.listening_since for each in self._inputs)), default=None)

    async def run(self, receiver: Receiver) -> None:
        await run_together(*(each.run(receiver) for each in self._inputs))

    def acknowledge(self, acks: Sequence[object]) -> None:
        self._inputs[0].acknowledge(acks)

    def status(self) -> InputStatus:
        each = [one.status() for one in self._inputs]
        return each[0]._replace(
            address=" and ".join(one.address for one in each),
            problems=[text for one in each for text in one.problems],
            advice=[text for one in each for text in one.advice],
            notices=[text for one in each for text in one.notices],
            reconnects=sum(one.reconnects for one in each),
        )

    async def close(self) -> None:
        await asyncio.gather(*(each.close() for each in self._inputs))

    def save(self, meter: str) -> Fields | None:
        return {key: value for each in self._inputs for key, value in (each.save(meter) or {}).items()} or None

    def restore(self, meter: str, fields: Fields) -> None:
        for each in self._inputs:
            each.restore(meter, fields)

    def forget(self, meter: str) -> None:
        for each in self._inputs:
            each.forget(meter)


class NoOutput:
    refusals, is_busy = 0, False
    problems: Sequence[str] = ()

    def publish(self, letter: OutboxMessage, on_result: Callable[[OutboxMessage, str | None], None]) -> None:
        on_result(letter, None)
