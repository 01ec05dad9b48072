// The live view: keeps the controller's state, and turns what the user does into requests.

import { Problem, call, follow, pause, read, servicePath, setToken } from "./api.js";
import { NetworkMap } from "./map.js";
import { Migration } from "./migration.js";
import { drawChoices, drawLink, drawService, drawServices, offerNext } from "./panels.js";
import { byId, linkKey, list, number, say, walks } from "./text.js";

const state = { health: null, network: null, services: [], service: null, serviceId: null, link: null, bottleneck: new Set(), consequences: null };
const log = [];
let map, migration;

const chosenLink = () => state.network?.links.find((link) => linkKey(link.a, link.b) === state.link);

function scene() {
  const { network, service, consequences } = state;
  const awake = new Set(network.links.filter((link) => !link.asleep).flatMap((link) => [link.a, link.b]));
  const nodes = network.nodes.map((node) => ({ ...node, server: node.cores > 0, down: !node.up, asleep: !awake.has(node.name) }));
  const links = network.links.map((link) => {
    const share = (field) => Math.max(link.a_to_b[field] ?? 0, link.b_to_a[field] ?? 0) / link.capacity_mbps;
    const [reserved, backup, measured] = ["reserved_mbps", "backup_mbps", "measured_mbps"].map(share);
    const key = linkKey(link.a, link.b);
    const load = link.up ? `${d3.format(".0%")(reserved)} reserved, ${d3.format(".0%")(backup)} backup` : "down";
    return { ...link, reserved, backup, measured, down: !link.up, chosen: key === state.link, bottleneck: state.bottleneck.has(key), title: `Link ${link.a} – ${link.b}: ${load}` };
  });
  const routesOf = (holders, kind) => holders.flatMap((holder) => holder.tunnels.map(({ path }) => ({ path, kind })));
  const routes = migration.routes() ?? (consequences ? routesOf(consequences, "detour")
    : service ? [...routesOf(service.backups, "detour"), ...routesOf([service], "working")] : []);
  return { nodes, links, routes };
}

function draw() {
  if (!state.network) return;
  const { health, network } = state;
  const power = network.power_w ? ` · ${number(network.power_w)} W` : "";
  say("facts", `${health.switches} of ${network.nodes.length} switches · ${health.links} of ${network.links.length} links · ${health.services} services · policy ${health.policy}${power}`);
  map.draw(scene());
  drawChoices(state);
  drawServices(state, chooseService);
  drawService(state);
  drawLink(chosenLink(), state);
  list("log", log);
}

async function refresh() {
  try {
    const id = state.serviceId;
    const [health, network, { services }] = await Promise.all(["health", "network", "services?brief=true"].map(read));
    const service = services.some((item) => item.id === id) ? await read(servicePath(id)) : null;
    Object.assign(state, { health, network, services }, id === state.serviceId && { service });
    showConnection(null);
    draw();
  } catch (error) {
    if (error.status !== 404) showConnection(error); // 404: the service was removed between two readings
  }
}

function showConnection(error) {
  document.body.classList.toggle("offline", !!error);
  byId("token").hidden = error?.status !== 401;
  const fine = state.health?.ready ? "● Connected" : "◌ Waiting for switches";
  say("connection", !error ? fine : error.status === 401 ? "✕ Token needed" : "✕ Connection lost; trying again");
}

// Runs a request, and shows its answer or its refusal.
async function attempt(request) {
  state.bottleneck = new Set();
  try {
    say("answer", await request());
  } catch (error) {
    const links = error.bottleneck ?? [];
    state.bottleneck = new Set(links.map((link) => linkKey(...link)));
    const where = links.length ? ` Bottleneck: ${links.map((link) => link.join(" – ")).join(", ")}.` : "";
    say("answer", error instanceof Problem ? `✕ ${error.reason}: ${error.message}.${where}` : "✕ The controller did not answer.", true);
  }
  await refresh();
}

function chooseService(id) {
  Object.assign(state, { serviceId: id === state.serviceId ? null : id, service: null, consequences: null });
  migration.close();
  refresh();
}

function chooseLink({ a, b }) {
  Object.assign(state, { link: linkKey(a, b) === state.link ? null : linkKey(a, b), consequences: null });
  migration.close();
  if (!state.link) return;
  byId("link").scrollIntoView({ block: "nearest" });
  byId(chosenLink().up ? "what-if" : "cut").focus();
}

async function add(form, asking) {
  const { id, src, dst, mbps, guarantee, port, functions, delay, split } = Object.fromEntries(new FormData(form));
  const body = { id, src, dst, mbps: Number(mbps), guarantee, split: !!split, functions: functions.split(/[\s,]+/).filter(Boolean) };
  body.kind = body.functions.length ? "chain" : "flow";
  if (port) body.match = { protocol: "udp", dst_port: Number(port) };
  if (delay) body.max_delay_ms = Number(delay);
  migration.close();
  const answer = await call("POST", `services?dry_run=${asking}`, body);
  const moved = answer.moved.length ? `, after moving ${answer.moved.join(", ")}` : "";
  if (!asking) {
    Object.assign(state, { serviceId: id, consequences: null });
    offerNext([...state.services, answer]);
  }
  return `✓ ${id} ${asking ? "would run" : "runs"} on ${walks(answer.tunnels)}${moved}.`;
}

function listen() {
  const onSubmit = (id, request) => byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(() => request(event.target, event.submitter));
  });
  onSubmit("add", (form, button) => add(form, button?.name === "ask"));
  onSubmit("token", (form) => (setToken(form.elements.token.value), ""));
  onSubmit("resize", async (form) => {
    const answer = await call("PATCH", servicePath(state.serviceId), { mbps: Number(form.elements.mbps.value) });
    return `✓ ${answer.id} now has ${number(answer.mbps)} Mbit/s.`;
  });
  byId("remove").onclick = () => attempt(async () => {
    const id = state.serviceId;
    await call("DELETE", servicePath(id));
    return `✓ ${id} is removed.`;
  });
  byId("what-if").onclick = () => attempt(async () => {
    const { a, b } = chosenLink();
    state.consequences = (await call("GET", `what-if?${new URLSearchParams({ a, b })}`)).services;
    return "";
  });
  byId("cut").onclick = () => attempt(async () => {
    const { a, b, up } = chosenLink();
    state.consequences = null;
    await call("PUT", "lab/link", { a, b, up: !up });
    return up ? `${a} – ${b} is cut.` : `${a} – ${b} is restored, and will be used once it has stayed up for a moment.`;
  });
  byId("filter").oninput = draw;
}

export async function startLive() {
  map = new NetworkMap(byId("live-map"), chooseLink);
  migration = new Migration(draw);
  listen();
  follow((event) => {
    migration.note(event);
    if (event.type !== "step") log.unshift(`${new Date(event.time * 1000).toLocaleTimeString("en-GB")} ${event.text}`);
    log.splice(30);
  });
  // The more there is to list, the less often it is asked for: the controller has switches to serve.
  for (;; await pause(Math.max(500, 2 * state.services.length))) await refresh();
}
