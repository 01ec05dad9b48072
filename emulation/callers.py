"""Numbered requests over UDP, and servers that answer with their name. One thread runs them all."""

import selectors
import socket
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from emulation.system import network_namespace

PORT = 7007
INTERVAL_S = 0.02
PATIENCE_S = 3.0
"""How long an answer is waited for. No request is ever sent again."""


@dataclass
class Caller:
    """`answers` has an entry for each request so far: the server's name, or None."""

    socket: socket.socket
    target: str
    calling: bool = False
    answers: list[str | None] = field(default_factory=list)


class Exchange:
    def __init__(self, closing: ExitStack) -> None:
        self._closing, self._selector = closing, closing.enter_context(selectors.DefaultSelector())
        self._callers: list[Caller] = []
        self._servers: list[str] = []
        self._awaited: dict[int, int] = {}
        self._ending = threading.Event()

    def add_server(self, namespace: str, address: str, name: str) -> None:
        self._selector.register(self._bound(namespace, address), selectors.EVENT_READ, len(self._servers))
        self._servers.append(name)

    def add_caller(self, namespace: str, address: str, target: str) -> Caller:
        self._callers.append(caller := Caller(self._bound(namespace, address), target))
        self._selector.register(caller.socket, selectors.EVENT_READ, caller)
        return caller

    def start(self) -> None:
        thread = threading.Thread(target=self._run, daemon=True)
        thread.start()
        self._closing.callback(thread.join)
        self._closing.callback(self._ending.set)

    def await_answers(self) -> None:
        """Return once every request so far has been answered, or has had its time."""
        due = time.monotonic() + PATIENCE_S
        for index, (caller, sent) in enumerate([(each, len(each.answers)) for each in self._callers]):
            while None in caller.answers[self._awaited.get(index, 0) : sent] and time.monotonic() < due:
                time.sleep(INTERVAL_S)
            self._awaited[index] = sent

    def _bound(self, namespace: str, address: str) -> socket.socket:
        with network_namespace(namespace):
            made = self._closing.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        made.bind((address, PORT))
        made.setblocking(False)
        return made

    def _run(self) -> None:
        due = time.monotonic()
        while not self._ending.is_set():
            for key, _ in self._selector.select(max(0.0, due - time.monotonic())):
                assert isinstance(key.fileobj, socket.socket)
                with suppress(OSError, ValueError, IndexError):  # what cannot be sent or read counts as lost
                    self._receive(key.fileobj, key.data)
            if time.monotonic() >= due:
                due = time.monotonic() + INTERVAL_S
                for caller in (caller for caller in self._callers if caller.calling):
                    caller.answers.append(None)
                    with suppress(OSError):
                        caller.socket.sendto(b"%d" % (len(caller.answers) - 1), (caller.target, PORT))

    def _receive(self, ready: socket.socket, owner: Caller | int) -> None:
        message, sender = ready.recvfrom(64)
        if isinstance(owner, Caller):
            number, server = map(int, message.split())
            owner.answers[number] = self._servers[server]
        else:
            ready.sendto(b"%s %d" % (message, owner), sender)
