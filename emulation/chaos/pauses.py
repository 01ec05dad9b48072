"""When the machine held up the switches or the sender, as read from the witness stream's packets."""

from collections.abc import Iterable

from emulation.chaos.timeline import Packet, Span

INTERVAL_S = 0.002
"""Between two packets of the witness."""
SHORTEST_S = 0.01
"""A witness packet that leaves or arrives this much too late shows a pause."""


class Pauses:
    """`spans` are the recent pauses, in order. The totals cover the whole run."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        self.count = 0
        self.total_s = self.longest_s = 0.0
        self._last_sent_at: float | None = None

    def read(self, packets: Iterable[Packet]) -> None:
        """Take in the witness's next packets. One that was lost stands for a pause of its own interval."""
        for packet in packets:
            due = packet.sent_at if self._last_sent_at is None else self._last_sent_at + INTERVAL_S
            self._last_sent_at = packet.sent_at
            if packet.arrived_at is None:
                self._add(min(due, packet.sent_at), packet.sent_at + INTERVAL_S)
            elif packet.arrived_at - min(due, packet.sent_at) >= SHORTEST_S:
                self._add(min(due, packet.sent_at), packet.arrived_at)

    def within(self, start: float, end: float) -> float:
        """How many seconds between two times were paused."""
        return sum(
            min(span.end, end) - max(span.start, start) for span in self.spans if span.overlaps(start, end)
        )

    def last_before(self, at: float, least_s: float = 0.0) -> Span | None:
        """The latest pause of at least this length that was over by a time."""
        over = (span for span in reversed(self.spans) if span.end <= at)
        return next((span for span in over if span.end - span.start >= least_s), None)

    def extend(self, start: float, running_s: float) -> float:
        """The time at which the machine has run for `running_s` since `start`."""
        end = start + running_s
        for span in self.spans:
            if span.overlaps(start, end):
                end += span.end - max(span.start, start)
        return end

    def forget(self, before: float) -> None:
        self.spans = [span for span in self.spans if span.end >= before]

    def _add(self, start: float, end: float) -> None:
        if not self.spans or start > self.spans[-1].end + INTERVAL_S:
            self.spans.append(Span(start, start))
            self.count += 1
        last = self.spans[-1]
        self.total_s += max(0.0, end - last.end)
        last.end = max(last.end, end)
        self.longest_s = max(self.longest_s, last.end - last.start)
