"use strict";

const NONE = "–";

// Text only ever enters the page as text nodes, so a name cannot become markup.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const byId = (id) => document.getElementById(id);
const brief = (number) => String(Number(number.toPrecision(3)));
const count = (number) => number.toLocaleString("en");
const percent = (share) => (share === null ? NONE : `${(share * 100).toFixed(1)}%`);
const measuredLoss = ({ loss, early }) => percent(early ? null : loss); // an early one is partly assumed
const millis = (seconds) => (seconds === null ? NONE : `${brief(seconds * 1000)} ms`);

function scaled(number, unit = "") {
  const [scale, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([least]) => number >= least) ?? [1, ""];
  return `${brief(number / scale)}${unit && " "}${prefix}${unit}`;
}

const bitRate = (bits) => (bits === null ? NONE : scaled(bits, "bit/s"));

function duration(seconds) {
  const [scale, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([one]) => seconds >= 2 * one) ?? [1, "s"];
  return `${Math.floor(seconds / scale)} ${unit}`;
}

const byteRate = (bytes) => (bytes === null ? NONE : bitRate(bytes * 8));
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

function clockTime(secondsAgo) {
  const moment = new Date(Date.now() - secondsAgo * 1000);
  const day = moment.toDateString() === new Date().toDateString() ? {} : { day: "numeric", month: "short" };
  return moment.toLocaleTimeString([], { hourCycle: "h23", ...day });
}

const isPressed = (button) => button.ariaExpanded === "true";

// The first few items, or all of them while the button that stands below them is pressed.
function shortened(items, few, button) {
  const showsAll = isPressed(button);
  button.hidden = items.length <= few;
  button.textContent = showsAll ? "Show fewer" : `Show all ${items.length}`;
  return showsAll ? items : items.slice(0, few);
}

// Makes the children of `parent` those for `subjects`, in order. A part that stays keeps its element.
function arrange(parent, parts, subjects, keyOf, make) {
  const keys = new Set(subjects.map(keyOf));
  for (const [key, part] of parts) {
    if (!keys.has(key)) {
      part.root.remove();
      parts.delete(key);
    }
  }
  subjects.forEach((subject, place) => {
    if (!parts.has(keyOf(subject))) parts.set(keyOf(subject), make());
    const { root } = parts.get(keyOf(subject));
    if (parent.children[place] !== root) parent.insertBefore(root, parent.children[place] ?? null);
  });
}

// A copy of a template, with a field for each of its slots.
class Part {
  constructor(template) {
    this.root = byId(template).content.firstElementChild.cloneNode(true);
    for (const slot of this.root.querySelectorAll("[data-slot]")) this[slot.dataset.slot] = slot;
  }
}
