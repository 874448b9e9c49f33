"""Prometheus metrics. No label holds a meter's name, so their number does not grow with the meters."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_agent.messages import MESSAGE_TYPES

if TYPE_CHECKING:
    from edge_agent.service.agent import Agent

USUAL_REASONS = ("malformed", "not_finite", "late", "too_large")  # shown from 0, so that rate() sees the first


class AgentCollector(Collector):
    def __init__(self, agent: "Agent") -> None:
        self._agent = agent

    def collect(self) -> Iterator[Metric]:
        agent, counts = self._agent, self._agent.counts
        counters = {
            "readings": ("Power readings taken.", counts.readings),
            "frames": ("Waveform frames taken.", counts.frames),
            "gaps": ("Gaps reported.", counts.messages["gap"]),
            "commits": ("Commits to the store.", counts.commits),
            "published": ("Messages that the broker accepted.", agent.outbox.published),
            "publish_refusals": ("Publishes that the broker refused.", agent.outbox.refusals),
            "reconnects": ("Connections to the broker after the first.", max(agent.links[0].connects - 1, 0)),
        }
        gauges = {
            "healthy": ("1 while /healthz passes.", not agent.problems()),
            "meters": ("Meters known.", len(agent.table)),
            "active_meters": ("Meters in memory.", len(agent.table.active)),
            "outbox_messages": ("Messages that the broker has not yet accepted.", len(agent.outbox)),
            "unacknowledged_messages": ("Messages that await a commit.", agent.committer.unacknowledged),
            "lag_seconds": ("From the latest reading's time to its arrival.", counts.lag_s),
            "troubled_sources": ("Gateways that are silent, undecodable or too slow.", len(agent.advice)),
        }
        for name, (text, count) in counters.items():
            yield CounterMetricFamily(f"edge_agent_{name}", text, count)
        for name, (text, level) in gauges.items():
            yield GaugeMetricFamily(f"edge_agent_{name}", text, level)
        yield _labelled("events", "Messages decided.", "type", dict.fromkeys(MESSAGE_TYPES, 0) | counts.messages)
        yield _labelled(
            "refusals", "Input that was skipped.", "reason", dict.fromkeys(USUAL_REASONS, 0) | counts.refusals
        )


def _labelled(name: str, text: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"edge_agent_{name}", text, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def make_registry(agent: "Agent") -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(AgentCollector(agent))
    ProcessCollector(registry=registry)
    return registry
