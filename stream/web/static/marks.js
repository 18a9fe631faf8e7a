// What is drawn over the field: outlines, stations, sites and the epicentre.

import { range } from "./view.js";

const INK = "#16202c";
const HEALTH = { ok: "#14a06b", flagged: "#ff8a2b", silent: "#e0243d", unheard: "#8494a8" };
const LINES = {
  outline: { colour: "#4d5f76", width: 1.1, dash: [] },
  basin: { colour: "#12365e", width: 2, dash: [] },
  alert: { colour: "#4d5f76", width: 1.4, dash: [6, 4] },
  active: { colour: "#c4122b", width: 2.6, dash: [8, 4] },
};
const MOST_LABELS = 80;

/** `scene.trusted` is false while the service is away, and no station is then shown as healthy. */
export function drawMarks(context, view, scene, size, family) {
  const labels = [];
  context.lineJoin = "round";
  for (const outline of scene.outlines)
    labels.push(...drawOutline(context, view, outline, scene.active));
  const radius =
    size * (scene.stations.length > 400 ? 0.17 : scene.stations.length > 100 ? 0.23 : 0.3);
  // Faults go on top, where a crowd of healthy stations cannot hide them.
  const stations = scene.stations.toSorted((a, b) => (a.health !== "ok") - (b.health !== "ok"));
  for (const station of stations) {
    const at = view.pixel(station.lat, station.lon);
    drawStation(context, at, station.kind, scene.trusted ? station.health : "unheard", radius);
    if (station.kind === "flow") labels.unshift({ text: station.id, at });
  }
  for (const site of scene.sites) {
    const [x, y] = view.pixel(site.lat, site.lon);
    const half = scene.sites.length > MOST_LABELS ? radius / 2 : size * 0.28;
    shape(context, INK, () => context.rect(x - half, y - half, 2 * half, 2 * half));
    labels.unshift({ text: site.id, at: [x, y] });
  }
  if (scene.epicentre)
    drawEpicentre(context, view.pixel(scene.epicentre.lat, scene.epicentre.lon), size);
  drawLabels(context, view, labels, size, family);
  if (scene.picked) drawRing(context, view.pixel(scene.picked.lat, scene.picked.lon), size * 0.75);
}

/** Draws an outline, and returns the labels to place for it. */
function drawOutline(context, view, outline, active) {
  const { role, name, lines } = outline;
  const { colour, width, dash } =
    LINES[role === "alert" && active.includes(name) ? "active" : role];
  const paths = lines.map((line) => line.map((place) => view.pixel(...place)));
  context.beginPath();
  for (const path of paths) {
    path.forEach(([x, y], i) => {
      const leaps = i === 0 || Math.abs(x - path[i - 1][0]) > Math.PI * view.scale;
      context[leaps ? "moveTo" : "lineTo"](x, y);
    });
    if (path.length === 1) context.arc(...path[0], 2, 0, 2 * Math.PI);
  }
  if (outline.fill) {
    // Faint, so that the field's classes still show through it.
    [context.fillStyle, context.globalAlpha] = [outline.fill, 0.15];
    context.fill("evenodd");
    context.globalAlpha = 1;
  }
  stroke(context, width + 2, "rgb(255 255 255 / 0.35)");
  context.setLineDash(dash);
  stroke(context, width, outline.stroke ?? colour);
  context.setLineDash([]);
  if (!name || role === "alert") return [];
  const path = paths.reduce((longest, other) => (other.length > longest.length ? other : longest));
  const closed = path.length > 2 && String(path[0]) === String(path.at(-1));
  const middle = (i) => range(path.map((point) => point[i])).reduce((a, b) => a + b) / 2;
  const at = closed ? [middle(0), middle(1)] : path[path.length >> 1];
  return [{ text: name, at, faint: true, centred: closed }];
}

/** A fault differs in shape as well as in colour. */
function drawStation(context, [x, y], kind, health, radius) {
  const r = radius * (health === "flagged" || health === "silent" ? 1.6 : 1);
  const polygon = (...corners) => corners.forEach(([u, v]) => context.lineTo(x + u * r, y + v * r));
  shape(context, HEALTH[health], () => {
    if (kind === "flow") polygon([-1.7, -1.1], [1.7, -1.1], [0, 1.8]);
    else if (health === "flagged") polygon([0, -1.2], [1.2, 0], [0, 1.2], [-1.2, 0]);
    else context.arc(x, y, r, 0, 2 * Math.PI);
  });
  if (health === "silent") {
    cross(context, x, y, r * 0.4);
    stroke(context, 1.4, "#fff");
  }
}

function drawEpicentre(context, [x, y], size) {
  cross(context, x, y, size * 0.6);
  context.lineCap = "round";
  stroke(context, size * 0.5, "#fff");
  stroke(context, size * 0.26, INK);
  context.lineCap = "butt";
}

function drawRing(context, [x, y], radius) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  stroke(context, 5, "#fff");
  stroke(context, 2, INK);
}

/** The first of two labels that would overlap is the one shown. */
function drawLabels(context, view, labels, size, family) {
  const taken = [];
  context.textAlign = "left";
  for (const {
    text,
    at: [x, y],
    faint,
    centred,
  } of labels) {
    if (taken.length === MOST_LABELS) break;
    if (x < 0 || y < 0 || x > view.width || y > view.height) continue;
    context.font = `${faint ? "italic" : "600"} ${size * 0.9}px ${family}`;
    const width = context.measureText(text).width;
    const fits = x + size + width < view.width;
    const left = centred ? x - width / 2 : fits ? x + size * 0.7 : x - size * 0.7 - width;
    const overlaps = (box) =>
      Math.abs(box.y - y) < size && left < box.right && box.left < left + width;
    if (taken.some(overlaps)) continue;
    taken.push({ left, right: left + width, y });
    context.lineWidth = 3;
    context.strokeStyle = "rgb(255 255 255 / 0.85)";
    context.strokeText(text, left, y);
    context.fillStyle = faint ? LINES.outline.colour : INK;
    context.fillText(text, left, y);
  }
}

function shape(context, colour, trace) {
  context.beginPath();
  trace();
  context.closePath();
  stroke(context, 2.6, "#fff");
  context.fillStyle = colour;
  context.fill();
}

function cross(context, x, y, half) {
  context.beginPath();
  for (const slope of [1, -1]) {
    context.moveTo(x - half, y - slope * half);
    context.lineTo(x + half, y + slope * half);
  }
}

function stroke(context, width, colour) {
  context.lineWidth = width;
  context.strokeStyle = colour;
  context.stroke();
}
