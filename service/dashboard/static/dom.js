// Build elements. Strings always become text nodes, so nothing a user typed is read as markup.

export function element(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = document.createElement(name);
  node.classList.add(...classes);
  for (const [key, value] of Object.entries(properties)) {
    if (key in node) node[key] = value;
    else node.setAttribute(key, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

/** Bring `parent` to hold `children`, touching only what differs: focus and selection survive. */
export function fill(parent, ...children) {
  const wanted = element("div", {}, ...children);
  if (!patch(parent, wanted)) parent.replaceChildren(...wanted.childNodes);
}

function patch(node, wanted) {
  const [have, want] = [[...node.childNodes], [...wanted.childNodes]];
  if (have.length !== want.length) return false;
  have.forEach((child, i) => {
    if (child.isEqualNode(want[i])) return;
    const sameShell = child.cloneNode().isEqualNode(want[i].cloneNode());
    if (!sameShell || !patch(child, want[i])) child.replaceWith(want[i]);
  });
  return true;
}

export const badge = (tone, text) => element(`span.badge.${tone}`, {}, text);
export const caption = (...text) => element("p.caption", {}, ...text);
export const prose = (...content) => element("td.prose", {}, ...content);

export function button(label, onclick, properties = {}) {
  return element("button", { type: "button", onclick, ...properties }, label);
}

export function notice(tone, title, text = "") {
  const words = element("p", {}, element("strong", {}, title), " ", text);
  return element(`div.notice.${tone}`, {}, words);
}

export function card(size, title, controls, ...content) {
  const tools = element("div.row", {}, controls);
  const header = element("header.row.spread", {}, element("h2", {}, title), tools);
  return element(`section.card.${size}`, { "aria-label": title }, header, ...content);
}

/** `options` are [value, label] pairs. */
export function select(label, options, onchange) {
  const items = options.map(([value, text]) => element("option", { value }, text));
  return element("select", { "aria-label": label, onchange }, items);
}

export function numbered(noun, count) {
  return Array.from({ length: count }, (_, i) => [i, `${noun} ${i + 1}`]);
}

export function table(headings, rows) {
  const cell = (content) => (content?.tagName === "TD" ? content : element("td", {}, content));
  const head = element("tr", {}, headings.map((text) => element("th", { scope: "col" }, text)));
  const body = rows.map((cells) => element("tr", {}, cells.map(cell)));
  const whole = element("table", {}, element("thead", {}, head), element("tbody", {}, body));
  return element("div.scroll", { tabIndex: 0 }, whole);
}

export function tile(title, value, unit, note, doubt) {
  const figure = element("p.figure", {}, value, " ", element("small", {}, unit));
  const heading = element("div.row.spread", {}, element("p.caption.title", {}, title), doubt);
  return element("div.card", { role: "group", "aria-label": title }, heading, figure, caption(note));
}
