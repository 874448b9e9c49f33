"""Builds the answer of `/api/v1/meters`: the meters whose names match a search, and the agent's own problems."""

import heapq
import time
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from edge_agent.runtime.interfaces import AgentApi, AgentStatus

MAX_LISTED = 100  # With more meters, people search by name.


def list_meters(agent: AgentApi, find: str) -> dict[str, Any]:
    """Return the state of the first meters, in alphabetical order, whose names contain `find` in any case."""
    names = agent.meters()
    wanted = find.casefold()
    matching = [name for name in names if wanted in name.casefold()]
    now = time.time()
    rows = []
    for name in heapq.nsmallest(MAX_LISTED, matching):
        summary = agent.summary(name)
        silent_s = now - summary.last_seen
        rows.append({"name": name, "state": summary.state(now), "silent_s": silent_s, "watts": summary.watts})
    return {"total": len(names), "matching": len(matching), "meters": rows}


def merge_meter_lists(lists: Sequence[Any]) -> dict[str, Any]:
    """Combine what `list_meters` returned on each worker of a cluster."""
    rows = [row for each in lists for row in each["meters"]]
    return {
        "total": sum(each["total"] for each in lists),
        "matching": sum(each["matching"] for each in lists),
        "meters": heapq.nsmallest(MAX_LISTED, rows, key=itemgetter("name")),
    }


def describe_status(status: AgentStatus) -> dict[str, Any]:
    """Return the fields that come with the list: what is wrong with the agent, and how to send it a first reading.

    Problems fail the health check. Advice, which is about gateways, and notices, such as of damaged state, do not.
    """
    # A worker's notices are about its partitions, which are of no use to people who view the page.
    is_worker = status.partitions is not None
    notices = [] if is_worker else status.notices
    return {
        "broker": status.input.address,
        "problems": status.problems,
        "advice": [*status.input.advice, *notices],
        "input_topic": status.input.input_topic,
        "example": status.input.example,
    }
