"use strict";
// Text reaches the page only as text nodes, never as markup.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const PAGE = 100;
const BEST = 8;
const COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const SVG_TAGS = new Set(["svg", "line", "text", "circle", "path", "rect", "title"]);

function el(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node[key] = value;
    else node.setAttribute(key, value);
  }
  return fill(node, children);
}

function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

const fixed = (value, digits) => (value === null || value === undefined ? "–" : value.toFixed(digits));
const inert = (n) => $("p" + n).textContent;
const details = (object) => JSON.parse(inert(object.details));
const count = (n) => n.toLocaleString("en");
const card = (title, kind, ...children) => el("div", { class: "card " + kind }, el("h2", {}, title), children);
const bullets = (items) => el("ul", {}, items.map((item) => el("li", {}, item)));
const cells = (tag, values) => values.map((value) => el(tag, {}, value));
const table = (names, rows) => el("div", { class: "scroll" }, el("table", {}, el("thead", {}, el("tr", {}, cells("th", names))), el("tbody", {}, rows)));
const figures = (owner) => owner.figures.map((f) => el("figure", {}, el("img", { src: inert(f.picture), alt: f.caption }), el("figcaption", { class: "muted" }, f.caption)));
const pairName = (p) => `${p.field} ${p.filter}: ${p.science} − ${p.reference}`;

// Marks are kept by the browser for each report file. Where it refuses, they last until it closes.
const STORE = "sfft-survey:" + location.pathname;
const keyOf = (object) => (object.key ??= JSON.stringify([object.field, object.kind, object.name]));
let marks = {};
try {
  marks = JSON.parse(localStorage.getItem(STORE)) || {};
} catch {}
const markOf = (object) => marks[keyOf(object)] || "";
let marked = data.objects.filter(markOf).length;

function mark(value) {
  const object = shown[position];
  if (!object) return;
  marked += Boolean(value) - Boolean(markOf(object));
  marks[keyOf(object)] = value;
  try {
    localStorage.setItem(STORE, JSON.stringify(marks));
  } catch {}
  $("table").tBodies[0].rows[position - drawn].replaceWith(row(object, position));
  select(position + (value ? 1 : 0));
}

function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  // A spreadsheet would run a name that starts like a formula.
  return '"' + (/^\s*[=+\-@]|^[\t\r]/.test(value) ? "'" : "") + value.replaceAll('"', '""') + '"';
}

function exportMarks() {
  const rows = data.objects.map((o) => [o.field, o.name, o.ra, o.dec, o.snr, o.flags.join(" "), markOf(o), o.reliability].map(csvCell).join(","));
  const text = ["field,name,ra,dec,snr,flags,mark,reliability", ...rows, ""].join("\r\n");
  const url = URL.createObjectURL(new Blob(["\ufeff" + text], { type: "text/csv" }));
  el("a", { href: url, download: "marks.csv" }).click();
}

// Stamps and light curves

function strip(object, stamp) {
  if (stamp.picture === undefined) return el("p", { class: "muted" }, "No stamps: the page has reached its size limit.");
  const arrows = data.compasses[object.field].map(([x, y], n) => [
    el("line", { x1: 20, y1: 80, x2: 20 + 11 * x, y2: 80 - 11 * y, stroke: "#ffd23f" }),
    el("text", { x: 20 + 15.5 * x, y: 82.5 - 15.5 * y, fill: "#ffd23f", "font-size": 7, "text-anchor": "middle" }, "NE"[n]),
  ]);
  const guides = [0, 100, 200, 300].map((x) => [
    el("path", { d: `M${x + 32} 50h8M${x + 50} 32v8`, stroke: "#27e0a3" }),
    x ? el("path", { d: `M${x} 0v100`, stroke: "#fff" }) : null,
  ]);
  const alt = `Reference, science, difference and score in ${stamp.filter}`;
  return el("div", { class: "strip" }, el("img", { src: stamp.picture, alt }), el("svg", { viewBox: "0 0 400 100" }, arrows, guides));
}

function exposures(stamp) {
  const frame = ([name, , mjd, flux, error, flagged], n) => {
    const style = `background-image:url(${stamp.frames});background-position:${-69 * n}px 0`;
    const title = `${name}, MJD ${fixed(mjd, 3)}; ${Math.round(100 * flagged)}% of the fit's weight is on flagged pixels`;
    return el("div", { title }, stamp.frames && el("div", { class: "frame", role: "img", "aria-label": name, style }),
      flux === null ? "flagged" : `${rounded(flux, error)} ± ${rounded(error, error)}`);
  };
  const frames = stamp.exposures.map(frame);
  return [[stamp.reference, stamp.epoch], [stamp.epoch, stamp.reference]].map(([epoch, other]) => {
    const own = frames.filter((_, n) => stamp.exposures[n][1] === epoch);
    return own.length > 0 && [el("p", { class: "muted" }, `Each exposure of ${epoch}, with its flux minus that of ${other} in nJy`), el("div", { class: "frames" }, own)];
  });
}

const rounded = (value, error) => fixed(value, error < 1 ? 2 : error < 10 ? 1 : 0);
const flux = (value, error, systematic) =>
  `${rounded(value, error)} ± ${rounded(error, error)}${systematic ? ` ± ${rounded(systematic, error)} (sys.)` : ""} nJy`;

function ticks(low, high) {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((m) => m * power >= rough);
  const values = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) values.push(+(n * step).toPrecision(10));
  return values;
}

function lightCurve(curve) {
  const points = curve.map(([filter, epoch, mjd, flux, error, systematic, baseline, flags]) => ({ filter, epoch, mjd, flux, error, systematic, baseline, flags })).filter((p) => p.flux !== null);
  if (!points.length) return el("p", { class: "muted" }, "No epoch has data here.");
  const dated = points.every((p) => p.mjd !== null);
  const epochs = [...new Set(points.map((p) => p.epoch))];
  const filters = [...new Set(points.map((p) => p.filter))].sort();
  const time = (p) => (dated ? p.mjd : epochs.indexOf(p.epoch) + 1);
  const axis = (values, from, to) => {
    const margin = 0.1 * (Math.max(...values) - Math.min(...values)) || 1;
    const [low, high] = [Math.min(...values) - margin, Math.max(...values) + margin];
    return [(v) => from + ((v - low) / (high - low)) * (to - from), ticks(low, high)];
  };
  const [x, xTicks] = axis(points.map(time), 50, 580);
  const [y, yTicks] = axis([0, ...points.flatMap((p) => [p.flux - p.error, p.flux + p.error])], 155, 22);
  const label = (px, py, text, anchor, color = "#5c6673") => el("text", { x: px, y: py, "text-anchor": anchor, "font-size": 11, fill: color }, String(text));
  return el("svg", { viewBox: "0 0 590 188", class: "curve", role: "img", "aria-label": "Light curve" },
    yTicks.map((v) => [el("line", { x1: 50, x2: 580, y1: y(v), y2: y(v), stroke: v ? "#e6eaef" : "#5c6673" }), label(45, y(v) + 4, v, "end")]),
    xTicks.map((v) => label(x(v), 170, v, "middle")),
    label(315, 185, dated ? "MJD" : "epoch", "middle"),
    label(0, 12, "nJy over the baseline (squares); open within 3σ of zero", "start"),
    filters.map((f, n) => label(580 - 48 * (filters.length - 1 - n), 12, f, "end", COLORS[n % COLORS.length])),
    points.map((p) => {
      const n = filters.indexOf(p.filter);
      const [stroke, cx] = [COLORS[n % COLORS.length], x(time(p)) + 4 * (n - (filters.length - 1) / 2)];
      const style = { stroke, fill: Math.abs(p.flux) < 3 * p.error ? "#fff" : stroke };
      const title = el("title", {}, `${p.filter}, ${p.epoch}: ${flux(p.flux, p.error, p.systematic)}${p.flags === "none" ? "" : "; " + p.flags}`);
      return [
        el("line", { x1: cx, x2: cx, y1: y(p.flux - p.error), y2: y(p.flux + p.error), stroke }),
        p.baseline ? el("rect", { x: cx - 3, y: y(p.flux) - 3, width: 6, height: 6, ...style }, title) : el("circle", { cx, cy: y(p.flux), r: 3.5, ...style }, title),
      ];
    }));
}

// Candidates

const status = (o) => (o.kind === "target" ? "target" : o.passed ? "passed" : o.flags.join(", "));
const tone = (good, bad) => ({ class: good ? "good" : bad ? "bad" : "" });
const cell = (value) => (typeof value === "number" && !Number.isInteger(value) ? String(+value.toPrecision(8)) : String(value ?? ""));
const clipped = (text, kind = "") => el("div", { class: "clipped " + kind, title: text }, text);
// Rounded down: no candidate is shown as certain unless the table says so.
const chance = (value) => fixed(value === null ? null : Math.floor(value * 100 + 1e-9) / 100, 2);
const meter = (value) => value !== null && el("span", { class: "meter", style: `background:linear-gradient(90deg,#0b62a4 ${100 * value}%,#d9dee5 0)` });
const expectedFalse = (n) => `${n < 0.05 ? "under 0.1" : "about " + (n < 10 ? n.toFixed(1) : count(Math.round(n)))} expected to be false`;
const MATCHED = [...new Set(data.objects.flatMap((o) => Object.keys(o.matched)))];
// Heading, the value to sort by, the cell, and which way the first click sorts.
const COLUMNS = [
  ["Name", (o) => o.name, (o) => clipped(o.name)],
  ...(data.objects.some((o) => o.field !== data.objects[0].field) ? [["Field", (o) => o.field, (o) => o.field]] : []),
  ["Filter", (o) => o.filter, (o) => o.filter],
  ["Reliability", (o) => o.reliability, (o) => [meter(o.reliability), chance(o.reliability)], -1],
  ["SNR", (o) => o.snr && Math.abs(o.snr), (o) => fixed(o.snr, 1), -1],
  ["AB", (o) => o.mag, (o) => fixed(o.mag, 2)],
  ["Host ″", (o) => o.host_offset, (o) => (o.nuclear ? "nuclear" : fixed(o.host_offset, 2))],
  ["Status", status, (o) => clipped(status(o), o.passed ? "short good" : "short")],
  ["Mark", markOf, (o) => el("span", tone(markOf(o) === "real", true), markOf(o))],
  ...MATCHED.map((name) => [name, (o) => o.matched[name], (o) => clipped(cell(o.matched[name]))]),
];
const SHOW = {
  all: () => true,
  passed: (o) => o.passed,
  flagged: (o) => o.flags.length,
  nuclear: (o) => o.nuclear,
  matched: (o) => Object.keys(o.matched).length,
  target: (o) => o.kind === "target",
  unmarked: (o) => !markOf(o),
  real: (o) => markOf(o) === "real",
  bogus: (o) => markOf(o) === "bogus",
};
let shown = data.objects;
let position = 0;
let order = null;
let drawn = null;  // The first row of the page that the table holds.
let shownFalse = 0;

function refresh() {
  const words = $("search").value.toLowerCase().split(/\s+/);
  const text = (o) => (o.text ??= [o.name, o.field, o.filter, o.epoch, status(o), ...Object.values(o.matched)].join(" ").toLowerCase());
  const [wanted, least, reliable] = [SHOW[$("show").value], +$("least").value, +$("reliable").value];
  shown = data.objects.filter((o) => wanted(o) && Math.abs(o.snr) >= least && o.reliability >= reliable && words.every((w) => text(o).includes(w)));
  shownFalse = shown.reduce((sum, o) => sum + 1 - (o.reliability ?? 1), 0);
  if (order) {
    const keyed = shown.map((o) => [COLUMNS[order.column][1](o) ?? null, o]);
    keyed.sort(([a], [b]) => (a === null) - (b === null) || order.sign * ((a > b) - (a < b)));
    shown = keyed.map(([, o]) => o);
  }
  fill($("table").tHead, el("tr", {}, COLUMNS.map(([name, , , first = 1], column) => {
    const sign = order?.column === column ? order.sign : 0;
    const onclick = () => {
      order = { column, sign: -sign || first };
      refresh();
    };
    return el("th", { onclick, "aria-sort": ["descending", "none", "ascending"][sign + 1] }, name);
  })));
  drawn = null;
  select(0);
}

const row = (o, n) => el("tr", { class: "pick", onclick: () => select(n) }, cells("td", COLUMNS.map((column) => column[2](o))));

function select(wanted) {
  position = Math.max(0, Math.min(wanted, shown.length - 1));
  const first = position - (position % PAGE);
  const body = $("table").tBodies[0];
  if (drawn !== first) fill(body, shown.slice(first, first + PAGE).map((o, n) => row(o, first + n)));
  drawn = first;
  body.querySelector(".selected")?.classList.remove("selected");
  body.rows[position - first]?.classList.add("selected");
  body.rows[position - first]?.scrollIntoView({ block: "nearest" });
  fill($("count"), `${shown.length ? count(position + 1) : 0} of ${count(shown.length)}, with ${expectedFalse(shownFalse)}; ${marked} marked.`);
  fill($("detail"), shown.length ? detail(shown[position]) : "Nothing matches.");
}

function detail(o) {
  const button = (value, text) => el("button", { class: value, "aria-pressed": markOf(o) === value, onclick: () => mark(value) }, text);
  const d = details(o);
  const sizes = d.host_distance === null ? "" : ` (${fixed(d.host_distance, 1)} of its sizes)`;
  const host = o.host_offset === null ? "" : `; ${o.nuclear ? "nuclear, " : ""}${fixed(o.host_offset, 2)}″ from its host${sizes}`;
  const matches = Object.entries(o.matched).map(([name, value], n) => [n > 0 && "; ", el("span", { class: "muted" }, name), " " + cell(value)]);
  return [
    el("div", { class: "controls" }, el("h2", { id: "name", style: "flex:1;margin:0" }, o.name), button("real", "Real"), button("bogus", "Bogus")),
    el("p", {}, `${fixed(o.snr, 1)}σ, ${flux(d.flux, d.flux_err, d.flux_sys)} (${fixed(o.mag, 2)} AB) in ${o.filter}`),
    el("p", { class: "muted" }, `RA ${fixed(o.ra, 7)}, Dec ${fixed(o.dec, 7)}${host}`),
    matches.length > 0 && el("p", { id: "matches" }, matches),
    o.reliability !== null && [
      el("p", {}, meter(o.reliability), el("b", {}, `Reliability ${chance(o.reliability)}. `), o.passed && el("span", { class: "good" }, "No flag speaks against it.")),
      bullets((d.reasons || "").split("; ").filter((text) => text && !text.startsWith("flagged "))),
    ],
    o.flags.map((flag) => el("p", {}, el("span", { class: "bad" }, flag), `: ${data.flags[flag] ?? "flagged"}.`)),
    el("div", { class: "labels muted" }, cells("span", ["reference", "science", "difference", "score"])),
    d.stamps.map((s) => [el("p", {}, el("b", {}, s.filter), ` ${s.epoch} − ${s.reference}`, s.arcsec > 0 && `; ${fixed(s.arcsec, 1)}″ wide`), strip(o, s), exposures(s)]),
    lightCurve(d.curve),
  ];
}

// The other views

function pairTable(current) {
  const names = ["Field", "Filter", "Reference", "Science", "Verdict", "5σ depth (AB)", "SNR width: sky / >10 / >100", "Passed in the pair / all"];
  return table(names, data.pairs.map((p, n) =>
    el("tr", { class: n === current ? "pick selected" : "pick", onclick: () => (location.hash = "pairs/" + n) }, cells("td", [
      p.field, p.filter, p.reference, p.science, el("span", { class: p.verdict }, p.verdict), fixed(p.depth_5sigma, 2),
      Object.values(p.snr_sigma).map((v) => fixed(v, 2)).join(" / "), `${p.candidates_passed} / ${p.candidates}`,
    ]))));
}

function regionMap(p) {
  const [height, width] = p.shape;
  const parts = p.regions.map((r) => {
    const text = `x ${r.x0} to ${r.x1}, y ${r.y0} to ${r.y1}: ${r.problems.map((name) => data.region_problems[name]).join("; ")}`;
    const point = (on) => () => both.forEach((node) => node.classList.toggle("pointed", on));
    const events = { onmouseenter: point(true), onmouseleave: point(false) };
    const place = { x: r.x0, y: height - r.y1, width: r.x1 - r.x0, height: r.y1 - r.y0 };
    const both = [el("rect", { ...place, ...events, fill: "#e9a6e9", stroke: "#c000c0", "vector-effect": "non-scaling-stroke" }, el("title", {}, text)), el("li", events, text)];
    return both;
  });
  const map = el("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Map of the failed regions" }, el("rect", { width, height, fill: "#dfe4ea" }), parts.map((each) => each[0]));
  return [el("p", {}, el("b", {}, "Failed regions"), ` lie in these boxes of the ${width} × ${height} grid, with y upwards. Their candidates do not pass.`), el("div", { class: "regions" }, map, el("ul", {}, parts.map((each) => each[1])))];
}

function overview() {
  const failures = data.failures.map((f) => `${[f.rule, f.field, f.filter, f.epoch, f.reference, f.science].filter(Boolean).join(" ")}: ${f.cause}`);
  const problems = (verdict) => data.pairs.flatMap((p, n) => (p.verdict === verdict ? [[el("a", { href: "#pairs/" + n }, pairName(p)), ": " + p.problems.join(" ")]] : []));
  const errors = [...failures, ...data.missing.map((name) => `${name} has no result.`), ...problems("bad")];
  const warned = new Map();
  for (const p of data.pairs) for (const text of p.warnings) warned.set(text, [...(warned.get(text) ?? []), p]);
  const ofPairs = [...warned].map(([text, [first, ...others]]) => `${pairName(first)}${others.length ? ` and ${others.length} more` : ""}: ${text}`);
  const warnings = [...problems("partial"), ...data.warnings, ...ofPairs];
  const best = data.objects.filter((o) => o.passed).slice(0, BEST).map((o) => {
    const stamp = details(o).stamps.find((s) => s.filter === o.filter);
    return el("a", { class: "best", href: "#candidates/" + data.objects.indexOf(o) }, stamp && strip(o, stamp), el("b", {}, o.name),
      el("p", { class: "muted" }, `reliability ${chance(o.reliability)}, ${fixed(o.snr, 1)}σ, ${fixed(o.mag, 1)} AB, ${o.filter}${o.nuclear ? ", nuclear" : ""}`));
  });
  const { passed, candidates, expected_false } = data.totals;
  return [
    el("p", { class: "muted", style: "margin-bottom:10px" }, `${data.summary} ${data.record.software}.`),
    errors.length > 0 && card("Failures and bad subtractions", "alarm", bullets(errors)),
    card("Pairs", "", pairTable()),
    warnings.length > 0 && card("Warnings", "caution", bullets(warnings)),
    card(`Best candidates: ${count(passed)} of ${count(candidates)} passed${passed ? ", with " + expectedFalse(expected_false) : ""}`, "", el("p", { class: "muted" }, "Reference, science, difference and score."), el("div", { class: "gallery" }, best)),
    el("details", {}, el("summary", {}, "Settings and input checksums"), el("pre", {}, JSON.stringify(data.record, null, 2))),
  ];
}

function pairView(n) {
  const p = data.pairs[n];
  const epoch = ([role, e]) => el("p", { class: "muted" }, `The ${role}: PSF from ${e.psf_source}, FWHM ${fixed(e.psf_fwhm_arcsec, 3)}″` +
    (e.astrometry ? `; WCS moved by ${fixed(e.astrometry.shift_arcsec, 3)}″, after which ${e.astrometry.matches} sources agree to ${fixed(e.astrometry.scatter_arcsec, 3)}″.` : "."));
  return [
    el("div", { class: "card" }, pairTable(n)),
    p && card(pairName(p), { bad: "alarm", partial: "caution", good: "" }[p.verdict], bullets([...p.problems, ...p.warnings]), p.regions.length > 0 && regionMap(p),
      el("p", {}, `Photometric scale ${fixed(p.photometric_scale, 3)}; ${p.objective} loss, regularization ${p.regularization?.toExponential(1) ?? "none"}; score width ${fixed(p.score_sigma, 2)}.`),
      el("p", {}, `The noise is ${fixed(p.white_snr_sigma, 2)} times what the inputs' errors give. Fluxes have a systematic error of ${fixed(p.flux_sys_fraction && 100 * p.flux_sys_fraction, 1)}%.`),
      Object.entries(p.epochs).map(epoch), figures(p)),
  ];
}

function route() {
  const [wanted, index] = location.hash.slice(1).split("/");
  const view = $("view-" + wanted) ? wanted : "overview";
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== "view-" + view;
  for (const link of document.querySelectorAll("nav a")) link.classList.toggle("current", link.hash === "#" + view);
  if (view === "overview") fill($("view-overview"), overview());
  if (view === "pairs") fill($("view-pairs"), pairView(+index || 0));
  if (view === "coadds") fill($("view-coadds"), data.coadds.map((c) => card(`${c.field} ${c.filter}: ${c.epochs.join(", ")}`, "", figures(c))));
  if (view === "candidates" && index !== undefined) {
    [$("search").value, $("least").value, $("reliable").value, $("show").value] = ["", "", "", "all"];
    refresh();
    select(shown.indexOf(data.objects[+index]));
  }
}

const KEYS = {
  ArrowDown: () => select(position + 1),
  ArrowUp: () => select(position - 1),
  j: () => select(position + 1),
  k: () => select(position - 1),
  r: () => mark("real"),
  b: () => mark("bogus"),
  u: () => mark(""),
};
document.addEventListener("keydown", (event) => {
  const typing = event.target.matches("input, select");
  if (typing && ["Enter", "Escape"].includes(event.key)) event.target.blur();
  if (typing || $("view-candidates").hidden || event.ctrlKey || event.metaKey || event.altKey || !KEYS[event.key]) return;
  event.preventDefault();
  KEYS[event.key]();
});
$("search").oninput = $("least").oninput = $("reliable").oninput = refresh;
$("show").onchange = () => {
  $("show").blur();
  refresh();
};
$("export").onclick = exportMarks;
$("previous").onclick = () => select(position - PAGE);
$("next").onclick = () => select(position + PAGE);
document.title = $("title").textContent = `sfft-survey: ${data.title}`;
window.onhashchange = route;
refresh();
route();
