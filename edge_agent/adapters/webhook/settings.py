"""The `[webhook]` section."""

from typing import Literal
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator

from edge_agent.model.settings import Section


class WebhookSettings(Section):
    url: SecretStr | None = None
    """Secret, since for ntfy the topic in it is the password."""
    token: SecretStr | None = None
    format: Literal["text", "json"] = "text"
    runs: bool = True

    @field_validator("url")
    @classmethod
    def _usable(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not ((parts := urlsplit(url.get_secret_value())).scheme in ("http", "https") and parts.hostname):
            raise ValueError("write it as https://host/topic")
        return url
