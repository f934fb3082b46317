// Loading a table of inputs or of measurements, with the settings for a file that leaves doubt.

import { post } from "../api.js";
import { button, element, fold, prose } from "../dom.js";
import { labelled } from "./controls.js";
import { banner } from "./picker.js";
import { MOST_FIELDS, grid } from "./sections.js";

const TYPED = {
  time_column: ["Time column", "name or number"],
  time_origin: ["Time origin", "such as first"],
  time_zone: ["Time zone", "Europe/Berlin"],
};
const CHOSEN = {
  time_unit: ["Time unit", ["ns", "us", "ms", "s", "min", "h", "d"]],
  date_order: ["Date order", ["dmy", "mdy", "ymd"]],
  decimal: ["Decimal mark", [".", ","]],
};

// For each draft, its `inputs` and `measured` files with their settings. A reload loses these, but no table.
const loaded = new WeakMap();
const sourcesOf = (draft) => loaded.get(draft) ?? loaded.set(draft, {}).get(draft);

async function read({ draft, model }, role) {
  const source = sourcesOf(draft)[role];
  const query = new URLSearchParams({ model: model.id, measured: role === "measured" });
  for (const [name, value] of Object.entries(source.options)) if (value) query.set(name, value);
  for (const [name, column] of source.columns) if (column) query.append("column", `${name}=${column}`);
  const origin = role === "measured" && !source.options.time_origin && draft.readings?.inputs?.time_origin;
  if (origin) query.set("inputs_origin", origin);
  const body = new FormData();
  body.append("file", source.file);
  const asked = (source.asked = Symbol()); // a later reading overtakes this one
  const { inputs, error, ...about } = await post(`v1/tables?${query}`, { body }).catch((error) => ({ error }));
  if (source.asked !== asked || sourcesOf(draft)[role] !== source) return;
  source.error = error?.message;
  source.isOpen ||= Boolean(error || about.warnings.length);
  if (error) return;
  source.use(inputs);
  draft.readings = { ...draft.readings, [role]: about };
}

function settings(source, role, names, reread) {
  const shared = (key, keep) => ({
    id: `${role}-${key}`,
    oninput: ({ target }) => keep(target.value.trim()),
    onchange: reread,
    onkeydown(event) {
      if (event.key !== "Enter") return;
      event.preventDefault(); // it would run the job with the table as it was
      reread();
    },
  });
  const option = (name) => shared(name, (value) => (source.options[name] = value));
  const typed = Object.entries(TYPED).map(([name, [label, placeholder]]) =>
    labelled(label, element("input", { value: source.options[name], placeholder, ...option(name) })),
  );
  const chosen = Object.entries(CHOSEN).map(([name, [label, values]]) => {
    const item = (value) => new Option(value || "Automatic", value, false, value === source.options[name]);
    return labelled(label, element("select", option(name), ["", ...values].map(item)));
  });
  const columns = names.slice(0, MOST_FIELDS).map((name, index) => {
    const own = shared(index, (value) => source.columns.set(name, value));
    const properties = { value: source.columns.get(name), placeholder: "name or number", ...own };
    return labelled(`Column of ${name}`, element("input", properties));
  });
  const ontoggle = ({ target }) => (source.isOpen = target.open);
  return fold(`How to read ${source.file.name}`, grid(typed, chosen, columns), {
    open: source.isOpen,
    ontoggle,
  });
}

export function forgetTable(draft, role) {
  delete sourcesOf(draft)[role];
  delete draft.readings?.[role];
}

// Returns a link that loads a file, and what is to be said of the last one. `use` gets its tables by name.
export function tableLoader(context, role, label, use) {
  const { draft, model, edited, guard } = context;
  const sources = sourcesOf(draft);
  const reread = guard(async () => {
    await read(context, role);
    if (role === "inputs" && sources.measured) await read(context, "measured"); // it has their origin
    edited(true);
  });
  const onchange = () => {
    sources[role] = { file: picker.files[0], options: {}, columns: new Map(), use };
    picker.value = "";
    reread();
  };
  const name = role === "inputs" ? "table" : role;
  const picker = element("input", { type: "file", id: `${name}-file`, hidden: true, onchange });
  const source = sources[role];
  const { notes = [], warnings = [] } = (!source?.error && draft.readings?.[role]) || {};
  const assumed = notes.filter((note) => !warnings.includes(note));
  return [
    [button(label, () => picker.click(), { class: "link", id: `load-${name}` }), picker],
    [
      source?.error && element("p", { class: "banner error", role: "alert" }, prose(source.error)),
      banner("warning", "Check the table", warnings),
      source && settings(source, role, role === "inputs" ? model.inputs : model.outputs, reread),
      banner("note", "How the table was read", assumed),
    ],
  ];
}
