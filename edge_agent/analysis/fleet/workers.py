"""Runs the same work for each customer: on the local cores, or on a Dask cluster."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed

from edge_agent.analysis.fleet.customers import Fleet, read_partition
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require

T = TypeVar("T")
CONNECT_WITHIN_S, WORKERS_WITHIN_S = 10, 60


class LeftOut(Exception):
    """This customer cannot be judged. The text says why."""


def own_random(seed: int, name: str) -> np.random.Generator:
    """So that a result does not depend on which worker got the customer, or when."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def work_on_partition(path: str, work: Callable[..., T], arguments: tuple[Any, ...]) -> dict[str, T | LeftOut]:
    results: dict[str, T | LeftOut] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # means over days with no readings are NaN, as intended
        for customer in read_partition(path):
            try:
                results[customer.name] = work(customer, *arguments)
            except LeftOut as cause:
                results[customer.name] = cause.with_traceback(None)
    return results


@dataclass(frozen=True)
class Workers:
    jobs: int | None
    scheduler: str | None
    progress: Callable[[float, float | None], None]

    def each(self, fleet: Fleet, work: Callable[..., T], *arguments: object) -> dict[str, T]:
        """`work(customer, *arguments)` for each meter, by name. Those it leaves out are noted in the fleet."""
        results: dict[str, T] = {}
        parts = self._on_cluster(fleet, work, arguments) if self.scheduler else self._here(fleet, work, arguments)
        for done, part in enumerate(parts, 1):
            for name, result in part.items():
                if isinstance(result, LeftOut):
                    fleet.left_out[name] = str(result)
                else:
                    results[name] = result
            self.progress(done, len(fleet.partitions))
        if not results:
            raise InputError(f"every meter is left out; for one, {list(fleet.left_out.values())[-1]}")
        return dict(sorted(results.items()))

    def _here(
        self, fleet: Fleet, work: Callable[..., T], arguments: tuple[Any, ...]
    ) -> Iterator[dict[str, T | LeftOut]]:
        pool = Parallel(self.jobs or -1, return_as="generator_unordered")
        yield from pool(delayed(work_on_partition)(path, work, arguments) for path in fleet.partitions)

    def _on_cluster(
        self, fleet: Fleet, work: Callable[..., T], arguments: tuple[Any, ...]
    ) -> Iterator[dict[str, T | LeftOut]]:
        require("cluster", "--scheduler", "distributed")
        import dask
        import distributed

        dask_api: Any = dask
        cluster: Any = distributed
        try:
            client = cluster.Client(self.scheduler, timeout=CONNECT_WITHIN_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {self.scheduler}: {error}") from None
        with client:
            try:
                client.wait_for_workers(1, timeout=WORKERS_WITHIN_S)
                # Part of the graph, not scattered, so the scheduler can supply it again when a worker dies.
                shared = dask_api.delayed(arguments, traverse=False)
                tasks = [dask_api.delayed(work_on_partition)(path, work, shared) for path in fleet.partitions]
                for _, part in cluster.as_completed(client.compute(tasks), with_results=True, loop=client.loop):
                    yield part
            except FileNotFoundError:
                raise InputError(
                    f"a worker cannot see {fleet.folder}; give --work-dir a folder that all share"
                ) from None
            except (TimeoutError, cluster.KilledWorker) as error:
                raise InputError(f"the Dask cluster has no working workers: {error}") from None
