// Where nodes go: on a map if most have coordinates, and otherwise by a force layout.

const MARGIN = 60;
const located = (node) => node.lon != null && node.lat != null;

// Returns each node's point and, for a map, the projection. `places` are more points to keep in view.
export function layOut({ nodes, links, places = [] }, width, height) {
  const extent = [[MARGIN, MARGIN * 0.6], [width - MARGIN, height - MARGIN * 0.6]];
  const known = nodes.filter(located).map((node) => [node.lon, node.lat]);
  const geographic = new Set(known.map(String)).size > 1 && known.length >= nodes.length / 2;
  const shape = { type: "MultiPoint", coordinates: [...known, ...places] };
  const projection = geographic ? d3.geoMercator().rotate([-d3.geoCentroid(shape)[0], 0]).fitExtent(extent, shape) : null;
  const bodies = nodes.map((node) => {
    const [fx, fy] = projection && located(node) ? projection([node.lon, node.lat]) : [];
    return { name: node.name, fx, fy };
  });
  const springs = d3.forceLink(links.map((link) => ({ source: link.a, target: link.b }))).id((body) => body.name);
  d3.forceSimulation(bodies)
    .force("links", springs.distance(60))
    .force("apart", d3.forceManyBody().strength(projection ? -60 : -400))
    .force("x", d3.forceX(width / 2).strength(0.02))
    .force("y", d3.forceY(height / 2).strength(0.02))
    .stop()
    .tick(300);
  const [x, y] = ["x", "y"].map((axis, index) =>
    projection ? (value) => value : d3.scaleLinear(d3.extent(bodies, (body) => body[axis]), extent.map((corner) => corner[index])),
  );
  return { projection, points: new Map(bodies.map((body) => [body.name, [x(body.x), y(body.y)]])) };
}
