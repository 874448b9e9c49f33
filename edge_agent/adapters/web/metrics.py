"""The agent's Prometheus metrics. No label holds a meter's name, so their number does not grow with the meters.

The metrics' names are frozen for compatibility, so some differ from the code's terms.
"""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_agent.model.catalogue import MESSAGE_TYPES
from edge_agent.runtime.interfaces import MessageFeed, PartitionLag

# These reasons for skipping input are exported even at a count of 0, so that Prometheus's rate() sees the first case.
USUAL_INPUT_REFUSALS = ("malformed", "not_finite", "late", "too_large")


class AgentCollector(Collector):
    """Converts the agent's status to metrics each time that they are scraped."""

    def __init__(self, agent: MessageFeed) -> None:
        self._agent = agent

    def collect(self) -> Iterator[Metric]:
        status = self._agent.status()
        counts = status.counters
        troubled_sources = len(status.input.advice)  # It has one diagnosis for each gateway or sensor with a fault.
        counters = {
            "readings": ("Power readings accepted.", counts.readings),
            "frames": ("Waveform frames accepted.", counts.frames),
            "gaps": ("Gaps reported.", counts.messages["gap"]),
            "commits": ("Commits to the store.", counts.commits),
            "published": ("Messages that the broker accepted.", counts.published),
            "publish_refusals": ("Publishes that the broker refused.", status.publish_refusals),
            "given_up": ("Refused messages that were deleted because too many were waiting.", counts.dropped),
            "reconnects": ("Connections to the broker after the first.", status.input.reconnects),
        }
        gauges = {
            "healthy": ("1 while /healthz passes.", not status.problems),
            "meters": ("Meters known.", status.meters),
            "active_meters": ("Meters in memory.", status.active_meters),
            "outbox_messages": ("Messages that the broker has not yet accepted.", status.unsent),
            "set_aside_messages": ("Messages set aside because the broker refuses their topic.", status.quarantined),
            "unacknowledged_messages": ("Input messages that are waiting for the next commit.", status.unacknowledged),
            "lag_seconds": ("The delay from the latest reading's own time to its arrival.", counts.lag_s),
            "troubled_sources": ("Gateways that are silent, undecodable or too slow.", troubled_sources),
        }
        for name, (text, count) in counters.items():
            yield CounterMetricFamily(f"edge_agent_{name}", text, count)
        for name, (text, level) in gauges.items():
            yield GaugeMetricFamily(f"edge_agent_{name}", text, level)
        if status.partitions is not None:
            yield from _partition_gauges(status.partitions)
        messages = dict.fromkeys(MESSAGE_TYPES, 0) | counts.messages
        yield _labelled_counter("events", "Output messages, by type.", "type", messages)
        input_refusals = dict.fromkeys(USUAL_INPUT_REFUSALS, 0) | counts.refusals
        yield _labelled_counter("refusals", "Input that was skipped, by reason.", "reason", input_refusals)


def _partition_gauges(partitions: Mapping[int, PartitionLag]) -> list[Metric]:
    """Return the metrics that only a cluster's worker has."""
    owned = GaugeMetricFamily("edge_agent_partitions", "Partitions that this worker owns.", len(partitions))
    labels = ["partition"]
    messages = GaugeMetricFamily("edge_agent_partition_lag_messages", "Unprocessed input messages.", labels=labels)
    seconds = GaugeMetricFamily("edge_agent_partition_lag_seconds", "How far behind the input it is.", labels=labels)
    for number, lag in partitions.items():
        messages.add_metric([str(number)], lag.messages)
        seconds.add_metric([str(number)], lag.seconds)
    return [owned, messages, seconds]


def _labelled_counter(name: str, text: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"edge_agent_{name}", text, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def exposition(agent: MessageFeed) -> bytes:
    """Return the agent's and the process's metrics in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(AgentCollector(agent))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
