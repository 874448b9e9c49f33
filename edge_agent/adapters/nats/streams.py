"""The streams that a cluster needs, which the first worker creates."""

import asyncio
from dataclasses import dataclass
from typing import Any

from edge_agent.adapters.nats.server import NO_STREAM, OURS, Declined, Server
from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import InputError
from edge_agent.runtime.interfaces import StoreUnavailableError

FORMAT = 1
INPUT, STATE, CLAIMS = "EDGE_AGENT_INPUT", "EDGE_AGENT_STATE", "EDGE_AGENT_CLAIMS"
# An MQTT publish is acknowledged once it is in the server's own stream, so only a copy from there can lose nothing.
MQTT_STREAM, MQTT_SUBJECTS = "$MQTT_msgs", "$MQTT.msgs"
OLDEST_SERVER, SECOND, LEASE_S, MIN_DAYS = (2, 14), 10**9, 5, 400


def subject_of(topic: str) -> str:
    return topic.replace("/", " ").replace(".", "//").replace(" ", ".")


def topic_of(subject: str) -> str:
    return subject.replace(".", " ").replace("//", ".").replace(" ", "/")


@dataclass(frozen=True)
class Shape:
    partitions: int

    def partition_of(self, meter: str) -> int:
        """As the server does it: FNV-1a of the name in the subject."""
        digest = 0x811C9DC5
        for byte in subject_of(meter).encode(errors="replace"):
            digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
        return digest % self.partitions


async def prepare(server: Server, settings: ClusterSettings, topics: Topics, days: float) -> Shape:
    _check_version(server)
    if (mqtt := await _config(server, MQTT_STREAM)) is None:
        raise StoreUnavailableError(
            f"cluster {server.place} has had no MQTT client; are --broker and --cluster the same servers?"
        )
    known = await _config(server, INPUT)
    shape = _shape(known, settings, topics)
    common = {"num_replicas": mqtt["num_replicas"], "metadata": _metadata(shape, topics)}
    dest = f"{OURS}.in.{{{{partition({shape.partitions},1)}}}}.{{{{wildcard(1)}}}}.{{{{wildcard(2)}}}}"
    ways = {topics.input("*", "*"): dest, topics.question("*", "*"): f"{dest}.ask"}
    transforms = [{"src": f"{MQTT_SUBJECTS}.{subject_of(topic)}", "dest": to} for topic, to in ways.items()]
    streams: dict[str, dict[str, Any]] = {
        CLAIMS: {"subjects": [f"{OURS}.claims.>"]},
        STATE: {"subjects": [f"{OURS}.state.>"], "allow_atomic": True, "allow_rollup_hdrs": True},
        INPUT: {"sources": [{"name": MQTT_STREAM, "subject_transforms": transforms}]},
    }
    streams[STATE]["max_age"] = int(max(days, MIN_DAYS) * 86_400) * SECOND
    streams[INPUT]["max_age"] = int(settings.keep_hours * 3600) * SECOND
    for name, config in streams.items():
        if (found := await _config(server, name)) is None:
            await server.api(f"STREAM.CREATE.{name}", name=name, **common, **config)
        else:
            _shape(found, settings, topics)
    for name in ("partitions", "workers", "hungry"):
        subject = f"{OURS}.claims.{'part.*' if name == 'partitions' else 'none'}"
        config = {
            "durable_name": name,
            "filter_subject": subject,
            "ack_policy": "explicit",
            "ack_wait": LEASE_S * SECOND,
        }
        await server.api(
            f"CONSUMER.CREATE.{CLAIMS}.{name}", stream_name=CLAIMS, config=config | {"max_ack_pending": -1}
        )
    if (await server.api(f"STREAM.INFO.{CLAIMS}"))["state"]["messages"] < shape.partitions:
        for number in range(shape.partitions):
            await server.ask(f"{OURS}.claims.part.{number}", headers={"Nats-Expected-Last-Subject-Sequence": "0"})
        if (await server.api(f"STREAM.INFO.{CLAIMS}"))["state"]["messages"] < shape.partitions:
            raise StoreUnavailableError("the partitions are not all there yet")
    return shape


async def check_cluster(settings: ClusterSettings, topics: Topics) -> str:
    """Creates nothing."""
    server = Server(settings, "edge-agent-check")
    try:
        await asyncio.wait_for(server.connect(), 5)
        _check_version(server)
        shape = _shape(known := await _config(server, INPUT), settings, topics)
        return f"{server.place}, {'with' if known else 'to get'} {shape.partitions} partitions"
    except (TimeoutError, StoreUnavailableError) as error:
        raise InputError(server.problem or f"{error}; is JetStream on?") from None
    finally:
        await server.close()


def _check_version(server: Server) -> None:
    version = server.client.connected_server_version
    if (version.major, version.minor) < OLDEST_SERVER:
        raise InputError(f"cluster {server.place} runs NATS {version.major}.{version.minor}; 2.14 or later is needed")


async def _config(server: Server, stream: str) -> dict[str, Any] | None:
    try:
        return dict((await server.api(f"STREAM.INFO.{stream}"))["config"])
    except Declined as error:
        if error.code == NO_STREAM:
            return None
        raise


def _metadata(shape: Shape, topics: Topics) -> dict[str, str]:
    own = {"format": FORMAT, "cluster.partitions": shape.partitions}
    own_topics = {"topics.input_prefix": topics.input_prefix, "topics.output_prefix": topics.output_prefix}
    return {key: str(value) for key, value in own.items()} | own_topics


def _shape(config: dict[str, Any] | None, settings: ClusterSettings, topics: Topics) -> Shape:
    """The number of partitions is the cluster's, unless this worker's settings name one."""
    if config is None:
        return Shape(settings.partitions)
    stored = config.get("metadata", {})
    if stored.get("format") != str(FORMAT):
        raise InputError(f"the stream {config['name']} is of another release of edge-agent; upgrade this worker")
    shape = Shape(
        settings.partitions if "partitions" in settings.model_fields_set else int(stored["cluster.partitions"])
    )
    for key, value in _metadata(shape, topics).items():
        if stored.get(key) != value:
            raise InputError(f"the cluster was made with {key} = {stored.get(key)!r}, which cannot change")
    return shape
