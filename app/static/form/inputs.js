// The model's inputs. Each is a number, an expression, a table or a controller.

import { button, element, hint } from "../dom.js";
import { number, plural } from "../format.js";
import { MOST_FIELDS, grid, group, overflow } from "./sections.js";
import { tableLoader } from "./table.js";

const CONTROLLED_STEPS = 500; // to start from, in place of adaptive ones
const CONTROLLERS = {
  thermostat: {
    title: "thermostat",
    starts: { on: 1, off: 0 },
    fields: { on_below: "On below", off_above: "Off above", on: "Value while on", off: "Value while off" },
    help: "It reads the output after each time step, and switches for the next.",
  },
  pid: {
    title: "PID controller",
    starts: { p: 1, i: 0, d: 0 },
    fields: {
      target: "Target",
      p: "Proportional gain",
      i: "Integral gain",
      d: "Derivative gain",
      low: "Lower limit",
      high: "Upper limit",
    },
    help: "It reads the output after each time step. The target may be an expression of t.",
  },
};

// A number or an expression, unless the draft has a table there.
function plain({ draft, control }, path, label) {
  const table = draft.get(path);
  if (!Array.isArray(table?.times)) return control.text(path, label, { class: "code" });
  const placeholder = `a table of ${plural(table.times.length, "row")}, to t = ${number(Number(table.times.at(-1)))}`;
  const hold = control.check([...path, "hold"], "Hold each value until the next");
  const field = control.text(path, label, {
    class: "code",
    value: "",
    placeholder,
    then: () => hold.remove(),
  });
  field.append(hold);
  return field;
}

function field(context, path, name) {
  const { draft, model, control, edited } = context;
  const setter = (label, value) => {
    const onclick = () => {
      draft.set(path, value);
      if (value) draft.set("problem.time.adaptive", undefined); // a controller needs an even step
      if (value && draft.get("problem.time.adaptive")) {
        draft.set("problem.time.adaptive", undefined); // a controller needs an even step
        draft.set("problem.time.steps", draft.get("problem.time.step") ? undefined : CONTROLLED_STEPS);
      }
      edited(true);
    };
    return button(label, onclick, { class: "link", title: name });
  };
  const kind = Object.keys(CONTROLLERS).find((one) => draft.get([...path, one]));
  if (!kind) {
    const offers = Object.entries(CONTROLLERS).map(([one, { title, starts }]) =>
      setter(title, { [one]: { output: model.outputs[0], ...starts } }),
    );
    const node = plain(context, path, name);
    node.append(element("span", { class: "hint" }, "Set it by a ", offers[0], " or a ", offers[1]));
    return node;
  }
  const { title, fields, help } = CONTROLLERS[kind];
  const outputs = model.outputs.map((output) => [output, output]);
  const node = group(
    `${name}: a ${title}`,
    grid(
      control.choice([...path, kind, "output"], "Reads the output", outputs),
      Object.entries(fields).map(([setting, label]) => plain(context, [...path, kind, setting], label)),
    ),
    hint(help, " ", setter("Remove it", 0)),
  );
  node.className = "controller";
  return node;
}

export function inputs(context) {
  const { draft, model } = context;
  if (!model.inputs.length) return null;
  const pathOf = (name, index) => [
    "problem",
    "inputs",
    Array.isArray(draft.get("problem.inputs") ?? []) ? index : name,
  ];
  if (!draft.get("problem.inputs"))
    draft.set("problem.inputs", [...(model.defaults.problem?.inputs ?? model.inputs.map(() => 1))]);

  const [link, reading] = tableLoader(context, "inputs", "Or load a CSV or Excel table", (tables) =>
    model.inputs.forEach((name, index) => {
      const path = pathOf(name, index);
      if (Object.hasOwn(tables, name)) draft.set(path, { ...tables[name], hold: draft.get(path)?.hold });
    }),
  );
  const fields = model.inputs
    .slice(0, MOST_FIELDS)
    .map((name, index) => field(context, pathOf(name, index), name));
  return group(
    "Inputs",
    element("div", { class: "fields wide" }, fields),
    overflow(model.inputs),
    hint("A number, or an expression of t such as sin(2*pi*t) or step(t - 1). ", link),
    reading,
  );
}
