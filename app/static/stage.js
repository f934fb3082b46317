// A part in three dimensions, which can be turned: the camera, the lights, the outline and the axes.

import * as THREE from "three";
import { OrbitControls } from "./vendor/three/OrbitControls.js";
import { colour } from "./chart.js";
import { button, element, fill } from "./dom.js";

const MOST_OUTLINED = 300_000; // triangles; finding the sharp edges of more would stall the page
const SHARP = Math.cos(Math.PI / 5); // faces that meet at less than this angle belong to one curved side
const TURN = Math.PI / 24;
const TURNS = { ArrowLeft: [-TURN, 0], ArrowRight: [TURN, 0], ArrowUp: [0, -TURN], ArrowDown: [0, TURN] };

// Moves the points into the unit ball before they are rounded to single precision.
export function normalised(points) {
  const box = new THREE.Box3().setFromArray(points);
  const [centre, size] = [box.getCenter(new THREE.Vector3()).toArray(), box.getSize(new THREE.Vector3())];
  const radius = size.length() / 2 || 1;
  const rest = Float32Array.from(points, (value, index) => (value - centre[index % 3]) / radius);
  return { rest, radius, isFlat: size.z < 1e-9 * radius };
}

// The ends of the edges at which the surface stops or bends. Unlike three's EdgesGeometry, this allows for
// neighbours that are wound in opposite senses, as many meshes have them.
function sharpEdges(triangles, position) {
  const [open, sharp, face] = [new Map(), [], new THREE.Triangle()];
  for (let at = 0; at < triangles.length; at += 3) {
    const corners = triangles.slice(at, at + 3);
    const normal = face.setFromAttributeAndIndices(position, ...corners).getNormal(new THREE.Vector3());
    corners.forEach((from, side) => {
      const ends = [from, corners[(side + 1) % 3]];
      const key = Math.min(...ends) * position.count + Math.max(...ends);
      const other = open.get(key);
      if (!other) open.set(key, { ends, normal });
      else if (open.delete(key) && Math.abs(normal.dot(other.normal)) < SHARP) sharp.push(...ends);
    });
  }
  return sharp.concat([...open.values()].flatMap(({ ends }) => ends));
}

// Three letters that show where the axes point.
function compass() {
  const arms = [..."xyz"].map((name) => [element("i"), element("span", {}, name)]);
  const turn = (camera) =>
    arms.forEach(([arm, letter], axis) => {
      const { x, y } = new THREE.Vector3()
        .setComponent(axis, 1)
        .transformDirection(camera.matrixWorldInverse);
      arm.style.transform = `rotate(${Math.atan2(-y, x)}rad) scaleX(${Math.hypot(x, y)})`;
      letter.hidden = Math.hypot(x, y) < 0.2;
      letter.style.transform = `translate(${26 * x}px, ${-26 * y}px)`;
    });
  return { node: element("div", { class: "compass", "aria-hidden": "true" }, arms), turn };
}

// Shows the `parts`, and the outline of the `triangles`. It returns the function that draws them again.
// Throws where the browser has no WebGL.
export function stage(holder, signal, parts, { triangles, position, isFlat, isFromBelow, label }) {
  const renderer = new THREE.WebGLRenderer({ antialias: true, alpha: true, preserveDrawingBuffer: true });
  const ink = new THREE.LineBasicMaterial({ transparent: true, opacity: 0.45 });
  const scene = new THREE.Scene().add(...parts, new THREE.AmbientLight("white", 0.5 * Math.PI));
  if (triangles.length <= 3 * MOST_OUTLINED) {
    const outline = new THREE.BufferGeometry().setAttribute("position", position.clone());
    scene.add(new THREE.LineSegments(outline.setIndex(sharpEdges(triangles, position)), ink));
  }
  scene.traverse((part) => (part.frustumCulled = false));
  const camera = new THREE.OrthographicCamera(-1, 1, 1, -1, 0.1, 100);
  camera.up.set(0, isFlat ? 1 : 0, isFlat ? 0 : 1);
  camera.position.set(...(isFlat ? [0, 0, 50] : [22, -38, isFromBelow ? -24 : 24]));
  const lamp = new THREE.DirectionalLight("white", 0.6 * Math.PI);
  lamp.position.set(-15, 22, 0);
  scene.add(camera.add(lamp));
  const [canvas, axes] = [renderer.domElement, compass()];
  const controls = new OrbitControls(camera, canvas);

  function render() {
    ink.color.set(colour("ink")());
    renderer.render(scene, camera);
    axes.turn(camera);
  }

  const observer = new ResizeObserver(() => {
    const { clientWidth: width, clientHeight: height } = holder;
    const unit = 1.05 / Math.max(1, Math.min(width, height));
    Object.assign(camera, {
      left: -unit * width,
      right: unit * width,
      top: unit * height,
      bottom: -unit * height,
    });
    camera.updateProjectionMatrix();
    renderer.setDrawingBufferSize(width, height, devicePixelRatio);
    render();
  });
  canvas.tabIndex = 0;
  canvas.ariaLabel = `${label} The arrow keys turn it.`;
  canvas.onkeydown = (event) => {
    if (!TURNS[event.key]) return;
    event.preventDefault();
    controls.rotateLeft(TURNS[event.key][0]);
    controls.rotateUp(TURNS[event.key][1]);
  };
  Object.assign(holder, { className: "solid", role: "group" });
  fill(
    holder,
    canvas,
    axes.node,
    button("Reset view", () => controls.reset(), { class: "quiet" }),
  );
  observer.observe(holder);
  controls.addEventListener("change", render);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", render, { signal });
  signal.addEventListener("abort", () => {
    observer.disconnect();
    controls.dispose();
    renderer.dispose();
    renderer.forceContextLoss(); // a browser allows only a few contexts
  });
  return render;
}
