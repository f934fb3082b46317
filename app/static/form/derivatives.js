// The form's fields for sensitivities, and for a fit to measurements.

import { element, hint } from "../dom.js";
import { plural } from "../format.js";
import { labelled } from "./controls.js";
import { MOST_FIELDS, grid, group } from "./sections.js";
import { forgetTable, tableLoader } from "./table.js";

// A checkbox for each parameter. `choose` gets the names of all that are ticked.
function ticks({ model, edited }, verb, ticked, choose) {
  const names = Object.keys(model.parameters);
  const tick = (name) => {
    const oninput = ({ target }) => {
      choose(names.filter((other) => (other === name ? target.checked : ticked.includes(other))));
      edited(true);
    };
    const box = { type: "checkbox", checked: ticked.includes(name), "data-path": `${verb} ${name}`, oninput };
    return labelled(`${verb} ${name}`, element("input", box), null, "check");
  };
  return grid(names.slice(0, MOST_FIELDS).map(tick));
}

const applies = ({ model }) => model.kind !== "plugin" && Object.keys(model.parameters).length > 0;

export function sensitivities(context) {
  const { draft } = context;
  const choose = (names) => draft.set("sensitivities", names.length ? names : undefined);
  return (
    applies(context) &&
    group(
      "Sensitivities",
      ticks(context, "By", draft.get("sensitivities") ?? [], choose),
      hint("The derivative of every output at every step, by each parameter that you tick."),
    )
  );
}

function measurements(context) {
  const { draft, control } = context;
  const [link, reading] = tableLoader(context, "measured", "Load the measurements", (tables) => {
    const kept = Object.entries(draft.get("fit.weights") ?? {}).filter(([name]) => name in tables);
    draft.set("fit.measured", tables);
    draft.set("fit.weights", kept.length ? Object.fromEntries(kept) : undefined);
  });
  const weights = Object.entries(draft.get("fit.measured") ?? {}).map(([name, { times }]) =>
    control.text(["fit", "weights", name], `Weight of ${name}`, {
      placeholder: "1",
      help: plural(times?.length ?? 0, "measurement"),
    }),
  );
  return [
    grid(weights.slice(0, MOST_FIELDS)),
    hint(link, " from a CSV or Excel table: the time, and a column for each measured output."),
    reading,
  ];
}

export function fit(context) {
  const { draft, control } = context;
  if (!applies(context)) return null;
  const ranges = draft.get("fit.parameters") ?? {};
  const choose = (names) => {
    draft.set("fit.parameters", Object.fromEntries(names.map((name) => [name, ranges[name] ?? {}])));
    if (names.length) return;
    draft.set("fit", undefined);
    forgetTable(draft, "measured");
  };
  const range = (name) =>
    grid(
      control.text(["fit", "parameters", name, "low"], `Least ${name}`, { placeholder: "no bound" }),
      control.text(["fit", "parameters", name, "high"], `Greatest ${name}`, { placeholder: "no bound" }),
      control.check(["fit", "parameters", name, "log"], `Search ${name} by factors`),
    );
  return group(
    "Fit to measurements",
    ticks(context, "Fit", Object.keys(ranges), choose),
    Object.keys(ranges).map(range),
    draft.get("fit") ? measurements(context) : hint("A parameter that you tick starts from its value above."),
  );
}
