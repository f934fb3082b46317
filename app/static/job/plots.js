// The plots against time. They share the timeline's range and its marked step.

import { PALETTE_SIZE, chart, colour, dots, line, padded, swatch } from "../chart.js";
import { element, hint } from "../dom.js";
import { count, number } from "../format.js";
import { errorBand } from "./band.js";

const AXIS_WIDTH = 62; // the same in all, so that their times line up

const ERROR_DECADES = 3; // below each output's largest error; what is smaller still does not matter

const power = (exponent, digits = 3) => number(exponent == null ? null : 10 ** exponent, digits);
const hue = (index) => `series-${index % PALETTE_SIZE}`;

// One mark for each pixel column is all that can be seen.
function onePerPixel(plot, seriesIndex) {
  const [times, values, kept] = [plot.data[0], plot.data[seriesIndex], []];
  const [first, last] = plot.series[0].idxs;
  const width = (plot.scales.x.max - plot.scales.x.min) / plot.bbox.width;
  let next = -Infinity;
  for (let index = first; index <= last; index++) {
    if (values[index] === null || times[index] < next) continue;
    kept.push(index);
    next = times[index] + 2 * width;
  }
  return kept;
}

// `entries` are the legend's: { key, label, read }, where `read` gives the value at a point.
function timePlot(timeline, signal, { id, title, entries, columns, note, underlay, ...options }) {
  const holder = element("div", { class: "plot", role: "img", "aria-label": `${title}, against time` });
  const values = entries.map(() => element("span", { class: "value" }));
  const keys = entries.map(({ key, label, toggle, read }, index) =>
    element(
      toggle ? "label" : "span",
      { class: "key" },
      toggle,
      key,
      element("span", { class: "name" }, label),
      read && values[index],
    ),
  );
  const caption = element(
    "figcaption",
    {},
    element("h2", {}, title),
    element("div", { class: "legend" }, keys),
  );
  const marker = element("div", { class: "marker" });
  const plot = chart(holder, signal, {
    ...options,
    x: { label: "time", range: () => timeline.range },
    y: { ...options.y, width: AXIS_WIDTH },
    cursor: { x: false, y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 6 } },
    hooks: { drawAxes: underlay ? [underlay] : [], draw: [mark], setSelect: [zoom] },
  });
  const pointAt = (event) => plot.posToIdx(event.clientX - plot.over.getBoundingClientRect().left);
  plot.over.append(marker);
  plot.over.addEventListener("mousemove", (event) => timeline.hover(pointAt(event)));
  plot.over.addEventListener("mouseleave", () => timeline.hover(null));
  plot.over.addEventListener("click", (event) => timeline.pin(pointAt(event)));
  plot.over.addEventListener("dblclick", () => timeline.zoomTo(null));

  function zoom({ select: { left, width } }) {
    if (width > 0) timeline.zoomTo([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
    plot.setSelect({ width: 0, height: 0 }, false);
  }

  function mark() {
    const [[start, end], time] = [timeline.range, timeline.trace.time[timeline.index]];
    marker.hidden = !(start <= time && time <= end);
    marker.style.left = `${(100 * (time - start)) / (end - start)}%`;
    entries.forEach(({ read, isShown }, index) => {
      values[index].textContent = read?.(timeline.index) ?? "";
      if (isShown) keys[index].hidden = !isShown();
    });
  }

  timeline.addEventListener("data", () => plot.setData([timeline.trace.time, ...columns]));
  timeline.addEventListener("move", mark);
  return { node: element("figure", { id }, caption, holder, note), plot };
}

// At a tight tolerance the bands are thinner than their lines, so the estimates have a plot of their own.
function errorPlot(timeline, signal) {
  const { errors } = timeline.trace;
  const range = (plot, low, high) => {
    const peaks = plot.series.slice(1).filter(({ show, max }) => show && Number.isFinite(max));
    const floor = Math.min(...peaks.map(({ max }) => max)) - ERROR_DECADES;
    return padded(peaks.length ? Math.max(low, floor) : null, high, "log");
  };
  const made = timePlot(timeline, signal, {
    id: "errors",
    title: "Estimated error",
    entries: [],
    columns: errors,
    y: { kind: "log", label: "absolute", range },
    series: errors.map((_, index) => line(hue(index), { width: 1, show: index < PALETTE_SIZE })),
  });
  timeline.addEventListener("data", () => (made.node.hidden = !timeline.trace.hasErrors));
  return made;
}

// `estimates` is the plot of the errors, if there is one, which shows the same outputs.
function outputsPlot(timeline, signal, estimates) {
  const { names, allNames, outputs, errors, fullOutputs } = timeline.trace;
  const toggle = (index) => {
    const onchange = ({ target: { checked: show } }) => {
      plot.setSeries(1 + fullOutputs.length + index, { show });
      if (fullOutputs.length) plot.setSeries(1 + index, { show });
      estimates?.setSeries(1 + index, { show });
    };
    return (
      names.length > 1 && element("input", { type: "checkbox", checked: index < PALETTE_SIZE, onchange })
    );
  };
  const read = (index) => (at) =>
    number(outputs[index][at], 5) +
    (errors[index]?.[at] == null ? "" : ` ± ${power(errors[index][at], 2)}`) +
    (fullOutputs.length ? ` (${number(fullOutputs[index][at], 5)})` : "");
  const entries = names.map((label, index) => ({
    key: swatch(hue(index)),
    label,
    toggle: toggle(index),
    read: read(index),
  }));
  entries.push({
    key: swatch("estimate", "band"),
    label: "± estimated error",
    isShown: () => timeline.trace.hasErrors,
  });
  if (fullOutputs.length) entries.push({ key: swatch("reference", "band"), label: "(full model)" });
  const { node, plot } = timePlot(timeline, signal, {
    id: "outputs",
    title: "Outputs",
    entries,
    columns: [...fullOutputs, ...outputs],
    y: { label: names.length > 1 ? "value" : names[0].slice(0, 24) },
    underlay: (drawn) =>
      outputs.forEach((values, index) => {
        if (timeline.trace.hasErrors && drawn.series[1 + fullOutputs.length + index].show)
          errorBand(drawn, values, errors[index], hue(index));
      }),
    series: [
      ...fullOutputs.map((_, index) => line("reference", { width: 6, show: index < PALETTE_SIZE })),
      ...outputs.map((_, index) => line(hue(index), { show: index < PALETTE_SIZE })),
    ],
    note:
      names.length < allNames.length &&
      hint(`The first ${names.length} of ${count(allNames.length)} outputs. The CSV file has them all.`),
  });
  node.classList.toggle("compared", fullOutputs.length > 0);
  timeline.addEventListener("data", () => node.classList.toggle("estimated", timeline.trace.hasErrors));
  return node;
}

function inputsPlot(timeline, signal) {
  const shown = [...timeline.trace.inputs].slice(0, PALETTE_SIZE);
  if (!shown.length) return null;
  const paths = uPlot.paths.stepped({ align: -1 });
  return timePlot(timeline, signal, {
    id: "inputs",
    title: "Controlled inputs",
    entries: shown.map(([label, values], index) => ({
      key: swatch(hue(index)),
      label,
      read: (at) => number(values[at], 5),
    })),
    columns: shown.map(([, values]) => values),
    y: { label: "value" },
    series: shown.map((_, index) => line(hue(index), { paths, width: 1.25 })),
  }).node;
}

function dimensionPlot(timeline, signal) {
  const { dimension, unreduced, refined, compressed, size } = timeline.trace;
  const paths = uPlot.paths.stepped({ align: -1 });
  const onceSeen = (column) => {
    let [checked, isSeen] = [0, false];
    return () => {
      while (!isSeen && checked < column.length) isSeen = Boolean(column[checked++]);
      return isSeen;
    };
  };
  const { node } = timePlot(timeline, signal, {
    id: "dimension",
    title: "Basis dimension",
    entries: [
      { key: swatch("ink"), label: "dimension", read: (at) => count(dimension[at] ?? size) },
      { key: swatch("refined", "dot"), label: "refinement", isShown: onceSeen(refined) },
      { key: swatch("compressed", "ring"), label: "compression", isShown: onceSeen(compressed) },
      { key: swatch("band", "band"), label: "not reduced", isShown: onceSeen(unreduced) },
    ],
    columns: [unreduced, dimension, refined, compressed],
    y: { kind: "whole", label: "vectors" },
    scales: { band: { range: [0, 1] } },
    series: [
      { scale: "band", paths, width: 0, fill: colour("band"), points: { show: false } },
      line("ink", { paths, width: 1.25 }),
      dots("refined", 4.5, { filter: onePerPixel }),
      dots("compressed", 7, { filter: onePerPixel, width: 1.5, fill: colour("card") }),
    ],
  });
  timeline.addEventListener("data", () => (node.hidden = !timeline.trace.isReduced));
  return node;
}

// Right after a repair the residual can drop to round-off. Those few steps must not flatten the rest.
function residualRange(plot, low, high) {
  const [[first, last], [, estimated, checked, tolerance]] = [plot.series[0].idxs, plot.data];
  const sample = [];
  for (let at = first; at <= last; at += Math.ceil((last - first + 1) / 1000)) {
    const residual = checked[at] ?? estimated[at];
    if (residual != null) sample.push(Math.min(residual, tolerance[at] - 2));
  }
  const typical = sample.sort((a, b) => a - b)[Math.floor(0.02 * sample.length)];
  return padded(typical === undefined ? low : Math.max(low, typical - 0.5), high, "log");
}

function residualPlot(timeline, signal) {
  const { residual, estimatedResidual, tolerance } = timeline.trace;
  const isShown = () => timeline.trace.hasEstimatedResiduals;
  // A checked step among estimated ones has no line to stand on.
  const filter = (...given) => (isShown() || residual.length === 1 ? onePerPixel(...given) : []);
  const { points } = dots("ink", 4.5, { filter });
  return timePlot(timeline, signal, {
    id: "residual",
    title: "Residual",
    entries: [
      { key: swatch("ink"), label: "residual", read: (at) => power(residual[at]) },
      { key: swatch("other"), label: "estimated", read: (at) => power(estimatedResidual[at]), isShown },
      { key: swatch("limit", "dashed"), label: "tolerance", read: (at) => power(tolerance[at]) },
    ],
    columns: [estimatedResidual, residual, tolerance],
    y: { kind: "log", label: "norm", range: residualRange },
    series: [line("other", { width: 1 }), line("ink", { width: 1, points }), line("limit", { dash: [6, 4] })],
  }).node;
}

export function timePlots(timeline, signal) {
  const errors = timeline.trace.errors.length ? errorPlot(timeline, signal) : null;
  const others = [dimensionPlot, residualPlot].map((build) => build(timeline, signal));
  return [outputsPlot(timeline, signal, errors?.plot), inputsPlot(timeline, signal), errors?.node, ...others];
}
