"""Prometheus metrics. No label holds a meter's name, so their number does not grow with the meters."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_agent.model.catalogue import MESSAGE_TYPES
from edge_agent.runtime.interfaces import MessageFeed, PartitionLag

USUAL_REASONS = ("malformed", "not_finite", "late", "too_large")  # shown from 0, so that rate() sees the first


class AgentCollector(Collector):
    def __init__(self, agent: MessageFeed) -> None:
        self._agent = agent

    def collect(self) -> Iterator[Metric]:
        status = self._agent.status()
        counts = status.counters
        counters = {
            "readings": ("Power readings taken.", counts.readings),
            "frames": ("Waveform frames taken.", counts.frames),
            "gaps": ("Gaps reported.", counts.messages["gap"]),
            "commits": ("Commits to the store.", counts.commits),
            "published": ("Messages that the broker accepted.", counts.published),
            "publish_refusals": ("Publishes that the broker refused.", status.publish_refusals),
            "given_up": ("Refused messages that were deleted for want of room.", counts.given_up),
            "reconnects": ("Connections to the broker after the first.", status.input.reconnects),
        }
        gauges = {
            "healthy": ("1 while /healthz passes.", not status.problems),
            "meters": ("Meters known.", status.meters),
            "active_meters": ("Meters in memory.", status.active_meters),
            "outbox_messages": ("Messages that the broker has not yet accepted.", status.unsent),
            "set_aside_messages": ("Messages that the broker refuses.", status.quarantined),
            "unacknowledged_messages": ("Messages that await a commit.", status.unacknowledged),
            "lag_seconds": ("From the latest reading's time to its arrival.", counts.lag_s),
            "troubled_sources": ("Gateways that are silent, undecodable or too slow.", len(status.input.advice)),
        }
        for name, (text, count) in counters.items():
            yield CounterMetricFamily(f"edge_agent_{name}", text, count)
        for name, (text, level) in gauges.items():
            yield GaugeMetricFamily(f"edge_agent_{name}", text, level)
        if status.partitions is not None:
            yield GaugeMetricFamily("edge_agent_partitions", "Partitions that this worker has.", len(status.partitions))
            for place, unit in enumerate(PartitionLag._fields):
                family = GaugeMetricFamily(f"edge_agent_partition_lag_{unit}", "What waits.", labels=["partition"])
                for number, lag in status.partitions.items():
                    family.add_metric([str(number)], lag[place])
                yield family
        yield _labelled("events", "Messages decided.", "type", dict.fromkeys(MESSAGE_TYPES, 0) | counts.messages)
        yield _labelled(
            "refusals", "Input that was skipped.", "reason", dict.fromkeys(USUAL_REASONS, 0) | counts.refusals
        )


def _labelled(name: str, text: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"edge_agent_{name}", text, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def exposition(agent: MessageFeed) -> bytes:
    registry = CollectorRegistry()
    registry.register(AgentCollector(agent))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
