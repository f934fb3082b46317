// The form's groups of fields. Each takes the draft, its model, its controls and the page's helpers.

import { post } from "../api.js";
import { button, element, hint } from "../dom.js";
import { count, number, plural } from "../format.js";
import { labelled } from "./controls.js";

const MOST_FIELDS = 40;
const SCHEMES = {
  backward_euler: "Backward Euler",
  bdf2: "BDF2",
  crank_nicolson: "Crank–Nicolson",
  steady: "Steady state",
};
const STRATEGIES = {
  auto: "The fastest way to keep every step within the tolerance.",
  sieve: "The paper's method: keeps the tolerance with no full-order solve.",
  fixed: "The classical ROM. It never adapts, and promises nothing.",
  full: "No reduction: the reference solution.",
};

const group = (title, ...children) => element("fieldset", {}, element("legend", {}, title), children);
const grid = (...children) => element("div", { class: "fields" }, children);
const overflow = (names) =>
  names.length > MOST_FIELDS && hint(`The other ${count(names.length - MOST_FIELDS)} are in the JSON below.`);

export function time({ draft, model, control }) {
  const isSteady = draft.get("problem.time.scheme") === "steady";
  const then = () => draft.set("problem.time.end", undefined);
  return group(
    "Time",
    grid(
      control.text("problem.time.step", "Time step", { disabled: isSteady, then }),
      control.text("problem.time.steps", "Steps", { disabled: isSteady, inputMode: "numeric", then }),
      control.choice("problem.time.scheme", "Scheme", Object.entries(SCHEMES), {
        fallback: "backward_euler",
      }),
    ),
    !model.defaults.problem?.time &&
      hint(
        "The files give no time scale: set the step to suit your model. Backward Euler damps oscillations.",
      ),
  );
}

export function parameters({ model, control }) {
  const names = Object.keys(model.parameters);
  const fields = names
    .slice(0, MOST_FIELDS)
    .map((name) => control.text(["problem", "parameters", name], name, { fallback: model.parameters[name] }));
  if (model.defaults.problem?.resolution)
    fields.push(control.text("problem.resolution", "Resolution", { inputMode: "numeric" }));
  return fields.length > 0 && group("Parameters", grid(fields), overflow(names));
}

export function inputs({ draft, model, control, edited, guard }) {
  if (!model.inputs.length) return null;
  const pathOf = (name, index) => [
    "problem",
    "inputs",
    Array.isArray(draft.get("problem.inputs") ?? []) ? index : name,
  ];
  if (!draft.get("problem.inputs"))
    draft.set("problem.inputs", [...(model.defaults.problem?.inputs ?? model.inputs.map(() => 1))]);

  function field(name, index) {
    const [path, table] = [pathOf(name, index), draft.get(pathOf(name, index))];
    if (!Array.isArray(table?.times)) return control.text(path, name, { class: "code" });
    const placeholder = `a table of ${plural(table.times.length, "row")}, to t = ${number(Number(table.times.at(-1)))}`;
    return control.text(path, name, { class: "code", value: "", placeholder });
  }

  const load = guard(async () => {
    const body = new FormData();
    body.append("file", picker.files[0]);
    picker.value = "";
    const table = await post(`v1/tables?model=${encodeURIComponent(model.id)}`, { body });
    model.inputs.forEach(
      (name, index) =>
        Object.hasOwn(table.inputs, name) && draft.set(pathOf(name, index), table.inputs[name]),
    );
    draft.tableNotes = table.notes;
    edited(true);
  });
  const picker = element("input", { type: "file", id: "table-file", hidden: true, onchange: load });
  return group(
    "Inputs",
    element("div", { class: "fields wide" }, model.inputs.slice(0, MOST_FIELDS).map(field)),
    overflow(model.inputs),
    hint(
      "A number, or an expression of t such as sin(2*pi*t) or step(t - 1). ",
      button("Or load a CSV table", () => picker.click(), { class: "link", id: "load-table" }),
      picker,
    ),
    draft.tableNotes?.map((note) => element("p", { class: "banner warning" }, note)),
  );
}

export function accuracy({ draft, control, edited }) {
  const kind = (draft.toleranceKind =
    ["residual", "relative"].find((name) => draft.get(["tolerance", name]) != null) ??
    draft.toleranceKind ??
    "relative");
  const kinds = [new Option("Relative", "relative"), new Option("Absolute", "residual")];
  const chooser = element("select", { "data-path": "tolerance-kind" }, kinds);
  chooser.value = kind;
  chooser.oninput = () => {
    draft.set(["tolerance", (draft.toleranceKind = chooser.value)], draft.get(["tolerance", kind]));
    draft.set(["tolerance", kind], undefined);
    edited(true);
  };
  const forgetItsOwn = () =>
    ["hyper_reduction", "verify"].forEach((name) => draft.set(["adaptation", name], undefined));
  const strategies = Object.keys(STRATEGIES).map((name) => [name, name]);
  return group(
    "Accuracy",
    grid(
      control.choice("adaptation.strategy", "Strategy", strategies, { then: forgetItsOwn, fallback: "auto" }),
      control.text(["tolerance", kind], "Tolerance"),
      labelled("Kind of tolerance", chooser),
    ),
    hint(
      STRATEGIES[draft.get("adaptation.strategy") ?? "auto"],
      " The tolerance bounds each step's residual, not its error.",
    ),
    control.check("tolerance.scale_aware", "Tighten it where the model is badly scaled"),
  );
}

export function basis({ draft, model, control, roms }) {
  const own = roms.filter(
    (rom) => rom.model === model.id && (rom.kind === "learned" || rom.id === draft.get("rom")),
  );
  const options = own.map((rom) => [rom.id, `${plural(rom.dimension, "vector")}, ${rom.id.slice(0, 10)}…`]);
  if (draft.get("rom") && !own.some((rom) => rom.id === draft.get("rom")))
    options.push([draft.get("rom"), "a ROM that is gone"]);
  const then = () => draft.set("training.energy", undefined);
  return group(
    "Basis",
    grid(
      control.choice("rom", "Start from", [["", "Training"], ...options]),
      control.text("training.basis_size", "Basis size", {
        placeholder: "automatic",
        disabled: Boolean(draft.get("rom")),
        then,
      }),
    ),
    control.check("learn", "Save what the run learns, for later runs"),
  );
}

export function results({ control }) {
  return group(
    "Results",
    control.check("compare", "Compare with the full model", {
      help: "It takes the same time steps, and so gives the error of the reduction.",
    }),
    control.check("store_states", "Keep the states", {
      help: "To see them along the time slider, and download them.",
    }),
  );
}

// The method's many settings are laid out from the API's own description of them.
export function method({ draft, control, schemas }) {
  const isSieve = draft.get("adaptation.strategy") === "sieve";
  const fieldsOf = (schema, prefix, wanted) =>
    Object.entries(schemas[schema].properties)
      .filter(([name, { description }]) => wanted(name, description))
      .map(([name, field]) => {
        const [path, label] = [
          `${prefix}.${name}`,
          name.replaceAll("_", " ").replace(/^./, (letter) => letter.toUpperCase()),
        ];
        const help = field.description
          .replace(/^`sieve`: ./, (start) => start.at(-1).toUpperCase())
          .replaceAll("`", "");
        const options = field.enum ?? field.oneOf?.find((form) => form.enum)?.enum;
        const settings = { help, fallback: draft.get(path) === null ? "" : field.default };
        if (options)
          return control.choice(
            path,
            label,
            options.map((value) => [value, value]),
            settings,
          );
        return field.type === "boolean"
          ? control.check(path, label, settings)
          : control.text(path, label, settings);
      });
  const shownElsewhere = ["strategy", "hyper_reduction", "verify", "stop_at_tolerance"];
  const applies = (name, description) =>
    !shownElsewhere.includes(name) && (isSieve || !description.startsWith("`sieve`"));
  return [
    group(
      "Adaptation",
      element("div", { class: "fields wide" }, fieldsOf("AdaptationSpec", "adaptation", applies)),
    ),
    isSieve &&
      group(
        "Tree",
        element(
          "div",
          { class: "fields wide" },
          fieldsOf("TreeSpec", "training.tree", (name) => name !== "sets"),
        ),
      ),
  ];
}

export function study({ draft, model, edited }) {
  const parameters = Object.keys(model.parameters)
    .slice(0, MOST_FIELDS)
    .map((name) => `problem.parameters.${name}`);
  const paths = [
    "tolerance.relative",
    "tolerance.residual",
    "training.basis_size",
    "adaptation.strategy",
    "adaptation.compress_every",
    "problem.inputs.0",
    ...parameters,
  ];
  if (!draft.variations.length) draft.variations.push({ path: "", values: "" });
  const entry = (variation, index, name, label, properties) => {
    const oninput = ({ target }) => {
      variation[name] = target.value;
      edited(false);
    };
    return labelled(
      label,
      element("input", {
        id: `vary-${name}-${index}`,
        class: "code",
        value: variation[name],
        oninput,
        ...properties,
      }),
    );
  };
  const add = () => {
    draft.variations.push({ path: "", values: "" });
    edited(true);
  };
  const chain = element("input", {
    type: "checkbox",
    checked: draft.chain,
    oninput: () => (draft.chain = chain.checked),
  });
  return [
    hint("Each combination of values becomes a run, and the runs are compared by error and cost."),
    element(
      "datalist",
      { id: "paths" },
      paths.map((path) => new Option(path)),
    ),
    draft.variations.map((variation, index) =>
      element(
        "div",
        { class: "fields wide" },
        entry(variation, index, "path", "Field to vary", {
          list: "paths",
          placeholder: "such as tolerance.relative",
        }),
        entry(variation, index, "values", "Its values", { placeholder: "such as 1e-2, 1e-3, 1e-4" }),
      ),
    ),
    element("p", {}, button("Vary another field", add, { id: "vary-more" })),
    labelled("Run in order, each learning from those before", chain, null, "check"),
  ];
}
