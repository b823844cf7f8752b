"""Where a server is and how to log in: the parts of a URL.

No message here quotes the URL or a piece of it. In a malformed one, any piece may be the password.
"""

from __future__ import annotations

import ssl
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

import anyio
import attrs
from anyio.abc import ByteStream

_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_OPTIONS = ("db", "username", "password", *_TLS_OPTIONS)
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password")
_SCHEMES = ("redis", "rediss", "unix", "redis+sentinel", "rediss+sentinel")
_FORMS = (
    "write redis://[[user]:password@]host[:port][/db], rediss://... for TLS, unix:///path, or "
    "redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/service[/db], "
    "and percent-encode any / ? # [ ] in the password"
)


@attrs.frozen
class Address:
    """A TCP server, or with no `port` a Unix socket whose path is `host`.

    With `sentinels`, it is the primary of their `service`, and `host` and `port` are the first's.
    """

    host: str
    port: int | None
    db: int
    username: str | None
    password: str | None = attrs.field(repr=False)
    tls: ssl.SSLContext | None
    sentinels: tuple[Address, ...] = ()
    service: str = ""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        place = self.host if self.port is None else f"{host}:{self.port}"
        if self.sentinels:
            return f"Redis {self.service!r} of the Sentinel at {place}"
        return f"Redis at {place}"

    async def dial(self) -> ByteStream:
        if self.port is None:
            return await anyio.connect_unix(self.host)
        if self.tls is None:
            return await anyio.connect_tcp(self.host, self.port)
        # Redis frames its own replies and hangs up without a closing handshake.
        return await anyio.connect_tcp(
            self.host, self.port, ssl_context=self.tls, tls_standard_compatible=False
        )

    def quote(self, error: BaseException) -> str:
        """The text of `error`, without the password or a server's echo of its arguments."""
        text = str(error).partition(", with args")[0] or type(error).__name__
        for password in (address.password for address in (self, *self.sentinels)):
            text = text.replace(password, "***") if password else text
        return text


def _place(parts: SplitResult, default_port: int) -> tuple[str, int]:
    if not parts.hostname or parts.port == 0:
        raise ValueError
    return parts.hostname, parts.port or default_port


def _parse_sentinels(parts: SplitResult) -> tuple[list[tuple[str, int]], str, str]:
    """Return the Sentinels' hosts and ports, the service and the database."""
    service, _, db = parts.path.strip("/").partition("/")
    if not service or "@" in parts.path:
        raise ValueError
    hosts = parts.netloc.rpartition("@")[2].replace("%5B", "[").replace("%5D", "]").split(",")
    return [_place(urlsplit(f"//{host}"), 26379) for host in hosts], unquote(service), db


def parse_url(url: str, tls: ssl.SSLContext | None) -> Address:
    if not isinstance(url, str):
        raise TypeError(f"the URL must be a str, not {type(url).__name__}; {_FORMS}")
    places: list[tuple[str, int]] = []
    service = ""
    try:
        # `urlsplit` allows brackets only around a URL's one host.
        listed = url.partition(":")[0].lower().endswith("+sentinel")
        parts = urlsplit(url.replace("[", "%5B").replace("]", "%5D") if listed else url)
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        if parts.scheme == "unix":
            host, port, db = unquote(parts.path), None, ""
        elif listed:
            places, service, db = _parse_sentinels(parts)
            host, port = places[0]
        else:
            (host, port), db = _place(parts, 6379), parts.path.strip("/")
        number = int(options.get("db") or db or 0)
        valid = host and number >= 0 and not parts.fragment
    except ValueError:
        valid = False
    if not valid or parts.scheme not in _SCHEMES:
        raise ValueError(f"that is not a Redis URL; {_FORMS}")
    known = _OPTIONS + (_SENTINEL_OPTIONS if places else ())
    if not options.keys() <= set(known):
        raise ValueError(f"the URL has an unknown option; the options are {', '.join(known)}")

    has_tls_options = not options.keys().isdisjoint(_TLS_OPTIONS)
    if not parts.scheme.startswith("rediss"):
        if tls is not None or has_tls_options:
            raise ValueError("TLS settings need a rediss:// URL; this one would not be encrypted")
    elif tls is None:
        tls = ssl.create_default_context(cafile=options.get("ssl_ca_certs"))
        if "ssl_certfile" in options:
            tls.load_cert_chain(options["ssl_certfile"], options.get("ssl_keyfile"))
    elif has_tls_options:
        raise ValueError("give TLS settings in the URL or in ssl_context, not in both")

    username = unquote(parts.username or "") or options.get("username")
    password = unquote(parts.password or "") or options.get("password")
    their_user, their_password = map(options.get, _SENTINEL_OPTIONS)
    sentinels = tuple(Address(*place, 0, their_user, their_password, tls) for place in places)
    return Address(host, port, number, username, password, tls, sentinels, service)
