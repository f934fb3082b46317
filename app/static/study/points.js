// Plots in which each run is a point, or a curve, that leads to its job.

import { chart, dots, exponent, line, padded } from "../chart.js";
import { element, hint } from "../dom.js";
import { describeRun } from "./factors.js";

const REACH_PIXELS = 24; // from the pointer to a point that it picks: about a fingertip
const COSTS = {
  dimension: { cost: "mean_dimension", label: "mean basis dimension" },
  seconds: { cost: "online_seconds", label: "online time, s" },
};

export const errorName = (study) => study.pareto_error.replace("_", " ");

// `candidates` gives, for the pointer's offsets, pairs of a row and its distance in pixels.
export function leadToRuns(plot, factors, candidates, pointedAt = () => {}) {
  const reading = hint();
  reading.classList.add("reading");
  const nearest = ({ offsetX, offsetY }) =>
    candidates(offsetX, offsetY).reduce(
      (best, next) => (next[1] < best[1] ? next : best),
      [null, REACH_PIXELS],
    )[0];
  const point = (row) => {
    plot.over.style.cursor = row ? "pointer" : "";
    reading.textContent = row ? describeRun(row, factors) : "";
    pointedAt(row);
  };
  plot.over.onmousemove = (event) => point(nearest(event));
  plot.over.onmouseleave = () => point(null);
  plot.over.onclick = (event) => nearest(event) && (location.hash = nearest(event).id);
  return reading;
}

// `show` takes rows, and functions that give a row's x and its y in each series.
function scatter(id, description, factors, signal, options) {
  const holder = element("div", { class: "plot", role: "img", "aria-label": description });
  const plot = chart(holder, signal, options);
  let shown = [];
  const reading = leadToRuns(plot, factors, (left, top) =>
    shown.map((row, at) => [
      row,
      Math.hypot(plot.valToPos(plot.data[0][at], "x") - left, plot.valToPos(plot.data[1][at], "y") - top),
    ]),
  );
  function show(rows, x, ...ys) {
    shown = rows.filter((row) => x(row) != null && ys[0](row) != null).sort((a, b) => x(a) - x(b));
    plot.setData([x, ...ys].map((coordinate) => shown.map(coordinate)));
  }
  return { node: element("figure", { id }, holder, reading), show };
}

// A figure of one output against one of the varied fields. `choice` names both.
export function responsePlot(factor, factors, choice, signal) {
  const isTheOnlyOne = factor.isNumeric && factors.filter(({ isVaried }) => isVaried).length === 1;
  const points = dots("series-0", 7).points;
  const id = `response-${factors.indexOf(factor)}`;
  const { node, show } = scatter(id, `The chosen figure against ${factor.name}`, factors, signal, {
    x: { label: factor.name, range: (_, low, high) => padded(low, high), ...factor.axis },
    y: { label: () => `${choice.figure} ${choice.output}`.slice(0, 32) },
    series: [isTheOnlyOne ? line("series-0", { points }) : dots("series-0", 7)],
  });
  const figure = (row) => row.output_ranges?.[choice.output]?.[choice.figure];
  return { node, update: ({ rows }) => show(rows, factor.place, figure) };
}

export function paretoPlots(study, factors, signal) {
  const paths = uPlot.paths.stepped({ align: 1 });
  return Object.entries(COSTS).map(([name, { cost, label }]) => {
    const { node, show } = scatter(
      `pareto-${name}`,
      `Each run's error against its ${label}`,
      factors,
      signal,
      {
        x: { label },
        y: { kind: "log", label: `${errorName(study)}, %` },
        series: [
          dots("other", 7),
          line("series-0", { spanGaps: true, paths, points: dots("series-0", 9).points }),
        ],
      },
    );
    function update({ rows, pareto, pareto_error: measure }) {
      const front = new Set(pareto[name].map((row) => row.index));
      const error = (row) => exponent(100 * Math.max(row[measure], Number.EPSILON)); // zero has no logarithm
      const compared = rows.filter((row) => row[measure] !== null);
      show(
        compared,
        (row) => row[cost],
        error,
        (row) => (front.has(row.index) ? error(row) : null),
      );
    }
    return { node, update };
  });
}
