"""What every client of a broker needs: a login and TLS."""

import ssl
from dataclasses import dataclass, field

from edge_agent.adapters.mqtt.settings import BrokerAddress, BrokerSettings, parse_broker_url
from edge_agent.model.errors import InputError
from edge_agent.model.text import decode_text


@dataclass(frozen=True)
class Login:
    address: BrokerAddress
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def prepare_login(settings: BrokerSettings) -> Login:
    address = parse_broker_url(settings.url)
    password = settings.password.get_secret_value() if settings.password else address.password
    for key in ("password_file", "ca_file", "cert_file", "key_file"):
        try:
            if path := getattr(settings, key):
                content = path.read_bytes()
                password = decode_text(content).rstrip("\r\n") if key == "password_file" else password
        except OSError as error:
            raise InputError(f"setting broker.{key}: cannot read {error.filename}: {error.strerror}") from None
    username = settings.username or address.username
    if password and not username:
        raise InputError("a broker password needs broker.username")
    return Login(address, username, password, _tls(settings) if address.tls else None)


def _tls(settings: BrokerSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except ssl.SSLError:
        raise InputError(f"setting broker.ca_file: {settings.ca_file} holds no PEM certificate") from None
    try:
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password=b"")
    except ssl.SSLError:
        raise InputError(
            "settings broker.cert_file and key_file must be a PEM certificate and its unencrypted key"
        ) from None
    return context
