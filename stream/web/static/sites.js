// The newest estimates at named places, for the quantity on the map.

import { badge, button, byId, html, show, svg, title } from "./dom.js";
import { amount, estimated } from "./words.js";

const MOST_LISTED = 12;

export function showSites({ map, shown, offline }) {
  const sites = shown.panels?.sites;
  if (!sites?.rows.length || sites.quantity !== map?.quantity) return show(byId("sites"));
  const rows = sites.rows.slice(0, MOST_LISTED);
  const top = Math.max(...rows.map(({ q95, estimate }) => Math.max(q95, estimate))) || 1;
  const stale = (offline || map.stale) && [badge("stale", "STALE"), " "];
  show(
    byId("sites"),
    title(rows.length < sites.rows.length ? "Highest sites" : "Sites", [
      stale,
      `${estimated(map)} (${map.unit}), 90% interval`,
    ]),
    rows.map((row) =>
      button(
        "find",
        row.id,
        { class: "row" },
        html("span", { class: "grow" }, row.id),
        bar(row, top),
        html("b", {}, amount(row.estimate, map.unit)),
        html(
          "small",
          { class: "figure" },
          `${amount(row.q05, map.unit)} to ${amount(row.q95, map.unit)}`,
        ),
      ),
    ),
  );
}

function bar({ estimate, q05, q95 }, top) {
  const x = (value) => (98 * Math.max(value, 0)) / top;
  return svg(
    "svg",
    { class: "interval", viewBox: "0 0 100 10", preserveAspectRatio: "none", "aria-hidden": true },
    estimate != null && [
      svg("rect", {
        class: "band",
        x: x(q05),
        y: 2,
        width: Math.max(x(q95) - x(q05), 0),
        height: 6,
      }),
      svg("rect", { x: x(estimate), y: 0, width: 2, height: 10 }),
    ],
  );
}
