// The last update that moved something, replayed one step at a time: the real one is too quick to see.

import { byId, say, walks } from "./text.js";

const STEP_MS = 2000;
const moved = (change) => JSON.stringify(change.before.map((t) => t.path)) !== JSON.stringify(change.after.map((t) => t.path));

export class Migration {
  constructor(redraw) {
    Object.assign(this, { redraw, incoming: [], steps: [], index: 0 });
    byId("step-back").onclick = () => this.show(this.index - 1);
    byId("step-on").onclick = () => this.show(this.index + 1);
    byId("step-close").onclick = () => this.close();
  }

  // Steps gather until the decision that they belong to is reported.
  note(event) {
    if (event.type === "step") this.incoming.push(event.changes.filter(moved));
    if (event.type !== "decision") return;
    const steps = this.incoming.filter((changes) => changes.length);
    this.incoming = [];
    if (["fail", "restore"].includes(event.action)) return;
    if (steps.flat().some((change) => change.before.length && change.after.length)) {
      this.steps = steps;
      this.show(0, true);
    }
  }

  show(index, play = false) {
    clearTimeout(this.timer);
    this.index = Math.max(0, Math.min(index, this.steps.length - 1));
    const words = this.steps[this.index].map(({ id, before, after }) =>
      !after.length ? `${id} leaves` : before.length ? `${id} moves to ${walks(after)}` : `${id} starts on ${walks(after)}`);
    const more = words.length > 3 ? `; and ${words.length - 3} more` : "";
    say("step-text", `Step ${this.index + 1} of ${this.steps.length}: ${words.slice(0, 3).join("; ")}${more}`);
    byId("migration").hidden = false;
    if (play && this.index + 1 < this.steps.length) this.timer = setTimeout(() => this.show(this.index + 1, true), STEP_MS);
    this.redraw();
  }

  close() {
    clearTimeout(this.timer);
    this.steps = [];
    byId("migration").hidden = true;
    this.redraw();
  }

  routes() {
    return this.steps[this.index]?.flatMap(({ before, after }) => [
      ...before.map(({ path }) => ({ path, kind: "old" })),
      ...after.map(({ path }) => ({ path, kind: "working" })),
    ]);
  }
}
