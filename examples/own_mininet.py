"""A triangle of 10 Mbit/s links from stock Mininet classes, for a controller that is running already."""

import sys
from functools import partial

from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from emulation.link import SteadyflowLink
from emulation.system import has_kernel_datapath

switch = partial(OVSSwitch, datapath="kernel" if has_kernel_datapath() else "user")
net = Mininet(switch=switch, link=SteadyflowLink, controller=None)
net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
for number in (1, 2, 3):
    net.addLink(net.addHost(f"h{number}"), net.addSwitch(f"s{number}"))
for a, b in (("s1", "s2"), ("s2", "s3"), ("s1", "s3")):
    net.addLink(a, b, bw=10)
net.start()
try:
    CLI(net, script=sys.argv[1] if sys.argv[1:] else None)
finally:
    net.stop()
