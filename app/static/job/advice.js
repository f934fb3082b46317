// A job's warnings. One with cures offers each as a button, in place of the words on what to change.

import { get, pathOf, post } from "../api.js";
import { button, element, errorBox, prose } from "../dom.js";
import { Draft } from "../form/draft.js";

async function runAgain(id, changes) {
  const draft = Draft.ofJob(await get(pathOf(id)));
  for (const [path, value] of Object.entries(changes)) draft.set(path, value);
  location.hash = (await post("v1/simulations?brief=true", { json: draft.submission[1] })).id;
}

export function warningBanners({ id, warnings, advice = [] }) {
  return warnings.map((text) => {
    const { cause, cures = [] } = advice.find(({ warning }) => warning === text) ?? {};
    if (!cures.length) return element("p", { class: "banner warning" }, prose(text));
    const problem = errorBox();
    const buttons = cures.map(({ label, changes }) => {
      const onclick = problem.guard(async ({ target }) => {
        target.disabled = true;
        await runAgain(id, changes).finally(() => (target.disabled = false));
      });
      return button(label, onclick);
    });
    return element(
      "div",
      { class: "banner warning" },
      element("p", {}, prose(cause)),
      element("div", { class: "row" }, "Run it again:", buttons),
      problem.node,
    );
  });
}

// For a run of a study, whose own page has the buttons.
export function causes({ warnings, advice = [] }) {
  return warnings.map((text) => {
    const { cause, cures = [] } = advice.find(({ warning }) => warning === text) ?? {};
    return cures.length ? `${cause} ${cures[0].label}.` : text;
  });
}
