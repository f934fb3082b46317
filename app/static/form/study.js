// The part of the form that turns a request into a study.

import { button, element, hint } from "../dom.js";
import { labelled } from "./controls.js";

const MOST_SUGGESTED = 40; // a longer list is no help; any path can be typed
const METHOD_PATHS = [
  "tolerance.output",
  "tolerance.relative",
  "tolerance.residual",
  "training.basis_size",
  "adaptation.strategy",
  "adaptation.compress_every",
];

export function study({ draft, model, edited }) {
  const paths = [
    ...Object.keys(model.parameters).slice(0, MOST_SUGGESTED),
    ...model.inputs.slice(0, MOST_SUGGESTED),
    ...METHOD_PATHS,
  ];
  if (!draft.variations.length) draft.variations.push({ path: "", values: "" });

  // Controls for a property of `owner`, which is the draft or one of its variations.
  const text = (owner, name, id, label, more) => {
    const oninput = ({ target }) => {
      owner[name] = target.value;
      edited(false);
    };
    return labelled(
      label,
      element("input", { id, class: "code", value: owner[name] ?? "", oninput, ...more }),
    );
  };
  const check = (owner, name, id, label, rebuilds = false) => {
    const oninput = ({ target }) => {
      owner[name] = target.checked;
      edited(rebuilds);
    };
    return labelled(
      label,
      element("input", { id, type: "checkbox", checked: owner[name], oninput }),
      null,
      "check",
    );
  };
  const variation = (one, index) =>
    element(
      "div",
      { class: "fields wide" },
      text(one, "path", `vary-path-${index}`, "Field to vary", {
        list: "paths",
        placeholder: `such as ${paths[0]}`,
      }),
      draft.isSampled
        ? [
            text(one, "values", `vary-values-${index}`, "Its range", { placeholder: "such as 5, 40" }),
            check(one, "log", `vary-log-${index}`, "Evenly in the logarithm"),
          ]
        : text(one, "values", `vary-values-${index}`, "Its values", { placeholder: "such as 5, 10, 20" }),
    );
  const add = () => {
    draft.variations.push({ path: "", values: "" });
    edited(true);
  };
  return [
    hint(
      draft.isSampled
        ? "The runs are spread evenly over the ranges, and are then shown together."
        : "Each combination of values becomes a run, and the runs are then shown together.",
    ),
    check(draft, "isSampled", "sampled", "Sample ranges, in place of listing values", true),
    element(
      "datalist",
      { id: "paths" },
      paths.map((path) => new Option(path)),
    ),
    draft.variations.map(variation),
    draft.isSampled &&
      element(
        "div",
        { class: "fields" },
        text(draft, "runs", "runs", "Number of runs", { inputMode: "numeric" }),
      ),
    element("p", {}, button("Vary another field", add, { id: "vary-more" })),
    check(draft, "chain", "chain", "Run in order, each learning from those before"),
  ];
}
