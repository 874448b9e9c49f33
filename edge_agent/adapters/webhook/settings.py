"""The `[webhook]` section of the settings."""

from typing import Literal
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator

from edge_agent.model.settings import Section


class WebhookSettings(Section):
    """Where to post notifications, and in what form. Without a `url`, nothing is posted."""

    url: SecretStr | None = None
    """Kept secret, because with the notification service ntfy, the topic in the URL serves as the password."""
    token: SecretStr | None = None
    """Sent as a Bearer token."""
    format: Literal["text", "json"] = "text"
    """Whether the body is the message's summary, or the whole message."""
    runs: bool = True
    """Whether to post finished appliance runs as well as alerts."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            parts = urlsplit(url.get_secret_value())
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError("write it as https://host/topic")
        return url
