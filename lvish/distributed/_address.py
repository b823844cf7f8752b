"""Where a server is and how to log in: the parts of a URL.

No message here quotes the URL or a piece of it. In a malformed one, any piece may be the password.
"""

from __future__ import annotations

import ssl
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

import anyio
import attrs
from anyio.abc import ByteStream

from ._sentinels import Place, Sentinels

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

    With `sentinels`, it is whichever server they name, and `host` and `port` are the first one's.
    """

    host: str
    port: int | None
    db: int
    username: str | None
    password: str | None = attrs.field(repr=False)
    tls: ssl.SSLContext | None
    sentinels: Sentinels | None = None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        place = self.host if self.port is None else f"{host}:{self.port}"
        if self.sentinels is not None:
            return f"Redis {self.sentinels.service!r} of the Sentinel at {place}"
        return f"Redis at {place}"

    async def locate(self) -> Address:
        """The server to dial now."""
        if self.sentinels is None:
            return self
        host, port = await self.sentinels.primary(self.tls)
        return attrs.evolve(self, host=host, port=port, sentinels=None)

    async def until_moved_from(self, server: Address) -> None:
        """Return once `locate` would no longer give `server`."""
        if self.sentinels is None or server.port is None:
            await anyio.sleep_forever()
        else:
            await self.sentinels.until_moved((server.host, server.port), self.tls)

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
        for password in (self.password, self.sentinels and self.sentinels.password):
            text = text.replace(password, "***") if password else text
        return text


def _place(parts: SplitResult, default_port: int) -> Place:
    if not parts.hostname or parts.port == 0:
        raise ValueError
    return parts.hostname, parts.port or default_port


def _parse_sentinels(parts: SplitResult, options: dict[str, str]) -> tuple[Sentinels, str]:
    """Return them and the database. Their own options are taken out of `options`."""
    service, _, db = parts.path.strip("/").partition("/")
    if not service or "@" in parts.path:
        raise ValueError
    hosts = parts.netloc.rpartition("@")[2].split(",")
    places = tuple(_place(urlsplit(f"//{host}"), 26379) for host in hosts)
    username, password = (options.pop(option, None) for option in _SENTINEL_OPTIONS)
    return Sentinels(places, unquote(service), username, password), db


def parse_url(url: str, tls: ssl.SSLContext | None) -> Address:
    if not isinstance(url, str):
        raise TypeError(f"the URL must be a str, not {type(url).__name__}; {_FORMS}")
    sentinels = None
    try:
        parts = urlsplit(url)
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        if parts.scheme == "unix":
            host, port, db = unquote(parts.path), None, ""
        elif parts.scheme.endswith("+sentinel"):
            sentinels, db = _parse_sentinels(parts, options)
            host, port = sentinels.places[0]
        else:
            (host, port), db = _place(parts, 6379), parts.path.strip("/")
        number = int(options.get("db") or db or 0)
        valid = host and number >= 0 and not parts.fragment
    except ValueError:
        valid = False
    if not valid or parts.scheme not in _SCHEMES:
        raise ValueError(f"that is not a Redis URL; {_FORMS}")
    if not options.keys() <= set(_OPTIONS):
        known = ", ".join(_OPTIONS + (_SENTINEL_OPTIONS if sentinels else ()))
        raise ValueError(f"the URL has an unknown option; the options are {known}")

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
    return Address(host, port, number, username, password, tls, sentinels)
