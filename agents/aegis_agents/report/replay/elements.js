// What the tables share. All words go in as text, and never as HTML.
"use strict";

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function swatch(colour) {
  const made = element("span");
  made.className = "swatch";
  made.style.background = colour;
  return made;
}

// A text with a bar below it.
function bar(share, text) {
  const filled = element("div");
  filled.style.width = `${100 * Math.min(share, 1)}%`;
  const whole = element("div", filled);
  whole.className = "bar";
  return element("div", text, whole);
}

function headingRow(headings) {
  return element("tr", ...headings.map((heading) => element("th", heading)));
}

function namedRow(name, ...cells) {
  return element("tr", element("th", name), ...cells.map((cell) => element("td", cell)));
}
