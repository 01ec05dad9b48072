"""A network of stock Mininet classes in this process, under a controller that has to discover it."""

import os
from contextlib import ExitStack
from functools import partial
from unittest import mock

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from emulation.control import Controller
from emulation.fabric import Host
from emulation.ovs import OpenVSwitch
from emulation.probes import Traffic
from emulation.system import network_namespace, wait_until
from emulation.workspace import Workspace, one_at_a_time


class Stock(ExitStack):
    """Build on `net`, or give a Topo, and call `start`. Keywords go to Mininet."""

    def __init__(self, topo=None, settings=None, **options):
        super().__init__()
        self._topo, self._settings, self._options = topo, settings or {}, options

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(network_namespace())
            with one_at_a_time():
                workspace = Workspace()
            reaping = stack.enter_context(ExitStack())
            stack.callback(workspace.close)
            self.controller = Controller(workspace.folder, self._settings, workspace.env)
            self.controller.start()
            reaping.callback(self.controller.kill)
            self.api = self.controller.api
            self.ovs = OpenVSwitch(workspace)
            reaping.callback(self.ovs.reap)
            self.traffic = Traffic(workspace.env)
            reaping.callback(self.traffic.reap)
            stack.enter_context(mock.patch.dict(os.environ, self.ovs.env))
            Mininet.inited = True  # leaves the machine's sysctls alone
            self.net = Mininet(
                self._topo,
                switch=partial(OVSSwitch, datapath=self.ovs.datapath),
                controller=None,
                autoSetMacs=True,
                **self._options,
            )
            reaping.callback(lambda: [node.cleanup() for node in self.net.values()])
            self.net.addController(RemoteController("c0", port=self.controller.openflow_port))
            self.push(stack.pop_all())
        return self

    def start(self, links):
        """Start Mininet, and wait until the controller knows so many links and every host."""
        self.net.start()
        self.controller.wait_for(ready=True, links=links)

        def hosts_known():
            for host in self.net.hosts:
                self.traffic.announce(self.host(host.name))
            return self.api.health()["hosts"] >= len(self.net.hosts)

        wait_until(hosts_known, "the controller to learn every host")
        self.controller.wait_for(settled=True)

    def host(self, name):
        node = self.net[name]
        return Host(name, node.IP(), node.MAC(), node.pid)

    def send(self, src, dst, mbps, port=9, frame_bytes=None):
        """Start numbered UDP packets between two hosts."""
        match = {"protocol": "udp", "dst_port": port}
        return self.traffic.start(self.host(src), self.host(dst), mbps, match, frame_bytes, 1)
