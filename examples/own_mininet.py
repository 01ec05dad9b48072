"""A triangle of 10 Mbit/s links from stock Mininet classes, for a controller that is running already."""

import sys
from functools import partial
from pathlib import Path

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.util import quietRun

from emulation.ovs import enlarge_buffers

# Tagged frames are the guaranteed ones. They go first, and all else borrows what is left. Among them, those
# of priority 5 have a delay bound, and go before the others. Half a percent more than the capacity lets their
# queues drain. LLDP, ARP and BFD have a class beside the capacity, so that no flood takes a link down.
SHAPE = """
tc qdisc replace dev {port} root {without_tag} handle 1: htb default 20
tc class add dev {port} parent 1: classid 1:1 htb rate 10mbit
tc class add dev {port} parent 1:1 classid 1:2 htb rate 10050kbit burst 12500 cburst 12500
tc class add dev {port} parent 1:2 classid 1:5 htb rate 10050kbit burst 12500 cburst 12500 prio 0
tc class add dev {port} parent 1:2 classid 1:10 htb rate 8kbit ceil 10050kbit cburst 12500 prio 1
tc class add dev {port} parent 1:1 classid 1:20 htb rate 8kbit ceil 10mbit prio 2
tc class add dev {port} parent 1: classid 1:30 htb rate 1mbit
tc qdisc add dev {port} parent 1:5 bfifo limit 560kb
tc qdisc add dev {port} parent 1:10 bfifo limit 560kb
tc qdisc add dev {port} parent 1:20 pfifo_head_drop limit 20
tc filter add dev {port} parent 1: protocol 802.1Q prio 1 {priority_5} flowid 1:5
tc filter add dev {port} parent 1: protocol 802.1Q prio 2 u32 match u32 0 0 flowid 1:10
tc filter add dev {port} parent 1: protocol 0x88cc prio 3 u32 match u32 0 0 flowid 1:30
tc filter add dev {port} parent 1: protocol arp prio 4 u32 match u32 0 0 flowid 1:30
tc filter add dev {port} parent 1: protocol ip prio 5 u32 match ip dst 169.254.1.0/31 flowid 1:30
"""
# The same as "flower vlan_prio 5", which not every kernel has.
PRIORITY_5 = (
    "bpf bytecode '9,32 0 0 4294963248,21 2 0 0,32 0 0 4294963244,5 0 0 1,40 0 0 14,116 0 0 13,21 0 1 5,"
    "6 0 0 4294967295,6 0 0 0'"
)

quietRun("modprobe openvswitch", shell=True)
datapath = "kernel" if Path("/sys/module/openvswitch").exists() else "user"
without_tag = "stab overhead -4" if datapath == "user" else ""  # meters do not count the tag
net = Mininet(switch=partial(OVSSwitch, datapath=datapath), controller=None)
net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
for number in (1, 2, 3):
    net.addLink(net.addHost(f"h{number}"), net.addSwitch(f"s{number}"))
trunks = [net.addLink(a, b) for a, b in (("s1", "s2"), ("s2", "s3"), ("s1", "s3"))]
net.start()
try:
    for port in (end for link in trunks for end in (link.intf1, link.intf2)):
        for line in (
            SHAPE.format(port=port, priority_5=PRIORITY_5, without_tag=without_tag).strip().splitlines()
        ):
            port.cmd(line)
    for host in net.hosts:
        host.cmd(f"ethtool -K {host.defaultIntf()} tx off")  # or TCP hangs on the userspace datapath
    if datapath == "user" and not enlarge_buffers("s1"):  # or one full queue makes every port drop packets
        print("Open vSwitch's buffers stay small here, so full queues may cost guaranteed packets.")
    CLI(net, script=sys.argv[1] if sys.argv[1:] else None)
finally:
    net.stop()
