"""Runs the same function for every customer of a fleet, on the local cores or on a Dask cluster.

A fleet is the set of customers being analysed. Its readings are stored in partitions, which are files of a few
customers each, and one partition is one task.
"""

import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed

from edge_agent.analysis.fleet.customers import Fleet, read_partition
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require_extra

T = TypeVar("T")

CONNECT_TIMEOUT_S = 10  # how long to try to reach the Dask scheduler
WORKER_TIMEOUT_S = 60  # how long to wait for the first Dask worker to join
ALL_CORES = -1  # joblib's value for one process per core


class UnusableCustomerError(Exception):
    """A customer's readings are not enough for the analysis. The message says why, and appears in the results."""


def customer_random(seed: int, name: str) -> np.random.Generator:
    """Return a random generator for one customer, so that results do not depend on which worker runs it, or when."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def work_on_partition(
    path: str, work: Callable[..., T], arguments: tuple[Any, ...]
) -> dict[str, T | UnusableCustomerError]:
    """Run `work` for each customer in one partition file, and return its result or its error by meter name."""
    results: dict[str, T | UnusableCustomerError] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # means over days with no readings are NaN, as intended
        for customer in read_partition(path):
            try:
                results[customer.name] = work(customer, *arguments)
            except UnusableCustomerError as error:
                results[customer.name] = error.with_traceback(None)
    return results


@dataclass(frozen=True)
class WorkerPool:
    """The processes that do the work for each customer: local ones, or those of a Dask scheduler."""

    jobs: int | None
    """The number of local processes, or None for one per core."""
    scheduler: str | None
    """The address of a Dask scheduler, or None to work locally."""
    progress: Callable[[float, float | None], None]
    """Receives the number of partitions done, and their total."""

    def map_customers(self, fleet: Fleet, work: Callable[..., T], *arguments: object) -> dict[str, T]:
        """Return `work(customer, *arguments)` for each customer, sorted by meter name.

        A customer for which `work` raises UnusableCustomerError is recorded in the fleet as left out.
        """
        run = self._run_on_dask if self.scheduler else self._run_locally
        results: dict[str, T] = {}
        for done, partition_results in enumerate(run(fleet, work, arguments), 1):
            for name, result in partition_results.items():
                if isinstance(result, UnusableCustomerError):
                    fleet.leave_out(name, str(result))
                else:
                    results[name] = result
            self.progress(done, len(fleet.partitions))
        if not results:
            name, cause = list(fleet.left_out.items())[-1]
            raise InputError(f"every meter is left out; for example {name}, because {cause}")
        return dict(sorted(results.items()))

    def _run_locally(
        self, fleet: Fleet, work: Callable[..., T], arguments: tuple[Any, ...]
    ) -> Iterator[dict[str, T | UnusableCustomerError]]:
        """Yield each partition's results as it is finished."""
        pool = Parallel(self.jobs or ALL_CORES, return_as="generator_unordered")
        yield from pool(delayed(work_on_partition)(path, work, arguments) for path in fleet.partitions)

    def _run_on_dask(
        self, fleet: Fleet, work: Callable[..., T], arguments: tuple[Any, ...]
    ) -> Iterator[dict[str, T | UnusableCustomerError]]:
        """Yield each partition's results as it is finished."""
        require_extra("cluster", needed_for="--scheduler", modules=["distributed"])
        import dask
        import distributed

        # Dask is only partly annotated, so these calls are exempt from mypy.
        dask_api: Any = dask
        distributed_api: Any = distributed
        try:
            client = distributed_api.Client(self.scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {self.scheduler}: {error}") from None
        with client:
            try:
                client.wait_for_workers(1, timeout=WORKER_TIMEOUT_S)
                # The arguments are in the task graph, not scattered, so the scheduler can resend them if a worker dies.
                shared = dask_api.delayed(arguments, traverse=False)
                tasks = [dask_api.delayed(work_on_partition)(path, work, shared) for path in fleet.partitions]
                futures = client.compute(tasks)
                for _, results in distributed_api.as_completed(futures, with_results=True, loop=client.loop):
                    yield results
            except FileNotFoundError:
                raise InputError(
                    f"a worker cannot see {fleet.folder}; give --work-dir a folder that all workers share"
                ) from None
            except (TimeoutError, distributed_api.KilledWorker) as error:
                raise InputError(f"the Dask cluster has no working workers: {error}") from None
