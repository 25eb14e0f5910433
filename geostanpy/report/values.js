"use strict";
// The data in the page. This file, maps.js, table.js and page.js are joined into one script.
// Users' text only ever goes into textContent or a value.
const $ = (id) => document.getElementById(id);
const { maps, layers } = JSON.parse($("data").textContent);
let layer, map;

function add(parent, tag, text) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  return element;
}

const timeNow = () => Number($("time").value);

/** The values of an area at a time; null where there is none. */
function valuesOf(area, time = timeNow()) {
  const at = time * map.names.length + area;
  const read = (digits) => (values) => (values[at] === null ? null : values[at] / 10 ** digits);
  const [mean, lower, upper] = [layer.mean, layer.lower, layer.upper].map(read(layer.digits));
  const [contrast, contrastLower, contrastUpper] = layer.contrast.map(read(layer.contrastDigits));
  const [high, low, unreliable, suppressed] =
    [layer.high, layer.low, layer.unreliable, layer.suppressed].map((marks) => marks[at] === "1");
  const width = lower === null || upper === null ? null : upper - lower;
  const spread = width && layer.relative ? (100 * width) / mean : width;
  return {
    name: map.names[area], id: map.ids[area], time, mean, lower, upper, spread, chance: layer.chance[at],
    contrast, contrastLower, contrastUpper, side: high - low, unreliable, suppressed,
  };
}

const formats = [];

function written(value, digits = layer.digits) {
  formats[digits] ??= new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return value === null ? "" : formats[digits].format(value).replace("-", "\u2212");
}

function interval(lower, upper, digits) {
  return lower === null || upper === null ? "" : `${written(lower, digits)} to ${written(upper, digits)}`;
}

/** A title with the chosen layer and time, which a printed page has no controls to show. */
function titled(title) {
  return (layer.label ? `${layer.label}: ` : "") + title + (layer.times ? ` (${layer.times[timeNow()]})` : "");
}
