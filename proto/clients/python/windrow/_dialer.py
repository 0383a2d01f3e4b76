"""Opening a link: the list of hosts, TLS, the log-in and the isolation."""

import ipaddress
import os
import re
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, get_args

from ._errors import UNREACHABLE, Broken, Error, Refused
from ._link import Frame, Link, frame, s16

_DEFAULT_PORT = 5050
_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<name>[^:\[\]\s]+))(?::(?P<port>[0-9]{1,5}))?")

Tls = bool | str | os.PathLike[str] | ssl.SSLContext | None
Isolation = Literal["snapshot", "postgres"]

_SET_ISOLATION = {
    name: frame(Frame.PLAIN_QUERY, f"SET windrow.isolation = {name}".encode()) for name in get_args(Isolation)
}


class Host(NamedTuple):
    name: str
    port: int

    def __str__(self) -> str:
        return f"[{self.name}]:{self.port}" if ":" in self.name else f"{self.name}:{self.port}"


def parse_host(text: str) -> Host:
    if (match := _HOST.fullmatch(text)) and 0 < (port := int(match["port"] or _DEFAULT_PORT)) <= 0xFFFF:
        return Host(match["bracketed"] or match["name"], port)
    try:
        return Host(str(ipaddress.IPv6Address(text)), _DEFAULT_PORT)
    except ValueError:
        # The text is left out, since a URL may hold a password.
        raise ValueError("a host must be HOST or HOST:PORT") from None


def is_loopback(address: str) -> bool:
    return address == "::1" or address.removeprefix("::ffff:").startswith("127.")


def names_loopback(address: str) -> bool:
    """Whether `HOST:PORT` means the machine that it is used on."""
    name = address.rpartition(":")[0].strip("[]").lower()
    return name == "localhost" or is_loopback(name)


def _context(tls: Tls) -> ssl.SSLContext | None:
    if tls is None:
        tls = os.environ.get("WINDROW_TLS_CA") or False
    if tls is False:
        return None
    if isinstance(tls, ssl.SSLContext):
        return tls
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if tls is True:
            context.load_default_certs()
        else:
            context.load_verify_locations(tls)
    except OSError as error:
        raise Error(UNREACHABLE, f"cannot read the CA file {tls}: {error}") from None
    return context


class Dialer:
    def __init__(
        self,
        hosts: str | Sequence[str],
        user: str,
        password: str | None,
        tls: Tls,
        connect_timeout: float,
        timeout: float | None,
        isolation: Isolation | None,
    ) -> None:
        self.hosts = [parse_host(host.strip()) for host in (hosts.split(",") if isinstance(hosts, str) else hosts)]
        if not self.hosts:
            raise ValueError("no host was given")
        if not (connect_timeout > 0 and (timeout is None or timeout > 0)):
            raise ValueError("a time-out must be more than 0 seconds")
        self.connect_timeout, self._timeout, self._context = connect_timeout, timeout, _context(tls)
        if password is None:
            password = os.environ.get("WINDROW_PASSWORD")
        self._hello = password and frame(Frame.HELLO, b"\1\0", s16(user, "the user"), s16(password, "the password"))
        self._set_isolation = None if isolation is None else _SET_ISOLATION[isolation]

    @property
    def timeout(self) -> float | None:
        return self._timeout

    def demote(self, address: str) -> None:
        """Puts a host last. The system accepts connections for a node that hangs, so connecting proves little."""
        self.hosts = sorted(self.hosts, key=lambda host: str(host) == address)

    def open(self) -> Link:
        """A link to the first host that answers."""
        failures = []
        for host in self.hosts:
            try:
                return self.open_host(host)
            except Refused as refusal:
                # Every node would say the same of a password.
                if refusal.sqlstate.startswith("28"):
                    raise refusal.error() from None
                failures.append(f"{host} ({refusal.error()})")
            except (OSError, UnicodeError, Broken) as error:
                failures.append(f"{host} ({error})")
            self.demote(str(host))
        raise Error(UNREACHABLE, f"cannot connect to {', or to '.join(failures)}")

    def open_host(self, host: Host, check: Callable[[Link], None] | None = None) -> Link:
        """`check` may raise before the password is sent. Nothing changes here, so any thread may call this."""
        connected = socket.create_connection(host, self.connect_timeout)
        try:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._context:
                connected = self._context.wrap_socket(connected, server_hostname=host.name)
            link = Link(connected, str(host), is_loopback(connected.getpeername()[0]))
            if check:
                check(link)
            if self._hello:
                link.send(self._hello)
                link.receive(Frame.HELLO_OK)
                link.read(link.unread)
            # Every link gets it, so unlike a user's SET it ties the session to none.
            if self._set_isolation:
                link.send(self._set_isolation)
                link.receive(Frame.RESULT)
                link.read(link.unread)
            connected.settimeout(self._timeout)
        except BaseException:
            connected.close()
            raise
        return link
