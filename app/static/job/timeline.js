// The step that is being looked at, and the span of time on show; with the slider that sets them.
// Its events: `data` when the plots must be drawn again, and `move` when only the step has changed.

import { button, element } from "../dom.js";
import { count, isActive, number, spanOf } from "../format.js";

const PLAY_SECONDS = 8; // for the whole run: slow enough to follow, short enough to watch

export class Timeline extends EventTarget {
  #hovered = null;
  #pinned = null; // null follows the newest step
  #zoom = null;
  #whole = [0, 1];
  #playing = null;

  constructor(trace, signal) {
    super();
    this.trace = trace;
    this.slider = element("input", { type: "range", min: 0, max: 0, "aria-label": "Time step" });
    this.slider.oninput = () => {
      this.#stop();
      this.#hovered = null;
      this.pin(this.slider.valueAsNumber);
    };
    this.play = button("Play", () => (this.#playing ? this.#stop() : this.#start()), { class: "play" });
    this.place = element("span", { id: "place", class: "place" });
    const zoom = (sign, label, factor) =>
      button(sign, () => this.#zoomBy(factor), { "aria-label": label, title: label });
    this.zoomOut = zoom("−", "Zoom out", 4);
    const zooming = element("span", { class: "row" }, zoom("+", "Zoom in", 1 / 4), this.zoomOut);
    this.node = element("div", { class: "timeline" }, this.play, this.slider, this.place, zooming);
    signal.addEventListener("abort", () => this.#stop());
  }

  get index() {
    return this.#hovered ?? this.#pinned ?? this.trace.length - 1;
  }

  get range() {
    return this.#zoom ?? this.#whole;
  }

  // The axis shows the whole run, so that the plots grow along it; but never a sliver of a long one.
  grew(job) {
    const [planned, reached] = [spanOf(job), this.trace.time.at(-1) - job.start_time];
    let end = isActive(job) || job.status === "succeeded" ? planned : reached;
    while (reached && end > 16 * reached) end /= 4;
    this.#whole = (end ? [0, end] : [-1, 1]).map((time) => job.start_time + time);
    this.slider.max = this.trace.length - 1;
    this.node.hidden = job.progress.steps === 1;
    this.#announce("data");
  }

  hover(index) {
    this.#hovered = this.#playing ? null : index;
    this.#announce("move");
  }

  pin(index) {
    this.#pinned = index < this.trace.length - 1 ? index : null;
    const [[start, end], time] = [this.range, this.trace.time[this.index]];
    if (this.#zoom && !(start <= time && time <= end)) this.#zoomBy(1);
    else this.#announce("move");
  }

  zoomTo(range) {
    this.#zoom = range;
    this.#announce("data");
  }

  #zoomBy(factor) {
    const [[start, end], [first, last], { time }] = [this.range, this.#whole, this.trace];
    const step = time[this.index] - (time[this.index - 1] ?? first);
    const width = Math.max(factor * (end - start), 8 * step);
    const from = Math.max(first, Math.min(time[this.index] - width / 2, last - width));
    this.zoomTo(width < 0.999 * (last - first) ? [from, from + width] : null);
  }

  #start() {
    const [began, from] = [performance.now(), this.#pinned ?? 0];
    const frame = () => {
      const share = (performance.now() - began) / (1000 * PLAY_SECONDS);
      this.pin(from + Math.floor(share * this.trace.length));
      if (this.#pinned === null) this.#stop();
    };
    this.#playing = setInterval(frame, 40);
    this.play.textContent = "Pause";
  }

  #stop() {
    clearInterval(this.#playing);
    this.#playing = null;
    this.play.textContent = "Play";
  }

  #announce(name) {
    const { step, time } = this.trace;
    this.slider.value = this.index;
    this.place.textContent = `t = ${number(time[this.index], 6)}, step ${count(step[this.index])}`;
    this.slider.ariaValueText = this.place.textContent;
    this.zoomOut.ariaDisabled = String(!this.#zoom);
    this.dispatchEvent(new Event(name));
    if (name === "data") this.dispatchEvent(new Event("move"));
  }
}
