// The timeline. Text from the trace reaches the page only through `textContent` and `title`.

/** What many rows have in common.
 * @typedef {{kind: string, name: string, result: string, fault: string, trouble: boolean}} Shape */
/** `rows` is flat: for each row, in order of time, one number for each of `FIELDS`.
 * @typedef {{title: string, command: string, outcome: string, shapes: Shape[], rows: number[]}} Data */
/** A horizontal strip of the chart. `place` maps a row to a height from 0 to 1.
 * @typedef {{label: string, height: number, rows: number[], place: (row: number) => number,
 *            ticks: [number, string][], lane: boolean}} Band */

const FIELDS = 7;
const ABSENT = -1;
const KINDS = ["read", "write", "flush", "trim", "other", "reset", "finding", "console", "stall"];
const LANES = ["fault", "stall", "finding", "reset", "flush", "console"];
const [GUTTER, AXIS, CELL, ROW_HEIGHT] = [150, 20, 3, 22];
/** Browsers cannot scroll an element much taller than this. */
const MAX_EXTENT = 8e6;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const control = (id) => /** @type {HTMLInputElement} */ (element(id));

const data = /** @type {Data} */ (JSON.parse(element("data").textContent));
const total = data.rows.length / FIELDS;
const [start, latency, lba, sectors, disk, tag, shapeOf] = Array.from({ length: FIELDS }, (_, field) => {
  const column = new Float64Array(total);
  for (let row = 0; row < total; row++) column[row] = data.rows[row * FIELDS + field];
  return column;
});
data.rows = [];
element("data").remove();
// Each row's time is stored as the step from the row before, in nanoseconds.
for (let row = 1; row < total; row++) start[row] += start[row - 1];

/** @param {number} row */
const shape = (row) => data.shapes[shapeOf[row]];
/** Which row to show where several meet: a fault's victim comes before those that it took along.
 * @param {number} row */
const weight = (row) => Number(shape(row).trouble) + Number(shape(row).fault !== "");
const runEnd = start.reduce((end, time, row) => Math.max(end, time + Math.max(latency[row], 0)), 1000);
const whole = { from: (start[0] ?? 0) - runEnd / 200, to: runEnd * 1.005 };
const chart = /** @type {HTMLCanvasElement} */ (element("chart"));
const scroller = element("scroller");

let view = whole;
let chosen = ABSENT;
/** The rows that pass the filters and lie in view. @type {number[]} */
let shown = [];
/** For each small cell of the chart, the row drawn there. */
let owners = new Int32Array();
let columns = 0;

/** @param {number} count */
const grouped = (count) => count.toLocaleString("en");

/** @param {number} time @returns {[number, string]} */
function unitFor(time) {
  return time >= 1e9 ? [1e9, "s"] : time >= 1e6 ? [1e6, "ms"] : time >= 1e3 ? [1e3, "µs"] : [1, "ns"];
}

/** @param {number} time */
function duration(time) {
  const [scale, unit] = unitFor(time);
  return `${Number((time / scale).toPrecision(3))} ${unit}`;
}

/** About `count` round numbers from `low` to `high`.
 * @param {number} low @param {number} high @param {number} count */
function roundNumbers(low, high, count) {
  const rough = Math.max((high - low) / count, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => power * factor >= rough) ?? 10);
  const first = Math.ceil(Math.max(low, 0) / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function filter() {
  const query = control("search").value.trim().toLowerCase();
  const sector = /^(\d+|0x[\da-f]+)$/.test(query) ? Number(query) : NaN;
  const onlyDisk = control("disk").value === "" ? NaN : Number(control("disk").value);
  const onlyTrouble = control("trouble").checked;
  const kinds = new Set(KINDS.filter((kind) => control(`kind-${kind}`).checked));
  const wanted = data.shapes.map((s) => kinds.has(s.kind) && (s.trouble || !onlyTrouble));
  const named = data.shapes.map((s) => !query || `${s.name} ${s.result} ${s.fault}`.toLowerCase().includes(query));
  shown = [];
  for (let row = 0; row < total && start[row] <= view.to; row++) {
    if (!wanted[shapeOf[row]] || start[row] + Math.max(latency[row], 0) < view.from) continue;
    if (onlyDisk >= 0 && disk[row] !== onlyDisk && disk[row] !== ABSENT) continue;
    const bySector = sector >= 0 && lba[row] !== ABSENT;
    if (bySector ? sector >= lba[row] && sector < lba[row] + sectors[row] : named[shapeOf[row]]) shown.push(row);
  }
}

/** @param {number[]} rows @param {number} number @param {number} height @returns {Band} */
function sectorBand(rows, number, height) {
  let [low, high] = [Infinity, 0];
  for (const row of rows) {
    low = Math.min(low, lba[row]);
    high = Math.max(high, lba[row] + sectors[row]);
  }
  /** @param {number} sector */
  const scale = (sector) => (sector - low) / Math.max(high - low, 1);
  /** @type {[number, string][]} */
  const ticks = roundNumbers(low, high, height / 30).map((tick) => [scale(tick), grouped(tick)]);
  return { label: `disk ${number}\nLBA`, height, rows, place: (row) => scale(lba[row]), ticks, lane: false };
}

/** @param {number[]} rows @param {number} height @returns {Band} */
function latencyBand(rows, height) {
  const times = new Float64Array(rows.length);
  rows.forEach((row, i) => (times[i] = latency[row]));
  times.sort();
  const low = Math.floor(Math.log10(Math.max(times[0] ?? 1, 1)));
  const high = Math.max(Math.ceil(Math.log10(times.at(-1) || 1)), low + 1);
  /** @type {[number, string][]} */
  const ticks = [];
  for (let power = low; power <= high; power += Math.ceil((high - low) / 4)) {
    ticks.push([(power - low) / (high - low), duration(10 ** power)]);
  }
  /** @param {number} share */
  const percentile = (share) => duration(times[Math.ceil(share * times.length) - 1]);
  const troubled = rows.reduce((count, row) => count + Number(shape(row).trouble), 0);
  element("counts").textContent =
    `${grouped(shown.length)} of ${grouped(total)} events: ${grouped(rows.length)} commands, ` +
    `${grouped(troubled)} with a fault or an error.` +
    (rows.length ? ` Latency: median ${percentile(0.5)}, 99% ${percentile(0.99)}, worst ${percentile(1)}.` : "");
  /** @param {number} row */
  const place = (row) => (Math.log10(Math.max(latency[row], 1)) - low) / (high - low);
  return { label: "latency", height, rows, place, ticks, lane: false };
}

/** Sorts the shown rows into the chart's strips. @returns {Band[]} */
function bands() {
  const lanes = new Map(LANES.map((lane) => [lane, /** @type {number[]} */ ([])]));
  /** @type {number[][]} */
  const byDisk = [];
  const timed = [];
  for (const row of shown) {
    const { kind, trouble } = shape(row);
    lanes.get(kind)?.push(row);
    if (trouble && kind !== "finding" && kind !== "stall") lanes.get("fault")?.push(row);
    if (lba[row] !== ABSENT) (byDisk[disk[row]] ??= []).push(row);
    if (latency[row] !== ABSENT && kind !== "stall") timed.push(row);
  }
  const height = Math.max(60, (innerHeight * 0.3) / Object.keys(byDisk).length);
  return [
    ...[...lanes].map(([label, rows]) => ({ label, height: 14, rows, place: () => 0.5, ticks: [], lane: true })),
    ...byDisk.flatMap((rows, number) => sectorBand(rows, number, Math.round(height))),
    latencyBand(timed, 84),
  ];
}

/** @param {number} x */
const timeAt = (x) => view.from + ((x - GUTTER) / (chart.clientWidth - GUTTER)) * (view.to - view.from);

function drawChart() {
  const strips = bands();
  /** @param {Band} band */
  const gapAbove = (band) => (band.lane ? 2 : 8);
  const width = chart.clientWidth;
  const height = strips.reduce((sum, band) => sum + gapAbove(band) + band.height, AXIS);
  chart.style.height = `${height}px`;
  [chart.width, chart.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = /** @type {CanvasRenderingContext2D} */ (chart.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  const style = getComputedStyle(chart);
  const colour = Object.fromEntries(
    [...KINDS, "trouble", "panel", "line", "faint", "ink"].map((name) => [name, style.getPropertyValue(`--${name}`)]),
  );
  /** @param {string} name @param {[number, number, number, number]} box */
  const fill = (name, ...box) => {
    pen.fillStyle = colour[name];
    pen.fillRect(...box);
  };
  /** @param {string} name @param {CanvasTextAlign} align @param {string} text @param {number} x @param {number} y */
  const write = (name, align, text, x, y) => {
    [pen.fillStyle, pen.textAlign] = [colour[name], align];
    pen.fillText(text, x, y);
  };
  const pixelsPerNs = (width - GUTTER) / (view.to - view.from);
  /** @param {number} time */
  const xOf = (time) => Math.min(GUTTER + Math.max(time - view.from, 0) * pixelsPerNs, width - 1);
  const times = roundNumbers(view.from, view.to, width / 130);
  columns = Math.ceil(width / CELL);
  owners = new Int32Array(columns * Math.ceil(height / CELL)).fill(ABSENT);

  let top = 0;
  for (const band of strips) {
    top += gapAbove(band);
    /** @param {number} share */
    const yOf = (share) => top + 6 + (1 - share) * (band.height - 12);
    fill("panel", GUTTER, top, width, band.height);
    band.label.split("\n").forEach((line, i) => write("ink", "left", line, 0, top + 7 + 13 * i));
    for (const time of times) fill("line", Math.round(xOf(time)), top, 1, band.height);
    for (const [share, text] of band.ticks) {
      fill("line", GUTTER, Math.round(yOf(share)), width, 1);
      write("faint", "right", text, GUTTER - 6, yOf(share));
    }
    // One row is drawn in each cell, so a million cost little more than a thousand.
    const cells = [];
    for (const row of band.rows) {
      const cell = Math.floor(yOf(band.place(row)) / CELL) * columns + Math.floor(xOf(start[row]) / CELL);
      if (owners[cell] === ABSENT) cells.push(cell);
      else if (owners[cell] === chosen || (row !== chosen && weight(row) <= weight(owners[cell]))) continue;
      owners[cell] = row;
    }
    const drawn = cells.map((cell) => owners[cell]);
    for (const row of [...drawn.filter((row) => !shape(row).trouble), ...drawn.filter((row) => shape(row).trouble)]) {
      const { kind, trouble } = shape(row);
      const ink = band.label === "fault" || (trouble && !band.lane) ? "trouble" : kind;
      const [x, y] = [xOf(start[row]), yOf(band.place(row))];
      const size = trouble ? 6 : CELL;
      const length = band.label === "latency" ? 0 : xOf(start[row] + latency[row]) - x;
      if (band.lane) fill(ink, x - 1, top + 2, Math.max(length, 2), band.height - 4);
      else fill(ink, x - size / 2, y - size / 2, size + Math.max(length, 0), size);
      if (row === chosen) {
        pen.strokeStyle = colour.ink;
        pen.strokeRect(x - 6, y - 6, 12, 12);
      }
    }
    top += band.height;
  }
  const [scale, unit] = unitFor(view.to);
  for (const time of times.filter((time) => xOf(time) < width - 30)) {
    write("faint", "center", `${time / scale} ${unit}`, xOf(time), top + 12);
  }
}

/** The texts of a row's cells. Events that are not commands have one wide cell at the end.
 * @param {number} row */
function cellsOf(row) {
  const { name, result, fault } = shape(row);
  /** @param {Float64Array} column */
  const number = (column) => (column[row] === ABSENT ? "" : String(column[row]));
  const head = [`${(start[row] / 1e6).toFixed(3)} ms`, number(disk), name];
  if (latency[row] === ABSENT) return [...head, result];
  return [...head, number(lba), number(sectors), number(tag), duration(latency[row]), fault, result];
}

const pageRows = () => Math.max(Math.floor(scroller.clientHeight / ROW_HEIGHT) - 1, 1);
const scrollRange = () => Math.max(scroller.scrollHeight - scroller.clientHeight, 1);

/** Only the rows that fit exist as elements; the scroll position says which they are. */
function drawTable() {
  const hidden = Math.max(shown.length - pageRows(), 0);
  const extent = scroller.clientHeight + Math.min(hidden * ROW_HEIGHT, MAX_EXTENT);
  element("extent").style.height = `${extent}px`;
  const first = Math.min(Math.round((scroller.scrollTop / scrollRange()) * hidden), hidden);
  const lines = shown.slice(first, first + pageRows()).map((row) => {
    const line = document.createElement("tr");
    line.classList.toggle("trouble", shape(row).trouble);
    line.classList.toggle("chosen", row === chosen);
    line.style.setProperty("--kind", `var(--${shape(row).kind})`);
    const texts = cellsOf(row);
    texts.forEach((text, column) => {
      const cell = line.insertCell();
      cell.textContent = cell.title = text;
      if (column === texts.length - 1) cell.colSpan = 9 - column;
      else if (column !== 2 && column !== 7) cell.className = "number";
    });
    line.onclick = () => choose(row);
    return line;
  });
  element("rows").replaceChildren(...lines);
}

function update() {
  filter();
  drawChart();
  drawTable();
  control("whole").disabled = view === whole;
}

/** @param {number} row */
function choose(row) {
  chosen = row;
  drawChart();
  drawTable();
}

let frame = 0;
/** @param {number} from @param {number} to */
function zoom(from, to) {
  if (to - from < 100) return;
  const covers = from <= whole.from && to >= whole.to;
  view = covers ? whole : { from: Math.max(from, whole.from), to: Math.min(to, whole.to) };
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(update);
}

/** The row drawn nearest to the pointer. @param {MouseEvent} event */
function rowAt(event) {
  const centre = Math.floor(event.offsetY / CELL) * columns + Math.floor(event.offsetX / CELL);
  const steps = [0, -1, 1, -2, 2];
  const near = steps.flatMap((down) => steps.map((right) => owners[centre + down * columns + right] ?? ABSENT));
  const rows = near.filter((row) => row !== ABSENT);
  return rows.sort((a, b) => weight(b) - weight(a))[0] ?? ABSENT;
}

/** @param {MouseEvent} event */
function showTip(event) {
  const [row, tip] = [rowAt(event), element("tip")];
  tip.hidden = row === ABSENT;
  if (tip.hidden) return;
  const { name, result, fault } = shape(row);
  tip.textContent = [
    `${name} at ${cellsOf(row)[0]}`,
    lba[row] !== ABSENT && `disk ${disk[row]}, LBA ${lba[row]}, ${sectors[row]} sectors`,
    latency[row] === ABSENT ? result : `${result} after ${duration(latency[row])}`,
    fault && `injected: ${fault}`,
  ].filter(Boolean).join("\n");
  const left = event.offsetX > chart.clientWidth / 2 ? event.offsetX - tip.offsetWidth - 12 : event.offsetX + 12;
  Object.assign(tip.style, { left: `${left}px`, top: `${event.offsetY + 12}px` });
}

function listenToChart() {
  const selection = element("selection");
  let pressedAt = NaN;
  /** @param {MouseEvent} event */
  const dragged = (event) => [pressedAt, event.offsetX].map((x) => Math.max(x, GUTTER)).sort((a, b) => a - b);
  chart.onpointerdown = (event) => {
    pressedAt = event.offsetX;
    if (event.isTrusted) chart.setPointerCapture(event.pointerId);
  };
  chart.onpointermove = (event) => {
    if (Number.isNaN(pressedAt)) return showTip(event);
    const [left, right] = dragged(event);
    Object.assign(selection.style, { left: `${left}px`, width: `${right - left}px` });
    selection.hidden = false;
  };
  chart.onpointerup = (event) => {
    const [left, right] = dragged(event);
    if (right - left > 4) return zoom(timeAt(left), timeAt(right));
    choose(rowAt(event));
    if (chosen === ABSENT) return;
    const share = (shown.indexOf(chosen) - Math.floor(pageRows() / 2)) / Math.max(shown.length - pageRows(), 1);
    scroller.scrollTop = share * scrollRange();
  };
  chart.onlostpointercapture = chart.onpointerleave = () => {
    pressedAt = NaN;
    selection.hidden = element("tip").hidden = true;
  };
  chart.onwheel = (event) => {
    event.preventDefault();
    const [pivot, factor] = [timeAt(Math.max(event.offsetX, GUTTER)), 1.3 ** Math.sign(event.deltaY)];
    zoom(pivot - (pivot - view.from) * factor, pivot + (view.to - pivot) * factor);
  };
  chart.ondblclick = element("whole").onclick = () => zoom(whole.from, whole.to);
}

function buildControls() {
  document.title = `${data.title} - Headcrash`;
  element("title").textContent = data.title;
  element("command").textContent = data.command;
  element("outcome").textContent = data.outcome;
  element("outcome").classList.toggle("passed", data.outcome === "passed");
  const present = new Set(data.shapes.map((s) => s.kind));
  for (const kind of KINDS) {
    const box = Object.assign(document.createElement("input"), { type: "checkbox", id: `kind-${kind}`, checked: true });
    box.style.accentColor = `var(--${kind})`;
    const label = Object.assign(document.createElement("label"), { hidden: !present.has(kind) });
    label.append(box, ` ${kind}`);
    element("kinds").append(label);
  }
  for (const number of [...new Set(disk)].filter((number) => number !== ABSENT).sort((a, b) => a - b)) {
    element("disk").append(new Option(`disk ${number}`, String(number)));
  }
  element("filters").oninput = update;
  element("filters").onsubmit = (event) => event.preventDefault();
  scroller.onscroll = drawTable;
  addEventListener("resize", update);
  matchMedia("(prefers-color-scheme: dark)").onchange = update;
}

buildControls();
listenToChart();
update();
