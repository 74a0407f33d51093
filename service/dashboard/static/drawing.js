// What the moving drawings share: SVG, round scales, and a clock that stops while out of sight.

const FRAME = 1000 / 20; // ms

export const reducedMotion = () => matchMedia("(prefers-reduced-motion: reduce)").matches;

export function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}

/** A path for each class name, and `draw` to give them their lists of parts. */
export function layers(...names) {
  const paths = Object.fromEntries(names.map((name) => [name, shape("path", { class: name })]));
  const draw = (parts) => Object.entries(parts).forEach(([name, list]) => paths[name].setAttribute("d", list.join("")));
  return { paths, nodes: Object.values(paths), draw };
}

export const point = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;
export const polyline = (points) => `M${points.map(point).join("L")}`;
export const DOT = "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0";
export const CROSS = "m-4-4 8 8m0-8-8 8";

/** The next round number: a scale then seldom changes. */
export function roundUp(value, factors = [1, 1.5, 2, 3, 4, 6, 8, 10]) {
  const power = 10 ** Math.floor(Math.log10(value));
  return factors.find((factor) => factor * power >= value) * power;
}

/** Call `step` with the seconds since the frame before, while `node` can be seen. */
export function animate(node, signal, step) {
  let [seen, last] = [false, performance.now()];
  const watcher = new IntersectionObserver((entries) => (seen = entries.at(-1).isIntersecting));
  watcher.observe(node);
  const timer = setInterval(() => {
    const now = performance.now();
    if (seen && !document.hidden) step((now - last) / 1000);
    last = now;
  }, FRAME);
  signal.addEventListener("abort", () => {
    clearInterval(timer);
    watcher.disconnect();
  });
}

/** Plays a growing block. `draw` gets `at(rows)`, which gives a field's value at the instant shown. */
export class Player {
  #scene = null;
  #time = -Infinity;

  constructor(node, signal, draw) {
    this.draw = draw;
    animate(node, signal, (elapsed) => this.#scene && this.#play(elapsed));
  }

  /** Stay `lag` seconds behind the block's end. Returns false, and stops, if there is nothing to play. */
  follow(block, lag) {
    this.#scene = lag && block.time.length > 1 && !reducedMotion() ? { times: block.time, lag } : null;
    if (this.#scene) this.#play(0, true);
    return Boolean(this.#scene);
  }

  /** Rows arrive in bursts. Chasing the newest at a speed that grows with the distance evens them out. */
  #play(elapsed, always = false) {
    const { times, lag } = this.#scene;
    const end = times.at(-1);
    if (!(this.#time >= times[0] && end - this.#time < 20 * lag)) this.#time = Math.max(times[0], end - lag);
    if (end - this.#time < 1e-3 && !always) return;
    this.#time += (end - this.#time) * Math.min(1, elapsed / lag);
    const i = Math.min(times.findLastIndex((time) => time <= this.#time), times.length - 2);
    const share = (this.#time - times[i]) / (times[i + 1] - times[i]);
    const mix = (from, to) => (Array.isArray(from) ? from.map((value, j) => mix(value, to[j])) : from + share * (to - from));
    this.draw((rows) => mix(rows[i], rows[i + 1]));
  }
}
