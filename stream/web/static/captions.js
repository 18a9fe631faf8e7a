// What is written on the map: its heading, its age and its legend.

import { badge, byId, html, show } from "./dom.js";
import { duration, moment } from "./words.js";

export function showCaptions(state) {
  const { shading, panels } = state.shown;
  // The captions describe the map that is drawn, even while another is on its way.
  const map = panels?.maps.find(({ quantity }) => quantity === shading?.quantity);
  const stale = state.offline || Boolean(map?.stale);
  byId("map").classList.toggle("stale", stale);
  show(byId("heading"), map ? heading(state, map, shading, stale) : waiting(state.area));
  show(byId("legend"), shading && legend(shading.legend));
  show(byId("credit"), state.overview?.tiles && state.overview.attribution);
}

function waiting(area) {
  if (!area?.before_first_map) return null;
  if (area.behind_s > 1) {
    return [html("h2", {}, "No map yet"), html("small", {}, "Working on the first input.")];
  }
  return [html("h2", {}, "No map yet"), html("small", {}, area.before_first_map)];
}

function heading(state, map, { time, covered, stride }, stale) {
  const earlier = state.time != null;
  // An event's peaks may be days old while the network is healthy and reporting.
  const news = map.group === "Event peak" ? "Network heard" : "Updated";
  const age =
    map.age_s == null
      ? "No input since the service started"
      : `${news} ${duration(state.age(map.age_s))} ago`;
  const share = Math.floor(100 * covered + 0.1);
  const notes = [
    earlier ? `${duration(map.frames.at(-1)[1] - time)} before the latest map` : age,
    !earlier && map.old_s != null && `The data are ${duration(state.age(map.old_s))} old`,
    share < 100 && `${share}% of the window had input`,
    stride > 1 && `1 cell in ${stride ** 2} kept`,
  ];
  return [
    html(
      "h2",
      {},
      map.title,
      stale && badge("stale", "STALE"),
      earlier && badge("advisory", "EARLIER"),
    ),
    html("p", {}, `Data time ${moment(time)}`),
    html("small", {}, notes.filter(Boolean).join(" · ")),
  ];
}

function legend({ title, unit, colours, labels, named }) {
  const classes = colours.map((colour, i) =>
    html("li", {}, html("i", { style: `background: ${colour}` }), html("span", {}, labels[i])),
  );
  return [
    html("p", {}, title, html("span", { class: "faint" }, ` (${unit})`)),
    html("ol", { class: named ? "" : "edges" }, classes),
  ];
}
