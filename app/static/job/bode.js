// The magnitude and the phase of a response against frequency. The two plots share their range and cursor.

import { PALETTE_SIZE, chart, evenTicks, exponent, line, padded, swatch } from "../chart.js";
import { element } from "../dom.js";
import { number } from "../format.js";

const AXIS_WIDTH = 62; // the same in both plots, so that their frequencies line up
const DECADES = 6; // shown below the lowest of the peaks
const FEW_POINTS = 30; // up to which each is marked

const hue = (index) => `series-${index % PALETTE_SIZE}`;

// Of exponents: whole decades, then 1, 2 and 5 in each as there is room, and even steps within a narrow range.
function logTicks(low, high, most) {
  if (high - low < 0.7) return evenTicks(10 ** low, 10 ** high, most).map(Math.log10);
  if (3.4 * (high - low) > most) return evenTicks(low, high, most, 1);
  const decades = evenTicks(Math.floor(low), high, 100, 1);
  const ticks = decades.flatMap((decade) => [1, 2, 5].map((factor) => decade + Math.log10(factor)));
  return ticks.filter((tick) => low - 1e-9 <= tick && tick <= high + 1e-9);
}

function degreeTicks(low, high, most) {
  const rough = (high - low) / Math.max(2, most);
  if (rough < 10) return evenTicks(low, high, most);
  const step = [15, 30, 45, 90, 180].find((degrees) => degrees >= rough) ?? 360 * Math.ceil(rough / 360);
  return evenTicks(low / step, high / step, 1000, 1).map((tick) => tick * step);
}

function magnitudeRange(plot, low, high) {
  const peaks = plot.series.slice(1).filter(({ show, max }) => show && Number.isFinite(max));
  if (!peaks.length) return [0, 1];
  const bottom = Math.max(low, Math.min(...peaks.map(({ max }) => max)) - DECADES);
  const margin = Math.max(0.05 * (high - bottom), 0.01);
  return [bottom - margin, high + margin];
}

export function bodePlots({ frequency, outputs, magnitude, phase }, signal) {
  const isLog = frequency[0] > 0;
  const positions = isLog ? frequency.map(Math.log10) : frequency;
  const whole =
    positions.at(-1) > positions[0] ? [positions[0], positions.at(-1)] : padded(positions[0], positions[0]);
  let [range, at] = [
    whole,
    magnitude[0].reduce((top, value, index, all) => (value > all[top] ? index : top), 0),
  ];
  const place = element("span", { id: "place", class: "hint" });
  const readings = outputs.map(() => element("span", { class: "value" }));

  function figure(id, title, y, columns, ...caption) {
    const holder = element("div", {
      class: "plot",
      role: "img",
      "aria-label": `${title}, against frequency`,
    });
    const marker = element("div", { class: "marker" });
    const mark = () => {
      const share = (positions[at] - range[0]) / (range[1] - range[0]);
      marker.hidden = !(0 <= share && share <= 1);
      marker.style.left = `${100 * share}%`;
    };
    const zoom = ({ select: { left, width } }) => {
      if (width > 0) show([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
      plot.setSelect({ width: 0, height: 0 }, false);
    };
    const points = frequency.length <= FEW_POINTS ? { points: { show: true, size: 5 } } : {};
    const plot = chart(holder, signal, {
      x: { label: "frequency, Hz", range: () => range, ...(isLog && { kind: "log", ticks: logTicks }) },
      y: { ...y, width: AXIS_WIDTH },
      series: outputs.map((_, index) => line(hue(index), { show: index < PALETTE_SIZE, ...points })),
      cursor: { x: false, y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 6 } },
      hooks: { setSelect: [zoom] },
    });
    plot.over.append(marker);
    plot.over.addEventListener("dblclick", () => show(whole));
    plot.over.addEventListener("pointermove", ({ clientX }) => {
      at = plot.posToIdx(clientX - plot.over.getBoundingClientRect().left);
      read();
    });
    const node = element(
      "figure",
      { id },
      element("figcaption", {}, element("h2", {}, title), caption),
      holder,
    );
    return { node, plot, mark, draw: () => plot.setData([positions, ...columns]) };
  }

  function read() {
    place.textContent = `at ${number(frequency[at], 5)}\u00a0Hz`;
    readings.forEach((node, index) => {
      node.textContent = `${number(magnitude[index][at])}, ${phase[index][at].toFixed(0)}°`;
    });
    figures.forEach(({ mark }) => mark());
  }

  function show(wanted) {
    range = wanted;
    figures.forEach(({ draw }) => draw());
    read();
  }

  const keys = outputs.map((name, index) => {
    const onchange = ({ target }) =>
      figures.forEach(({ plot }) => plot.setSeries(1 + index, { show: target.checked }));
    return element(
      "label",
      { class: "key" },
      outputs.length > 1 && element("input", { type: "checkbox", checked: index < PALETTE_SIZE, onchange }),
      swatch(hue(index)),
      element("span", { class: "name" }, name),
      readings[index],
    );
  });
  const figures = [
    figure(
      "magnitude",
      "Magnitude",
      { kind: "log", label: "output over input", range: magnitudeRange, ticks: logTicks },
      magnitude.map((values) => values.map(exponent)),
      place,
      element("div", { class: "legend" }, keys),
    ),
    figure("phase", "Phase", { label: "degrees", ticks: degreeTicks }, phase),
  ];
  figures[0].node.classList.add("estimated"); // for its wide readings
  show(whole);
  return element(
    "div",
    { class: "plots" },
    figures.map(({ node }) => node),
  );
}
