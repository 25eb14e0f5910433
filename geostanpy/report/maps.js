
// The maps of the chosen layer, which zoom and point together.
const tip = $("tip");
const NO_VALUE = "#c4c4c4";
let view, panels = [], chosen = null;

function addSvg(parent, tag, attributes = {}) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function paint() {
  let blank = false;
  map.names.forEach((_, area) => {
    const values = valuesOf(area);
    blank ||= values.mean === null;
    for (const { scale, paths } of panels) {
      const value = values[scale.key];
      const shade = scale.breaks.findIndex((limit) => value < limit);
      paths[area].setAttribute("color", value === null ? NO_VALUE : scale.colours.at(shade));
    }
  });
  for (const { scale, title } of panels) title.textContent = titled(scale.title);
  const notes = blank ? ["Grey areas have no value.", ...layer.notes] : [...layer.notes];
  if (panels.some(({ scale }) => scale.clipped)) notes.push("The most extreme values take the colours at the ends of a scale.");
  $("notes").textContent = notes.join(" ");
  if (chosen) point(chosen.area, chosen.x, chosen.y);
}

function describe(area) {
  const { mean, lower, upper, chance, unreliable, suppressed } = valuesOf(area);
  const lines = [map.names[area] + (layer.times ? `, ${layer.times[timeNow()]}` : "")];
  lines.push(mean === null ? "No value" : `${layer.unit}: ${written(mean)}`);
  if (lower !== null && upper !== null) lines.push(`95% interval: ${interval(lower, upper)}`);
  if (chance !== null) {
    const percent = chance === 0 ? "under 1" : chance === 100 ? "over 99" : chance;
    lines.push(`Probability of being ${layer.above}: ${percent}%`);
  }
  if (unreliable) lines.push("Unreliable estimate");
  if (suppressed) lines.push("Count suppressed, in whole or in part");
  return lines;
}

/** Outline an area in every map, and describe it near a place on the screen. null clears both. */
function point(area, x, y) {
  chosen = area === null ? null : { area, x, y, scrollY };
  tip.hidden = !chosen;
  for (const { marker } of panels) marker.setAttribute("d", chosen ? map.paths[area] : "");
  if (!chosen) return;
  tip.replaceChildren();
  for (const line of describe(area)) add(tip, "div", line);
  const room = document.documentElement.clientWidth - tip.offsetWidth - 4;
  tip.style.left = `${Math.max(4, Math.min(x + 14, room))}px`;
  tip.style.top = `${y + 18 + tip.offsetHeight > innerHeight ? y - 18 - tip.offsetHeight : y + 18}px`;
}

/** Centre all maps on a place, as far as their edges allow. */
function look(x, y, zoom) {
  zoom = Math.min(Math.max(zoom, 1), 32);
  const width = map.width / zoom, height = map.height / zoom;
  const left = Math.min(Math.max(x - width / 2, 0), map.width - width);
  const top = Math.min(Math.max(y - height / 2, 0), map.height - height);
  view = { x: left + width / 2, y: top + height / 2, zoom };
  $("maps").classList.toggle("zoomed", zoom > 1);
  $("zoom-out").disabled = zoom === 1;
  for (const { svg } of panels) svg.setAttribute("viewBox", `${left} ${top} ${width} ${height}`);
}

function addPanel(scale) {
  const figure = $("maps").appendChild($("panel").content.firstElementChild.cloneNode(true));
  const [caption, svg, legend] = figure.children;
  const [title, basis] = caption.children;
  const count = map.paths.length;
  if (scale.key === "mean") basis.textContent = layer.basis;
  svg.setAttribute("aria-label", scale.title);
  svg.style.aspectRatio = map.width / map.height;
  const style = map.points
    ? { class: "points", "stroke-width": Math.min(9, Math.max(3, 200 / Math.sqrt(count))) }
    : { class: "areas", stroke: "#666", "stroke-width": Math.min(0.5, 6 / Math.sqrt(count)) };
  const group = addSvg(svg, "g", style);
  const paths = map.paths.map((d, area) => addSvg(group, "path", { d, "data-area": area }));
  if (map.insets) addSvg(svg, "path", { class: "inset", d: map.insets });
  legend.style.background = `linear-gradient(to right, ${scale.colours.join()})`;
  for (const [place, label] of scale.ticks) add(legend, "span", label).style.left = `${100 * place}%`;

  let grip = null;
  const follow = (event) => {
    const area = event.target.dataset.area;
    point(area === undefined ? null : Number(area), event.clientX, event.clientY);
  };
  svg.addEventListener("pointerdown", (event) => {
    grip = { ...view, clientX: event.clientX, clientY: event.clientY };
    follow(event);
  });
  svg.addEventListener("pointermove", (event) => {
    if (!event.buttons || !grip || view.zoom === 1) return follow(event);
    const pixel = 1 / svg.getScreenCTM().a;
    point(null);
    look(grip.x - (event.clientX - grip.clientX) * pixel, grip.y - (event.clientY - grip.clientY) * pixel, view.zoom);
  });
  // A finger leaves as soon as it is lifted, and its area should stay described.
  svg.addEventListener("pointerleave", (event) => event.pointerType === "touch" || point(null));
  return { scale, title, svg, paths, marker: addSvg(svg, "path", { class: "marker" }) };
}

/** Draw the chosen layer's maps. The view is kept if it has the areas of the layer before. */
function layOutMaps(sameAreas) {
  point(null);
  $("maps").replaceChildren();
  $("mapped").hidden = !map.paths;
  panels = map.paths ? layer.panels.map(addPanel) : [];
  if (!map.paths) return;
  $("maps").classList.toggle("wide-map", map.width > 1.4 * map.height);
  if (!sameAreas) {
    view = { x: 0, y: 0, zoom: 1 };
    $("names").replaceChildren();
    for (const name of map.names) add($("names"), "option").value = name;
  }
  look(view.x, view.y, view.zoom);
}

function find() {
  const wanted = $("find").value.trim().toLowerCase();
  const area = map.names.findIndex((name) => name.toLowerCase() === wanted);
  if (area < 0) return point(null);
  const path = panels[0].paths[area], box = path.getBBox();
  look(box.x + box.width / 2, box.y + box.height / 2, view.zoom);
  const { right, bottom } = path.getBoundingClientRect();
  point(area, right, Math.min(Math.max(bottom, 60), innerHeight));
}

$("find").addEventListener("input", find);
$("zoom-in").addEventListener("click", () => look(view.x, view.y, view.zoom * 2));
$("zoom-out").addEventListener("click", () => look(view.x, view.y, view.zoom / 2));
// The event comes a frame late, and must not clear an area that was pointed at after the scrolling.
addEventListener("scroll", () => chosen?.scrollY === scrollY || point(null));
