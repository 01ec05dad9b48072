// Plays a saved plan on a time slider. The file is read in the browser, and never reaches the controller.

import { NetworkMap } from "./map.js";
import { byId, linkKey, number, say } from "./text.js";

const STAGE_MS = 900;
const STATIC = "static_";
const UNITS = { w: "W", kw: "kW", wh: "Wh", kwh: "kWh", ms: "ms", mbps: "Mbit/s", gbps: "Gbit/s", tbps: "Tbit/s", pct: "%" };
let map, plan, timer;

function scene(stage) {
  const { nodes, links } = plan.network;
  const load = new Map();
  const functions = new Map();
  for (const tunnel of (stage.bookings ?? []).flatMap((booking) => booking.allocation.tunnels ?? [])) {
    for (const arc of d3.pairs(tunnel.path).map((ends) => JSON.stringify(ends))) load.set(arc, (load.get(arc) ?? 0) + tunnel.mbps);
    for (const { name, hop } of tunnel.functions ?? []) functions.set(tunnel.path[hop], (functions.get(tunnel.path[hop]) ?? new Set()).add(name));
  }
  const use = new Map((stage.link_use ?? []).map(([a, b, share]) => [linkKey(a, b), share]));
  const asleep = new Set((stage.asleep ?? []).map((link) => linkKey(...link)));
  const drawn = links.map(({ a, b, capacity_mbps }) => {
    const most = Math.max(...[[a, b], [b, a]].map((arc) => load.get(JSON.stringify(arc)) ?? 0));
    const reserved = use.get(linkKey(a, b)) ?? most / capacity_mbps;
    const sleeps = asleep.has(linkKey(a, b));
    return { a, b, reserved, measured: links.length <= 45 ? reserved : 0, asleep: sleeps, title: `${a} – ${b}: ${sleeps ? "asleep" : d3.format(".0%")(reserved)}` };
  });
  const awake = new Set(drawn.filter((link) => !link.asleep).flatMap((link) => [link.a, link.b]));
  const serving = new Set(plan.timeline.flatMap((each) => (each.markers ?? []).map((marker) => marker.served_by)));
  const served = (name) => {
    const users = (stage.markers ?? []).filter((marker) => marker.served_by === name).length;
    return users ? [`${users} user${users > 1 ? "s" : ""}`] : [];
  };
  return {
    nodes: nodes.map((node) => ({
      ...node,
      server: node.cores > 0 || serving.has(node.name),
      functions: [...(functions.get(node.name) ?? []), ...served(node.name)].sort(),
      asleep: !awake.has(node.name) && !functions.has(node.name),
    })),
    links: drawn,
    markers: stage.markers,
    places: plan.timeline.flatMap((each) => (each.markers ?? []).map((marker) => [marker.lon, marker.lat])),
  };
}

function title(name) {
  const words = name.split("_");
  const unit = words.length > 1 && Object.hasOwn(UNITS, words.at(-1)) ? ` (${UNITS[words.pop()]})` : "";
  return words.join(" ") + unit;
}

function drawChart(element, name, now) {
  const [series, twin] = [name, STATIC + name].map((key) => plan.timeline.map((stage) => stage.figures?.[key]));
  const figure = d3.select(element).text("");
  const beside = twin[now] == null ? "" : `; static plan (dashed): ${number(twin[now])}`;
  figure.append("figcaption").text(`${title(name)}: ${number(series[now])}${beside}`);
  if (series.length < 2) return;
  const x = d3.scaleLinear([0, series.length - 1], [62, 410]);
  const y = d3.scaleLinear(d3.extent([0, ...series, ...twin]), [88, 10]).nice(2);
  const line = d3.line((_, index) => x(index), (value) => y(value)).defined((value) => value != null);
  const svg = figure.append("svg").attr("viewBox", "0 0 420 98").attr("aria-hidden", true);
  svg.append("g").attr("transform", "translate(54)").call(d3.axisLeft(y).ticks(2).tickFormat((value) => (Math.abs(value) < 1000 ? number(value) : d3.format(".3~s")(value))));
  svg.append("path").attr("class", "series static").attr("d", line(twin));
  svg.append("path").attr("class", "series").attr("d", line(series));
  if (series[now] != null) svg.append("circle").attr("cx", x(now)).attr("cy", y(series[now])).attr("r", 6);
}

function show() {
  const now = Number(byId("time").value);
  say("moment", plan.timeline[now].label ?? `stage ${now + 1}`);
  map.draw(scene(plan.timeline[now]));
  const names = new Set(plan.timeline.flatMap((stage) => Object.keys(stage.figures ?? {})));
  d3.select("#charts").selectAll("figure").data([...names].filter((name) => !name.startsWith(STATIC))).join("figure")
    .each((name, index, figures) => drawChart(figures[index], name, now));
}

function play(on) {
  const time = byId("time");
  clearInterval(timer);
  say("play", on ? "Pause" : "Play");
  if (on && time.value === time.max) time.value = 0;
  timer = on && setInterval(() => {
    time.stepUp();
    show();
    if (time.value === time.max) play(false);
  }, STAGE_MS);
}

async function open(file) {
  const earlier = plan;
  play(false);
  try {
    plan = JSON.parse(await file.text());
    if (!plan?.plan || !plan.timeline?.length) throw new Error("it holds no plan with a timeline");
    if (plan.version !== 1) throw new Error(`it has version ${plan.version}, and this release reads 1`);
    Object.assign(byId("time"), { max: plan.timeline.length - 1, value: 0 });
    show();
    byId("time").disabled = byId("play").disabled = plan.timeline.length < 2;
    say("plan-text", `A ${plan.plan} plan by method ${plan.method}, with objective ${number(plan.objective)}. Blue is the share of a link in use; dashed links are asleep.`);
  } catch (error) {
    plan = earlier;
    say("plan-text", `✕ ${file.name} cannot be shown: ${error.message}.`, true);
  }
}

export function startPlan() {
  map = new NetworkMap(byId("plan-map"));
  byId("plan-file").onchange = ({ target }) => target.files[0] && open(target.files[0]);
  byId("time").oninput = show;
  byId("play").onclick = () => play(!timer);
}
