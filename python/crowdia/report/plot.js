// Small scatter plots on a canvas. Text only ever enters the page through textContent.
"use strict";

const COLOURS = ["#1f5fa8", "#c8501e", "#008a4b", "#8548a8", "#a88600", "#00838f"];

function element(tag, parent, text, className) {
  const made = parent.appendChild(document.createElement(tag));
  if (text !== undefined) made.textContent = text;
  if (className) made.className = className;
  return made;
}

function shown(value, digits = 4) {
  if (value === null || value === undefined || Number.isNaN(value)) return "";
  if (typeof value !== "number") return String(value);
  const rounded = Number(value.toPrecision(digits));
  const extreme = rounded !== 0 && (Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e7);
  return extreme ? rounded.toExponential().replace("e+", "e") : String(rounded);
}

// Maps values to pixels between `from` and `to`, and offers round values for ticks.
function axis(values, log, from, to) {
  const forward = log ? Math.log10 : (v) => v;
  let low = Infinity, high = -Infinity;
  for (const v of values.map(forward).filter(Number.isFinite)) {
    low = Math.min(low, v);
    high = Math.max(high, v);
  }
  if (low > high) [low, high] = [0, 1];
  const pad = 0.05 * (high - low) || 0.1 * Math.abs(high) || 1;
  [low, high] = [low - pad, high + pad];
  const ticks = [];
  if (log) {
    for (let power = Math.floor(low); power <= high; power += Math.ceil((high - low) / 7)) {
      for (const m of high - low < 2.5 ? [1, 2, 5] : [1]) ticks.push(m * 10 ** power);
    }
  } else {
    const unit = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = unit * [1, 2, 5, 10].find((m) => (high - low) / (m * unit) <= 7);
    for (let i = Math.ceil(low / step); i * step <= high && ticks.length < 9; i++) ticks.push(i * step);
  }
  return {
    at: (v) => from + ((to - from) * (forward(v) - low)) / (high - low),
    ticks: ticks.filter((v) => forward(v) >= low && forward(v) <= high),
  };
}

// Each series has x and y, and may have error, names, colour, line, and faint (not in the range).
function plot(parent, title, series, { xLabel = "", xLog = false, yLog = false, height = 230 } = {}) {
  const figure = element("figure", parent, undefined, "plot");
  const caption = element("figcaption", figure, title);
  for (const one of series.filter((s) => s.label)) {
    element("span", caption, `  \u25cf ${one.label}`).style.color = one.colour;
  }
  const canvas = element("canvas", figure), width = figure.clientWidth || 420;
  [canvas.width, canvas.height] = [2 * width, 2 * height];
  const pen = canvas.getContext("2d");
  pen.scale(2, 2);
  const points = series.map((s) =>
    s.x.map((x, i) => ({ x, y: s.y[i], error: s.error?.[i] ?? 0, name: s.names?.[i] }))
      .filter((p) => Number.isFinite(p.x) && Number.isFinite(p.y) && !(yLog && p.y <= 0) && !(xLog && p.x <= 0)));
  const counted = points.filter((_, i) => !series[i].faint).flat();
  const [left, bottom] = [56, height - 34];
  const x = axis(points.flat().map((p) => p.x), xLog, left, width - 6);
  const y = axis((counted.length ? counted : points.flat()).flatMap((p) => [p.y - p.error, p.y + p.error]), yLog, bottom, 6);

  const stroke = (colour, ...corners) => {
    pen.strokeStyle = colour;
    pen.beginPath();
    for (const corner of corners) pen.lineTo(...corner);
    pen.stroke();
  };
  Object.assign(pen, { font: "11px sans-serif", fillStyle: "#566070", textAlign: "center", textBaseline: "middle" });
  pen.fillText(points.flat().length ? xLabel : "nothing to show", (left + width) / 2, height - 7);
  for (const tick of x.ticks) {
    stroke("#e8ebef", [x.at(tick), 6], [x.at(tick), bottom]);
    pen.fillText(shown(tick, 9), x.at(tick), bottom + 10);
  }
  pen.textAlign = "right";
  for (const tick of y.ticks) {
    stroke("#e8ebef", [left, y.at(tick)], [width - 6, y.at(tick)]);
    pen.fillText(shown(tick, 7), left - 4, y.at(tick));
  }
  pen.rect(left, 6, width - 6 - left, bottom - 6);
  pen.clip();
  series.forEach((one, i) => {
    pen.fillStyle = one.colour;
    if (one.line) return stroke(one.colour, ...points[i].map((p) => [x.at(p.x), y.at(p.y)]));
    for (const p of points[i]) {
      if (p.error) stroke(one.colour, [x.at(p.x), y.at(p.y - p.error)], [x.at(p.x), y.at(p.y + p.error)]);
      pen.fillRect(x.at(p.x) - 1.75, y.at(p.y) - 1.75, 3.5, 3.5);
    }
  });
  canvas.onmousemove = (event) => {
    const scale = width / canvas.clientWidth;
    const near = points.flat().find((p) =>
      Math.hypot(x.at(p.x) - scale * event.offsetX, y.at(p.y) - scale * event.offsetY) < 5);
    canvas.title = near ? `${near.name ?? shown(near.x)}: ${shown(near.y)}` : "";
  };
}
