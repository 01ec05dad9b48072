// The controller's REST API and its stream of events.

export class Problem extends Error {
  constructor(status, body) {
    super(body.detail ?? `the controller answered ${status}`);
    Object.assign(this, { status, reason: body.reason ?? "ERROR", bottleneck: body.bottleneck ?? [] });
  }
}

export function setToken(token) {
  sessionStorage.setItem("token", token);
}

async function send(method, path, body, signal) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) });
  if (!response.ok) throw new Problem(response.status, await response.json().catch(() => ({})));
  return response;
}

export async function call(method, path, body) {
  const response = await send(method, path, body);
  return response.status === 204 ? null : response.json();
}

// A controller that is frozen keeps its connections open, so a reading has a time limit.
export async function read(path) {
  return (await send("GET", path, undefined, AbortSignal.timeout(4000))).json();
}

export const servicePath = (id) => `services/${encodeURIComponent(id)}`;
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// EventSource cannot send a token, so the stream is read here. It reconnects for ever.
export async function follow(onEvent) {
  for (;; await pause(1000)) {
    try {
      const reader = (await send("GET", "events")).body.pipeThrough(new TextDecoderStream()).getReader();
      let rest = "";
      for (let chunk; !(chunk = await reader.read()).done; ) {
        const messages = (rest + chunk.value).split("\n\n");
        rest = messages.pop();
        for (const message of messages) if (message.startsWith("data: ")) onEvent(JSON.parse(message.slice(6)));
      }
    } catch {
      // The polling shows that the connection is lost.
    }
  }
}
