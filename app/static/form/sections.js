// The form's groups of fields. Each takes the draft, its model, its controls and the page's helpers.

import { button, element, hint } from "../dom.js";
import { count, number, plural } from "../format.js";
import { labelled } from "./controls.js";
import { TOLERANCES, ofKind, typed } from "./draft.js";

export const MOST_FIELDS = 40; // more are easier to edit as JSON
const SCHEMES = {
  backward_euler: "Backward Euler",
  bdf2: "BDF2",
  crank_nicolson: "Crank–Nicolson",
  steady: "Steady state",
};
const STRATEGIES = {
  auto: "The strategy auto is the fastest way to keep it.",
  sieve: "The strategy sieve, the paper's method, keeps it with no full-order solve.",
  fixed: "But the strategy fixed never adapts, and promises nothing.",
  full: "The strategy full does not reduce, and gives the reference solution.",
};

const MEANINGS = {
  output: "Each output's estimated error stays within this share of its swing, the farthest that it moves.",
  residual: "This tolerance bounds each step's residual, not its error. Give an accuracy to bound the error.",
};

export const group = (title, ...children) => element("fieldset", {}, element("legend", {}, title), children);
export const grid = (...children) => element("div", { class: "fields" }, children);
export const overflow = (names) =>
  names.length > MOST_FIELDS && hint(`The other ${count(names.length - MOST_FIELDS)} are in the JSON below.`);

// Two of the three make a span, so the one that is typed displaces the third.
export function time({ draft, model, control, edited }) {
  const disabled = draft.get("problem.time.scheme") === "steady";
  const hasOwn = Boolean(model.defaults.problem?.time);
  const clear = (name) => {
    draft.set(["problem", "time", name], undefined);
    fields[name].querySelector("input").value = "";
  };
  const field = (name, label, displaced, more) => {
    const then = () => {
      if (Object.keys(fields).every((other) => draft.get(["problem", "time", other]) != null))
        clear(displaced);
    };
    return control.text(`problem.time.${name}`, label, { disabled, then, ...more });
  };
  // Adaptive steps keep the end time, and leave the rest to the service. The form is then drawn anew.
  const toggled = () => {
    const { end, step, steps, adaptive } = draft.get("problem.time");
    if (adaptive)
      draft.set("problem.time", { end: end ?? ((draft.begins ?? 0) + step * steps || undefined), adaptive });
    edited(true);
  };
  const placeholder = "automatic";
  const fields = {
    end: field("end", "End time", "steps", { placeholder: "step × steps" }),
    step: field("step", "Time step", "steps", { placeholder }),
    steps: field("steps", "Steps", "end", { placeholder, inputMode: "numeric" }),
  };
  return group(
    "Time",
    grid(
      Object.values(fields),
      control.choice("problem.time.scheme", "Scheme", [["", "Automatic"], ...Object.entries(SCHEMES)]),
    ),
    control.check("problem.time.adaptive", "Adaptive steps", {
      help: "They miss no pulse, and keep the accuracy in time too. Each multiple of a time step is among them.",
      then: toggled,
    }),
    !hasOwn &&
      !draft.get("problem.time.adaptive") &&
      hint(
        "Give the end time alone, and an even step and a scheme are chosen to suit. ",
        "With a step of your own, the scheme is backward Euler, which damps oscillations, unless you choose one.",
      ),
  );
}

export function start({ draft, control, edited }) {
  const [earlier, given] = [draft.get("problem.start_from"), draft.get("problem.initial_state")];
  if (earlier) {
    const afresh = () => {
      draft.set("problem.start_from", undefined);
      edited(true);
    };
    return group(
      "Start",
      hint(
        "This run goes on from the last state of ",
        element("a", { href: `#${earlier}` }, "an earlier job"),
        `. Time carries on from ${draft.begins ? `t = ${number(draft.begins, 6)}` : "there"}, `,
        "in the inputs and in the end time too. ",
        button("Start at t = 0 instead", afresh, { class: "link", id: "start-afresh" }),
      ),
    );
  }
  const shown = Array.isArray(given)
    ? { value: "", placeholder: `a list of ${plural(given.length, "value")}` }
    : { placeholder: "the model's" };
  return group(
    "Start",
    grid(control.text("problem.initial_state", "Initial state", shown)),
    hint("A number for every unknown, or the word steady for the steady state under the inputs at t = 0."),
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

export const scaled = (value, factor) =>
  typeof value === "number" ? Number((factor * value).toPrecision(15)) : value;

function toleranceKinds() {
  const ofResidual = [new Option("Relative", "relative"), new Option("Absolute", "residual")];
  const options = [
    new Option("Output error", "output"),
    element("optgroup", { label: "Residual" }, ofResidual),
  ];
  return element("select", { "data-path": "tolerance-kind" }, options);
}

export function accuracy({ draft, control, edited }) {
  const chooser = toleranceKinds();
  const kind =
    TOLERANCES.find((name) => draft.get(["tolerance", name]) != null) ?? draft.toleranceKind ?? "output";
  const change = (to, value) => draft.set("tolerance", ofKind(draft.get("tolerance"), to, value));
  chooser.oninput = () => {
    change((draft.toleranceKind = chooser.value), draft.get(["tolerance", kind]));
    edited(true);
  };
  const residual = kind !== "output" && [
    control.text(["tolerance", kind], "Tolerance"),
    control.check("tolerance.scale_aware", "Tighten it where the model is badly scaled"),
  ];
  const meaning = element("span");
  const showKind = (shown) => {
    chooser.value = draft.toleranceKind = shown;
    meaning.textContent = MEANINGS[shown === "output" ? shown : "residual"];
  };
  showKind(kind);
  const share = control.text("tolerance.output", "Accuracy, %", {
    value: String(scaled(draft.get("tolerance.output"), 100) ?? ""),
    placeholder: "such as 0.1",
    read: (text) => scaled(typed(text.replace("%", "")), 0.01),
    then() {
      change("output", draft.get("tolerance.output"));
      showKind("output");
      if (residual) residual.forEach((node) => node.remove());
    },
  });
  const forgetItsOwn = () =>
    ["hyper_reduction", "verify"].forEach((name) => draft.set(["adaptation", name], undefined));
  const strategies = Object.keys(STRATEGIES).map((name) => [name, name]);
  return group(
    "Accuracy",
    grid(
      share,
      control.choice("adaptation.strategy", "Strategy", strategies, { then: forgetItsOwn, fallback: "auto" }),
      labelled("Kind of tolerance", chooser),
      residual?.[0],
    ),
    hint(meaning, " ", STRATEGIES[draft.get("adaptation.strategy") ?? "auto"]),
    residual?.[1],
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
      control.choice("rom", "Start from", [["", "Automatic"], ...options]),
      control.text("training.basis_size", "Basis size", {
        placeholder: "automatic",
        disabled: Boolean(draft.get("rom")),
        then,
      }),
    ),
    control.check("reuse", "Build on earlier jobs of this model", {
      fallback: true,
      help: "With an accuracy and the strategy auto. Without it, the result depends on the request alone.",
    }),
    control.check("learn", "Save what the run learns, for later runs"),
  );
}

export function results({ draft, control }) {
  return group(
    "Results",
    control.text("label", "Label", {
      placeholder: "optional, for the list of jobs",
      maxLength: 200,
      read: (text) => text.trim() || undefined,
    }),
    draft.analysis !== "modes" &&
      control.check("compare", "Compare with the full model", {
        help: draft.analysis
          ? "It solves in full at every frequency, which is slow, and gives the error of the reduction."
          : "It takes the same time steps, and so gives the error of the reduction.",
      }),
    !draft.analysis &&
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
      (draft.get("adaptation.strategy") ?? "auto") === "auto" &&
        control.check("adaptation.verify", "Check every step", {
          help: "With an accuracy, most steps' residuals may be estimated. Computing them all is slower.",
          then: () => draft.set("adaptation.verify", draft.get("adaptation.verify") || undefined),
        }),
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
