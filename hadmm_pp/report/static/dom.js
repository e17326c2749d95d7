// Small helpers for building the page. Text only ever enters it as text nodes.
"use strict";

const byId = (id) => document.getElementById(id);

/** An element. Properties such as `className` or `onclick` are set on it; strings become text. */
function h(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

const button = (label, onclick, className = "") => h("button", { className, onclick }, label);

/** A handler of `onkeydown`. It returns nothing, since false would swallow the key. */
const onEnter = (action) => (event) => {
  if (event.key === "Enter") action();
};

const rootStyle = getComputedStyle(document.documentElement);

/** A colour that page.css defines. */
const colour = (name) => rootStyle.getPropertyValue(`--${name}`).trim();

const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const range = (count) => Array.from({ length: count }, (_, i) => i);

/** The first of the items with the largest `size`. */
const largest = (items, size) => items.reduce((a, b) => (size(b) > size(a) ? b : a));

/** The lowest and the highest of the finite values. */
function extent(values) {
  const widen = ([low, high], value) => [Math.min(low, value), Math.max(high, value)];
  return values.filter(Number.isFinite).reduce(widen, [Infinity, -Infinity]);
}

/** Milliseconds on the page's own clock, as a date and a time. */
const clock = (ms) => new Date(ms).toISOString().slice(0, 16).replace("T", " ");

const numberFormats = [];

function formatted(value, digits) {
  if (value === null || Number.isNaN(value)) return "–";
  numberFormats[digits] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
    signDisplay: "negative",
  });
  return numberFormats[digits].format(value);
}

/** An entry of a legend. */
function legendKey(shape, background, label) {
  const key = h("i", { className: `key ${shape}` });
  key.style.background = background;
  return h("span", {}, key, label);
}

/** Fill `holder` with buttons of which one is pressed. Returns a function that presses one. */
function makeSwitch(holder, labels, onChoice) {
  const buttons = labels.map((label, i) => button(label, () => onChoice(i)));
  if (buttons.length > 1) holder.replaceChildren(...buttons);
  return (chosen) => buttons.forEach((each, i) => each.setAttribute("aria-pressed", i === chosen));
}

/** A function that does `work` at the next frame, once however often it is called before that. */
function oncePerFrame(work) {
  let waiting = false;
  return () => {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      work();
    });
  };
}
