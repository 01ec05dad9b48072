"""Has the switches carry broadcast and multicast themselves, along a spanning tree and out to all hosts.

The tree follows from the wiring alone, so a restart finds the rules as it wants them. When it changes, the
branches that go are cut first, and only then are new ones added: so there is no loop in between.
"""

from networkx.utils import UnionFind

from controller.compiler.host_tags import RETAG
from controller.rules import ARP, GROUP_MACS, NO_VLAN, PLAIN, Flow, Key, Rule, Table, where
from controller.tasks import Loop, Signal
from controller.updater import ASK_AGAIN_S, Updater
from controller.wiring import End, Wiring
from optimizer.model import Network, link_key

Branch = tuple[End, ...]
"""The two ports of a cable, or the one by which a switch is on a learning switch."""


class Flooding:
    def __init__(self, loop: Loop, updater: Updater) -> None:
        self._loop, self._updater = loop, updater
        self._wiring = self._followed = Wiring(Network((), ()))
        self._news = Signal()
        self._tree: frozenset[Branch] = frozenset()
        self._rules: dict[int, dict[Key, Flow]] = {}

    def start(self) -> None:
        """Want the first rules at once, so that none which a switch still has is taken for a stray."""
        self._tree = spanning_tree(self._wiring, self._tree)
        self._want(self._wiring, self._tree)
        self._followed = self._wiring
        self._loop.repeat(self._catch_up)

    def follow(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._news.notify()

    @property
    def busy(self) -> bool:
        return self._followed is not self._wiring

    async def _catch_up(self) -> None:
        while not self.busy:
            await self._news.next()
        wiring = self._wiring
        if _essentials(wiring) != _essentials(self._followed):
            tree = spanning_tree(wiring, self._tree)
            if cut := self._tree - tree:
                failed = await self._updater.confirmed(self._want(wiring, self._tree & tree))
                if any(_may_still_carry(branch, wiring, failed) for branch in cut):
                    await self._loop.first(self._news.next(), timeout_s=ASK_AGAIN_S)
                    return
            self._tree = tree
            self._want(wiring, tree)
        self._followed = wiring

    def _want(self, wiring: Wiring, tree: frozenset[Branch]) -> list[Rule]:
        """Want the rules for a tree. Returns those that decide what each switch sends and takes."""
        rules = _rules(wiring, tree)
        for dpid in rules.keys() | self._rules.keys():
            if (new := rules.get(dpid, {})) != (old := self._rules.get(dpid, {})):
                for key in (*new, *old):
                    self._updater.of(dpid).set(key, new.get(key))
        self._rules = rules
        return [(dpid, flow) for dpid, flows in rules.items() for flow in flows.values()]


def spanning_tree(wiring: Wiring, before: frozenset[Branch]) -> frozenset[Branch]:
    """The branches to use. A switch that is out of reach keeps its rules, so it can gain none."""
    lost = {wiring.network.dpids[node] for node in wiring.lost}
    cables = [c for c in _working_cables(wiring) if c in before or lost.isdisjoint(dpid for dpid, _ in c)]
    parts, tree = UnionFind(), set[Branch]()
    for segment in wiring.segments:
        tree.update((end,) for end in segment)
        parts.union(*(dpid for dpid, _ in segment))
    # A branch between two such switches cannot be cut either. One with a live end is the last choice.
    for near, far in sorted(cables, key=lambda c: ((1, 2, 0)[sum(dpid in lost for dpid, _ in c)], c)):
        if parts[near[0]] != parts[far[0]]:
            parts.union(near[0], far[0])
            tree.add((near, far))
    return frozenset(tree)


def _working_cables(wiring: Wiring) -> list[Branch]:
    """The direct cables that carry traffic."""
    network, down, cables = wiring.network, wiring.broken | wiring.asleep, list[Branch]()
    for (node, hop), port in wiring.ports.items():
        near = (network.dpids[node], port)
        if near in wiring.trunks and link_key(node, hop) not in down:
            other = next(end for end in network.switches_around([hop]) if end != node)
            far = wiring.end_of((other, node if other == hop else hop))
            if far and near < far:
                cables.append((near, far))
    return cables


def _rules(wiring: Wiring, tree: frozenset[Branch]) -> dict[int, dict[Key, Flow]]:
    """A port that is not on the tree also refuses group frames, in case its neighbour has an older tree."""
    on_tree = {end for branch in tree for end in branch}
    flows: dict[int, list[Flow]] = {dpid: [] for dpid in wiring.nodes}
    onward, edges, hosts = ({dpid: list[tuple[str, int]]() for dpid in flows} for _ in range(3))
    for ends, outputs in (
        (on_tree, onward),
        (wiring.edges, edges),
        (wiring.edges - wiring.function_ports, hosts),
    ):
        for dpid, port in sorted(end for end in ends if end[0] in flows):
            outputs[dpid].append(("output", port))
    for dpid, port in sorted(on_tree & wiring.trunks):
        match = where(in_port=port, vlan_vid=NO_VLAN, eth_dst=GROUP_MACS)
        flows[dpid].append(Flow(Table.PORTS, 410, match, goto=Table.FORWARD))
    for dpid, port in sorted(wiring.segment_at.keys() - on_tree):
        flows[dpid].append(Flow(Table.PORTS, 410, where(in_port=port, eth_dst=GROUP_MACS)))
    for dpid, port in sorted(wiring.blocked):
        flows[dpid].append(Flow(Table.PORTS, 580, where(in_port=port)))
    for dpid, own in flows.items():
        # Of all this, a function needs only ARP: a NAT answers for its address.
        for priority, ethertype, outputs in ((50, None, hosts), (51, ARP, edges)):
            actions = (*onward[dpid], *RETAG, *outputs[dpid])
            own.append(
                Flow(
                    Table.FORWARD,
                    priority,
                    where(eth_dst=GROUP_MACS, eth_type=ethertype),
                    actions,
                    wave=PLAIN,
                )
            )
    return {dpid: {flow.key: flow for flow in own} for dpid, own in flows.items()}


def _may_still_carry(branch: Branch, wiring: Wiring, failed: dict[int, str]) -> bool:
    """Whether no end has confirmed a branch's removal, while one still may."""
    nodes = [wiring.nodes.get(dpid) for dpid, _ in branch]
    return all(dpid in failed for dpid, _ in branch) and not wiring.lost.issuperset(filter(None, nodes))


def _essentials(w: Wiring) -> tuple[object, ...]:
    """All that the rules are made from. Hosts, which change most often, are not."""
    return (
        w.nodes,
        w.ports,
        w.trunks,
        w.edges,
        w.function_ports,
        w.segments,
        w.blocked,
        w.broken,
        w.asleep,
        w.lost,
    )
