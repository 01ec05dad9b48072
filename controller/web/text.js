// Words and numbers for the page. Names only ever reach it as text nodes.

export const byId = (id) => document.getElementById(id);
export const linkKey = (a, b) => JSON.stringify([a, b].sort());
export const number = (value) => (value == null ? "–" : d3.format(Math.abs(value) >= 1000 ? ",.0f" : ".3~r")(value));

export function walk(tunnel) {
  const stops = tunnel.path.map((node, hop) => {
    const functions = (tunnel.functions ?? []).filter((place) => place.hop === hop).map((place) => place.name);
    return functions.length ? `${node} [${functions.join(", ")}]` : node;
  });
  return stops.join(" › ");
}

export const walks = (tunnels) => [...new Set(tunnels.map(walk))].join(" and ");

export function list(id, lines) {
  d3.select(byId(id)).selectAll("li").data(lines).join("li").text((line) => line);
}

// Setting the same text again would make a screen reader repeat it.
export function say(id, text, bad = false) {
  const element = byId(id);
  if (element.textContent !== text) element.textContent = text;
  element.classList.toggle("bad", bad);
}
