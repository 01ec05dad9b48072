// Draws a scene: nodes, links with their load, routes on top, and moving users.
//
// nodes:   {name, lon, lat, server, functions, down, asleep}
// links:   {a, b, reserved, backup, measured (shares of capacity), down, asleep, chosen, bottleneck, title}
// routes:  {path, kind: "working" | "detour" | "old"}
// markers: {name, lon, lat, attached, served_by}

import { along, layOut } from "./layout.js";
import { linkKey } from "./text.js";

const world = d3.json("web/vendor/countries-110m.json").then((atlas) => topojson.feature(atlas, atlas.objects.countries));
const CROWD = 30;

export class NetworkMap {
  constructor(element, onLink = null) {
    this.svg = d3.select(element);
    this.onLink = onLink;
    this.view = d3.zoomIdentity;
    this.svg.append("marker").attr("id", "arrow").attr("viewBox", "-5 -5 10 10").attr("orient", "auto")
      .attr("markerWidth", 3.6).attr("markerHeight", 3.6).append("path").attr("d", "M-4-5L5 0L-4 5z").attr("fill", "#8a1a9b");
    this.land = this.svg.append("path").attr("class", "land");
    [this.links, this.routes, this.notes, this.nodes, this.markers] = d3.range(5).map(() => this.svg.append("g"));
    this.svg.call(d3.zoom().scaleExtent([0.5, 20]).on("zoom", ({ transform }) => {
      this.view = transform;
      this.draw();
    })).on("dblclick.zoom", null);
    new ResizeObserver(() => this.draw()).observe(element);
  }

  draw(scene = this.scene) {
    this.scene = scene;
    const { width, height } = this.svg.node().getBoundingClientRect();
    if (!scene || !width) return;
    const shape = JSON.stringify([width, height, scene.places?.length, scene.nodes.map((node) => [node.name, node.lon, node.lat]), scene.links.length]);
    if (shape !== this.shape) {
      this.shape = shape;
      this.layout = layOut(scene, width, height);
      world.then((countries) => this.land.attr("d", this.layout.projection && d3.geoPath(this.layout.projection)(countries)));
    }
    const crowded = scene.nodes.length > CROWD * this.view.k;
    this.svg.classed("geographic", !!this.layout.projection).classed("crowded", crowded);
    this.land.attr("transform", this.view);
    this.drawLinks(scene.links, crowded ? 7 : 11);
    this.drawRoutes(scene.routes ?? [], crowded ? 7 : 10);
    this.drawNodes(scene.nodes, crowded ? 70 : 220);
    this.drawMarkers(this.layout.projection ? (scene.markers ?? []) : []);
  }

  point(name) {
    return this.view.apply(this.layout.points.get(name));
  }

  along(a, b, part, aside = 0) {
    return along(this.point(a), this.point(b), this.layout.bends.get(JSON.stringify([a, b])) ?? 0, part, aside);
  }

  // Parabolas from each of the `parts` of a link to the next. Arrows stand where two meet.
  curve(a, b, parts, aside = 0) {
    const pieces = d3.pairs(parts).map(([from, to]) => {
      const [start, middle, end] = [from, (from + to) / 2, to].map((part) => this.along(a, b, part, aside));
      return `Q${middle.map((value, axis) => 2 * value - (start[axis] + end[axis]) / 2)} ${end}`;
    });
    return `M${this.along(a, b, parts[0], aside)}${pieces.join("")}`;
  }

  drawLinks(links, width) {
    const groups = this.links.selectAll("g").data(links, (link) => linkKey(link.a, link.b)).join((enter) => {
      const group = enter.append("g");
      group.append("title");
      for (const part of ["halo", "track", "backup", "reserved"]) group.append("path").attr("class", part);
      if (!this.onLink) return group;
      return group.attr("tabindex", 0).attr("role", "button")
        .on("click", (_, link) => this.onLink(link))
        .on("keydown", (event, link) => ["Enter", " "].includes(event.key) && this.onLink(link));
    });
    groups.attr("class", (link) => ["link", ...["down", "asleep", "chosen", "bottleneck"].filter((flag) => link[flag])].join(" "))
      .attr("aria-label", (link) => link.title).select("title").text((link) => link.title);
    const thickness = (share) => (share > 0 ? Math.max(2, width * Math.min(1, share)) : 0);
    const widths = {
      halo: () => width + 12,
      track: () => width,
      backup: (link) => (link.backup > 0 ? Math.min(width, Math.max(thickness(link.reserved + link.backup), thickness(link.reserved) + 3)) : 0),
      reserved: (link) => thickness(link.reserved),
    };
    for (const [part, stroke] of Object.entries(widths)) {
      groups.select(`.${part}`).attr("stroke-width", stroke).attr("d", (link) => this.curve(link.a, link.b, [0, 1]));
    }
    const long = (link) => Math.hypot(...this.point(link.a).map((value, axis) => value - this.point(link.b)[axis])) > 110;
    const note = (link) => (link.down ? "✕" : link.bottleneck ? "bottleneck" : link.measured >= 0.01 && long(link) ? d3.format(".0%")(link.measured) : "");
    this.notes.selectAll("text").data(links.filter(note)).join("text").text(note)
      .attr("class", (link) => (link.down || link.bottleneck ? "note alarm" : "note"))
      .attr("transform", (link) => `translate(${this.along(link.a, link.b, 0.5)})`);
  }

  // A route runs to the right of its links, so that one which doubles back shows both ways.
  drawRoutes(routes, offset) {
    const legs = new Map(); // where routes share a leg, the one that comes last is drawn
    for (const { path, kind } of routes.filter((route) => route.path.every((name) => this.layout.points.has(name)))) {
      for (const [a, b] of d3.pairs(path)) legs.set(JSON.stringify([a, b]), { kind, d: this.curve(a, b, [0.03, 0.7, 0.97], offset) });
    }
    this.routes.selectAll("path").data(legs.values()).join("path").attr("class", (leg) => `route ${leg.kind}`).attr("d", (leg) => leg.d);
  }

  drawNodes(nodes, size) {
    const groups = this.nodes.selectAll("g").data(nodes, (node) => node.name).join((enter) => {
      const group = enter.append("g");
      group.append("path");
      group.append("text").attr("class", "name").attr("y", "-0.9em");
      group.append("text").attr("class", "functions").attr("y", "1.7em");
      return group;
    });
    groups.attr("class", (node) => ["node", ...["server", "down", "asleep"].filter((flag) => node[flag]), node.functions?.length ? "busy" : ""].join(" "))
      .attr("transform", (node) => `translate(${this.point(node.name)})`);
    groups.select("path").attr("d", (node) => d3.symbol(node.server ? d3.symbolSquare : d3.symbolCircle, size)());
    groups.select(".name").text((node) => (node.down ? `✕ ${node.name}` : nodes.length > 4 * CROWD * this.view.k && !node.server ? "" : node.name));
    groups.select(".functions").text((node) => {
      const names = node.functions ?? [];
      return names.length > 4 ? `${names.slice(0, 3).join(" ")} +${names.length - 3}` : names.join(" ");
    });
  }

  drawMarkers(markers) {
    const at = (marker) => this.view.apply(this.layout.projection([marker.lon, marker.lat]));
    const groups = this.markers.selectAll("g").data(markers, (marker) => marker.name).join((enter) => {
      const group = enter.append("g").attr("class", "marker");
      for (const part of ["attached", "served"]) group.append("path").attr("class", part);
      group.append("path").attr("class", "user").attr("d", d3.symbol(d3.symbolTriangle, 200)());
      group.append("text").attr("y", "-1em");
      return group;
    });
    for (const [part, field] of [["attached", "attached"], ["served", "served_by"]]) {
      const end = (marker) => (this.layout.points.has(marker[field]) ? this.point(marker[field]) : at(marker));
      groups.select(`.${part}`).attr("d", (marker) => `M${at(marker)}L${end(marker)}`);
    }
    groups.selectAll(".user, text").attr("transform", function () {
      return `translate(${at(d3.select(this.parentNode).datum())})`;
    });
    groups.select("text").text((marker) => (markers.length > 12 ? "" : marker.name));
  }
}
