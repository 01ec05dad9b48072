import { startLive } from "./live.js";
import { startPlan } from "./plan.js";
import { byId } from "./text.js";

const VIEWS = ["live", "plan"];
for (const chosen of VIEWS) {
  byId(`show-${chosen}`).onclick = () => {
    for (const view of VIEWS) {
      byId(view).hidden = view !== chosen;
      byId(`show-${view}`).setAttribute("aria-pressed", view === chosen);
    }
  };
}
startLive();
startPlan();
