
// The choice of layer and time, which the maps and the table follow.
function showTime() {
  $("time-value").textContent = layer.times ? layer.times[timeNow()] : "";
  $("time").setAttribute("aria-valuetext", $("time-value").textContent);
  paint();
  fillTable();
}

function showLayer(number) {
  const time = layer?.times?.[timeNow()], before = map;
  layer = layers[number];
  map = maps[layer.map];
  $("times").hidden = !layer.times;
  $("choices").hidden = !layer.times && !layer.label;
  $("time-name").textContent = layer.time;
  $("time").max = layer.times ? layer.times.length - 1 : 0;
  $("time").value = layer.times?.includes(time) ? layer.times.indexOf(time) : $("time").max;
  layOutMaps(map === before);
  layOutTable();
  showTime();
}

layers.forEach(({ label }, number) => (add($("layer"), "option", label).value = number));
$("layers").hidden = !layers[0].label;
$("layer").addEventListener("change", () => showLayer($("layer").value));
$("time").addEventListener("input", showTime);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((job) => (job.open = true)));
showLayer(0);
