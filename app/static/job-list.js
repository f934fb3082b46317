// The list of jobs and studies, kept current by polling.

import { get, service } from "./api.js";
import { badge, byId, element, fill } from "./dom.js";
import { count, dotted, isActive, moment, pace, plural } from "./format.js";
import { findModel, loadModels, modelName } from "./models.js";

const PAGE = 25; // about one screen
const MOST = 1000; // the whole list is fetched anew at each refresh
const items = new Map();
const sought = new Set();
let limit = PAGE;
let timer;
let round = 0;

export function startJobList() {
  byId("more-jobs").onclick = () => {
    limit = Math.min(MOST, 2 * limit);
    refresh();
  };
  service.addEventListener("changed", refresh);
  document.addEventListener("visibilitychange", refresh);
  window.addEventListener("hashchange", markCurrent);
}

export async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const mine = ++round;
  let pause = 3000;
  try {
    const [jobs, { studies }] = await Promise.all([
      get(`v1/simulations?brief=true&limit=${limit}`),
      get(`v1/studies?limit=${limit}`),
    ]);
    const all = [...jobs.simulations, ...studies].sort((a, b) => b.created - a.created);
    await learnNames(all);
    if (mine !== round) return;
    show(all.slice(0, limit));
    byId("more-jobs").hidden =
      limit === MOST || !(jobs.next || all.length > limit || studies.length === limit);
    byId("offline").hidden = true;
    if (all.some(isActive)) pause = 1000;
  } catch (error) {
    if (error.status === 401) return show([]);
    byId("offline").hidden = false;
  }
  if (mine === round) timer = setTimeout(refresh, pause);
}

// Another client may have uploaded a model since the page was opened.
async function learnNames(jobs) {
  const unknown = jobs.map((job) => job.model).filter((id) => id && !findModel(id) && !sought.has(id));
  unknown.forEach((id) => sought.add(id));
  if (unknown.length) await loadModels();
}

// Items are changed in place, so that the keyboard's focus stays where it is.
function show(jobs) {
  const list = byId("job-list");
  const ids = new Set(jobs.map((job) => job.id));
  for (const [id, item] of items) {
    if (!ids.has(id) && items.delete(id)) item.remove();
  }
  jobs.forEach((job, position) => {
    if (!items.has(job.id)) items.set(job.id, element("li", {}, element("a", { href: `#${job.id}` })));
    const item = items.get(job.id);
    if (list.children[position] !== item) list.insertBefore(item, list.children[position] ?? null);
    const seen = JSON.stringify([job, modelName(job.model)]);
    if (item.seen !== seen) fill(item.firstChild, describe(job));
    item.seen = seen;
  });
  byId("no-jobs").hidden = jobs.length > 0;
  markCurrent();
}

function describe(job) {
  const { phase, step, steps } = job.progress;
  let what = job.strategy ?? `study of ${plural(steps, "run")}`;
  if (job.status === "running") what = phase === "stepping" ? `${count(step)} of ${count(steps)}` : phase;
  const model = job.model ? modelName(job.model) : "Study";
  return [
    element("span", { class: "name", title: dotted(job.label, model) }, job.label || model),
    badge(job.status),
    element(
      "span",
      { class: "hint" },
      dotted(moment(job.created), what, job.label ? model : `#${job.id.split("-")[1].slice(0, 4)}`),
    ),
    pace(job) && element("span", { class: "hint" }, pace(job)),
    job.status === "running" && element("progress", { max: steps, value: step, "aria-hidden": "true" }),
  ];
}

function markCurrent() {
  for (const [id, item] of items) item.firstChild.ariaCurrent = location.hash === `#${id}` ? "page" : null;
}
