"""A broker's address, with the login from its URL or its settings."""

import ssl
from dataclasses import dataclass, field

from edge_agent.adapters.mqtt.settings import BrokerAddress, BrokerSettings, parse_broker_url
from edge_agent.model.errors import InputError


@dataclass(frozen=True)
class Login:
    address: BrokerAddress
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def prepare_login(settings: BrokerSettings) -> Login:
    address = parse_broker_url(settings.url)
    password = settings.read_password("broker") or address.password
    username = settings.username or address.username
    if password and not username:
        raise InputError("a broker password needs broker.username")
    return Login(address, username, password, settings.tls("broker") if address.tls else None)
