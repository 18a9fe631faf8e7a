// The areas' tabs, the clock, and whether what is on the page can be believed.

import { activeAlerts } from "./alerts.js";
import { badge, button, byId, dot, html, show } from "./dom.js";
import { duration, second } from "./words.js";

// A short backlog is mentioned only where it explains why a map is stale.
const BEHIND_S = 10;
const FAR_BEHIND_S = 30;

export function showClock() {
  show(byId("clock"), second(Date.now() / 1000), html("small", {}, " UTC"));
}

export function showHeader(state) {
  const areas = state.overview?.areas ?? [];
  show(
    byId("areas"),
    areas.map((area) => tab(area, area === state.area)),
  );
  const { tone, word, notice } = condition(state);
  show(byId("status"), html("span", { class: tone }, dot(tone), word));
  show(byId("banner"), notice && html("p", { class: `notice ${tone}` }, notice));
  const count = areas.flatMap(activeAlerts).length;
  document.title = `${count ? `(${count}) ` : ""}${state.area ? `${state.area.name} · ` : ""}fieldcast`;
}

function tab(area, chosen) {
  const active = activeAlerts(area);
  return button(
    "area",
    area.name,
    { "aria-pressed": chosen },
    area.name,
    active.length > 0 && badge(active[0].severity, active.length),
    staleMonitors(area).length > 0 && badge("unknown", "stale"),
  );
}

const staleMonitors = (area) =>
  Object.entries(area?.monitors ?? {}).filter(([, { stale }]) => stale);

/** Data also grow old in a silence, which is then the better explanation. */
const arrivesOld = ({ age_s, old_s }) => old_s != null && old_s > 2 * age_s;

function whyStale(monitor, ages) {
  if (arrivesOld(ages)) return `The newest ${monitor} data are ${duration(ages.old_s)} old.`;
  const since = ages.age_s == null ? "since the service started" : `for ${duration(ages.age_s)}`;
  return `No ${monitor} input ${since}.`;
}

function condition(state) {
  if (state.offline) {
    const since = state.answered ? ` since ${second(state.answered / 1000)} UTC` : "";
    const notice = `No answer from the service${since}. Nothing on this page is current.`;
    return { tone: "offline", word: "Offline", notice };
  }
  if (state.overview.not_ready) {
    const notice = `The service is not ready: ${state.overview.not_ready}`;
    return { tone: "stale", word: "Not ready", notice };
  }
  const stale = staleMonitors(state.area);
  const silences = stale.map(([monitor, ages]) => whyStale(monitor, ages));
  if (state.area?.behind_s > (silences.length ? BEHIND_S : FAR_BEHIND_S)) {
    const notice = `The service is ${duration(state.area.behind_s)} behind its input.`;
    return { tone: "stale", word: "Behind", notice };
  }
  if (silences.length) {
    const isOld = stale.some(([, ages]) => arrivesOld(ages));
    const warning = `${isOld ? "Old data are" : "Silence is"} not an all clear.`;
    return { tone: "stale", word: "Stale", notice: `${silences.join(" ")} ${warning}` };
  }
  if (state.map?.stale) {
    return {
      tone: "stale",
      word: "Stale",
      notice: "Input is arriving, but this map is not being updated.",
    };
  }
  return { tone: "ok", word: state.area?.recorded_time ? "Recording" : "Live" };
}
