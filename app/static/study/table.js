// A study's rows.

import { swatch } from "../chart.js";
import { badge, element, prose, table } from "../dom.js";
import { digitsFor, number, percent, seconds } from "../format.js";
import { errorName } from "./points.js";

export const FIGURES = ["least", "greatest", "last"];
export const PAGE = 100; // rows; thousands at once would stall the page

const worst = (errors) => {
  const known = Object.values(errors ?? {}).filter((error) => error !== null);
  return known.length ? Math.max(...known) : null;
};

// Pairs of a title and a function of a row. A column in which no run has a value is left out.
function figureColumns(study, output, onFront) {
  const { rows, pareto_error: measure } = study;
  const range = (row, figure) => row.output_ranges?.[output]?.[figure];
  const columns = [
    ...FIGURES.map((figure) => {
      const read = (row) => range(row, figure);
      const digits = Math.min(6, digitsFor(rows.map(read), 4));
      return [`${figure} ${output?.slice(0, 24)}`, read, (value) => number(value, digits)];
    }),
    ["worst output's error", (row) => worst(row.output_errors), percent],
    ["estimated error", (row) => worst(row.estimated_errors), percent],
    [errorName(study), (row) => row[measure], percent],
    ["mean dimension", (row) => (onFront.size ? row.mean_dimension : null), (value) => number(value, 3)],
    ["online time", (row) => row.online_seconds, seconds],
    [
      "on a front",
      (row) => onFront.has(row.index) || null,
      (isOn) => isOn && [swatch("series-0", "dot"), " yes"],
    ],
  ];
  return columns
    .filter(([, read]) => rows.some((row) => read(row) != null))
    .map(([title, read, format]) => [title, (row) => format(read(row))]);
}

export function runTable(study, factors, output, limit) {
  const onFront = new Set(Object.values(study.pareto).flatMap((front) => front.map((row) => row.index)));
  const columns = figureColumns(study, output, onFront);
  const isLong = study.rows.length > PAGE;
  const rows = isLong
    ? study.rows.toSorted((a, b) => onFront.has(b.index) - onFront.has(a.index))
    : study.rows;
  const outcome = (row) =>
    element(
      "td",
      { colSpan: columns.length || 1, class: "outcome" },
      badge(row.status),
      row.error && prose(` ${row.error.message}`),
    );
  return table(
    [
      "run",
      ...factors.map(({ name }) => name),
      ...(columns.length ? columns.map(([title]) => title) : ["status"]),
    ],
    rows
      .slice(0, limit)
      .map((row) => [
        element("a", { href: `#${row.id}`, id: `run-${row.index}` }, `Run ${row.index}`),
        ...factors.map(({ text }) => text(row)),
        ...(row.status === "succeeded" ? columns.map(([, cell]) => cell(row)) : [outcome(row)]),
      ]),
  );
}
