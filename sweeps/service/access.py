"""Who may talk to the server: the Host, Origin and token checks."""

import ipaddress
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from sweeps.errors import InputError

TOKEN_VARIABLE = "SWEEPS_TOKEN"
MIN_TOKEN_LENGTH = 16


class HttpError(Exception):
    """The server turns a request down, with this HTTP status."""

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
    if len(token) < MIN_TOKEN_LENGTH or not all("!" <= letter <= "~" for letter in token):
        raise InputError(
            f"{TOKEN_VARIABLE} must be {MIN_TOKEN_LENGTH} or more ASCII characters without spaces. "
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
        """Raise HttpError unless a request is allowed. The names of `headers` are in lower case."""
        host = headers.get("host", "")
        # By DNS rebinding, a web page can reach a local server under a foreign name. A token
        # already stops that, so with one the machine may go by any name.
        if self.token is None and not is_loopback(_host_and_netloc(f"//{host}")[0]):
            raise HttpError(403, f'The Host "{host}" is not this machine. Use localhost.')
        origin = headers.get("origin")
        if origin is not None and _host_and_netloc(origin)[1] != host.lower():
            raise HttpError(403, f'The Origin "{origin}" is another site than this server.')
        if path == "/" or path.startswith("/static/"):
            return  # the page holds no data, and has to load in order to ask for the token
        if headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            raise HttpError(403, "The request comes from a page of another Origin.")
        authorization = headers.get("authorization", "").encode()
        expected = f"Bearer {self.token}".encode()
        if self.token and not secrets.compare_digest(authorization, expected):
            raise HttpError(
                401,
                'This server needs its token: send "Authorization: Bearer TOKEN", '
                f"or set {TOKEN_VARIABLE} for sweeps run --server.",
            )


def _host_and_netloc(url: str) -> tuple[str, str | None]:
    """The host of a URL without and with its port, or ("", None) if the URL is malformed."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "", None
    return parts.hostname or "", parts.netloc.lower() or None
