"""Wait on sockets in a way that another thread can end."""

import selectors
import socket
from contextlib import suppress
from typing import Any


class Selector(selectors.DefaultSelector):
    def __init__(self) -> None:
        super().__init__()
        self._bell, self._button = socket.socketpair()
        self._button.setblocking(False)
        self.register(self._bell, selectors.EVENT_READ)

    def watch(self, source: Any, data: object) -> None:
        self.register(source, selectors.EVENT_READ, data)

    def ready(self, timeout: float | None) -> list[Any]:
        """The data of the sources that can be read."""
        keys = [key for key, _ in self.select(timeout)]
        if any(key.fileobj is self._bell for key in keys):
            self._bell.recv(4096)
        return [key.data for key in keys if key.fileobj is not self._bell]

    def wake(self) -> None:
        with suppress(OSError):  # a full buffer wakes as well
            self._button.send(b"!")

    def close(self) -> None:
        super().close()
        self._bell.close()
        self._button.close()
