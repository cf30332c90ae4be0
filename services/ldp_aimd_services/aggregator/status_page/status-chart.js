// A line over the last minute, with an optional dashed limit, and how the page writes numbers.

export const WINDOW_MS = 60_000;

export function number(value, digits = 5, notation = "standard") {
  const size = Math.abs(value);
  if (size >= 1e12 || (size > 0 && size < 1e-3)) return Number(value.toPrecision(3)).toExponential();
  return value.toLocaleString("en", { maximumSignificantDigits: digits, notation });
}

export const percent = (value, digits = 0) => `${(100 * value).toFixed(digits)}%`;

export const fromTemplate = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);

// Round ends that take in 0 and every value.
function range(values) {
  const round = (size) => {
    if (size === 0) return 0;
    const power = 10 ** Math.floor(Math.log10(size));
    return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10, 12].find((step) => step * power >= 1.05 * size);
  };
  const [low, high] = [0 - round(-Math.min(0, ...values)), round(Math.max(0, ...values))];
  return low === high ? [0, 1] : [low, high];
}

// The runs of points between gaps, each a list of [x, y].
function runs(points, key, now, [low, high]) {
  const found = [[]];
  for (const point of points) {
    if (point[key] == null) found.push([]);
    else found.at(-1).push([100 - (100 * (now - point.time)) / WINDOW_MS, (100 * (high - point[key])) / (high - low)]);
  }
  return found.filter((run) => run.length);
}

// The first point is named twice, so that a run of one is a dot.
const line = (run) => `M${run[0]}L${run.join("L")}`;

export class Chart {
  // Draws each point's `key`, and its `limit` if one is named. A `share` runs from 0 to 100%.
  constructor(label, key, { limit, share } = {}) {
    Object.assign(this, { key, limit, share, element: fromTemplate("chart") });
    this.element.className = key;
    this.element.querySelector(".label").textContent = label;
  }

  draw(points, now, value, aside) {
    const part = (selector) => this.element.querySelector(selector);
    const values = points.flatMap((point) => [point[this.key] ?? 0, point[this.limit] ?? 0]);
    const scale = this.share ? [0, 1] : range(values);
    const [low, high] = scale;
    part("b").textContent = value;
    part(".aside").textContent = aside;
    [high, (low + high) / 2, low].forEach((tick, place) => {
      part(".axis").children[place].textContent = this.share ? percent(tick) : number(tick, 3, "compact");
    });
    const drawn = runs(points, this.key, now, scale);
    const zero = (100 * high) / (high - low);
    part(".line").setAttribute("d", drawn.map(line).join(""));
    part(".area").setAttribute("d", drawn.map((run) => `${line(run)}V${zero}H${run[0][0]}Z`).join(""));
    part(".limit").setAttribute("d", runs(points, this.limit, now, scale).map(line).join(""));
  }
}
