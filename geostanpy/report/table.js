
// The table of areas: it sorts, filters and downloads as CSV.
const MOST_ROWS = 300;
const SIDES = { 1: "Higher", 0: "", "-1": "Lower" };
const FILTERS = {
  "All areas": () => true,
  "Higher than the whole": (row) => row.side === 1,
  "Lower than the whole": (row) => row.side === -1,
  "Unreliable": (row) => row.unreliable,
};
const alphabetical = new Intl.Collator("en", { numeric: true }).compare;
const classOf = ({ key, words }) => (words ? `${key} words` : key);
let columns, order, showingAll = false;

/** The columns that the chosen layer has something for. `key` is the value that a column sorts by. */
function columnsOfLayer() {
  const digits = layer.contrastDigits, limits = layer.upper.some((value) => value !== null);
  const remarks = (row) => [row.unreliable && "Unreliable", row.suppressed && "Hidden counts"].filter(Boolean).join(", ");
  return [
    { title: "Area", key: "name", text: (row) => row.name, words: true },
    map.names.some((name, area) => !name.endsWith(map.ids[area])) &&
      { title: "Id", key: "id", text: (row) => row.id, words: true },
    { title: "Estimate", key: "mean", text: (row) => (row.unreliable ? "*" : "") + written(row.mean) },
    limits && { title: "95% interval", key: "lower", text: (row) => interval(row.lower, row.upper) },
    { title: layer.relative ? "Ratio to whole" : "Difference from whole", key: "contrast", text: (row) => written(row.contrast, digits) },
    limits && { title: "Its 95% interval", key: "contrastLower", text: (row) => interval(row.contrastLower, row.contrastUpper, digits) },
    limits && { title: "Compared", key: "side", text: (row) => SIDES[row.side], words: true },
    (layer.unreliable + layer.suppressed).includes("1") && { title: "Marks", key: "unreliable", text: remarks, words: true },
  ].filter(Boolean);
}

/** The rows of one time that pass the filters, in the chosen order. Missing values come last. */
function rowsAt(time) {
  const wanted = $("filter").value.trim().toLowerCase(), { key, sign } = order;
  const compare = (a, b) => (typeof a === "string" ? alphabetical(a, b) : a - b);
  return map.names
    .map((_, area) => valuesOf(area, time))
    .filter((row) => `${row.name} ${row.id}`.toLowerCase().includes(wanted) && FILTERS[$("only").value](row))
    .sort((a, b) => (a[key] === null) - (b[key] === null) || sign * compare(a[key], b[key]));
}

function layOutTable() {
  columns = columnsOfLayer();
  // A table that is cut short opens with the highest areas, rather than with the start of the alphabet.
  if (!columns.some(({ key }) => key === order?.key)) {
    order = map.names.length > MOST_ROWS ? { key: "mean", sign: -1 } : { key: "name", sign: 1 };
  }
  const head = $("areas").tHead.rows[0];
  head.replaceChildren();
  for (const { title, key, words } of columns) {
    const heading = Object.assign(add(head, "th"), { scope: "col", className: classOf({ key, words }) });
    add(heading, "button", title).addEventListener("click", () => {
      order = { key, sign: key === order.key ? -order.sign : ["name", "id"].includes(key) ? 1 : -1 };
      fillTable();
    });
  }
  $("key").textContent = [
    layer.basis,
    layer.unreliable.includes("1") && "* Unreliable: the 95% interval is wider than the estimate itself.",
    layer.suppressed.includes("1") && "Hidden counts: at least one of the area's counts was suppressed, and the model fills the gap.",
  ].filter(Boolean).join(" ");
}

function fillTable() {
  const rows = rowsAt(timeNow()), shown = showingAll ? rows : rows.slice(0, MOST_ROWS);
  const body = document.createElement("tbody");
  for (const row of shown) {
    const line = add(body, "tr");
    columns.forEach((column, k) => (add(line, k ? "td" : "th", column.text(row)).className = classOf(column)));
    line.firstChild.scope = "row";
  }
  $("areas").tBodies[0].replaceWith(body);
  columns.forEach(({ key }, k) => {
    const direction = key !== order.key ? "none" : order.sign > 0 ? "ascending" : "descending";
    $("areas").tHead.rows[0].cells[k].setAttribute("aria-sort", direction);
  });
  $("table-title").textContent = titled(layer.unit);
  $("count").textContent = `Showing ${written(shown.length, 0)} of ${written(map.names.length, 0)} areas.`;
  $("all").hidden = shown.length === rows.length;
}

// An apostrophe keeps a spreadsheet from running text as a formula, or reading a code as a number or a date.
const FORMULA = /^([\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20])/, CODE = /^\s*\d[\d\s.,:/eE+-]*$/;
const inert = (text) => (FORMULA.test(text) ? `'${text}` : text);
const asText = (text) => (CODE.test(text) ? `'${text}` : text);

/** The filtered rows of every time. `id` is exact, for programs, and `id_as_text` survives a spreadsheet. */
function csv() {
  const contrast = layer.relative ? "ratio" : "difference";
  const fields = [
    ["area", (row) => asText(row.name)],
    ["id", (row) => row.id],
    map.ids.some((id) => CODE.test(id)) && ["id_as_text", (row) => asText(row.id)],
    layer.label && ["series", () => asText(layer.label)],
    layer.times && [layer.time, (row) => layer.times[row.time]],
    ["estimate", (row) => row.mean],
    ["lower", (row) => row.lower],
    ["upper", (row) => row.upper],
    [contrast, (row) => row.contrast],
    [`${contrast}_lower`, (row) => row.contrastLower],
    [`${contrast}_upper`, (row) => row.contrastUpper],
    ["compared", (row) => SIDES[row.side].toLowerCase()],
    ["unreliable", (row) => row.unreliable],
    ["suppressed", (row) => row.suppressed],
    ["measure", () => `${layer.unit}. ${layer.basis}`.trim()],
    layer.source && ["source", () => layer.source],
  ].filter(Boolean);
  // All text is quoted, or a spreadsheet that splits at semicolons could find a formula inside it.
  const cell = (value) => (typeof value === "string" ? `"${inert(value).replaceAll('"', '""')}"` : value ?? "");
  const rows = (layer.times ?? [null]).flatMap((_, time) => rowsAt(time));
  const lines = [fields.map(([name]) => name), ...rows.map((row) => fields.map(([, read]) => read(row)))];
  return `\ufeff${lines.map((line) => line.map(cell).join()).join("\r\n")}\r\n`;
}

function download() {
  const href = URL.createObjectURL(new Blob([csv()], { type: "text/csv;charset=utf-8" }));
  Object.assign(document.createElement("a"), { href, download: "areas.csv" }).click();
}

for (const name of Object.keys(FILTERS)) add($("only"), "option", name);
$("filter").addEventListener("input", fillTable);
$("only").addEventListener("change", fillTable);
$("download").addEventListener("click", download);
$("all").addEventListener("click", () => {
  showingAll = true;
  fillTable();
  $("listing").focus();
});
