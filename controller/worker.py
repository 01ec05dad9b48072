"""The solver's process. A solve inside the event loop would stall the switches' echo replies.

It is a plain subprocess: `multiprocessing` with fork garbles the OpenFlow channel under eventlet. The two
ends exchange pickles over a socket pair that nothing else can reach.
"""

import pickle
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from controller.errors import SolverError
from optimizer.admission import Admission, Decision
from optimizer.errors import InputError, SteadyflowError
from optimizer.model import Booking, LinkKey, Network, Refusal

SLACK_S = 5.0
"""Policies keep to the deadline themselves. One that overruns it by this much is killed."""
START_S = 120.0


@dataclass(frozen=True)
class Question:
    """A call of an `Admission` method, after what has changed since the last question."""

    network: Network | None
    changes: Mapping[str, Booking | None]
    down: frozenset[LinkKey]
    lost: frozenset[str]
    method: str
    arguments: tuple[Any, ...]


class Mirror:
    """The worker's copy of the controller's ledger."""

    def __init__(self, policy: str, deadline_s: float) -> None:
        self._policy, self._deadline_s = policy, deadline_s
        self._admission = Admission(Network((), ()), policy, deadline_s)

    def answer(self, question: Question) -> Decision:
        if question.network is not None:
            self._admission = Admission(question.network, self._admission.policy, self._deadline_s)
        self._admission.commit([question.changes])
        self._admission.set_outage(question.down, question.lost)
        return getattr(self._admission, question.method)(*question.arguments)


class Solver:
    """Asks the worker, starting it again whenever it has died or had to be killed."""

    def __init__(self, policy: str, deadline_s: float) -> None:
        self._policy, self._deadline_s = policy, deadline_s
        self._process: subprocess.Popen[bytes] | None = None
        self._network: Network | None = None
        self._sent: dict[str, Booking] = {}

    def ask(
        self,
        network: Network,
        bookings: Mapping[str, Booking],
        down: frozenset[LinkKey],
        lost: frozenset[str],
        method: str,
        *arguments: Any,
    ) -> Decision:
        self.start()
        fresh = network is not self._network
        sent = {} if fresh else self._sent
        changes: dict[str, Booking | None] = dict.fromkeys(sent.keys() - bookings.keys())
        changes |= {name: booking for name, booking in bookings.items() if sent.get(name) is not booking}
        self._network, self._sent = network, dict(bookings)
        return self._exchange(Question(network if fresh else None, changes, down, lost, method, arguments))

    def start(self) -> None:
        if self._process and self._process.poll() is None:
            return
        self.close()
        self._socket, theirs = socket.socketpair()
        with theirs:
            command = [
                sys.executable,
                "-m",
                __name__,
                str(theirs.fileno()),
                self._policy,
                str(self._deadline_s),
            ]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
        try:
            self._socket.settimeout(START_S)
            greeting = _receive(self._socket)
        except (OSError, EOFError) as error:
            greeting = SolverError(f"the solver did not start: {error}")
        if greeting is not None:
            self.close()
            raise greeting

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._socket.close()
        self._process = self._network = None

    def _exchange(self, question: Question) -> Decision:
        try:
            self._socket.settimeout(self._deadline_s + SLACK_S)
            _send(self._socket, question)
            answer = _receive(self._socket)
        except TimeoutError:
            self.close()
            return Decision(refusal=Refusal("TIMEOUT", f"no answer was found within {self._deadline_s:g} s"))
        except (OSError, EOFError) as error:
            self.close()
            raise SolverError(f"the solver died ({error}), and will be started again") from error
        if isinstance(answer, Exception):
            self._network = None  # the mirror may be half updated
            raise answer
        return answer


def _send(connection: socket.socket, message: Any) -> None:
    data = pickle.dumps(message)
    connection.sendall(len(data).to_bytes(8, "big") + data)


def _receive(connection: socket.socket) -> Any:
    return pickle.loads(_read(connection, int.from_bytes(_read(connection, 8), "big")))


def _read(connection: socket.socket, size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        if not (chunk := connection.recv(size - len(data))):
            raise EOFError("it closed the connection")
        data += chunk
    return data


def _portable(error: Exception) -> Exception:
    if isinstance(error, InputError):
        return InputError(str(error))
    if not isinstance(error, SteadyflowError):
        traceback.print_exc()
    return SolverError(f"the policy failed: {type(error).__name__}: {error}")


def _serve(connection: socket.socket, policy: str, deadline_s: float) -> None:
    try:
        mirror = Mirror(policy, deadline_s)
    except Exception as error:
        _send(connection, _portable(error))
        return
    answer: Any = None
    while True:
        _send(connection, answer)
        question = _receive(connection)
        try:
            answer = mirror.answer(question)
        except Exception as error:  # a researcher's policy may raise anything
            answer = _portable(error)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the controller, whose exit ends this process
    channel = socket.socket(fileno=int(sys.argv[1]))
    channel.setblocking(True)
    try:
        _serve(channel, sys.argv[2], float(sys.argv[3]))
    except (EOFError, OSError):
        sys.exit()
