"""A solver's process. A solve inside the event loop would stall the switches' echo replies.

It is a plain subprocess: `multiprocessing` with fork garbles the OpenFlow channel under eventlet. The two
ends exchange pickles over a socket pair that nothing else can reach.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from controller.errors import Overran, SolverError
from controller.heap import Collector
from controller.pickling import dumps
from optimizer.admission import Admission, Decision
from optimizer.errors import InputError, SteadyflowError
from optimizer.ledger import Site
from optimizer.model import Booking, LinkKey, Network, Outage, Refusal

SLACK_S = 5.0
"""Policies keep to the deadline themselves. One that overruns it by this much is killed."""
START_S = 120.0
"""The limit for starting, and for calls that run no policy."""
PIECE_S, REPAIR_PIECE_S = 0.02, 0.5
"""A worker begins no further call of a question after this long, so that a failure need not wait."""
BOOKINGS_AT_ONCE = 100
"""A large step is sent in parts of this size, as unpickling stops the event loop."""
_MAIN = f"import sys, {__name__} as w; w.serve(int(sys.argv[1]), sys.argv[2], float(sys.argv[3]))"
_PRINTED: set[str] = set()
_WITHOUT_POLICY = ("acknowledge", "go_home", "straighten", "settle", "recheck")


class Call(NamedTuple):
    """A call of an `Admission` method.

    `down` stands in for the links that are really down. Unless it is a `dry_run`, the worker commits the
    steps that it finds, so that the next call builds on them.
    """

    method: str
    arguments: tuple[Any, ...] = ()
    down: frozenset[LinkKey] | None = None
    dry_run: bool = False


@dataclass(frozen=True)
class Question:
    """Calls to make in order, after what has changed since the last question."""

    network: Network | None
    changes: Mapping[str, Booking | None]
    down: frozenset[LinkKey]
    lost: frozenset[str]
    calls: Sequence[Call]
    piece_s: float = PIECE_S
    dead: frozenset[Site] = frozenset()


class Answer(NamedTuple):
    """What one call gave. After the `last`, no more of the question's calls are made."""

    outcome: Decision | SteadyflowError
    last: bool


class Mirror:
    """The worker's copy of the controller's ledger."""

    def __init__(self, policy: str, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._admission = Admission(Network((), ()), policy, deadline_s)

    def answers(self, question: Question) -> Iterator[Answer]:
        """An answer for each call that there is time for, or a single empty one if there are no calls."""
        if question.network is not None:
            policy = self._admission.policy
            self._admission = Admission(question.network, policy, self._deadline_s, offers_room=False)
        self._admission.commit([question.changes])
        until = time.monotonic() + question.piece_s
        if not question.calls:
            yield Answer(Decision(), last=True)
        for number, call in enumerate(question.calls, start=1):
            outcome = self._outcome(call, question)
            last = number == len(question.calls) or time.monotonic() > until
            yield Answer(outcome, last)
            if isinstance(outcome, Decision) and not call.dry_run:
                self._admission.commit(outcome.steps)
            if last:
                return

    def _outcome(self, call: Call, question: Question) -> Decision | SteadyflowError:
        down = question.down if call.down is None else call.down
        self._admission.set_outage(Outage(down, sites=question.dead), question.lost)
        try:
            return getattr(self._admission, call.method)(*call.arguments)
        except Exception as error:  # a researcher's policy may raise anything
            return _portable(error)


class WorkerProcess:
    """The controller's end of a worker. Its methods block."""

    def __init__(self, policy: str, deadline_s: float) -> None:
        self._policy, self._deadline_s = policy, deadline_s
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Start it, with an empty ledger, unless it runs. Raises InputError if the policy does not load."""
        if self.running:
            return
        self.close()
        self._socket, theirs = socket.socketpair()
        try:
            with theirs:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _MAIN, str(theirs.fileno()), self._policy, str(self._deadline_s)],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                )
            self._socket.settimeout(START_S)
            greeting = _receive(self._socket)
        except (OSError, EOFError) as error:
            greeting = SolverError(f"the solver did not start: {error}")
        if greeting is not None:
            self.close()
            raise greeting

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            process.wait()
            self._socket.close()

    def answers(self, question: Question) -> Iterator[Answer]:
        """The worker's answers as they come. If it dies or overruns, it is closed, and that is the last."""
        try:
            _send(self._socket, question)
            for call in question.calls or [Call("settle")]:
                limit_s = START_S if call.method in _WITHOUT_POLICY else self._deadline_s + SLACK_S
                self._socket.settimeout(limit_s)
                yield (answer := _receive_answer(self._socket))
                if answer.last:
                    return
        except TimeoutError:
            self.close()
            detail = f"the policy found no answer within {self._deadline_s:g} s, and was stopped"
            yield Answer(Overran(Refusal("TIMEOUT", detail)), last=True)
        except (OSError, EOFError) as error:
            self.close()
            detail = f"the policy's process died ({error}), and will be started again"
            yield Answer(SolverError(detail), last=True)


def _send_answer(connection: socket.socket, answer: Answer) -> None:
    outcome = answer.outcome
    if isinstance(outcome, Decision) and sum(map(len, outcome.steps)) > BOOKINGS_AT_ONCE:
        for number, step in enumerate(outcome.steps):
            items = list(step.items())
            for start in range(0, len(items), BOOKINGS_AT_ONCE):
                _send(connection, (number, dict(items[start : start + BOOKINGS_AT_ONCE])))
        answer = Answer(replace(outcome, steps=()), answer.last)
    _send(connection, answer)


def _receive_answer(connection: socket.socket) -> Answer:
    steps: dict[int, dict[str, Booking | None]] = {}
    while not isinstance(message := _receive(connection), Answer):
        steps.setdefault(message[0], {}).update(message[1])
        time.sleep(0)
    if steps and isinstance(message.outcome, Decision):
        return Answer(replace(message.outcome, steps=list(steps.values())), message.last)
    return message


def _send(connection: socket.socket, message: Any) -> None:
    data = dumps(message)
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


def _portable(error: Exception) -> SteadyflowError:
    if isinstance(error, InputError):
        return InputError(str(error))
    place = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)][-1:]
    if not isinstance(error, SteadyflowError) and str(place) not in _PRINTED:  # a repair asks again and again
        _PRINTED.add(str(place))
        traceback.print_exc()
    return SolverError(f"the policy failed: {type(error).__name__}: {error}")


def _end_with(controller: int) -> None:
    """A policy that hangs would never notice that the controller has gone."""
    while os.getppid() == controller:
        time.sleep(1)
    os._exit(0)


def serve(descriptor: int, policy: str, deadline_s: float) -> None:
    """Be the worker, until the controller closes its end."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the controller, whose exit ends this process
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    connection = socket.socket(fileno=descriptor)
    connection.setblocking(True)
    try:
        mirror = Mirror(policy, deadline_s)
    except Exception as error:
        _send(connection, _portable(error))
        return
    Collector()
    with suppress(EOFError, OSError):
        _send(connection, None)
        while True:
            for answer in mirror.answers(_receive(connection)):
                _send_answer(connection, answer)
