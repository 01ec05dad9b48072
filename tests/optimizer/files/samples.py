"""One small network in every format: São Paulo - NO at 1 Gbit/s, NO - 010 at 2.5 Mbit/s."""

SAMPLES = {
    "net.yaml": """\
version: 1
nodes:
  - {name: São Paulo, lon: -46.6, lat: -23.5}
  - {name: NO, lon: 10.75, lat: 59.9}
  - {name: 010}
links:
  - {a: São Paulo, b: NO, capacity_mbps: 1 Gbps}
  - a: NO
    b: 010
    capacity_mbps: 2.5
""",
    "net.json": """\
{"directed": false, "multigraph": false, "graph": {"demands": {"0": {"2": 1.5}}},
 "nodes": [{"id": 0, "name": "São Paulo", "pos": [-46.6, -23.5]},
           {"id": 1, "name": "NO", "pos": [10.75, 59.9]}, {"id": 2, "name": "010"}],
 "edges": [{"source": 0, "target": 1, "capacity": 1e3}, {"source": 1, "target": 2, "capacity": 2.5}]}
""",
    "net.csv": """\
source,target,capacity_mbps
São Paulo,NO,1e3
NO,010,2.5
""",
    "net.gml": """\
Creator "a test"
graph [
  node [ id 0 label "São Paulo" Longitude -46.6 Latitude -23.5 ]
  node [ id 1 label "NO" Longitude 10.75 Latitude 59.9 ]
  node [ id 2 label "010" ]  # not on the map
  edge [ source 0 target 1 LinkSpeed "1" LinkSpeedUnits "G" LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 2 LinkSpeed "2.5" LinkSpeedUnits "M" ]
]
""",
    "net.graphml": """\
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="label" for="node" id="d0"/>
  <key attr.name="Longitude" for="node" id="d1"/>
  <key attr.name="Latitude" for="node" id="d2"/>
  <key attr.name="LinkSpeedRaw" for="edge" id="d3"><default>2500000</default></key>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">São Paulo</data><data key="d1">-46.6</data><data key="d2">-23.5</data></node>
    <node id="1"><data key="d0">NO</data><data key="d1">10.75</data><data key="d2">59.9</data></node>
    <node id="2"><data key="d0">010</data></node>
    <edge source="0" target="1"><data key="d3">1000000000.0</data></edge>
    <edge source="1" target="2"/>
  </graph>
</graphml>
""",
    "net.xml": """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="São Paulo"><coordinates><x>-46.6</x><y>-23.5</y></coordinates></node>
   <node id="NO"><coordinates><x>10.75</x><y>59.9</y></coordinates></node>
   <node id="010"/>
  </nodes>
  <links>
   <link id="L1"><source>São Paulo</source><target>NO</target>
    <preInstalledModule><capacity>1000.0</capacity></preInstalledModule>
    <additionalModules><addModule><capacity>4000</capacity></addModule></additionalModules></link>
   <link id="L2"><source>NO</source><target>010</target><additionalModules>
    <addModule><capacity>2.5</capacity></addModule><addModule><capacity>1</capacity></addModule>
   </additionalModules></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D"><source>NO</source><target>010</target><demandValue>1.5</demandValue></demand>
 </demands>
</network>
""",
    "net.txt": """\
?SNDlib native format; type: network; version: 1.0
# Names in this format cannot hold spaces.
NODES (
  São_Paulo ( -46.6 -23.5 )
  NO (10.75, 59.9)
  010
)
LINKS (
  L1 ( São_Paulo NO ) 1000.00 0.00 0.00 0.00 ( 4000.00 9.00 )
  L2 ( NO 010 ) 0.00 0.00 0.00 0.00 ( 2.50 7.00 1.00 9.00 )
)
DEMANDS (
  D ( NO 010 ) 1 1.50 UNLIMITED
)
ADMISSIBLE_PATHS (
  D (
    P_0 ( L2 )
  )
)
""",
}


def capacities(found):
    return {(link.a, link.b): link.capacity_mbps for link in found.network.links}


def warned(found, *words):
    """Whether exactly one line of warning has all these words."""
    return sum(all(word in line for word in words) for line in found.warnings) == 1
