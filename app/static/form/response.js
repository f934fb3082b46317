// The form's fields for a frequency response, and for modes.

import { element, hint } from "../dom.js";
import { count } from "../format.js";
import { labelled } from "./controls.js";
import { ofKind, typed } from "./draft.js";
import { inputs } from "./inputs.js";
import { grid, group, scaled, start } from "./sections.js";

const FIRST_RANGE = { start: 1, end: 1000, points: 400 };
const FIRST_MODES = 10;
const DEFAULT_ACCURACY = 1e-3; // the service's own default

function choose(draft, model, kind) {
  draft.set("problem.frequencies", kind === "response" ? { ...FIRST_RANGE } : undefined);
  draft.set("problem.modes", kind === "modes" ? Math.min(FIRST_MODES, model.size) : undefined);
  if (kind !== "response") {
    if (!draft.get("problem.inputs"))
      draft.set(
        "problem.inputs",
        model.inputs.map(() => 1),
      );
    return;
  }
  if (!draft.get("tolerance.output")) draft.set("tolerance", { output: DEFAULT_ACCURACY });
  if (draft.get("adaptation.strategy") !== "full") draft.set("adaptation", { strategy: "auto" });
}

function frequencies({ draft, control }) {
  const given = draft.get("problem.frequencies");
  if (Array.isArray(given))
    return hint(`At a list of ${count(given.length)} frequencies, which is in the JSON below.`);
  return [
    grid(
      control.text("problem.frequencies.start", "From, Hz"),
      control.text("problem.frequencies.end", "To, Hz"),
      control.text("problem.frequencies.points", "Frequencies", { inputMode: "numeric", fallback: 200 }),
    ),
    hint(
      "The steady response of each output to a sine at each input. The frequencies are spaced by their logarithm.",
    ),
  ];
}

function modes({ control }) {
  const read = (text) => typed(text) ?? ""; // so that an empty field still asks for modes
  return [
    grid(control.text("problem.modes", "How many", { inputMode: "numeric", read })),
    hint(
      "The natural frequencies of a structure, or the time constants of a thermal model, with their shapes.",
    ),
  ];
}

export function analysis(context) {
  const { draft, model, edited } = context;
  if (draft.get("problem.start_from")) return null;
  const option = (text, kind) => new Option(text, kind, false, draft.analysis === kind);
  const options = [
    new Option("A run in time"),
    ((model.linear && model.inputs.length) || draft.analysis === "response") &&
      option("A frequency response", "response"),
    option("The slowest modes", "modes"),
  ];
  const oninput = ({ target }) => {
    choose(draft, model, target.value);
    edited(true);
  };
  const chooser = element("select", { "data-path": "analysis", oninput }, options);
  return group(
    "Analysis",
    element("div", { class: "fields wide" }, labelled("Compute", chooser)),
    { response: frequencies, modes }[draft.analysis]?.(context),
  );
}

// Only a nonlinear model's modes depend on it.
export function operatingPoint(context) {
  if (context.model.linear) return null;
  const remark = hint(
    "The modes are those of small motions about the start. The inputs count only if that is steady.",
  );
  return [start(context), inputs(context), remark];
}

export function accuracy({ draft, control }) {
  const share = control.text("tolerance.output", "Accuracy, %", {
    value: String(scaled(draft.get("tolerance.output"), 100) ?? ""),
    placeholder: "such as 0.1",
    read: (text) => scaled(typed(text.replace("%", "")), 0.01),
    then: () =>
      draft.set("tolerance", ofKind(draft.get("tolerance"), "output", draft.get("tolerance.output"))),
  });
  const strategies = ["auto", "full"].map((name) => [name, name]);
  return group(
    "Accuracy",
    grid(share, control.choice("adaptation.strategy", "Strategy", strategies, { fallback: "auto" })),
    hint("The estimated error for each pair of input and output stays within this share of its peak."),
  );
}
