"""A probe stream that only the machine can hold up.

It goes from the probes' sender to a bridge of its own in the same switch daemon, and straight back. It meets
no meter, queue, controller or fault.
"""

from emulation.chaos.pauses import INTERVAL_S
from emulation.fabric import Host
from emulation.frames import SMALLEST_BYTES
from emulation.functions.instance import raise_quietly
from emulation.lab import Lab
from emulation.probes import LoggedProbe
from emulation.system import batch
from emulation.workspace import EXTERNAL_ID


def start_witness(lab: Lab) -> LoggedProbe:
    """The bridge and its cable carry the lab's number, and so end with it."""
    number = lab.workspace.number
    bridge = f"w{number & 0xFFFFFF:06x}"
    end = Host(bridge, "192.0.2.1", "02:00:c0:00:02:01", lab.traffic.pid)
    port = f"{bridge}-eth1"
    batch("ip", [f"link add name {port} group {number} type veth peer name {end.interface} group {number}"])
    for interface in (port, end.interface):
        raise_quietly(interface)
    datapath = "netdev" if lab.ovs.datapath == "user" else "system"
    settings = ("fail_mode=secure", f"datapath_type={datapath}", f"{EXTERNAL_ID}={number}")
    lab.ovs.vsctl("add-br", bridge, "--", "set", "Bridge", bridge, *settings, "--", "add-port", bridge, port)
    batch("ip", [f"link set {bridge} group {number}"])
    lab.ovs.ofctl("add-flow", bridge, "actions=in_port")
    mbps = SMALLEST_BYTES * 8 / INTERVAL_S / 1e6
    return lab.traffic.start_logged(end, end, mbps, {"protocol": "icmp"}, SMALLEST_BYTES)
