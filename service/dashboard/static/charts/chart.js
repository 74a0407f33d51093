// A plotly chart that follows the theme and its card's width, and is drawn only while in sight.
// Plotly reads markup in its labels, so no name that a user typed is ever given to it.

import { element } from "../dom.js";

// No mode bar: one of its buttons would upload the chart to plotly's cloud.
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "reset" };
const COLOURS = ["text", "muted", "faint", "line", "card", "accent", "band", "second", "warning", "shade", "alarm"];

function palette() {
  const style = getComputedStyle(document.body);
  const colours = COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]);
  return { ...Object.fromEntries(colours), family: style.fontFamily };
}

export class Chart {
  #figure = null;
  #inputs = [];
  #due = false;
  #seen;

  /** With `eager`, it is drawn even while out of sight, as a page that gets printed needs. */
  constructor(label, { signal, tall = false, eager = false }) {
    this.node = element(tall ? "div.chart.tall" : "div.chart", { role: "img", "aria-label": label });
    this.#seen = eager;
    const sight = new IntersectionObserver((entries) => {
      this.#seen = eager || entries.at(-1).isIntersecting;
      this.#draw();
    }, { rootMargin: "100px" });
    const redraw = () => {
      this.#due = true;
      this.#draw();
    };
    const size = new ResizeObserver(() => this.node.layout?.width === this.node.clientWidth || redraw());
    [sight, size].forEach((observer) => observer.observe(this.node));
    addEventListener("themechange", redraw, { signal });
    signal?.addEventListener("abort", () => {
      [sight, size].forEach((observer) => observer.disconnect());
      this.#figure = null;
      Plotly.purge(this.node);
    });
  }

  /** `figure(colours)` gives {data, layout}. It is called again only when `inputs` differ. */
  show(inputs, figure) {
    if (this.#figure && inputs.every((input, i) => input === this.#inputs[i])) return;
    [this.#inputs, this.#figure, this.#due] = [inputs, figure, true];
    this.#draw();
  }

  #draw() {
    if (!this.#due || !this.#seen || !this.#figure || !this.node.clientWidth) return;
    this.#due = false;
    const colours = palette();
    const { data, layout } = this.#figure(colours);
    const size = { width: this.node.clientWidth, height: this.node.clientHeight };
    Plotly.react(this.node, data, { ...styled(layout, colours, data), ...size }, CONFIG);
  }
}

function styled({ xaxis, yaxis, empty = "No data", ...layout }, colours, data) {
  const filled = data.some((trace) => trace.x.length && trace.y.length);
  // On a touch screen a drag must scroll the page.
  const fixedrange = !layout.uirevision || matchMedia("(pointer: coarse)").matches;
  const axis = ({ title, ...rest } = {}) => ({
    visible: filled,
    fixedrange,
    gridcolor: colours.line,
    zerolinecolor: colours.faint,
    exponentformat: "e", // a raised exponent needs an inline style, which the page's policy forbids
    minexponent: 5,
    ticklabelstandoff: 3,
    title: { text: title, standoff: 6, font: { size: 11 } },
    ...rest,
  });
  const message = { text: empty, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5, font: { size: 13 } };
  return {
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: colours.family, size: 11, color: colours.muted },
    margin: { l: 58, r: 10, t: 24, b: 38 },
    showlegend: filled,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false, traceorder: "normal" },
    hoverlabel: { bgcolor: colours.card, bordercolor: colours.faint, font: { color: colours.text } },
    dragmode: fixedrange ? false : "zoom",
    ...layout,
    xaxis: axis(xaxis),
    yaxis: axis(yaxis),
    ...(!filled && { annotations: [message], shapes: [] }),
  };
}
