"""Who may talk to the server: the Host, Origin and token checks."""

import ipaddress
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from sweeps.errors import InputError

TOKEN_VARIABLE = "SWEEPS_TOKEN"
SHORTEST_TOKEN = 16


class Refusal(Exception):
    """A request that the server turns down, with its HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def is_loopback(host: str) -> bool:
    """Whether a name or address can only mean this machine. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_token(token: str) -> None:
    """Refuse a token that is easily guessed, or that an HTTP header cannot carry."""
    if len(token) < SHORTEST_TOKEN or not all("!" <= letter <= "~" for letter in token):
        raise InputError(
            f"{TOKEN_VARIABLE} must be {SHORTEST_TOKEN} or more ASCII characters without spaces. "
            'Make one with: python -c "import secrets; print(secrets.token_urlsafe())"'
        )


@dataclass(frozen=True)
class Access:
    """The address to listen on, and the token that requests must carry, if any."""

    host: str
    token: str | None = None

    def __post_init__(self) -> None:
        if self.token is not None:
            check_token(self.token)
        elif not is_loopback(self.host):
            raise InputError(
                f'--host "{self.host}" can be reached from other machines, so it needs a token. '
                f"Set {TOKEN_VARIABLE} to a long secret, or leave out --host."
            )

    def check(self, path: str, headers: Mapping[str, str]) -> None:
        """Raise a Refusal unless a request with these headers (lower-case names) may go on."""
        host = headers.get("host", "")
        # A foreign name that resolves to loopback is how a web page would get at a local server.
        # With a token that gains it nothing, and the machine may go by any name.
        if self.token is None and not is_loopback(_split(f"//{host}")[0]):
            raise Refusal(403, f'The Host "{host}" is not this machine. Use localhost.')
        origin = headers.get("origin")
        if origin is not None and _split(origin)[1] != host.lower():
            raise Refusal(403, f'The Origin "{origin}" is another site than this server.')
        if path == "/" or path.startswith("/static/"):
            return  # the page holds no data, and has to load in order to ask for the token
        if headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            raise Refusal(403, "The request comes from a page of another Origin.")
        given = headers.get("authorization", "").encode()
        if self.token and not secrets.compare_digest(given, f"Bearer {self.token}".encode()):
            raise Refusal(
                401,
                'This server needs its token: send "Authorization: Bearer TOKEN", '
                f"or set {TOKEN_VARIABLE} for sweeps run --server.",
            )


def _split(url: str) -> tuple[str, str | None]:
    """The host name of a URL, without and with its port."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "", None
    return parts.hostname or "", parts.netloc.lower() or None
