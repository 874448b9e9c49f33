"""Decides which HTTP requests may read the meters' data, and which may change it.

The first of these rules that applies decides whether a request may read:

1. It may if it comes from `http.trusted_proxy`.
2. With `http.token` set, it needs that token or the cookie that a login gives.
3. With a trusted proxy and no token, it may not.
4. Its Host header must be in `http.hosts`, or be a name that a foreign web site cannot control. Otherwise such a site
   could point its own name at this machine (DNS rebinding) and read the page in its visitor's browser.
"""

import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web

from edge_agent.adapters.web.settings import HttpSettings

PRIVATE_DOMAINS = (".local", ".lan", ".home.arpa", ".internal")  # Public DNS has no names in these.
COOKIE = "edge_agent"
COOKIE_LIFETIME_S = 400 * 86_400  # Browsers allow no longer lifetime.


class AccessControl:
    """The access rules of a server that listens on the address `host`."""

    def __init__(self, settings: HttpSettings, host: str) -> None:
        self._token = settings.token.get_secret_value().encode() if settings.token else b""
        self.is_token_configured = bool(self._token)
        self._cookie = hmac.new(self._token, b"edge-agent login", "sha256").hexdigest()
        self._listens_on_loopback = is_loopback(host)
        self._allowed_hosts = {name.lower() for name in settings.hosts}
        self._trusted_proxy = settings.trusted_proxy

    def is_token(self, offered: str) -> bool:
        """Return whether a token is set and this is it."""
        return self.is_token_configured and hmac.compare_digest(offered.encode(errors="replace"), self._token)

    def set_login_cookie(self, response: web.StreamResponse) -> None:
        """Let the browser that receives this response in from now on, without the token."""
        response.set_cookie(COOKIE, self._cookie, max_age=COOKIE_LIFETIME_S, httponly=True, samesite="Strict")

    def may_read(self, request: web.Request) -> bool:
        """Return whether a request may see the meters' data."""
        if self._is_from_proxy(request):
            return True
        if self.is_token_configured:
            return self._is_logged_in(request)
        if self._trusted_proxy:  # The proxy does the authentication, so it must not be bypassed.
            return False
        name = _host_name(request)
        if is_loopback(name) or name.lower() in self._allowed_hosts:
            return True
        # A server that listens on the network is also reached as, say, 192.168.1.9 or pi.local.
        return not self._listens_on_loopback and _is_outside_public_dns(name)

    def why_not_write(self, request: web.Request) -> str | None:
        """Return why a request may not make changes, or None if it may.

        Call this only after `may_read` has passed, since that is what checks the token.
        """
        if self._is_cross_origin(request):
            return "changes are accepted only from the page itself"
        if self.is_token_configured or self._listens_on_loopback or self._is_from_proxy(request):
            return None
        return "the agent listens beyond loopback, so changes need http.token"

    def _is_from_proxy(self, request: web.Request) -> bool:
        return bool(self._trusted_proxy) and request.remote == self._trusted_proxy

    def _is_logged_in(self, request: web.Request) -> bool:
        bearer_token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if self.is_token(bearer_token or request.query.get("token", "")):
            return True
        cookie = request.cookies.get(COOKIE, "").encode(errors="replace")
        return hmac.compare_digest(cookie, self._cookie.encode())

    def _is_cross_origin(self, request: web.Request) -> bool:
        if "Origin" not in request.headers:
            return False
        own_hosts = {request.host}
        if self._is_from_proxy(request):
            own_hosts.add(request.headers.get("X-Forwarded-Host", request.host))
        try:
            return urlsplit(request.headers["Origin"]).netloc not in own_hosts
        except ValueError:
            return True


def is_loopback(host: str) -> bool:
    """Return whether a host name or address means this machine itself."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _host_name(request: web.Request) -> str:
    """Return the request's Host header without its port, and without the brackets of an IPv6 address."""
    ipv6_address = request.host.rpartition("]")[0].lstrip("[")
    return ipv6_address or request.host.partition(":")[0]


def _is_outside_public_dns(name: str) -> bool:
    """Return whether a host is an IP address, a name without a dot such as `pi`, or in one of `PRIVATE_DOMAINS`."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return "." not in name or name.lower().endswith(PRIVATE_DOMAINS)
    return True
