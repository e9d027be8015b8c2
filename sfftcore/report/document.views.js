// The Overview, Pairs, Coadds and Completeness tabs.
const BEST = 8;
const pairAddress = (p) => address("pairs", p.field, p.filter, `${p.reference}__${p.science}`);
const jobName = (f) => [f.rule, f.field, f.filter, f.epoch, f.reference, f.science].filter(Boolean).join(" ");

function pairTable(current) {
  const names = ["Field", "Filter", "Reference", "Science", "Verdict", "5σ depth (AB)", "Stack: rings / cores", "SNR width: sky / >10 / >100", "Passed in the pair / all"];
  return table(names, data.pairs.map((p) =>
    el("tr", { class: p === current ? "pick selected" : "pick", onclick: () => (location.hash = pairAddress(p)) }, cells("td", [
      p.field, p.filter, p.reference, p.science, el("a", { class: p.verdict, href: pairAddress(p) }, p.verdict), fixed(p.depth_5sigma, 2),
      [p.residual_stack?.rings, p.residual_stack?.cores].map((v) => fixed(v, 1)).join(" / "),
      Object.values(p.snr_sigma).map((v) => fixed(v, 2)).join(" / "), `${p.candidates_passed} / ${p.candidates}`,
    ]))));
}

function areaTable() {
  const names = ["Field", "Filter", "Searched", "In two epochs, yet not searched", "In one epoch only", ""];
  const area = (value) => value.toLocaleString("en", { minimumFractionDigits: 1 });
  return table(names, data.areas.map(([field, filter, searched, unsearched, once]) => el("tr", {}, cells("td", [
    field, filter, area(searched), el("span", { class: unsearched > 0 ? "partial" : "" }, area(unsearched)), area(once),
    FIELDS.has(field) && el("a", { href: address("field", field, filter) }, "Show the footprints"),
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
  const problems = (verdict) => data.pairs.filter((p) => p.verdict === verdict).map((p) => [el("a", { href: pairAddress(p) }, pairName(p)), ": " + p.problems.join(" ")]);
  const errors = [...data.failures.map((f) => `${jobName(f)}: ${f.cause}`), ...data.missing.map((name) => `${name} has no result.`), ...problems("bad")];
  const warned = grouped(data.pairs.flatMap((p) => p.warnings.map((text) => [text, p])), ([text]) => text);
  const ofPairs = [...warned].map(([text, [[, first], ...others]]) => `${pairName(first)}${others.length ? ` and ${others.length} more` : ""}: ${text}`);
  const unmatched = lostPlaces().length > 0 && el("a", { href: "#candidates" }, lostText());
  const warnings = [...problems("partial"), unmatched, ...data.warnings, ...ofPairs].filter(Boolean);
  const best = data.objects.filter(isAccepted).slice(0, BEST).map((o) =>
    el("a", { class: "best", href: objectAddress(o) }, strip(o, details(o).stamps[0]), el("b", {}, o.name), newBadge(o),
      el("p", { class: "muted" }, `reliability ${chance(o.reliability)}, ${fixed(o.snr, 1)}σ, ${fixed(o.mag, 1)} AB, ${o.filter}${o.nuclear ? ", nuclear" : ""}`)));
  const { passed, candidates, expected_false } = data.totals;
  return [
    el("p", { class: "muted", style: "margin-bottom:10px" }, `${data.summary} ${data.record.software}.`),
    errors.length > 0 && card("Failures and bad subtractions", "alarm", bullets(errors)),
    card("Pairs", "", pairTable()),
    warnings.length > 0 && card("Warnings", "caution", bullets(warnings)),
    card(`Best candidates: ${count(passed)} of ${count(candidates)} passed${passed ? ", with " + expectedFalse(expected_false) : ""}`, "",
      data.totals.new > 0 && el("p", {}, el("a", { href: "#new" }, `${count(data.totals.new)} new`), ", which had not passed in an earlier run."),
      el("div", { class: "gallery" }, best)),
    card("The sky, in square arcseconds", "", areaTable()),
    el("details", {}, el("summary", {}, "Settings and input checksums"), el("pre", {}, JSON.stringify(data.record, null, 2))),
  ];
}

function pairView(p) {
  const epoch = ([role, e]) => el("p", { class: "muted" }, `The ${role}: PSF from ${e.psf_source}, FWHM ${fixed(e.psf_fwhm_arcsec, 3)}″` +
    (e.astrometry ? `; WCS moved by ${fixed(e.astrometry.shift_arcsec, 3)}″, after which ${e.astrometry.matches} sources agree to ${fixed(e.astrometry.scatter_arcsec, 3)}″.` : "."));
  return [
    el("div", { class: "card" }, pairTable(p)),
    p && card(pairName(p), { bad: "alarm", partial: "caution", good: "" }[p.verdict], bullets([...p.problems, ...p.warnings]), p.regions.length > 0 && regionMap(p),
      el("p", {}, `Photometric scale ${fixed(p.photometric_scale, 3)}; ${p.objective} loss, regularization ${p.regularization?.toExponential(1) ?? "none"}; score width ${fixed(p.score_sigma, 2)}.`),
      el("p", {}, `The noise is ${fixed(p.white_snr_sigma, 2)} times what the inputs' errors give. Fluxes have a systematic error of ${fixed(p.flux_sys_fraction && 100 * p.flux_sys_fraction, 1)}%.`),
      Object.entries(p.epochs).map(epoch), figures(p)),
  ];
}

function coaddView() {
  if (!data.coadds.length) return card("No coadds", "", "No filter has any of coadd.epochs.");
  return data.coadds.map((c) => {
    const title = `${c.field} ${c.filter}: ${c.epochs.join(", ")}`;
    if (c.finished) return card(title, "", figures(c));
    const causes = data.failures.filter((f) => f.field === c.field && (f.filter ?? c.filter) === c.filter);
    return card(title, "alarm", el("p", {}, "This coadd or its figure was not made, because a job failed."), bullets(causes.map((f) => `${jobName(f)}: ${f.cause}`)));
  });
}

function completenessView() {
  return data.completeness.map((c) => card(c.field, "",
    el("p", { class: "muted" }, "The AB magnitudes at which 50% and 80% of the injected sources pass. A dash is a limit that they do not bracket."),
    table(["Filter", "Host", "50%", "80%"], c.limits.map((each) => el("tr", {}, cells("td", [each.filter, each.host, fixed(each.mag_50, 2), fixed(each.mag_80, 2)])))),
    figures(c)));
}
