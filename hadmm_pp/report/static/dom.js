// Small helpers for building the page. Text only ever enters it as text nodes.
"use strict";

const byId = (id) => document.getElementById(id);

/** An element. Properties such as `className` or `onclick` are set on it; strings become text. */
function h(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

/** A handler of `onkeydown`. It returns nothing, since false would swallow the key. */
const onEnter = (action) => (event) => {
  if (event.key === "Enter") action();
};

const rootStyle = getComputedStyle(document.documentElement);

/** A colour that page.css defines. */
const colour = (name) => rootStyle.getPropertyValue(`--${name}`).trim();

const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const range = (count) => Array.from({ length: count }, (_, i) => i);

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
  const buttons = labels.map((label, i) => h("button", { onclick: () => onChoice(i) }, label));
  if (buttons.length > 1) holder.replaceChildren(...buttons);
  return (chosen) =>
    buttons.forEach((button, i) => button.setAttribute("aria-pressed", i === chosen));
}

/** `work`, put off until the next frame, and done once however often it is asked for till then. */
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
