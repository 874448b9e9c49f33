"""Creates and checks the three JetStream streams of a cluster, and maps meters to partitions.

The input stream holds readings, with a subject prefix for each partition. The state stream holds what the workers
commit. The claims stream holds one message for each partition, whose delivery to a worker is that worker's lease.
"""

import asyncio
from dataclasses import dataclass
from typing import Any

from edge_agent.adapters.nats.connection import NS_PER_S, SUBJECT_ROOT, JetStreamError, NatsConnection
from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import InputError
from edge_agent.runtime.interfaces import StoreUnavailableError

INPUT_STREAM = "EDGE_AGENT_INPUT"
STATE_STREAM = "EDGE_AGENT_STATE"
CLAIMS_STREAM = "EDGE_AGENT_CLAIMS"
# The server stores each MQTT publish here before acknowledging it, so an input stream that copies from here loses none.
MQTT_STREAM = "$MQTT_msgs"
MQTT_SUBJECT_ROOT = "$MQTT.msgs"

FORMAT_VERSION = 1  # The version of the streams and their records. It is kept in each stream's metadata.
MIN_SERVER_VERSION = (2, 14)
LEASE_S = 5  # A partition goes to another worker if its owner does not renew the lease for this long.
MIN_STATE_DAYS = 400  # The state stream keeps records at least this long, since it holds the meters' snapshots too.
CHECK_TIMEOUT_S = 5  # How long the `check` command tries to connect.
STREAM_NOT_FOUND = 10059  # JetStream's error code for a stream that does not exist.
FNV_OFFSET_BASIS = 0x811C9DC5  # The two constants of the 32-bit FNV-1a hash.
FNV_PRIME = 0x01000193


def subject_of(topic: str) -> str:
    """Convert an MQTT topic to a NATS subject as the server does: "/" becomes ".", and "." becomes "//"."""
    return topic.replace("/", " ").replace(".", "//").replace(" ", ".")


def topic_of(subject: str) -> str:
    """Convert a NATS subject back to its MQTT topic."""
    return subject.replace(".", " ").replace("//", ".").replace(" ", "/")


@dataclass(frozen=True)
class Partitioning:
    """The division of meters into a fixed number of partitions."""

    count: int

    def partition_of(self, meter: str) -> int:
        """Return a meter's partition as the server computes it, from the FNV-1a hash of its subject token."""
        digest = FNV_OFFSET_BASIS
        for byte in subject_of(meter).encode(errors="replace"):
            digest = ((digest ^ byte) * FNV_PRIME) & 0xFFFFFFFF
        return digest % self.count


async def set_up_streams(
    connection: NatsConnection, settings: ClusterSettings, topics: Topics, energy_retention_days: float
) -> Partitioning:
    """Create whichever streams, consumers and claims are missing, and return the cluster's partitioning.

    It raises `InputError` if an existing stream has another format, partition count or topic prefix. An existing stream
    keeps its retention time, whatever the settings say. The call can be retried after a `StoreUnavailableError`.
    """
    _check_server_version(connection)
    mqtt_config = await _existing_config(connection, MQTT_STREAM)
    if mqtt_config is None:
        raise StoreUnavailableError(
            f"cluster {connection.address} has had no MQTT client; are --broker and --cluster the same servers?"
        )
    partitioning = _agreed_partitioning(await _existing_config(connection, INPUT_STREAM), settings, topics)
    shared_config = {"num_replicas": mqtt_config["num_replicas"], "metadata": _metadata(partitioning, topics)}
    for name, config in _stream_configs(partitioning, settings, topics, energy_retention_days).items():
        existing = await _existing_config(connection, name)
        if existing is None:
            await connection.api(f"STREAM.CREATE.{name}", name=name, **shared_config, **config)
        else:
            _check_metadata(existing, settings, topics)
    await _create_claim_consumers(connection)
    await _create_claims(connection, partitioning)
    return partitioning


async def check_cluster(settings: ClusterSettings, topics: Topics) -> str:
    """Connect and check the settings against the cluster, without creating anything. Return a short description."""
    connection = NatsConnection(settings, "edge-agent-check")
    try:
        await asyncio.wait_for(connection.connect(), CHECK_TIMEOUT_S)
        _check_server_version(connection)
        existing = await _existing_config(connection, INPUT_STREAM)
        partitioning = _agreed_partitioning(existing, settings, topics)
    except (TimeoutError, StoreUnavailableError) as error:
        raise InputError(connection.problem or f"{error}; is JetStream enabled?") from None
    finally:
        await connection.close()
    if existing:
        return f"{connection.address}, with {partitioning.count} partitions"
    return f"{connection.address}; the first worker will create {partitioning.count} partitions"


def _stream_configs(
    partitioning: Partitioning, settings: ClusterSettings, topics: Topics, energy_retention_days: float
) -> dict[str, dict[str, Any]]:
    return {
        CLAIMS_STREAM: {"subjects": [f"{SUBJECT_ROOT}.claims.>"]},
        STATE_STREAM: {
            "subjects": [f"{SUBJECT_ROOT}.state.>"],
            "allow_atomic": True,
            "allow_rollup_hdrs": True,
            "max_age": int(max(energy_retention_days, MIN_STATE_DAYS) * 86_400) * NS_PER_S,
        },
        INPUT_STREAM: {
            "sources": [{"name": MQTT_STREAM, "subject_transforms": _input_transforms(partitioning, topics)}],
            "max_age": int(settings.keep_hours * 3600) * NS_PER_S,
        },
    }


def _input_transforms(partitioning: Partitioning, topics: Topics) -> list[dict[str, str]]:
    """Return the rules by which the server copies MQTT messages to `$EDGE.in.<partition>.<meter>.<kind>`.

    For example, with 32 partitions, the topic `meters/home/power` goes to `$EDGE.in.14.home.power`. The `replay`
    command also sends markers among its readings, which the agent echoes to show how far it has got. Those go to the
    same subject with `.ask` appended.
    """
    # The wildcards are numbered: 1 is the meter, whose hash gives the partition, and 2 is the kind of input.
    partition = "{{partition(" + str(partitioning.count) + ",1)}}"
    destination = ".".join([SUBJECT_ROOT, "in", partition, "{{wildcard(1)}}", "{{wildcard(2)}}"])
    return [
        {"src": f"{MQTT_SUBJECT_ROOT}.{subject_of(topics.input('*', '*'))}", "dest": destination},
        {"src": f"{MQTT_SUBJECT_ROOT}.{subject_of(topics.marker('*', '*'))}", "dest": f"{destination}.ask"},
    ]


async def _create_claim_consumers(connection: NatsConnection) -> None:
    """Create the consumer that hands out partitions, and two that never deliver anything.

    Those two filter on "none", a subject on which nothing is published, and serve only to count workers: the server
    reports how many pull requests wait on a consumer. Every worker keeps one waiting on "workers", and another on
    "hungry" while it has less than its share of the partitions. Existing clusters use these names, so they must stay.
    """
    filters = {"partitions": "part.*", "workers": "none", "hungry": "none"}
    for name, subject in filters.items():
        config = {
            "durable_name": name,
            "filter_subject": f"{SUBJECT_ROOT}.claims.{subject}",
            "ack_policy": "explicit",
            "ack_wait": LEASE_S * NS_PER_S,
            "max_ack_pending": -1,
        }
        await connection.api(f"CONSUMER.CREATE.{CLAIMS_STREAM}.{name}", stream_name=CLAIMS_STREAM, config=config)


async def _create_claims(connection: NatsConnection, partitioning: Partitioning) -> None:
    """Publish one message for each partition that has none yet."""
    if await _count_claims(connection) >= partitioning.count:
        return
    only_if_absent = {"Nats-Expected-Last-Subject-Sequence": "0"}
    for number in range(partitioning.count):
        await connection.request(f"{SUBJECT_ROOT}.claims.part.{number}", headers=only_if_absent)
    if await _count_claims(connection) < partitioning.count:
        raise StoreUnavailableError("not all partitions have been created yet")


async def _count_claims(connection: NatsConnection) -> int:
    info = await connection.api(f"STREAM.INFO.{CLAIMS_STREAM}")
    return int(info["state"]["messages"])


def _check_server_version(connection: NatsConnection) -> None:
    version = connection.client.connected_server_version
    if (version.major, version.minor) < MIN_SERVER_VERSION:
        needed = ".".join(str(part) for part in MIN_SERVER_VERSION)
        raise InputError(
            f"cluster {connection.address} runs NATS {version.major}.{version.minor}; {needed} or later is needed"
        )


async def _existing_config(connection: NatsConnection, stream: str) -> dict[str, Any] | None:
    try:
        info = await connection.api(f"STREAM.INFO.{stream}")
    except JetStreamError as error:
        if error.code == STREAM_NOT_FOUND:
            return None
        raise
    return dict(info["config"])


def _metadata(partitioning: Partitioning, topics: Topics) -> dict[str, str]:
    """Return the values on which all workers of a cluster must agree."""
    return {
        "format": str(FORMAT_VERSION),
        "cluster.partitions": str(partitioning.count),
        "topics.input_prefix": topics.input_prefix,
        "topics.output_prefix": topics.output_prefix,
    }


def _agreed_partitioning(config: dict[str, Any] | None, settings: ClusterSettings, topics: Topics) -> Partitioning:
    """Return an existing stream's partitioning, if the settings agree with the stream. With none, use the settings."""
    if config is None:
        return Partitioning(settings.partitions)
    _check_metadata(config, settings, topics)
    return Partitioning(int(config["metadata"]["cluster.partitions"]))


def _check_metadata(config: dict[str, Any], settings: ClusterSettings, topics: Topics) -> None:
    """Raise `InputError` if the settings conflict with the metadata of an existing stream."""
    stored = config.get("metadata", {})
    if stored.get("format") != str(FORMAT_VERSION):
        raise InputError(f"the stream {config['name']} was made by another release of edge-agent; upgrade this worker")
    expected = _metadata(Partitioning(settings.partitions), topics)
    if "partitions" not in settings.model_fields_set:  # A worker that does not set it adopts the cluster's value.
        del expected["cluster.partitions"]
    for key, value in expected.items():
        if stored.get(key) != value:
            raise InputError(f"the cluster was made with {key} = {stored.get(key)!r}, which cannot change")
