// Where nodes go: on a map if most have coordinates, and otherwise by a force layout.

const MARGIN = 60;
const CLEAR = 45;
const MAX_BENT = 60;
const BENDS = [0, 0.05, -0.05, 0.1, -0.1, 0.16, -0.16];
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
  const points = new Map(bodies.map((body) => [body.name, [x(body.x), y(body.y)]]));
  const bends = new Map(links.flatMap(({ a, b }) => {
    const bend = nodes.length > MAX_BENT ? 0 : bendAround(points, a, b);
    return [[JSON.stringify([a, b]), bend], [JSON.stringify([b, a]), -bend]];
  }));
  return { projection, points, bends };
}

// The point at `part` of a link's way, `aside` pixels to the right of it.
export function along([x1, y1], [x2, y2], bend, part, aside = 0) {
  const [dx, dy] = [x2 - x1, y2 - y1];
  const right = 4 * bend * part * (1 - part) + aside / (Math.hypot(dx, dy) || 1);
  return [x1 + dx * part - dy * right, y1 + dy * part + dx * right];
}

// A link that would run over other nodes is bent, by the least share of its length that clears them.
function bendAround(points, a, b) {
  const others = [...points].filter(([name]) => name !== a && name !== b).map(([, point]) => point);
  const clearance = (bend) => d3.min(d3.range(0.15, 0.9, 0.025), (part) => {
    const [x, y] = along(points.get(a), points.get(b), bend, part);
    return d3.min(others, (other) => Math.hypot(other[0] - x, other[1] - y));
  });
  return d3.greatest(BENDS, (bend) => Math.min(clearance(bend) ?? CLEAR, CLEAR) - 60 * Math.abs(bend));
}
