// Where a finite-element model is loaded, observed and held. These controls add to the upload's spec.

import { element, hint } from "../dom.js";
import { labelled } from "./controls.js";

const lines = (control) =>
  control.value
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);

// A place without a name is its own name.
function named(control, what) {
  const pairs = lines(control).map((line) => [line.split("=")[0].trim(), line.slice(line.indexOf("=") + 1)]);
  if (new Map(pairs).size < pairs.length)
    throw new Error(`Two ${what} have the same name. Make them differ.`);
  return Object.fromEntries(pairs);
}

const words = (control) => control.value.split(/[\s,;]+/).filter(Boolean);
const given = (fields) => Object.entries(fields).filter(([, value]) => Object.keys(value).length);

export function structureControls() {
  const area = (placeholder) =>
    element("textarea", { class: "code", rows: 2, spellcheck: false, placeholder });
  const input = (placeholder) => element("input", { autocomplete: "off", spellcheck: false, placeholder });
  const [loads, probes, fixed] = ["tip force = node 13 dof 3", "tip = row 12", "nodes 1-4"].map(area);
  const [ratio, frequencies, alpha, beta, symmetric] = ["0.02", "10, 200", "", "", "K, M"].map(input);
  const nodes = [
    hint("For finite-element matrices: one place on each line, by row or by node and degree of freedom."),
    element(
      "div",
      { class: "fields wide" },
      labelled("Loads", loads, "Each becomes an input. For modes alone: none"),
      labelled("Probes", probes, "Each becomes an output."),
      labelled("Fixed", fixed, "At 0, or as in: row 1 value 293"),
    ),
    element(
      "div",
      { class: "fields" },
      labelled("Damping ratio", ratio),
      labelled("at 2 frequencies, Hz", frequencies),
      labelled("Or: factor of M", alpha),
      labelled("and factor of K", beta),
      labelled("Half-stored matrices", symmetric, "Names, or: none"),
    ),
  ];

  function fields() {
    const rayleigh = { ratio: ratio.value, alpha: alpha.value, beta: beta.value };
    const isUnloaded = loads.value.trim() === "none";
    const spec = Object.fromEntries(
      given({
        loads: isUnloaded ? {} : named(loads, "loads"),
        probes: named(probes, "probes"),
        fixed: lines(fixed),
        rayleigh: Object.fromEntries(given({ ...rayleigh, frequencies: words(frequencies) })),
        symmetric: words(symmetric),
      }),
    );
    if (isUnloaded) spec.loads = {};
    return symmetric.value.trim() === "none" ? { ...spec, symmetric: [] } : spec;
  }

  const all = [loads, probes, fixed, ratio, frequencies, alpha, beta, symmetric];
  return {
    node: element("div", {}, nodes),
    fields,
    clear: () => all.forEach((control) => (control.value = "")),
  };
}
