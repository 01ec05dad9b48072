// The live view's side panels, drawn from its state.

import { byId, list, number, say, walk, walks } from "./text.js";

const MAX_ROWS = 50;

export function drawServices({ services, service }, choose) {
  const wanted = byId("filter").value.toLowerCase();
  const found = services.filter((item) => [item.id, item.src, item.dst, item.state, item.granted].some((text) => text.toLowerCase().includes(wanted)));
  const shown = d3.sort(found, (item) => item.state === "active").slice(0, MAX_ROWS);
  const rows = d3.select("#services tbody").selectAll("tr").data(shown, (item) => item.id).join((enter) => {
    const row = enter.append("tr");
    row.append("td").append("button").on("click", (_, item) => choose(item.id));
    for (const part of ["state", "rate", "now", "lost"]) row.append("td").attr("class", part);
    return row;
  });
  rows.select("button").text((item) => item.id).attr("title", (item) => item.id).attr("aria-pressed", (item) => item.id === service?.id);
  rows.select(".state").text((item) => (item.degraded ? "⚠ degraded" : `✓ ${item.granted}`)).classed("bad", (item) => item.degraded);
  rows.select(".rate").text((item) => number(item.mbps));
  rows.select(".now").text((item) => number(item.probe?.delivered_mbps ?? item.measured_mbps));
  rows.select(".lost").text((item) => number(item.probe?.lost));
  const hidden = found.length - shown.length;
  say("more", !services.length ? "None yet." : hidden ? `${hidden} more; filter to find them.` : found.length ? "" : "None matches.");
}

export function drawService({ service }) {
  byId("service").hidden = !service;
  if (!service) return;
  say("service-name", `${service.id}: ${number(service.mbps)} Mbit/s, ${service.guarantee}`);
  list("service-facts", [
    ...(service.degraded ? [`⚠ Degraded: ${service.degraded}.`] : []),
    ...service.warnings.map((warning) => `⚠ ${warning}`),
    ...service.tunnels.map((tunnel) => `${number(tunnel.mbps)} Mbit/s on ${walk(tunnel)}`),
  ]);
  byId("protection").hidden = !service.backups.length;
  list("backups", service.backups.map((backup) => `If ${(backup.links ?? [backup.link]).map((link) => link.join(" – ")).join(" and ")} fails: ${walks(backup.tunnels)}`));
}

export function drawLink(link, { health, consequences }) {
  byId("link").hidden = !link;
  if (!link) return;
  say("link-name", `${link.a} – ${link.b}: ${number(link.capacity_mbps)} Mbit/s, ${!link.up ? "down" : link.asleep ? "asleep" : "up"}`);
  const rows = [[link.b, link.a_to_b], [link.a, link.b_to_a]].map(([node, load]) => [node, ...[load.reserved_mbps, load.backup_mbps, load.measured_mbps].map(number)]);
  d3.select("#link-load").selectAll("tr").data(rows).join("tr").selectAll("td").data((row) => row).join("td").text((cell) => cell);
  say("cut", link.up ? "Cut it" : "Restore it");
  byId("cut").hidden = !health.lab;
  byId("what-if").hidden = !link.up;
  const lines = consequences?.slice(0, MAX_ROWS).map(({ id, interrupted, tunnels, degraded }) => {
    const fate = !tunnels.length ? "is cut off" : `${interrupted ? "loses packets until it is moved to" : "goes on, and ends up on"} ${walks(tunnels)}`;
    return `${id} ${fate}${degraded ? ` (degraded: ${degraded})` : ""}.`;
  });
  list("consequences", !lines ? [] : lines.length ? lines : ["No service would be touched."]);
}

export function drawChoices({ network, services }) {
  const form = byId("add");
  const names = network.nodes.map((node) => node.name);
  for (const select of [form.elements.src, form.elements.dst]) {
    const first = !select.length;
    d3.select(select).selectAll("option").data(names, (name) => name).join("option").attr("value", (name) => name).text((name) => name);
    if (first && select.name === "dst") select.selectedIndex = names.length - 1;
  }
  if (!form.elements.port.dataset.offered) offerNext(services);
}

// A fresh name and a port of its own, so that one click adds another service.
export function offerNext(services) {
  const { id, port } = byId("add").elements;
  const names = new Set(services.map((service) => service.id));
  id.value = `flow${d3.range(1, names.size + 2).find((count) => !names.has(`flow${count}`))}`;
  port.value = port.dataset.offered = Math.min(65535, Math.max(5000, ...services.map((service) => service.match?.dst_port ?? 0)) + 1);
}
