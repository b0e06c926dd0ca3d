"""Who may ask: whoever has the token, through a loopback name, and not from another site's page.

The token leads every path. A cookie would also be sent to other users' servers on the same machine.
"""

import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")  # any port, as a tunnel may change it
_HEADERS = [
    (
        "Content-Security-Policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("Cross-Origin-Opener-Policy", "same-origin"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Referrer-Policy", "same-origin"),
    ("X-Content-Type-Options", "nosniff"),
]


@dataclass(frozen=True)
class Guard:
    application: WSGIApplication
    token: str

    def __call__(self, request: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        def with_headers(status: str, headers: list[tuple[str, str]], *error: Any) -> Any:
            return start_response(status, [*headers, *_HEADERS], *error)

        token, slash, rest = request.get("PATH_INFO", "").removeprefix("/").partition("/")
        if refusal := self._refusal(request, token):
            with_headers("403 Forbidden", [("Content-Type", "text/plain; charset=utf-8")])
            return [f"{refusal}\n".encode()]
        return self.application(
            request | {"SCRIPT_NAME": f"/{token}", "PATH_INFO": slash + rest}, with_headers
        )

    def _refusal(self, request: WSGIEnvironment, token: str) -> str | None:
        if not _LOOPBACK.fullmatch(host := request.get("HTTP_HOST", "").lower()):
            return "qso ui answers only as 127.0.0.1 or localhost. From another machine, use ssh -L."
        if request.get("HTTP_ORIGIN", f"http://{host}").lower() != f"http://{host}":
            return "qso ui answers no other site's page."
        if not secrets.compare_digest(token.encode(errors="replace"), self.token.encode()):
            return "This address lacks the server's token. Open the address that qso ui printed."
        return None
