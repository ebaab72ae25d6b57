// Small helpers. Names from users' files enter the page only as text nodes, never as markup.

const MAX_TIP_FLOWS = 8;

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const colourOf = (index) => report.palette[index % report.palette.length];

function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else element.setAttribute(name, value);
  }
  return element;
}

function html(tag, attributes = {}, ...children) {
  const element = setAttributes(document.createElement(tag), attributes);
  element.append(...children);
  return element;
}

function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  setAttributes(element, attributes).append(...children);
  return element;
}

const swatch = (colour) => html("i", { style: `--colour: ${colour}` });
const shorten = (text, length) =>
  [...text].length > length ? [...text].slice(0, length - 1).join("") + "…" : text;

const numberFormat = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const figure = (value) => (value == null ? "–" : numberFormat.format(value));

// Show `describe(event)` beside the pointer while it is over the element.
function withTip(element, describe) {
  const tip = byId("tip");
  element.addEventListener("pointermove", (event) => {
    tip.textContent = describe(event);
    tip.hidden = !tip.textContent;
    const left = Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20);
    const top = Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 8);
    Object.assign(tip.style, { left: `${Math.max(0, left)}px`, top: `${top}px` });
  });
  element.addEventListener("pointerleave", () => (tip.hidden = true));
  return element;
}
