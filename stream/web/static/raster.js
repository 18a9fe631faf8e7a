// Paints a layer in any projection. The service gives the places of a mesh over the grid; within
// each of its triangles, a pixel's row and column follow linearly.

const NO_DATA = 65535;
const HATCH = [pack("#aab4c0"), pack("#d3d9e0")];

/** Fills `image`, which has `ratio` pixels to each of the view's. `under` is null for none. */
export function paint(image, shading, view, ratio, under) {
  const { mesh, nx, ny, legend } = shading;
  const pixels = new Uint32Array(image.data.buffer).fill(0);
  const colours = Uint32Array.from([under ? pack(under) : 0, ...legend.colours.map(pack)]);
  const last = mesh.length - 1;
  const nodes = mesh.map((places, i) =>
    places.map((place, j) => {
      if (!place) return null;
      const [x, y] = view.pixel(...place);
      return {
        x: x * ratio,
        y: y * ratio,
        row: (i * ny) / last - 0.5,
        column: (j * nx) / last - 0.5,
      };
    }),
  );
  const target = { pixels, width: image.width, height: image.height, colours };
  const halfWorld = Math.PI * view.scale * ratio;
  for (let i = 0; i < last; i++) {
    for (let j = 0; j < last; j++) {
      const corners = [nodes[i][j], nodes[i][j + 1], nodes[i + 1][j + 1], nodes[i + 1][j]];
      if (corners.some((corner) => !corner || Math.abs(corner.x - corners[0].x) > halfWorld))
        continue;
      triangle(target, shading, corners[0], corners[1], corners[2]);
      triangle(target, shading, corners[0], corners[2], corners[3]);
    }
  }
}

function triangle({ pixels, width, height, colours }, shading, a, b, c) {
  const area = (b.x - a.x) * (c.y - a.y) - (c.x - a.x) * (b.y - a.y);
  if (!area) return;
  const left = Math.max(Math.floor(Math.min(a.x, b.x, c.x)), 0);
  const right = Math.min(Math.ceil(Math.max(a.x, b.x, c.x)), width);
  const top = Math.max(Math.floor(Math.min(a.y, b.y, c.y)), 0);
  const bottom = Math.min(Math.ceil(Math.max(a.y, b.y, c.y)), height);
  const [ux, uy] = [(c.y - a.y) / area, (a.x - c.x) / area];
  const [vx, vy] = [(a.y - b.y) / area, (b.x - a.x) / area];
  for (let y = top; y < bottom; y++) {
    for (let x = left; x < right; x++) {
      const u = (x + 0.5 - a.x) * ux + (y + 0.5 - a.y) * uy;
      const v = (x + 0.5 - a.x) * vx + (y + 0.5 - a.y) * vy;
      if (u < -1e-9 || v < -1e-9 || u + v > 1 + 1e-9) continue;
      const row = a.row + u * (b.row - a.row) + v * (c.row - a.row);
      const column = a.column + u * (b.column - a.column) + v * (c.column - a.column);
      const level = levelAt(shading, row, column);
      pixels[y * width + x] =
        level === NO_DATA
          ? HATCH[(x + y) % 8 < 2 ? 0 : 1]
          : colours[((level + 0.5) / shading.steps) | 0];
    }
  }
}

/** Bilinear between cell centres; beside a cell with no data, the nearest cell's. */
function levelAt({ cells, nx, ny }, row, column) {
  const r = Math.max(0, Math.min(ny - 1, row));
  const c = Math.max(0, Math.min(nx - 1, column));
  const first = (r | 0) * nx + (c | 0);
  const down = r - (r | 0);
  const across = c - (c | 0);
  const below = down ? nx : 0;
  const beside = across ? 1 : 0;
  const p = cells[first];
  const q = cells[first + beside];
  const s = cells[first + below];
  const t = cells[first + below + beside];
  if (Math.max(p, q, s, t) === NO_DATA) return cells[Math.round(r) * nx + Math.round(c)];
  return (p + (q - p) * across) * (1 - down) + (s + (t - s) * across) * down;
}

/** `#rrggbb` as the word that holds an opaque pixel. */
function pack(colour) {
  const bytes = [1, 3, 5].map((i) => parseInt(colour.slice(i, i + 2), 16));
  return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
}
