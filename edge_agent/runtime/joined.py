"""Several inputs as one, and an output for an agent that has only its page."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Sequence
from typing import Any

from edge_agent.model.readings import Fields
from edge_agent.runtime.seams import Input, InputStatus, Letter, Receiver


async def together(*jobs: Coroutine[None, None, None]) -> None:
    """If one fails, the others are ended."""
    tasks = list(map(asyncio.create_task, jobs))
    try:
        await asyncio.gather(*tasks)
    finally:
        await end_all(tasks)


async def end_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Libraries sometimes swallow a cancellation, so it is repeated."""
    while tasks:
        for task in tasks:
            task.cancel()
        ended, tasks = await asyncio.wait(tasks, timeout=0.5)
        for task in ended:
            _ = task.cancelled() or task.exception()  # several may fail of one cause, and the first has been raised


class Inputs:
    """Only the first may give receipts."""

    def __init__(self, *inputs: Input) -> None:
        self._inputs = inputs

    @property
    def listening_since(self) -> float | None:
        return max(filter(None, (each.listening_since for each in self._inputs)), default=None)

    async def run(self, receiver: Receiver) -> None:
        await together(*(each.run(receiver) for each in self._inputs))

    def acknowledge(self, receipts: Sequence[object]) -> None:
        self._inputs[0].acknowledge(receipts)

    def status(self) -> InputStatus:
        each = [one.status() for one in self._inputs]
        return each[0]._replace(
            place=" and ".join(one.place for one in each),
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

    def publish(self, letter: Letter, on_verdict: Callable[[Letter, str | None], None]) -> None:
        on_verdict(letter, None)
