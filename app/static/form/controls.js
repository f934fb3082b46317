// Labelled controls that edit a draft. Each knows its path, so that a refusal can point at it.

import { element } from "../dom.js";
import { number } from "../format.js";
import { typed } from "./draft.js";

let made = 0;

export function labelled(label, control, help, kind = "field") {
  control.id ||= `control-${++made}`;
  const name = element("label", { htmlFor: control.id }, label);
  const note = help && element("span", { class: "hint", id: `${control.id}-help` }, help);
  if (note) control.setAttribute("aria-describedby", note.id);
  return element("div", { class: kind }, kind === "check" ? [control, name] : [name, control], note);
}

// `edited` is called after each change, with whether other controls may have to change too.
export function controls(draft, edited) {
  const bound = (tag, path, read, { then, ...properties }, ...children) => {
    const oninput = ({ target }) => {
      draft.set(path, read(target));
      target.ariaInvalid = null;
      then?.();
      edited(tag === "select");
    };
    return element(tag, { "data-path": [path].flat().join("."), oninput, ...properties }, children);
  };
  return {
    text(path, label, { help, fallback, read = typed, ...more } = {}) {
      const value = draft.get(path) ?? fallback ?? "";
      const shown = typeof value === "number" ? number(value, 17) : String(value);
      const properties = { value: shown, spellcheck: false, autocomplete: "off", ...more };
      return labelled(
        label,
        bound("input", path, (input) => read(input.value), properties),
        help,
      );
    },

    // `options` are [value, label] pairs.
    choice(path, label, options, { help, fallback = "", ...more } = {}) {
      const current = draft.get(path) ?? fallback;
      const items = options.map(([value, text]) => new Option(text, value, false, value === current));
      return labelled(
        label,
        bound("select", path, (select) => select.value || undefined, more, items),
        help,
      );
    },

    check(path, label, { help, fallback = false, then } = {}) {
      const properties = { type: "checkbox", checked: draft.get(path) ?? fallback, then };
      return labelled(
        label,
        bound("input", path, (input) => input.checked, properties),
        help,
        "check",
      );
    },
  };
}

// Puts labels in place of the paths in a refusal, and marks their controls. Returns the text, and the first.
export function locate(form, message) {
  const all = [...form.querySelectorAll("[data-path]")];
  all.forEach((control) => (control.ariaInvalid = null));
  let first = null;
  const text = message.replace(/(?<=^|[.?:] )(?:base\.)?([a-z_]+(?:\.\w+)*): /g, (whole, path) => {
    const exact = all.find((control) => control.dataset.path === path);
    const control = exact ?? all.find((control) => control.dataset.path.startsWith(`${path}.`));
    if (!control) return whole;
    control.ariaInvalid = "true";
    first ??= control;
    return `${exact ? control.labels[0].textContent : control.closest("fieldset").firstChild.textContent}: `;
  });
  return [text, first];
}
