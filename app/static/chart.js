// A line chart of values against time, in SVG.

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [900, 170, 70, 880, 10, 150];
const COLOURS = ["#1c7ed6", "#e8590c", "#2f9e44", "#ae3ec9", "#0c8599", "#e03131", "#868e96", "#f59f00"];

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// Each pixel column keeps its extremes, so a long run draws quickly and no spike is lost.
function columns(times, values, end) {
  const extremes = new Map();
  values.forEach((value, index) => {
    if (!Number.isFinite(value)) return;
    const x = Math.round(LEFT + (RIGHT - LEFT) * (end ? times[index] / end : 0.5));
    const [low, high] = extremes.get(x) ?? [value, value];
    extremes.set(x, [Math.min(low, value), Math.max(high, value)]);
  });
  return [...extremes].flatMap(([x, pair]) => pair.map((value) => [x, value]));
}

const short = (value) => String(Number(value.toPrecision(3)));

export function drawChart(figure, title, times, end, series, { logarithmic = false } = {}) {
  const shown = Object.entries(series).slice(0, COLOURS.length);
  const lines = shown.map(([, values]) => columns(times, logarithmic ? values.map(Math.log10) : values, end));
  const all = lines.flat().map(([, value]) => value);
  let [low, high] = all.length ? [Math.min(...all), Math.max(...all)] : [0, 1];
  if (low === high) [low, high] = [low - 1, high + 1];
  const y = (value) => BOTTOM - ((value - low) / (high - low)) * (BOTTOM - TOP);
  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title });
  for (const share of [0, 0.25, 0.5, 0.75, 1]) {
    const value = low + share * (high - low);
    const label = logarithmic ? (10 ** value).toExponential(1) : short(value);
    svg.append(
      shape("line", { x1: LEFT, x2: RIGHT, y1: y(value), y2: y(value) }),
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, label),
      shape("text", { x: LEFT + share * (RIGHT - LEFT), y: HEIGHT - 4, "text-anchor": "middle" }, short(share * end)),
    );
  }
  const caption = document.createElement("figcaption");
  caption.textContent = `${title}, against time`;
  lines.forEach((points, index) => {
    const path = points.map(([x, value], at) => `${at ? "L" : "M"}${x},${y(value).toFixed(1)}`).join("");
    svg.append(shape("path", { d: path, stroke: COLOURS[index], "stroke-linecap": "round" }));
    const key = Object.assign(document.createElement("span"), { textContent: shown[index][0] });
    key.style.color = COLOURS[index];
    if (shown.length > 1) caption.append(key);
  });
  figure.replaceChildren(caption, svg);
}
