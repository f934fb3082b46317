// A study's page: its runs, and their Pareto front.

import { get, pathOf, persist } from "./api.js";
import { chart, dots, exponent, line, padded, swatch } from "./chart.js";
import { badge, button, card, element, fill, hint } from "./dom.js";
import { count, isActive, moment, number, percent, plural, seconds } from "./format.js";
import { heading } from "./heading.js";
import { modelName } from "./models.js";

const FRONTS = {
  dimension: { cost: "mean_dimension", label: "mean basis dimension" },
  seconds: { cost: "online_seconds", label: "online time, s" },
};
const PAGE = 100;
const REACH_PIXELS = 24;

const shown = (value) => (typeof value === "string" ? value : (JSON.stringify(value) ?? "")).slice(0, 60);
const errorName = (study) => study.pareto_error.replace("_", " ");

function paretoPlot(name, study, signal) {
  const { cost, label } = FRONTS[name];
  const holder = element("div", {
    class: "plot",
    role: "img",
    "aria-label": `Each run's error against its ${label}`,
  });
  const reading = hint();
  const plot = chart(holder, signal, {
    x: { label, range: (_, low, high) => padded(low, high) },
    y: { kind: "log", label: `${errorName(study)}, %` },
    series: [
      dots("other", 7),
      line("series-0", {
        spanGaps: true,
        paths: uPlot.paths.stepped({ align: 1 }),
        points: dots("series-0", 9).points,
      }),
    ],
  });
  let rows = [];

  function nearest({ offsetX, offsetY }) {
    const [costs, errors] = plot.data;
    const distances = rows.map((_, at) =>
      Math.hypot(plot.valToPos(costs[at], "x") - offsetX, plot.valToPos(errors[at], "y") - offsetY),
    );
    const least = Math.min(...distances);
    return least < REACH_PIXELS ? rows[distances.indexOf(least)] : null;
  }

  plot.over.onmousemove = (event) => {
    const row = nearest(event);
    plot.over.style.cursor = row ? "pointer" : "";
    const settings = Object.entries(row?.overrides ?? {}).map(([path, value]) => `${path} = ${shown(value)}`);
    reading.textContent = row ? `Run ${row.index}: ${settings.join(", ")}` : "";
  };
  plot.over.onclick = (event) => nearest(event) && (location.hash = nearest(event).id);

  function update({ rows: all, pareto, pareto_error: error }) {
    const front = new Set(pareto[name].map((row) => row.index));
    rows = all.filter((row) => row[error] !== null).sort((a, b) => a[cost] - b[cost]);
    const errors = rows.map((row) => exponent(100 * Math.max(row[error], Number.EPSILON))); // zero has no logarithm
    plot.setData([
      rows.map((row) => row[cost]),
      errors,
      errors.map((value, at) => (front.has(rows[at].index) ? value : null)),
    ]);
  }

  return { node: element("figure", { id: `pareto-${name}` }, holder, reading), update };
}

function table(study, limit) {
  const onFront = new Set(Object.values(study.pareto).flatMap((front) => front.map((row) => row.index)));
  const paths = [...new Set(study.rows.flatMap((row) => Object.keys(row.overrides)))];
  const isLong = study.rows.length > PAGE;
  const rows = isLong
    ? study.rows.toSorted((a, b) => onFront.has(b.index) - onFront.has(a.index))
    : study.rows;
  const cell = (...content) => element("td", {}, content);
  const figures = (row) =>
    row.status === "succeeded"
      ? [number(row.mean_dimension, 3), seconds(row.online_seconds), percent(row[study.pareto_error])].map(
          (text) => cell(text),
        )
      : element(
          "td",
          { colSpan: 3, class: "outcome" },
          badge(row.status),
          row.error && ` ${row.error.message}`,
        );
  const body = rows.slice(0, limit).map((row) =>
    element(
      "tr",
      {},
      cell(element("a", { href: `#${row.id}`, id: `run-${row.index}` }, `Run ${row.index}`)),
      paths.map((path) => cell(shown(row.overrides[path]))),
      figures(row),
      cell(onFront.has(row.index) && [swatch("series-0", "dot"), " yes"]),
    ),
  );
  const titles = ["run", ...paths, "mean dimension", "online time", errorName(study), "on a front"];
  const header = element(
    "tr",
    {},
    titles.map((title) => element("th", { scope: "col" }, title)),
  );
  return element("table", {}, element("thead", {}, header), element("tbody", {}, body));
}

export async function showStudy(view, id, signal) {
  const head = heading(id, signal);
  const [runs, fronts, learned] = [
    element("div", { class: "table" }),
    element("div", { class: "fronts" }),
    hint(),
  ];
  const picture = head.downloader("Plot", "plot.png");
  const waiting = hint();
  const more = button("Show more runs", () => {
    limit *= 4;
    draw();
  });
  let [study, plots, limit] = [null, null, PAGE];

  function draw() {
    const { step, steps } = study.progress;
    const name = study.model ? `Study of ${modelName(study.model)}` : "Study";
    head.update(
      study,
      name,
      `${plural(steps, "run")} · ${moment(study.created)}`,
      `${count(step)} of ${count(steps)} runs`,
    );
    const isEmpty = (picture.disabled = fronts.hidden = !study.pareto.dimension.length);
    const why = isActive(study)
      ? "The fronts begin with the first run that succeeds."
      : "No run was compared with the full model, so there are no errors to plot.";
    fill(
      waiting,
      isEmpty
        ? why
        : [
            swatch("series-0", "dot"),
            " No other run is both cheaper and more accurate. Click a point to open its run.",
          ],
    );
    plots.forEach((plot) => plot.update(study));
    const focused = runs.contains(document.activeElement) && document.activeElement.id;
    fill(runs, table(study, limit));
    if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
    more.hidden = limit >= steps;
    fill(
      learned,
      study.learned_rom && ["The chain has learned ", element("code", {}, study.learned_rom), "."],
    );
  }

  await persist(signal, async () => {
    study = await get(pathOf(id), signal);
    if (!plots) {
      plots = Object.keys(FRONTS).map((name) => paretoPlot(name, study, signal));
      fill(
        fronts,
        plots.map((plot) => plot.node),
      );
      fill(head.actions, head.downloader("Rows", "rows.csv"), picture);
      fill(view, head.node, card("Pareto fronts", waiting, fronts), card("Runs", learned, runs, more));
    }
    draw();
    return !isActive(study);
  });
}
