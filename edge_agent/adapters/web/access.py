"""Who may read, and who may write."""

import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web

from edge_agent.adapters.web.settings import HttpSettings

PRIVATE_DOMAINS = (".local", ".lan", ".home.arpa", ".internal")
COOKIE, COOKIE_LASTS_S = "edge_agent", 400 * 86_400


class Access:
    def __init__(self, settings: HttpSettings, host: str) -> None:
        self._token = settings.token.get_secret_value().encode() if settings.token else b""
        self._cookie = hmac.new(self._token, b"edge-agent login", "sha256").hexdigest()
        self._is_local, self._hosts = is_loopback(host), {name.lower() for name in settings.hosts}
        self._proxy, self.has_token = settings.trusted_proxy, bool(self._token)

    def is_token(self, offered: str) -> bool:
        return self.has_token and hmac.compare_digest(offered.encode(errors="replace"), self._token)

    def remember(self, response: web.StreamResponse) -> None:
        response.set_cookie(COOKIE, self._cookie, max_age=COOKIE_LASTS_S, httponly=True, samesite="Strict")

    def may_read(self, request: web.Request) -> bool:
        if self._proxy and request.remote == self._proxy:
            return True
        if self.has_token:
            offered = request.headers.get("Authorization", "").removeprefix("Bearer ") or request.query.get("token", "")
            cookie = request.cookies.get(COOKIE, "").encode(errors="replace")
            return self.is_token(offered) or hmac.compare_digest(cookie, self._cookie.encode())
        # A web site can point its own name at this machine, and would then read the page as its own.
        name = request.host.rpartition("]")[0].lstrip("[") or request.host.partition(":")[0]
        is_known = is_loopback(name) or name.lower() in self._hosts
        return not self._proxy and (is_known or (not self._is_local and _is_beyond_public_dns(name)))

    def why_not_write(self, request: web.Request) -> str | None:
        """For one that may read."""
        is_proxied = bool(self._proxy) and request.remote == self._proxy
        own = {request.host, request.headers.get("X-Forwarded-Host", request.host) if is_proxied else request.host}
        try:
            is_foreign = "Origin" in request.headers and urlsplit(request.headers["Origin"]).netloc not in own
        except ValueError:
            is_foreign = True
        if is_foreign:
            return "changes are taken only from the page itself"
        return None if self.has_token or self._is_local or is_proxied else "off loopback, changes need http.token"


def _is_beyond_public_dns(name: str) -> bool:
    try:
        return bool(ipaddress.ip_address(name))
    except ValueError:
        return "." not in name or name.lower().endswith(PRIVATE_DOMAINS)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
