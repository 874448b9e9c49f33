"""The outbox keeps messages until they are accepted, and a refused topic or a flooding meter blocks no other."""

from itertools import count

from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import OutboxMessage
from edge_agent.runtime.outbox import HARD_LIMIT_FACTOR, MAX_QUARANTINED_PER_TOPIC, RETRY_AFTER_S, Outbox
from edge_agent.runtime.pending import PendingCommit
from tests.support.runtime_fakes import FakeOutput, ManualClock

LIMIT = 10


class Scenario:
    """An outbox on a fake output. Its messages are numbered from 1."""

    def __init__(self):
        self.clock = ManualClock()
        self.counters = Counters()
        self.output = FakeOutput()
        self._pending = PendingCommit()
        self.outbox = Outbox(self.output, self._pending, self.counters, self.clock, LIMIT)
        self._numbers = count(1)

    def add(self, messages=1, meter="m", subtopic="gap"):
        self.outbox.add([OutboxMessage(next(self._numbers), meter, subtopic, b"{}") for _ in range(messages)])

    def sent_numbers(self):
        return [message.number for message in self.output.sent]

    def take_deleted_numbers(self):
        """Return the numbers of the messages that the next commit deletes from the store."""
        return self._pending.take_batch().delivered

    def retry_after(self, seconds):
        self.clock.now += seconds
        self.outbox.retry_refused_if_due()


def test_a_message_is_deleted_only_once_it_is_accepted():
    scenario = Scenario()
    scenario.add(2)
    assert scenario.outbox.unsent == 2
    assert scenario.take_deleted_numbers() == []

    scenario.output.answer_all()
    assert scenario.outbox.unsent == 0
    assert scenario.take_deleted_numbers() == [1, 2]
    assert scenario.counters.published == 2


def test_a_refused_topic_is_quarantined_and_blocks_no_other():
    scenario = Scenario()
    scenario.add()
    scenario.output.answer_all("not authorised")
    scenario.add()
    scenario.add(subtopic="appliance_event")
    scenario.add(meter="other")
    assert scenario.sent_numbers() == [1, 3, 4]
    assert scenario.outbox.problem == "not authorised (2 messages are set aside)"
    assert scenario.take_deleted_numbers() == []


def test_one_message_is_retried_and_its_acceptance_releases_the_rest_in_order():
    scenario = Scenario()
    scenario.add(3)
    scenario.output.answer_all("not authorised")
    scenario.output.sent.clear()
    scenario.retry_after(RETRY_AFTER_S - 1)
    assert scenario.sent_numbers() == []
    scenario.retry_after(2)
    assert scenario.sent_numbers() == [1]
    scenario.retry_after(2 * RETRY_AFTER_S)  # The first retry has no result yet.
    assert scenario.sent_numbers() == [1]

    scenario.output.answer_all()
    assert scenario.sent_numbers() == [1, 2, 3]
    assert scenario.outbox.quarantined == 0
    assert scenario.outbox.problem is None


def test_after_a_refused_retry_the_next_message_is_tried():
    scenario = Scenario()
    scenario.add(3)
    scenario.output.answer_all("too large")
    scenario.output.sent.clear()
    scenario.retry_after(RETRY_AFTER_S + 1)
    scenario.output.answer_all("too large")
    scenario.retry_after(RETRY_AFTER_S + 1)
    scenario.output.answer_all()
    assert scenario.sent_numbers() == [1, 2, 1, 3]
    assert scenario.take_deleted_numbers() == [2]


def test_the_oldest_quarantined_messages_are_dropped_at_the_limit():
    scenario = Scenario()
    scenario.add(MAX_QUARANTINED_PER_TOPIC + 2)
    scenario.output.answer_all("not authorised")
    assert scenario.outbox.quarantined == MAX_QUARANTINED_PER_TOPIC
    assert scenario.take_deleted_numbers() == [1, 2]
    assert scenario.counters.dropped == 2


def test_a_message_that_is_always_refused_does_not_take_every_retry():
    scenario = Scenario()
    scenario.add()
    scenario.output.answer_all("too large")
    for _ in range(2):
        scenario.retry_after(RETRY_AFTER_S + 1)
        scenario.output.answer_all("too large")
    scenario.add()
    scenario.retry_after(RETRY_AFTER_S + 1)
    assert scenario.sent_numbers() == [1, 1, 1, 2]


def test_the_oldest_messages_are_dropped_even_if_a_newer_one_was_quarantined_first():
    scenario = Scenario()
    scenario.add(2)
    scenario.output.answer_oldest("not authorised")
    scenario.add()
    scenario.output.answer_oldest("not authorised")
    scenario.add(MAX_QUARANTINED_PER_TOPIC - 1)
    assert scenario.take_deleted_numbers() == [1, 2]


def scenario_with_a_full_quarantine_and_a_retry_in_flight():
    scenario = Scenario()
    scenario.add(MAX_QUARANTINED_PER_TOPIC)
    scenario.output.answer_all("not authorised")
    scenario.retry_after(RETRY_AFTER_S + 1)
    return scenario


def test_the_oldest_message_is_dropped_even_after_its_retry_was_refused():
    scenario = scenario_with_a_full_quarantine_and_a_retry_in_flight()
    scenario.output.answer_all("not authorised")
    scenario.add()
    assert scenario.take_deleted_numbers() == [1]


def test_a_message_is_not_dropped_while_it_is_being_retried():
    scenario = scenario_with_a_full_quarantine_and_a_retry_in_flight()
    scenario.add()
    assert scenario.take_deleted_numbers() == [2]
    scenario.output.answer_all()
    assert scenario.take_deleted_numbers() == [1]


def test_several_meters_fill_the_outbox_at_its_limit():
    scenario = Scenario()
    for number in range(LIMIT):
        assert not scenario.outbox.is_full()
        scenario.add(meter=f"m{number}")
    assert scenario.outbox.is_full()


def test_one_meter_alone_fills_the_outbox_only_at_the_hard_limit():
    scenario = Scenario()
    scenario.add(HARD_LIMIT_FACTOR * LIMIT - 1)
    assert not scenario.outbox.is_full()
    scenario.add()
    assert scenario.outbox.is_full()
