import { drawChart } from "./chart.js";

const byId = (id) => document.getElementById(id);
const element = (name, properties) => Object.assign(document.createElement(name), properties);
const isActive = (job) => ["queued", "running"].includes(job.status);
let models = [];
let watching = new AbortController();

async function call(path, options = {}) {
  const key = sessionStorage.getItem("key");
  const headers = { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(`v1/${path}`, { ...options, headers });
  if (response.status === 401) byId("key-form").hidden = false;
  if (!response.ok) throw Object.assign(new Error((await response.json()).detail), { status: response.status });
  return response;
}

const showingErrors = (action) => async (event) => {
  if (event?.type === "submit") event.preventDefault();
  byId("problem").textContent = "";
  try {
    await action();
  } catch (error) {
    if (error.name !== "AbortError") byId("problem").textContent = error.message;
  }
};

function suggestRequest() {
  const model = models.find(({ id }) => id === byId("model").value);
  const blank = { inputs: model.inputs.map(() => 1), time: { step: 0.01, steps: 100 } };
  const { tolerance, adaptation, problem = blank } = model.defaults;
  const request = { problem: { model: model.id, ...problem }, tolerance, adaptation, compare: true };
  byId("request").value = JSON.stringify(request, null, 2);
}

async function listJobs() {
  const { simulations } = await (await call("simulations?limit=20")).json();
  const items = simulations.map((job) => {
    const started = new Date(1000 * job.created).toLocaleTimeString();
    const link = element("a", { href: `#${job.id}`, textContent: `${started} ${job.request.problem.model}: ${job.status}` });
    if (link.hash === location.hash) link.setAttribute("aria-current", "true");
    const item = element("li");
    item.append(link);
    return item;
  });
  byId("jobs").replaceChildren(...items);
}

function describe(job, steps) {
  const words = [`${job.status}, step ${steps.length} of ${job.progress.steps}`];
  if (job.status === "running") words.push(job.progress.phase);
  const { summary } = job;
  if (summary) {
    words.push(`mean dimension ${summary.mean_dimension.toFixed(1)}`, `${summary.full_solves} full solves`);
    words.push(`${summary.seconds.online.toPrecision(2)} s online`);
  }
  if (summary && summary.state_error !== null) {
    words.push(`${summary.seconds.full.toPrecision(2)} s in full`, `state error ${(100 * summary.state_error).toPrecision(2)} %`);
  }
  return words.join(" · ");
}

function render(job, steps) {
  byId("job").hidden = false;
  byId("empty").hidden = true;
  byId("title").textContent = `${job.request.problem.model}, ${job.request.adaptation.strategy}`;
  byId("cancel").hidden = !isActive(job);
  byId("status").textContent = describe(job, steps);
  const messages = [...job.notes, ...job.warnings].map((text) => element("li", { textContent: text }));
  if (job.error) messages.push(element("li", { textContent: job.error.message, className: "error" }));
  byId("messages").replaceChildren(...messages);
  const column = (name) => steps.map((step) => step[name] ?? NaN);
  const [times, end] = [column("time"), (job.request.problem.time.step ?? 0) * job.progress.steps];
  const names = Object.keys(steps[0]?.outputs ?? {}).slice(0, 8);
  const outputs = Object.fromEntries(names.map((name) => [name, steps.map((step) => step.outputs[name])]));
  drawChart(byId("outputs"), "Outputs", times, end, outputs);
  drawChart(byId("dimension"), "Basis dimension", times, end, { dimension: column("dimension") });
  const residuals = { residual: column("residual"), tolerance: column("tolerance") };
  drawChart(byId("residual"), "Residual", times, end, residuals, { logarithmic: true });
}

// EventSource cannot send a key, so the stream is read by hand.
async function* eventBatches(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (pending + chunk.value).split("\n\n");
    pending = blocks.pop();
    const found = blocks.map((block) => /event: (\w+)\ndata: ([^\n]*)/.exec(block)).filter(Boolean);
    yield found.map(([, name, data]) => [name, JSON.parse(data)]);
  }
}

async function watch() {
  watching.abort();
  const { signal } = (watching = new AbortController());
  const [id, steps] = [encodeURIComponent(location.hash.slice(1)), []];
  let [job, ended, drawn] = [null, !id, 0];
  while (!ended) {
    try {
      for await (const events of eventBatches(await call(`simulations/${id}/events?after=${steps.length}`, { signal }))) {
        for (const [name, data] of events) {
          if (name === "step") steps.push(data);
          else job = { ...job, ...data };
          ended ||= name === "end";
        }
        if (job && (ended || Date.now() > drawn + 100 || events.length < 2)) {
          render(job, steps);
          drawn = Date.now();
        }
      }
    } catch (error) {
      if (signal.aborted || error.status < 500) throw error;
    }
    if (!ended) await new Promise((resume) => setTimeout(resume, 1000));
  }
  await listJobs();
}

async function start() {
  ({ models } = await (await call("models")).json());
  byId("key-form").hidden = true;
  const label = ({ id, kind, description }) => (kind === "upload" && description) || id;
  byId("model").replaceChildren(...models.map((model) => new Option(label(model), model.id)));
  suggestRequest();
  await listJobs();
  await watch();
}

byId("model").onchange = suggestRequest;
byId("key-form").onsubmit = showingErrors(() => {
  sessionStorage.setItem("key", byId("key").value.trim());
  return start();
});
byId("run-form").onsubmit = showingErrors(async () => {
  const job = await (await call("simulations", { method: "POST", body: byId("request").value })).json();
  location.hash = job.id;
  await listJobs();
});
byId("cancel").onclick = showingErrors(() => call(`simulations/${location.hash.slice(1)}/cancel`, { method: "POST" }));
window.onhashchange = showingErrors(watch);
setInterval(() => document.hidden || listJobs().catch(() => {}), 5000);
showingErrors(start)();
