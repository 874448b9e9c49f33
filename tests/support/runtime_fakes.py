"""In-memory stand-ins for the agent's clock, input, output and store, which record what the runtime does to them."""

import asyncio

from edge_agent.runtime.interfaces import InputStatus, StoredIndex, StoreUnavailableError
from tests.support.signals import T0


class ManualClock:
    """A clock that moves only when a test sets `now`, in epoch seconds."""

    def __init__(self):
        self.now = T0

    def time(self):
        return self.now

    def monotonic(self):
        return self.now


class FakeInput:
    """An input that is always connected, delivers nothing itself, and records its acknowledgements."""

    listening_since = 0

    def __init__(self):
        self.acknowledged = []

    async def run(self, receiver):
        await asyncio.Event().wait()

    def acknowledge(self, acks):
        self.acknowledged += acks

    def status(self):
        return InputStatus(address="fake", problems=[], advice=[], reconnects=0, input_topic="", example="")

    async def close(self):
        pass

    def save(self, meter):
        return None

    def restore(self, meter, fields):
        pass

    def forget(self, meter):
        pass


class FakeOutput:
    """An output that records what is published, and gives results only when a test asks it to."""

    refusals = 0
    problems = ()
    is_busy = False

    def __init__(self):
        self.sent = []
        self._unanswered = []

    def publish(self, message, on_result):
        self.sent.append(message)
        self._unanswered.append((message, on_result))

    def answer_oldest(self, refusal=None):
        """Accept the message that has awaited a result for longest, or refuse it for the given reason."""
        message, on_result = self._unanswered.pop(0)
        on_result(message, refusal)

    def answer_all(self, refusal=None):
        """Accept every message that awaits a result, or refuse them all for the given reason."""
        unanswered = self._unanswered
        self._unanswered = []
        for message, on_result in unanswered:
            on_result(message, refusal)


class FakeStore:
    """An empty store that records its commits. A test can make them wait or fail."""

    is_durable = True
    notices = ()

    def __init__(self):
        self.batches = []
        self.failures_left = 0
        self.may_finish = asyncio.Event()
        self.may_finish.set()

    async def read_index(self):
        return StoredIndex(last_batch=0, meters=[], unsent=[])

    async def journal(self):
        for row in ():
            yield row

    async def commit(self, batch):
        await self.may_finish.wait()
        if self.failures_left:
            self.failures_left -= 1
            raise StoreUnavailableError("the disk is full")
        self.batches.append(batch)

    def pending_forget_requests(self):
        return []
