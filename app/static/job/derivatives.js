// The cards of a job's fit and of its sensitivities.

import { get, pathOf } from "../api.js";
import { PALETTE_SIZE, chart, dots, line, swatch } from "../chart.js";
import { card, element, errorBox, fill, hint, table } from "../dom.js";
import { dotted, number, percent, plural } from "../format.js";

const AXIS_WIDTH = 62; // the same in all plots, so that their times line up

const hue = (index) => `series-${index}`;
const firstOutputs = ({ outputs }) => Object.entries(outputs).slice(0, PALETTE_SIZE);

// Each of the `curves` is { style, time, values }, with times of its own.
function figure(id, title, names, curves, signal) {
  const holder = element("div", { class: "plot tall", role: "img", "aria-label": `${title}, against time` });
  const series = curves.map(({ style }) => ({ ...style, spanGaps: true }));
  const plot = chart(holder, signal, { x: { label: "time" }, y: { width: AXIS_WIDTH }, series });
  plot.setData(uPlot.join(curves.map(({ time, values }) => [time, values])));
  const keys = names.map((name, index) =>
    element("span", { class: "key" }, swatch(hue(index)), element("span", { class: "name" }, name)),
  );
  const caption = [element("h2", {}, title), element("div", { class: "legend" }, keys)];
  return element("figure", { id }, element("figcaption", {}, caption), holder);
}

export function fitProgress({ fit }) {
  if (!fit) return "Fitting";
  const values = Object.entries(fit.parameters).map(([name, value]) => `${name} = ${number(value)}`);
  return dotted(`Fitting, run ${fit.runs}`, `rms ${number(fit.rms, 3)}`, values.slice(0, 4).join(", "));
}

function fitCard({ id, summary: { fit } }, signal) {
  const [problem, plots, names] = [
    errorBox(),
    element("div", { class: "plots" }),
    Object.keys(fit.parameters),
  ];
  const rows = names.map((name, row) => [
    name,
    number(fit.parameters[name], 6),
    number(fit.standard_errors[name], 2),
    number(fit.start[name], 6),
    ...fit.correlations[row].map((value) => value.toFixed(3)),
  ]);
  const titles = [
    "parameter",
    "fitted",
    "standard error",
    "start",
    ...names.map((name) => `correlation with ${name}`),
  ];
  problem.guard(async () => {
    const outputs = firstOutputs(await get(`${pathOf(id)}/fit`, signal));
    const both = outputs.flatMap(([, { time, measured, fitted }], index) => [
      { style: dots(hue(index), 4), time, values: measured },
      { style: line(hue(index)), time, values: fitted },
    ]);
    const residuals = outputs.map(([, { time, measured, fitted }], index) => ({
      style: dots(hue(index), 4),
      time,
      values: measured.map((value, at) => value - fitted[at]),
    }));
    const measured = outputs.map(([name]) => name);
    fill(
      plots,
      figure("fitted", "Measured (dots) and fitted (lines)", measured, both, signal),
      figure("misfit", "Measured less fitted", [], residuals, signal),
    );
  })();
  return card(
    "Fit",
    element("div", { class: "table", id: "fit" }, table(titles, rows)),
    hint(
      `The weighted residuals have an rms of ${number(fit.rms, 3)}. The search took ${plural(fit.runs, "run")}.`,
    ),
    problem.node,
    plots,
  );
}

function sensitivityCard({ id, request, summary: { sensitivities } }, head, signal) {
  const [problem, plots] = [errorBox(), element("div", { class: "plots" })];
  let plotted = null; // ends the plot on show
  const show = problem.guard(async () => {
    const query = new URLSearchParams({ parameter: select.value });
    const answer = await get(`${pathOf(id)}/sensitivities?${query}`, signal);
    const outputs = firstOutputs(answer);
    const curves = outputs.map(([, values], index) => ({
      style: line(hue(index)),
      time: answer.time,
      values,
    }));
    plotted?.abort();
    plotted = new AbortController();
    const [title, names] = [`Derivatives by ${answer.parameter}`, outputs.map(([name]) => name)];
    fill(plots, figure("sensitivities", title, names, curves, AbortSignal.any([signal, plotted.signal])));
  });
  const options = request.sensitivities.map((name) => new Option(name));
  const select = element("select", { onchange: show, "aria-label": "Parameter" }, options);
  const { dimension, estimated_error: error } = sensitivities;
  show();
  return card(
    "Sensitivities",
    element(
      "div",
      { class: "row choices" },
      element("label", {}, "By", select),
      head.downloader("Sensitivities", "sensitivities.npz"),
    ),
    problem.node,
    plots,
    hint(
      dimension === null
        ? "They are the full model's."
        : `They come from ${plural(dimension, "basis vector")}, each within about ${percent(error)} of its largest value.`,
    ),
  );
}

export const derivativeCards = (job, head, signal) => [
  job.summary?.fit && fitCard(job, signal),
  job.summary?.sensitivities && sensitivityCard(job, head, signal),
];
