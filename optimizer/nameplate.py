"""How a shaped port tells the controller about its link: through its MAC address.

OpenFlow reports every port's address, to a controller on any machine, and nothing else depends on the address
of a switch's port. Its speed would not do: a veth always reports 10 Gbit/s.

    16 bits   the mark 5e:f5
    18 bits   the capacity in bit/s: a power of ten (4 bits) and a factor below 10,000 (14), rounded down
    13 bits   the delay in microseconds: a power of ten (3 bits) and a factor up to 1,000 (10), rounded up
     1 bit    whether the port has the express queue
"""

import math
from dataclasses import dataclass

_MARK = 0x5EF5
_CAPACITY_FACTORS, _DELAY_FACTORS = 10_000, 1000
_LONGEST_DELAY_MS, _HIGHEST_MBPS = 1e7, 1e9


@dataclass(frozen=True)
class Nameplate:
    """A port that holds its link to `capacity_mbps`, and between switches sends guaranteed traffic first.

    >>> Nameplate(2.5, delay_ms=12).as_mac()
    '5e:f5:32:71:10:f1'
    >>> Nameplate.from_mac("5e:f5:32:71:10:f1")
    Nameplate(capacity_mbps=2.5, delay_ms=12.0, express=True)
    """

    capacity_mbps: float
    delay_ms: float = 0.0
    express: bool = True

    def as_mac(self) -> str:
        """Raises ValueError for a capacity or a delay that no link has."""
        if not (1e-6 <= self.capacity_mbps <= _HIGHEST_MBPS and 0 <= self.delay_ms <= _LONGEST_DELAY_MS):
            raise ValueError(f"no link has {self.capacity_mbps} Mbit/s and a delay of {self.delay_ms} ms")
        bits, capacity_power = round(self.capacity_mbps * 1e6), 0
        while bits >= _CAPACITY_FACTORS:
            bits, capacity_power = bits // 10, capacity_power + 1
        microseconds, delay_power = math.ceil(round(self.delay_ms * 1000, 6)), 0
        while microseconds > _DELAY_FACTORS:
            microseconds, delay_power = -(-microseconds // 10), delay_power + 1
        capacity, delay = capacity_power << 14 | bits, delay_power << 10 | microseconds
        return (_MARK << 32 | capacity << 14 | delay << 1 | self.express).to_bytes(6, "big").hex(":")

    @classmethod
    def from_mac(cls, mac: str) -> "Nameplate | None":
        """None for an ordinary address."""
        number = int(mac.replace(":", ""), 16)
        capacity_power, bits = divmod(number >> 14 & 0x3FFFF, 1 << 14)
        delay_power, microseconds = divmod(number >> 1 & 0x1FFF, 1 << 10)
        if number >> 32 != _MARK or not 0 < bits < _CAPACITY_FACTORS or microseconds > _DELAY_FACTORS:
            return None
        return cls(bits * 10**capacity_power / 1e6, microseconds * 10**delay_power / 1000, bool(number & 1))
