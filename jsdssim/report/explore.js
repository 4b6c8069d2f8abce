// The script of explore.html. Users' text goes into the page only through textContent.
"use strict";

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const RADIAN = Math.PI / 180, NO_NODE = 65535, OFF_MAP = -1, OFF_GRID = -2, BINS = 24;
const { sin, cos, asin, atan2, hypot, min, max, abs, round, floor, PI } = Math;
const clamp = (x, low, high) => min(max(x, low), high);
const wrapped = (lon) => lon - 360 * floor((lon + 180) / 360);

const decoded = new Map();
function array(number, Type = Float32Array) {
  if (!decoded.has(number)) {
    decoded.set(number, (Uint8Array.fromBase64 ?? fromBase64)(content.arrays[number]).buffer);
  }
  return new Type(decoded.get(number));
}

function fromBase64(encoded) {
  const text = atob(encoded), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

// Projections of the unit sphere about the view's centre. They give null off the map.

function mollweideAngle(lat) {
  let twice = lat * RADIAN;
  for (let i = 0; i < 12 && abs(lat) < 89.99; i++) {
    twice -= (twice + sin(twice) - PI * sin(lat * RADIAN)) / (1 + cos(twice));
  }
  return abs(lat) < 89.99 ? twice / 2 : lat * RADIAN;
}

const projections = {
  flat(centre) {
    const up = sin(mollweideAngle(centre.lat));
    let row = {};
    return {
      halfWidth: 2,
      forward(lat, lon) {
        const angle = mollweideAngle(lat);
        return [(wrapped(lon - centre.lon) / 90) * cos(angle), sin(angle) - up];
      },
      inverse(x, y) {
        if (row.y !== y) {
          const angle = asin(y + up);
          row = { y, lat: asin((2 * angle + sin(2 * angle)) / PI) / RADIAN, stretch: 90 / cos(angle) };
        }
        return abs(x * row.stretch) <= 180 ? [row.lat, centre.lon + x * row.stretch] : null;
      },
    };
  },
  globe(centre) {
    const s = sin(centre.lat * RADIAN), c = cos(centre.lat * RADIAN);
    return {
      halfWidth: 1,
      forward(lat, lon) {
        const z = sin(lat * RADIAN), r = cos(lat * RADIAN), east = (lon - centre.lon) * RADIAN;
        return s * z + c * r * cos(east) < 0 ? null : [r * sin(east), c * z - s * r * cos(east)];
      },
      inverse(x, y) {
        const near = Math.sqrt(1 - x * x - y * y);
        if (!(near >= 0)) return null;
        const lat = asin(clamp(s * near + c * y, -1, 1));
        return [lat / RADIAN, centre.lon + atan2(x, c * near - s * y) / RADIAN];
      },
    };
  },
};

const canvas = byId("map"), painting = document.createElement("canvas");
const view = { lat: 0, lon: 0, zoom: 1 };
let layer, place = null, screen = null, isDue = false;

// The raster's cell under each pixel, which holds until the view changes.
function lookedUp() {
  const width = canvas.clientWidth || 1, height = canvas.clientHeight || 1;
  const projection = projections[byId("view").value](view);
  const scale = 0.485 * view.zoom * min(width / projection.halfWidth, height);
  const toPlace = (x, y) => projection.inverse((x - width / 2) / scale, (height / 2 - y) / scale);
  const toPixel = (lat, lon) => {
    const found = projection.forward(lat, lon);
    return found && [width / 2 + scale * found[0], height / 2 - scale * found[1]];
  };
  const nodes = array(layer.cells, Uint16Array), cells = new Int32Array(width * height);
  for (let y = 0, i = 0; y < height; y++) {
    for (let x = 0; x < width; x++, i++) {
      const found = toPlace(x + 0.5, y + 0.5);
      cells[i] = found ? cellAt(nodes, found[0], found[1]) : OFF_MAP;
    }
  }
  return { width, height, scale, cells, toPlace, toPixel };
}

function cellAt(nodes, lat, lon) {
  const { box, shape } = layer;
  const row = floor(((min(lat, 89.9999999) - box[0]) / (box[1] - box[0])) * shape[0]);
  const column = floor(((wrapped(lon - box[2] - 180) + 180) / (box[3] - box[2])) * shape[1]);
  const cell = row * shape[1] + column;
  return row < 0 || row >= shape[0] || column >= shape[1] || nodes[cell] === NO_NODE ? OFF_GRID : cell;
}

// A running mean as wide as the nodes' spacing turns steps between them into straight slopes.
function smoothed(raster) {
  const { box, shape: [rows, columns], spacing } = layer, tall = (box[1] - box[0]) / rows;
  function along(first, stride, count, width, isRing) {
    const half = min(floor(width / 2), count >> 1), sums = [0], known = [0];
    for (let i = -half; i < count + half; i++) {
      const value = isRing || (i >= 0 && i < count) ? raster[first + stride * ((i + count) % count)] : NaN;
      sums.push(sums[i + half] + (value || 0)), known.push(known[i + half] + !Number.isNaN(value));
    }
    for (let i = 0, end = 2 * half + 1; i < count; i++, end++) {
      if (!Number.isNaN(raster[first + stride * i])) raster[first + stride * i] = (sums[end] - sums[i]) / (known[end] - known[i]);
    }
  }
  for (let row = 0; row < rows; row++) {
    const wide = ((box[3] - box[2]) / columns) * cos((box[0] + tall * (row + 0.5)) * RADIAN);
    along(row * columns, 1, columns, spacing / wide, box[3] - box[2] >= 360);
  }
  for (let column = 0; column < columns; column++) along(column, columns, rows, spacing / tall, false);
  return raster;
}

// The numbers of a set's data: in time, of those nearest to the epoch.
function shownData(set) {
  const all = [...array(set.lat).keys()], own = content.times && array(set.epoch);
  return own ? all.filter((i) => own[i] === epoch()) : all;
}

function nearest(lats, lons, [lat, lon], among = lats.keys()) {
  let best = null, least = Infinity;
  for (const i of among) {
    const own = lats[i];
    const across = cos(lat * RADIAN) * cos(own * RADIAN) * sin(((lons[i] - lon) * RADIAN) / 2) ** 2;
    const apart = sin(((own - lat) * RADIAN) / 2) ** 2 + across;
    if (apart <= least) [best, least] = [i, apart];
  }
  return best;
}

// What is shown.

const threshold = () => byId("threshold").valueAsNumber;
const chosen = () => Number(byId("realization").value);
const epochs = content.times?.labels ?? [""], epoch = () => Number(byId("epoch").value);
// An array holds each realization in turn, each epoch of that, and each node of that.
function row(number, realization = 0, when = epoch()) {
  const all = array(number), size = array(layer.lat).length, first = (realization * epochs.length + when) * size;
  return all.length > size ? all.subarray(first, first + size) : all;
}
const withUnits = (text, units) => (units ? `${text} (${units})` : text);
function number(x, maximumSignificantDigits = 6) {
  const notation = x && (abs(x) < 1e-4 || abs(x) >= 1e9) ? "scientific" : "standard";
  return (x + 0).toLocaleString("en", { maximumSignificantDigits, notation }).replace(/^-/, "−");
}
const degrees = (x, sides) => `${Number(abs(x).toFixed(4))}°${x ? sides[Number(x < 0)] : ""}`;

function field() {
  const size = array(layer.lat).length, count = layer.numbers.length, at = content.times ? ` at ${epochs[epoch()]}` : "";
  const named = (what) => withUnits((layer.quantity ? `${layer.quantity}, ${what}` : what[0].toUpperCase() + what.slice(1)) + at, layer.units);
  switch (byId("show").value) {
    case "mean":
      return [row(layer.mean), layer.meanLimits, layer.colours, named("mean")];
    case "deviation":
      return [row(layer.deviation), layer.deviationLimits, content.colours.magma, named("standard deviation")];
    case "realization":
      return [row(layer.fields, chosen()), layer.limits, layer.colours, named(`realization ${layer.numbers[chosen()]}`)];
    default: {
      const above = new Float32Array(size), level = threshold();
      for (let i = 0; i < count; i++) row(layer.fields, i).forEach((value, node) => (above[node] += value > level));
      const label = Number.isNaN(level) ? "Set a threshold" : `Probability above ${number(level)} ${layer.units}`.trim() + at;
      return [above.map((n) => n / count), [0, 1], content.colours.YlOrRd, label];
    }
  }
}

const shade = (value, [low, high]) => clamp(floor((256 * (value - low)) / (high - low)), 0, 255);

function drawBar(id, colours) {
  byId(id).getContext("2d").putImageData(new ImageData(array(colours, Uint8ClampedArray), 256), 0, 0);
}

function drawLine(context, lats, lons, style) {
  let last = null;
  context.beginPath();
  lats.forEach((lat, i) => {
    const pixel = Number.isNaN(lat) ? null : screen.toPixel(lat, lons[i]);
    const isJoined = pixel && last && abs(pixel[0] - last[0]) < 0.3 * screen.scale;
    if (pixel) context[isJoined ? "lineTo" : "moveTo"](...pixel);
    last = pixel;
  });
  Object.assign(context, style).stroke();
}

function drawGraticule(context) {
  const lats = [], lons = [], step = view.zoom < 3 ? 30 : view.zoom < 10 ? 10 : 5;
  for (let at = -180; at < 180; at += step) {
    for (let lat = -90; lat <= 90; lat += 2) lats.push(lat), lons.push(at);
    lats.push(NaN), lons.push(NaN);
    for (let lon = -180; lon <= 180 && abs(at) < 90; lon += 2) lats.push(at), lons.push(lon);
    lats.push(NaN), lons.push(NaN);
  }
  drawLine(context, lats, lons, { strokeStyle: "#8a909966", lineWidth: 0.5 });
}

function drawDots(context, set) {
  const [lats, lons, scaled] = [set.lat, set.lon, set.scaled].map((own) => array(own));
  const colours = array(content.colours.RdBu_r, Uint8Array);
  const shown = shownData(set);
  const radius = clamp((110 * Math.sqrt(screen.width / 900)) / Math.sqrt(shown.length), 1.5, 5);
  Object.assign(context, { strokeStyle: "#22262b", lineWidth: radius / 6 });
  shown.forEach((i) => {
    const pixel = screen.toPixel(lats[i], lons[i]), first = 4 * shade(scaled[i], [-3, 3]);
    if (!pixel) return;
    context.fillStyle = `rgb(${colours.subarray(first, first + 3).join()})`;
    context.beginPath();
    context.arc(...pixel, radius, 0, 2 * PI);
    context.fill();
    context.stroke();
  });
}

function drawMap() {
  const [values, limits, colours, label] = field(), palette = array(colours, Uint32Array);
  const { width, height, cells } = screen, image = new ImageData(width, height);
  const nodes = array(layer.cells, Uint16Array), raster = new Float32Array(nodes.length);
  nodes.forEach((node, i) => (raster[i] = node === NO_NODE ? NaN : values[node]));
  if (layer.spacing && byId("smooth").checked) smoothed(raster);
  const pixels = new Uint32Array(image.data.buffer);
  cells.forEach((cell, i) => (pixels[i] = cell === OFF_MAP ? 0 : cell === OFF_GRID ? 0xffffffff : palette[shade(raster[cell], limits)]));
  Object.assign(painting, { width, height }).getContext("2d").putImageData(image, 0, 0);

  const ratio = window.devicePixelRatio;
  const context = Object.assign(canvas, { width: width * ratio, height: height * ratio }).getContext("2d");
  context.scale(ratio, ratio);
  context.drawImage(painting, 0, 0);
  drawGraticule(context);
  if (content.coasts !== null) {
    const both = array(content.coasts), half = both.length / 2;
    drawLine(context, both.subarray(0, half), both.subarray(half), { strokeStyle: "#ffffff77", lineWidth: 2 });
    Object.assign(context, { strokeStyle: "#22262b", lineWidth: 0.8 }).stroke();
  }
  const set = content.data[byId("data").value], marked = place && screen.toPixel(...place);
  if (set) drawDots(context, set);
  for (const [strokeStyle, lineWidth] of marked ? [["white", 4], ["black", 2]] : []) {
    context.beginPath();
    context.arc(...marked, 8, 0, 2 * PI);
    Object.assign(context, { strokeStyle, lineWidth }).stroke();
  }
  byId("data-scale").hidden = !set;
  drawBar("bar", colours);
  byId("label").textContent = label;
  const ticks = [limits[0], (limits[0] + limits[1]) / 2, limits[1]];
  byId("ticks").replaceChildren(...ticks.map((tick) => element("span", number(tick, digitsFor(limits)))));
}

// Enough digits to tell the two ends apart.
function digitsFor([low, high]) {
  return clamp(3 + floor(Math.log10(max(abs(low), abs(high)) / (high - low))), 3, 8) || 3;
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return Object.assign(made, { textContent: text });
}

// One place.

function priorAt(node) {
  if (!layer.prior) return [];
  const centre = row(layer.prior.centre)[node], spread = array(layer.prior.spread)[node];
  const values = Array.from(array(layer.prior.standard), (z) => centre + spread * z);
  if (!("to" in layer.prior)) return values;
  const from = array(layer.prior.from), to = array(layer.prior.to), last = from.length - 1;
  return values.map((value) => {
    const at = clamp((last * (value - from[0])) / (from[last] - from[0]) || 0, 0, last - 1e-6), i = floor(at);
    return to[i] + (at - i) * (to[i + 1] - to[i]);
  });
}

function drawHistogram(own, prior) {
  // A prior's far tails would squeeze the rest into one bar.
  const ends = (values) => [values.reduce((a, b) => min(a, b)), values.reduce((a, b) => max(a, b))];
  const [least, most] = ends(own), both = ends([...own, ...prior.slice(5, -5)]);
  // So would the whole prior, where the data are precise.
  const isNarrow = most > least && both[1] - both[0] > BINS * (most - least);
  let [low, high] = isNarrow ? [least, most] : both;
  if (low === high) [low, high] = [low - 1, high + 1];
  const shares = (values) => {
    const found = new Array(BINS).fill(0), inside = values.filter((x) => x >= low && x <= high);
    for (const x of inside) found[min(floor((BINS * (x - low)) / (high - low)), BINS - 1)] += 1 / values.length;
    return found;
  };
  const [ofOwn, ofPrior] = [shares(own), shares(prior)], top = max(...ofOwn, ...ofPrior);
  const x = (bin) => 4 + (312 * bin) / BINS, y = (share) => 150 - (128 * share) / top;
  const bar = (share, i) => ({ x: x(i), y: y(share), width: 312 / BINS - 1, height: 150 - y(share) });
  const steps = ofPrior.map((share, i) => `${x(i)},${y(share)} ${x(i + 1)},${y(share)}`).join(" ");
  const digits = digitsFor([low, high]);
  byId("histogram").replaceChildren(
    ...ofOwn.map((share, i) => shape("rect", { class: "posterior", ...bar(share, i) })),
    shape("text", { x: 4, y: 12, style: "fill: #0072b2" }, "■ Realizations"),
    shape("text", { x: 4, y: 165 }, number(low, digits)),
    shape("text", { x: 316, y: 165, "text-anchor": "end" }, `${number(high, digits)} ${layer.units}`),
  );
  if (!prior.length) return;
  const wider = `Prior: ${ends(prior.slice(5, -5)).map((end) => number(end, 3)).join(" to ")}`;
  const key = shape("text", { x: 316, y: 12, "text-anchor": "end", style: "fill: #b8420a" }, isNarrow ? wider : "— Prior");
  byId("histogram").append(key, ...(isNarrow ? [] : [shape("polyline", { class: "prior", points: steps })]));
}

function drawCurve(node) {
  const times = content.times.values, along = (own, i) => times.map((_, when) => row(own, i, when)[node]);
  const mean = along(layer.mean), one = along(layer.fields, chosen());
  const [below, above] = [-2, 2].map((by) => along(layer.deviation).map((own, i) => mean[i] + by * own));
  const low = min(...below, ...one), high = max(...above, ...one), digits = digitsFor([low, high]);
  const x = (i) => 4 + (312 * (times[i] - times[0])) / (times.at(-1) - times[0]);
  const points = (values) => values.map((value, i) => `${x(i)},${150 - (124 * (value - low)) / (high - low || 1)}`);
  byId("curve").replaceChildren(
    shape("polygon", { class: "band", points: [...points(below), ...points(above).reverse()].join(" ") }),
    shape("polyline", { class: "one", points: points(one).join(" ") }),
    shape("polyline", { class: "mean", points: points(mean).join(" ") }),
    shape("line", { class: "now", x1: x(epoch()), x2: x(epoch()), y1: 26, y2: 150 }),
    shape("text", { x: 4, y: 10, style: "fill: #0072b2" }, "— Mean ± 2 deviations"),
    shape("text", { x: 316, y: 10, "text-anchor": "end", style: "fill: #9a6a00" }, `— Realization ${layer.numbers[chosen()]}`),
    shape("text", { x: 4, y: 24, class: "high" }, `${number(high, digits)} ${layer.units}`),
    shape("text", { x: 4, y: 148, class: "low" }, number(low, digits)),
    shape("text", { x: 4, y: 165 }, epochs[0]),
    shape("text", { x: 316, y: 165, "text-anchor": "end" }, epochs.at(-1)),
  );
}

function describePlace() {
  const rows = [], lats = array(layer.lat), lons = array(layer.lon);
  for (const id of ["histogram", "curve"]) byId(id).replaceChildren();
  byId("place").textContent = place ? "Outside the grid" : "Choose a place";
  if (place && cellAt(array(layer.cells, Uint16Array), ...place) !== OFF_GRID) {
    const node = nearest(lats, lons, place), own = layer.numbers.map((_, i) => row(layer.fields, i)[node]);
    byId("place").textContent = `Node at ${degrees(lats[node], "NS")}, ${degrees(wrapped(lons[node]), "EW")}`;
    rows.push(["Mean", row(layer.mean)[node], layer.units]);
    rows.push(["Standard deviation", row(layer.deviation)[node], layer.units]);
    rows.push([`Realization ${layer.numbers[chosen()]}`, own[chosen()], layer.units]);
    if (!Number.isNaN(threshold())) {
      rows.push(["Probability above", own.filter((x) => x > threshold()).length / own.length, ""]);
    }
    drawHistogram(own, priorAt(node));
    if (epochs.length > 1) drawCurve(node);
  }
  const set = content.data[byId("data").value];
  const i = place && set ? nearest(array(set.lat), array(set.lon), place, shownData(set)) : null;
  if (i !== null) {
    rows.push(["Nearest datum", array(set.value)[i], set.units], ["Its residual", array(set.residual)[i], set.units]);
  }
  const entries = rows.map(([name, x, units]) => [element("dt", name), element("dd", `${number(x)} ${units}`.trim().replace(/ °$/, "°"))]);
  byId("figures").replaceChildren(...entries.flat());
}

// Controls.

function redraw() {
  if (isDue) return;
  isDue = true;
  document.body.dataset.ready = "no";
  requestAnimationFrame(() => {
    isDue = false;
    screen ??= lookedUp();
    byId("when").textContent = epochs[epoch()];
    byId("epoch").setAttribute("aria-valuetext", epochs[epoch()]);
    drawMap();
    describePlace();
    document.body.dataset.ready = "yes";
  });
}

function moveView(north = 0, east = 0, factor = 1) {
  view.zoom = clamp(view.zoom * factor, 1, 1e6);
  // The whole flat map stays in its frame.
  const reach = byId("view").value === "flat" ? 90 * (1 - 1 / view.zoom) : 90;
  view.lat = clamp(view.lat + north, -reach, reach);
  view.lon = wrapped(view.lon + east / max(cos(view.lat * RADIAN), 0.2));
  screen = null;
  redraw();
}

function resetView() {
  const [lat, lon, half] = layer.cap ?? [0, 0, 1];
  Object.assign(view, { lat, lon, zoom: 1 / half });
  byId("view").value = layer.cap ? "globe" : "flat";
  moveView();
}

function chooseLayer() {
  const before = layer;
  layer = content.layers[byId("layer").selectedIndex];
  byId("realization").max = layer.numbers.length - 1;
  byId("thinning").textContent = layer.thinning;
  byId("smoothing").hidden = !layer.spacing;
  if (before?.units !== layer.units) byId("threshold").value = layer.threshold;
  if (String(before?.box) === String(layer.box)) moveView();
  else resetView();
}

function choosePlace(found) {
  if (!found) return;
  place = [found[0], wrapped(found[1])];
  ["lat", "lon"].forEach((id, i) => (byId(id).value = Number(place[i].toFixed(4))));
  redraw();
}

function showAs(name) {
  byId("show").value = name;
  redraw();
}

function stepRealization(by) {
  byId("realization").value = (chosen() + by + layer.numbers.length) % layer.numbers.length;
  showAs("realization");
}

function stepEpoch(by) {
  byId("epoch").value = (epoch() + by + epochs.length) % epochs.length;
  redraw();
}

function stepLayer() {
  byId("layer").selectedIndex = (byId("layer").selectedIndex + 1) % content.layers.length;
  chooseLayer();
}

function player(id, step, milliseconds) {
  let timer = null;
  byId(id).onclick = () => {
    timer = timer === null ? setInterval(step, milliseconds) : (clearInterval(timer), null);
    byId(id).setAttribute("aria-pressed", timer !== null);
  };
}

// Each finger's last position, and how far they have gone since the first came down.
const pointers = new Map();
let travelled = 0, degreesPerPixel = 0;
canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  travelled = pointers.size ? Infinity : 0;
  pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
};
canvas.onpointermove = (event) => {
  const last = pointers.get(event.pointerId), now = [event.offsetX, event.offsetY];
  if (!last) return;
  const other = [...pointers.values()].find((own) => own !== last);
  const gap = (own) => hypot(own[0] - other[0], own[1] - other[1]) || 1;
  pointers.set(event.pointerId, now);
  travelled += hypot(now[0] - last[0], now[1] - last[1]);
  if (screen) degreesPerPixel = (byId("view").value === "flat" ? 90 : 1 / RADIAN) / screen.scale;
  if (other) moveView(0, 0, gap(now) / gap(last));
  else if (travelled > 4) moveView((now[1] - last[1]) * degreesPerPixel, (last[0] - now[0]) * degreesPerPixel);
};
canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
canvas.onpointerup = (event) => {
  pointers.delete(event.pointerId);
  if (travelled <= 4) choosePlace((screen ??= lookedUp()).toPlace(event.offsetX, event.offsetY));
};
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  moveView(0, 0, event.deltaY < 0 ? 1.2 : 1 / 1.2);
}, { passive: false });
canvas.onkeydown = (event) => {
  const step = 15 / view.zoom, moves = {
    ArrowUp: [step], ArrowDown: [-step], ArrowLeft: [0, -step], ArrowRight: [0, step],
    "+": [0, 0, 1.5], "=": [0, 0, 1.5], "-": [0, 0, 1 / 1.5],
  };
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Enter") choosePlace([view.lat, view.lon]);
  else if (event.key in moves) moveView(...moves[event.key]);
  else return;
  event.preventDefault();
};

byId("layer").append(...content.layers.map((own) => new Option(own.name ?? "")));
byId("data").append(...content.data.map((own, i) => new Option(own.name, i)));
byId("layers").hidden = content.layers.length < 2;
byId("epochs").hidden = !content.times;
Object.assign(byId("epoch"), { max: epochs.length - 1, value: content.times?.first ?? 0, oninput: redraw });
byId("earlier").onclick = () => stepEpoch(-1);
byId("later").onclick = () => stepEpoch(1);
byId("sets").hidden = !content.data.length;
byId("layer").onchange = chooseLayer;
byId("show").onchange = byId("data").onchange = byId("smooth").onchange = redraw;
byId("threshold").oninput = () => showAs("probability");
byId("realization").oninput = () => showAs("realization");
byId("previous").onclick = () => stepRealization(-1);
byId("next").onclick = () => stepRealization(1);
byId("view").onchange = () => moveView();
byId("zoom-in").onclick = () => moveView(0, 0, 1.5);
byId("zoom-out").onclick = () => moveView(0, 0, 1 / 1.5);
byId("reset").onclick = resetView;
byId("lat").oninput = byId("lon").oninput = () => {
  const typed = [byId("lat").valueAsNumber, byId("lon").valueAsNumber];
  place = abs(typed[0]) <= 90 && Number.isFinite(typed[1]) ? typed : null;
  redraw();
};
player("play", () => stepRealization(1), 300);
player("play-epochs", () => stepEpoch(1), clamp(20000 / epochs.length, 120, 700));
player("play-layers", stepLayer, 900);
drawBar("data-bar", content.colours.RdBu_r);
chooseLayer();
new ResizeObserver(() => screen && screen.width !== canvas.clientWidth && moveView()).observe(canvas);
