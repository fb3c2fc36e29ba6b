// The report's sources, tables and plots.
const DATA = JSON.parse(document.getElementById("data").textContent);
const $ = (selector) => document.querySelector(selector);
// The rows that a table shows at first, and adds at each request.
const PAGE = 200;
const MARKS = { clean: "#3dff9e", forced: "#4cc3ff", flagged: "#ff8a4c" };
const state = { field: null, sources: [], chosen: null, picture: null, sort: null, descending: true };

const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const flagsOf = (value, table) => table.filter(([bit]) => value & bit);
const kindOf = (source) => (source.forced ? "forced" : source.flags ? "flagged" : "clean");
const rowsOf = (columns) =>
  Object.values(columns)[0].map((_, row) =>
    Object.fromEntries([["row", row], ...Object.keys(columns).map((name) => [name, columns[name][row]])]));

// Days since the start of the first, or the number of each epoch if none has a time.
function clock(mjd) {
  const first = state.field.epochs.mjd.find((t) => t !== null);
  if (first === undefined) return { times: mjd.map((_, i) => i), xLabel: "epoch" };
  return { times: mjd.map((t) => (t === null ? NaN : t - Math.floor(first))), xLabel: `MJD \u2212 ${Math.floor(first)}` };
}

function visible() {
  const text = $("#search").value.toLowerCase(), least = Number($("#least").value);
  return state.sources.filter((s) => s.significance >= least && `${s.name} ${s.reason} ${s.news ?? ""}`.toLowerCase().includes(text));
}

function drawSky() {
  const canvas = $("#sky"), pen = canvas.getContext("2d"), [height, width] = state.field.shape;
  canvas.height = (canvas.width * height) / width;
  if (state.picture.complete) pen.drawImage(state.picture, 0, 0, canvas.width, canvas.height);
  const scale = canvas.width / width;
  for (const source of visible().reverse()) {
    const chosen = source === state.chosen;
    Object.assign(pen, { strokeStyle: chosen ? "#ffe94c" : MARKS[kindOf(source)], lineWidth: chosen ? 5 : 2 });
    pen.beginPath();
    pen.arc(scale * (source.x + 0.5), scale * (height - 0.5 - source.y), chosen ? 22 : source.flags ? 9 : 15, 0, 7);
    pen.stroke();
  }
}

function drawList(parent, sources, limit = PAGE) {
  const columns = ["name", "x", "y", "significance", ...state.field.filters.map((f) => `reference_flux_${f}`),
    "amplitude", "chi2", "period", "false_alarm_probability", "points", "news", "reason"];
  parent.replaceChildren();
  if (!sources.length) return element("p", parent, "None.");
  const table = element("table", parent), head = element("tr", table);
  for (const name of columns) {
    const arrow = name === state.sort ? (state.descending ? " \u25be" : " \u25b4") : "";
    element("th", head, name.replaceAll("_", " ") + arrow).onclick = () => {
      [state.sort, state.descending] = [name, name === state.sort ? !state.descending : name === "significance"];
      drawLists();
    };
  }
  for (const source of sources.slice(0, limit)) {
    const row = element("tr", table, undefined, source === state.chosen ? "chosen" : "");
    for (const name of columns) element("td", row, shown(source[name], name.includes("alarm") ? 2 : 5));
    row.dataset.row = source.row;
    row.onclick = () => {
      choose(source);
      $("#detail").scrollIntoView({ block: "nearest" });
    };
  }
  if (sources.length > limit) {
    element("button", parent, `Show more of ${sources.length}`).onclick = () => drawList(parent, sources, limit + PAGE);
  }
}

function drawLists() {
  const sources = visible(), key = state.sort, sign = state.descending ? -1 : 1;
  const compare = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
  if (key) sources.sort((a, b) => (a[key] === null) - (b[key] === null) || sign * compare(a[key], b[key]));
  drawList($("#clean"), sources.filter((s) => kindOf(s) !== "flagged"));
  drawList($("#flagged"), sources.filter((s) => kindOf(s) === "flagged"));
}

function drawStamps(grey, file) {
  const side = Math.sqrt(grey.length / 3);
  ["reference", "frame", "difference"].forEach((title, number) => {
    const figure = element("figure", $("#stamps")), canvas = element("canvas", figure);
    const image = new ImageData(side, side);
    for (let i = 0; i < side * side; i++) {
      const value = grey[(number * side + side - 1 - Math.floor(i / side)) * side + (i % side)];
      image.data.set(value ? [value, value, value, 255] : [120, 60, 30, 255], 4 * i);
    }
    canvas.width = canvas.height = side;
    canvas.getContext("2d").putImageData(image, 0, 0);
    element("figcaption", figure, title);
  });
  element("p", $("#stamps"), `in ${file}`, "hint");
}

function drawCurves(source, values) {
  const { epochs, filters } = state.field, count = epochs.file.length;
  const [flux, error, flags] = [0, 1, 2].map((i) => values.subarray(i * count, (i + 1) * count));
  const { times, xLabel } = clock(epochs.mjd);
  const series = (x) => filters.flatMap((filter, band) => [true, false].map((faint) => {
    // A point without a time is only flagged for that.
    const own = times.map((_, i) => i).filter((i) => epochs.filter[i] === filter && (flags[i] % 32 !== 0) === faint);
    const why = (i) => flagsOf(flags[i], DATA.pointFlags).map(([, name]) => ` ${name}`).join("");
    return {
      x: own.map(x), y: own.map((i) => flux[i]), error: own.map((i) => error[i]), faint,
      names: own.map((i) => epochs.file[i] + why(i)),
      colour: faint ? "#c3c9d1" : COLOURS[band % COLOURS.length],
      label: faint ? own.length && band === 0 && "flagged" : filter,
    };
  }));
  plot($("#curves"), "Flux less the reference's", series((i) => times[i]), { xLabel });
  const span = Math.max(...times.filter(Number.isFinite)) - Math.min(...times.filter(Number.isFinite));
  if (source.false_alarm_probability < 0.01 && source.period && source.period < span / 1.5) {
    plot($("#curves"), `Folded on ${shown(source.period, 6)} d`, series((i) => (times[i] / source.period) % 1), { xLabel: "phase" });
  }
}

function choose(source) {
  state.chosen = source;
  for (const id of ["#facts", "#reasons", "#stamps", "#curves"]) $(id).replaceChildren();
  for (const row of document.querySelectorAll(".list tr")) row.className = row.dataset.row === String(source?.row) ? "chosen" : "";
  $("#name").textContent = source ? source.name : "No variable was found";
  drawSky();
  if (!source) return;
  const sky = source.ra == null ? "" : `, RA ${source.ra.toFixed(5)}, Dec ${source.dec.toFixed(5)}`;
  $("#facts").textContent = `Source ${source.source_id} at x ${shown(source.x, 6)}, y ${shown(source.y, 6)}${sky}; ` +
    `${shown(source.significance)} sigma in ${source.points} good points.`;
  for (const [, name, meaning] of flagsOf(source.flags, DATA.sourceFlags)) element("li", $("#reasons"), `${name}: ${meaning}`);
  const details = state.field.details[source.row];
  if (!details) return element("p", $("#curves"), "This page holds only the most significant curves; crowdia.open reads all.");
  drawStamps(bytes(details[1]), state.field.epochs.file[state.field.stampEpochs[source.row]]);
  drawCurves(source, new Float32Array(bytes(details[0]).buffer));
}

// A series for each filter, from two columns of a table.
function byFilter(table, x, y, more = {}) {
  return state.field.filters.map((filter, band) => {
    const own = (values) => values?.filter((_, i) => table.filter[i] === filter);
    const label = state.field.filters.length > 1 && filter;
    return { x: own(x), y: own(y), names: own(table.file), colour: COLOURS[band % COLOURS.length], label, ...more };
  });
}

function drawQuality() {
  const { frames, epochs } = state.field, parent = $("#quality .grid");
  parent.replaceChildren();
  for (const [table, name, title] of [
    [frames, "fwhm", "Seeing, FWHM in px"],
    [frames, "sky", "Sky, ADU"],
    [frames, "transparency", "Transparency"],
    [frames, "residual", "Alignment residual, px"],
    [epochs, "pixel_scatter", "Subtraction: RMS of difference over error"],
    [epochs, "excess_factor", "Scatter of faint sources over their error"],
    [epochs, "excess_fraction", "Further scatter of bright stars, as a fraction"],
    epochs.limit_5sigma_mag ? [epochs, "limit_5sigma_mag", "5 sigma limit, mag"] : [epochs, "limit_5sigma", "5 sigma limit, ADU"],
  ]) {
    const { times, xLabel } = clock(table.mjd);
    plot(parent, title, byFilter(table, times, table[name]), { xLabel, height: 180 });
  }
}

function drawPrecision() {
  const { pulls, constants, completeness } = state.field, parent = $("#precision .grid");
  parent.replaceChildren();
  const area = pulls.pixels.reduce((a, b) => a + b, 0) * (pulls.pull[1] - pulls.pull[0]);
  const gauss = pulls.pull.map((z) => Math.exp(-0.5 * z * z) / Math.sqrt(2 * Math.PI));
  plot(parent, "Difference over error", [
    { x: pulls.pull, y: gauss, line: true, faint: true, colour: COLOURS[1], label: "unit Gaussian" },
    { x: pulls.pull, y: pulls.pixels.map((n) => n / area), colour: COLOURS[0] },
  ], { yLog: true, xLabel: "sigma" });
  const relative = (values) => values.map((v, i) => v / constants.total_flux[i]);
  plot(parent, "Relative scatter of constant stars", [
    { x: constants.total_flux, y: relative(constants.flux_err), colour: "#9aa3ae", label: "photon limit" },
    ...byFilter(constants, constants.total_flux, relative(constants.rms)),
  ], { xLog: true, yLog: true, xLabel: "flux, ADU" });
  plot(parent, "Completeness for a source in a single epoch", [
    ...byFilter(completeness, completeness.flux, completeness.completeness, { line: true, label: false }),
    ...byFilter(completeness, completeness.flux, completeness.completeness),
  ], { xLog: true, xLabel: "flux, ADU" });
}

function showPicture() {
  state.picture = Object.assign(new Image(), { onload: drawSky, src: state.field.pictures[$("#band").selectedIndex] });
}

function showField() {
  const field = (state.field = DATA.fields[$("#field").selectedIndex]);
  state.sources = rowsOf(field.sources);
  for (const s of state.sources) s.reason = flagsOf(s.flags, DATA.sourceFlags).map(([, name]) => name).join(" ");
  const count = (kind) => state.sources.filter((s) => kindOf(s) === kind).length;
  $("#summary").textContent = `${count("clean")} variables, ${count("flagged")} flagged sources, ${field.epochs.file.length} epochs`;
  $("#grid").textContent = `Pixels of ${field.grid}, with y upwards.`;
  $("#band").replaceChildren(...field.filters.map((name) => new Option(name)));
  showPicture();
  drawLists();
  choose(state.sources.find((s) => kindOf(s) !== "flagged") ?? state.sources[0]);
  drawQuality();
  drawPrecision();
}

$("#field").replaceChildren(...DATA.fields.map((field) => new Option(field.name)));
$("#field").onchange = showField;
$("#band").onchange = showPicture;
$("#search").oninput = $("#least").oninput = () => {
  drawLists();
  drawSky();
};
$("#sky").onclick = (event) => {
  const [height, width] = state.field.shape, scale = width / event.target.clientWidth;
  const apart = (s) => Math.hypot(s.x + 0.5 - scale * event.offsetX, height - 0.5 - s.y - scale * event.offsetY);
  const [nearest] = visible().filter((s) => apart(s) < 20 * scale).sort((a, b) => apart(a) - apart(b));
  if (nearest) choose(nearest);
};
if (DATA.fields.length) showField();
