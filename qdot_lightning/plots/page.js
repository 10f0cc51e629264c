// This script hands Bokeh the part of a track that is in view. page.py writes the tracks and the empty panels.
"use strict";

const COLUMNS = 2000; // A view is reduced to four points in each of so many columns, which changes no pixel.
const MOST_DOTS = 600; // So many points, or fewer, each get a dot.
const MEANS = 400; // A view with more points gets the mean signal in so many stretches.
const PREFIXES = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"], [1e-9, "ns"], [1e-12, "ps"]];

const contents = JSON.parse(document.getElementById("contents").textContent);
const choice = document.getElementById("trace");
const model = (name) => Bokeh.documents[0].get_model_by_name(name);
let track = null;
let isWaiting = false;

// Return a number as text, without the rounding errors in its last digits.
function tidy(value, digits = 14) {
  const rounded = Number(value.toPrecision(digits));
  return rounded !== 0 && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

// Return a time as text, in the unit that suits a time of this size.
function seconds(time, size) {
  const [scale, unit] = PREFIXES.find(([scale]) => Math.abs(size) >= scale) ?? PREFIXES.at(-1);
  return `${tidy(time / scale, 12)} ${unit}`;
}

function unpacked(text, Type) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

// Show the chosen track whole, with the table and the figure of its estimate.
function showChosen() {
  const stored = contents.tracks[choice.selectedIndex];
  const [start, end] = stored.span;
  const times = stored.times && unpacked(stored.times, Float64Array);
  track = {
    ...stored,
    time: times ? (i) => times[i] : (i) => start + i * stored.step,
    signal: stored.signal && unpacked(stored.signal, Float32Array),
    levels: stored.levels && unpacked(stored.levels, Int8Array),
  };
  for (const part of document.querySelectorAll("[data-section]")) {
    part.hidden = Number(part.dataset.section) !== track.section;
  }
  model("signal").visible = Boolean(track.signal);
  model("level").visible = Boolean(track.levels);
  model("signal y").axis_label.text = track.signalLabel ?? "";
  model("signal x").axis_label.text = track.levels ? "" : track.timeLabel;
  model("level x").axis_label.text = track.timeLabel;
  const ends = [-0.4, track.nLevels - 0.6];
  setRange(model("level").y_range, ...(track.levelsFall ? ends.reverse() : ends));
  model("time").setv({ bounds: [start, end], min_interval: Math.max((end - start) / track.count / 1e3, end * 1e-11) });
  setRange(model("time"), start, end);
  redraw();
}

function setRange(range, start, end) {
  range.setv({ start, end, reset_start: start, reset_end: end });
}

// Count the points that come before this time.
function countBefore(time) {
  let [low, high] = [0, track.count];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (track.time(middle) < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

// Cut the view into equal stretches of time, and list the first point and the stop of each that has any.
function stretches(count) {
  const { start, end } = model("time");
  const edges = Array.from({ length: count + 1 }, (_, k) => countBefore(start + ((end - start) * k) / count));
  return edges.slice(1).map((stop, k) => [edges[k], stop]).filter(([first, stop]) => first < stop);
}

// List the first, the least, the greatest and the last point of each column, and the points just beside the view.
function outline(values, first, stop) {
  const kept = new Set([Math.max(first - 1, 0), Math.min(stop, track.count - 1)]);
  for (const [begin, end] of stretches(COLUMNS)) {
    let [least, greatest] = [begin, begin];
    for (let i = begin; i < end; i++) {
      if (values[i] < values[least] || Number.isNaN(values[least])) least = i;
      if (values[i] > values[greatest] || Number.isNaN(values[greatest])) greatest = i;
    }
    for (const i of [begin, least, greatest, end - 1]) kept.add(i);
  }
  return [...kept].sort((a, b) => a - b);
}

const inFileUnits = (stored) => track.origin + track.scale * stored;
const signalAt = (i) => inFileUnits(track.signal[i]);

function meanOf([first, stop]) {
  let [sum, count] = [0, 0];
  for (let i = first; i < stop; i++) {
    if (!Number.isNaN(track.signal[i])) {
      sum += track.signal[i];
      count++;
    }
  }
  return inFileUnits(sum / count);
}

function describe(i) {
  // The stored signal has seven digits of its scale, and the offset adds its own.
  const digits = 7 + Math.ceil(Math.log10(Math.max(Math.abs(signalAt(i)) / track.scale, 0.1)));
  const level = track.levels ? `, level ${track.levels[i]}` : "";
  return `${tidy(signalAt(i), Math.min(digits, 15))} at ${seconds(track.time(i), track.time(i))}${level}`;
}

// Draw the signal of the points from `first` to `stop`, and return a sentence on what is drawn.
function drawSignal(first, stop) {
  const line = outline(track.signal, first, stop);
  model("samples").data = { x: line.map(track.time), y: line.map(signalAt) };
  const hasDots = stop - first <= MOST_DOTS;
  const dots = hasDots ? Array.from({ length: stop - first }, (_, k) => first + k) : [];
  model("dots").data = {
    x: dots.map(track.time),
    y: dots.map(signalAt),
    colour: dots.map((i) => (track.levels ? contents.colours[track.levels[i] % contents.colours.length] : "#333333")),
    text: dots.map(describe),
  };
  // The mean of the extremes that thinning has left would not be that of the signal.
  const averaged = stop - first > 3 * MEANS && !contents.isThinned ? stretches(MEANS) : [];
  model("means").data = {
    x: averaged.map(([begin, end]) => (track.time(begin) + track.time(end - 1)) / 2),
    y: averaged.map(meanOf),
  };
  const present = line.map(signalAt).filter(Number.isFinite);
  if (present.length) {
    const [low, high] = [Math.min(...present), Math.max(...present)];
    const margin = (high - low) / 20 || Math.abs(high) / 20 || 1;
    setRange(model("signal").y_range, low - margin, high + margin);
  }
  if (hasDots) return track.levels ? "Each has a dot in the colour of its decoded level." : "Each has a dot.";
  return averaged.length ? `The dark line is the mean of about ${Math.round((stop - first) / MEANS)} at a time.` : "";
}

function redraw() {
  const [first, stop] = [countBefore(model("time").start), countBefore(model("time").end)];
  const drawn = track.signal ? drawSignal(first, stop) : "";
  if (track.levels) {
    // The last level lasts to the end of the view, or to that of the track.
    const steps = outline(track.levels, first, stop);
    const x = [...steps.map(track.time), Math.max(model("time").end, track.time(steps.at(-1)))];
    model("levels").data = { x, y: [...steps, steps.at(-1)].map((i) => track.levels[i]) };
  }
  const inView = model("time").end < track.span[1] ? stop - first : track.count - first;
  document.getElementById("status").textContent =
    `${inView.toLocaleString("en")} ${contents.isThinned ? "kept points" : "points"} are in view. ${drawn} ` +
    (track.levels ? "" : "No level was decoded. ") +
    "Scroll to zoom, and drag to move.";
}

// A gesture moves both ends of the view, many times for each frame.
function redrawSoon() {
  if (isWaiting || !track) return;
  isWaiting = true;
  requestAnimationFrame(() => {
    isWaiting = false;
    redraw();
  });
}

Bokeh.embed.embed_item(contents.plot, "plot").then(() => {
  choice.addEventListener("change", showChosen);
  showChosen();
});
