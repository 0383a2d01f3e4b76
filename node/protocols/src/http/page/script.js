// Draws status.json. Names and queries are whatever users typed, so data only ever becomes text nodes.
"use strict";

/**
 * @typedef {{id: string, under_replicated_shards: number, unavailable_shards: number, moving_shards: number,
 *   undecided_transactions: number, catalog_leader: ?number}} Cluster
 * @typedef {{id: number, state: "up" | "stopping" | "stalled" | "down" | "dead", stall: ?string, draining: boolean,
 *   frame_address: string, grpc_address: string, version: ?string, uptime_seconds: ?number, replicas: number,
 *   leaders: number}} Member
 * @typedef {{name: string, rows: ?number, shards: number, replicas: number, segments: ?number,
 *   segment_bytes: ?number, memtable_bytes: ?number}} Table
 * @typedef {{id: number, table_name: string, leader: ?number, nodes: number[], lagging: number[], rows: ?number,
 *   segment_bytes: ?number, error: ?string}} Shard
 * @typedef {{id: number | string, node: number, user_name: string, kind: "statement" | "load", elapsed_ms: number,
 *   rows: number, query: ?string}} Query
 * @typedef {{id: number, node: number, user_name: string, state: string, waited_ms: ?number, blocked_by: number[],
 *   waits_for: ?("tuple" | "relation" | "object" | "advisory"), query: ?string}} Session
 * @typedef {{node: number, seconds_ago: number, statements: number, errors: number, rows_read: number,
 *   rows_written: number, p50_us: ?number, p99_us: ?number}} Sample
 * @typedef {{node: number, cluster: Cluster, nodes: Member[], tables: Table[], shards: Shard[], queries: Query[],
 *   sessions: Session[], metrics: Sample[]}} Status
 * @typedef {Element | string} Child
 * @typedef {Record<string, string | number>} Attributes
 * @typedef {"good" | "warn" | "bad"} Tone
 */

const POLL_MS = 2000;
const LATE_MS = 5000;
const GIVE_UP_MS = 30000;
const SAMPLE_SECONDS = 2;
// These keep a redraw quick in a large cluster. The page says when it leaves something out.
const MAX_ROWS = 200;
const MAX_SHARDS = 1024;
const MAX_FAULTS = 5;
const MAX_QUERY_LENGTH = 2000;

// Elements

/** @type {(element: Element, attributes: Attributes, children: Child[]) => Element} */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => Element} */
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => Element} */
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Changes only what differs, so that selected text, scroll positions and tooltips outlast a redraw.
 * @type {(parent: Element, wanted: Node[]) => void}
 */
function patch(parent, wanted) {
  const present = [...parent.childNodes];
  for (const extra of present.slice(wanted.length)) extra.remove();
  wanted.forEach((next, index) => {
    const old = present[index];
    if (!old) {
      parent.append(next);
    } else if (old.isEqualNode(next)) {
      return;
    } else if (old instanceof Element && next instanceof Element && old.tagName === next.tagName) {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) old.setAttribute(name, value);
      patch(old, [...next.childNodes]);
    } else {
      old.replaceWith(next);
    }
  });
}

/** @type {(id: string, ...children: Child[]) => void} */
const show = (id, ...children) => patch(byId(id), [...html("div", {}, ...children).childNodes]);

/** @type {(...children: Child[]) => Element} */
const empty = (...children) => html("p", { class: "empty" }, ...children);

/** @type {(...children: Child[]) => Element} */
const note = (...children) => html("p", { class: "note" }, ...children);

/** @param {string} text */
const code = (text) => html("code", {}, text);

const ICONS = {
  good: "M8 1.5a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M5.2 8.2l2 2l3.6-4",
  warn: "M8 1.8l6.8 12.2H1.2zM8 6.5v3M8 11.8v.1",
  bad: "M5.3 1.5h5.4l3.8 3.8v5.4l-3.8 3.8H5.3l-3.8-3.8V5.3zM5.8 5.8l4.4 4.4m0-4.4l-4.4 4.4",
};

/** @type {(tone: Tone, text: string) => Element} */
function badge(tone, text) {
  const icon = svg("svg", { viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: ICONS[tone] }));
  return html("span", { class: `badge ${tone}` }, icon, text);
}

/**
 * @template T
 * @param {T[]} items
 * @param {[heading: string, style: "" | "number" | "wide", cell: (item: T) => Child][]} columns
 */
function table(items, columns) {
  const headings = columns.map(([heading, style]) => html("th", { class: style, scope: "col" }, heading));
  const rows = items.slice(0, MAX_ROWS).map((item) =>
    html("tr", {}, ...columns.map(([, style, cell]) => html("td", { class: style }, cell(item)))));
  const whole = html("table", {}, html("thead", {}, html("tr", {}, ...headings)), html("tbody", {}, ...rows));
  const cut = items.length > MAX_ROWS ? [note(`Showing the first ${MAX_ROWS} of ${count(items.length)}.`)] : [];
  return [html("div", { class: "scroll" }, whole), ...cut];
}

// Numbers

const UNKNOWN = "–";
const EXACT = new Intl.NumberFormat("en");
const ROUNDED = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {?number} value */
const count = (value) => (value === null ? UNKNOWN : EXACT.format(value));

/** @param {?number} value */
const rounded = (value) => (value === null ? UNKNOWN : ROUNDED.format(value));

/** @type {(number: number, noun: string) => string} */
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @type {(value: ?number, units: string[]) => string} */
function scaled(value, units) {
  if (value === null) return UNKNOWN;
  let unit = 0;
  for (; value >= 999.5 && unit < units.length - 1; unit++) value /= 1000;
  return `${Number(value.toPrecision(3))} ${units[unit]}`;
}

/** @param {?number} value */
const bytes = (value) => scaled(value, ["B", "kB", "MB", "GB", "TB", "PB"]);

/** @param {?number} value */
const micros = (value) => scaled(value, ["µs", "ms", "s"]);

/** @param {?number} seconds */
function duration(seconds) {
  if (seconds === null) return UNKNOWN;
  const [s, min, h, d] = [seconds % 60, (seconds / 60) % 60, (seconds / 3600) % 24, seconds / 86400].map(Math.floor);
  return d ? `${d} d ${h} h` : h ? `${h} h ${min} min` : min ? `${min} min ${s} s` : `${s} s`;
}

/** @type {<T>(items: T[], value: (item: T) => ?number) => number} */
const sum = (items, value) => items.reduce((total, item) => total + (value(item) || 0), 0);

/** @type {<T, K>(items: T[], key: (item: T) => K) => Map<K, T[]>} */
function group(items, key) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(key(item))) groups.set(key(item), []);
    groups.get(key(item)).push(item);
  }
  return groups;
}

// Health

/** @param {Shard} shard */
const fault = (shard) => shard.error || (shard.leader === null ? "it has no leader" : null);

/** @type {(tone: Tone, verdict: string, detail: string) => void} */
function showVerdict(tone, verdict, detail) {
  show("health", html("div", { class: `card verdict ${tone}` }, badge(tone, verdict), html("p", {}, detail)));
  document.title = `${verdict} · Windrow`;
}

/** @param {Status} status */
function showHealth({ cluster, nodes, shards }) {
  /** @type {(number: number, state: string) => string[]} */
  const shardsAre = (number, state) =>
    (number ? [`${plural(number, "shard")} ${number === 1 ? "is" : "are"} ${state}.`] : []);
  /** @type {(members: Member[], state: string) => string[]} */
  const nodesAre = (members, state) => {
    const ids = members.map((node) => node.id).join(", ");
    return members.length ? [members.length === 1 ? `Node ${ids} is ${state}.` : `Nodes ${ids} are ${state}.`] : [];
  };
  const undecided = cluster.undecided_transactions;
  const outages = [
    ...(cluster.catalog_leader ? [] : ["The catalog has no leader."]),
    ...shardsAre(Math.max(cluster.unavailable_shards, shards.filter(fault).length), "unavailable"),
    ...(undecided ? [`Some keys are held by ${plural(undecided, "undecided transaction")}.`] : []),
  ];
  const risks = [
    ...["dead", "down", "stalled", "stopping"]
      .flatMap((state) => nodesAre(nodes.filter((node) => node.state === state), state)),
    ...shardsAre(cluster.under_replicated_shards, "under-replicated"),
  ];
  const changes = [
    ...nodesAre(nodes.filter((node) => node.draining), "draining"),
    ...shardsAre(cluster.moving_shards, "moving"),
  ];
  if (outages.length) {
    showVerdict("bad", "Unavailable", [...outages, ...risks, ...changes].join(" "));
  } else if (risks.length) {
    showVerdict("warn", "Degraded", [...risks, ...changes, "Every shard still serves."].join(" "));
  } else {
    showVerdict("good", "Healthy", ["Every node is up, and every shard has all its replicas.", ...changes].join(" "));
  }
}

/**
 * Sizes come from leaders. Without one they are unknown, and a sum of the rest would look like lost data.
 * @type {(status: Status) => Table[]}
 */
function withKnownSizes({ tables, shards }) {
  const leaderless = new Set(shards.filter((shard) => shard.leader === null).map((shard) => shard.table_name));
  const unknown = { rows: null, segments: null, segment_bytes: null, memtable_bytes: null };
  return tables.map((each) => (leaderless.has(each.name) ? { ...each, ...unknown } : each));
}

/** @param {Status} status */
function showTotals({ nodes, tables, shards, queries }) {
  /** @param {"rows" | "segment_bytes"} field */
  const total = (field) => (tables.some((each) => each[field] === null) ? null : sum(tables, (each) => each[field]));
  /** @type {[string, ...Child[]][]} */
  const totals = [
    ["Nodes up", `${nodes.filter((node) => node.state === "up").length} of ${nodes.length}`],
    ["Tables", count(tables.length)],
    // The counts of shards in trouble include the catalog's.
    ["Shards", count(shards.length), html("small", {}, " + catalog")],
    ["Rows", rounded(total("rows"))],
    ["In segments", bytes(total("segment_bytes"))],
    ["Running", count(queries.length)],
  ];
  show("totals", ...totals.map(([name, ...value]) => html("div", {}, html("dt", {}, name), html("dd", {}, ...value))));
}

// Lists

/** @param {Status} status */
function showNodes({ cluster, nodes }) {
  /** @type {Record<Member["state"], Tone>} */
  const tones = { up: "good", stopping: "warn", stalled: "bad", down: "bad", dead: "bad" };
  /** @param {Member} node */
  const isSilent = (node) => node.state === "down" || node.state === "dead";
  /** @param {Member} node */
  const state = (node) => node.state + (node.stall ? ` (${node.stall})` : "") + (node.draining ? ", draining" : "");
  show("nodes", ...table(nodes, [
    ["Node", "", (node) => String(node.id)],
    ["State", "", (node) => badge(tones[node.state], state(node))],
    ["Frames", "", (node) => node.frame_address],
    ["gRPC", "", (node) => node.grpc_address],
    ["Version", "", (node) => node.version || UNKNOWN],
    ["Uptime", "number", (node) => (isSilent(node) ? UNKNOWN : duration(node.uptime_seconds))],
    ["Replicas", "number", (node) => count(node.replicas)],
    ["Leads", "number", (node) => (node.id === cluster.catalog_leader ? "catalog + " : "") + count(node.leaders)],
  ]));
}

/** @param {{query: ?string}} running */
function queryText({ query }) {
  if (query === null) return html("span", { class: "muted" }, "Not shown to your user");
  return code(query.length > MAX_QUERY_LENGTH ? `${query.slice(0, MAX_QUERY_LENGTH)}…` : query);
}

/** @param {number} ms */
const elapsed = (ms) => (ms < 1000 ? `${Math.round(ms)} ms` : duration(ms / 1000));

/** @param {Session[]} sessions */
function showWaits(sessions) {
  const waiting = sessions.filter((session) => session.waits_for !== null);
  if (!waiting.length) return show("waits", empty("No session waits for a lock."));
  const subjects = { tuple: "rows", relation: "a table", object: "a name", advisory: "an advisory key" };
  const byItsId = new Map(sessions.map((session) => [session.id, session]));
  /** @param {number} id */
  const blocker = (id) => {
    const session = byItsId.get(id);
    return session ? `${id} (${session.user_name} on node ${session.node}, ${session.state})` : String(id);
  };
  show("waits", ...table(waiting.sort((a, b) => (b.waited_ms || 0) - (a.waited_ms || 0)), [
    ["ID", "", (session) => String(session.id)],
    ["Node", "", (session) => String(session.node)],
    ["Wants", "", (session) => (session.waits_for ? subjects[session.waits_for] : UNKNOWN)],
    ["Waits for", "", (session) => session.blocked_by.map(blocker).join(", ") || UNKNOWN],
    ["Waited", "number", (session) => elapsed(session.waited_ms || 0)],
    ["Query", "wide", queryText],
  ]));
}

/** @param {Query[]} queries */
function showQueries(queries) {
  if (!queries.length) return show("queries", empty("Nothing is running."));
  const list = table([...queries].sort((a, b) => b.elapsed_ms - a.elapsed_ms), [
    ["ID", "", (query) => String(query.id)],
    ["Node", "", (query) => String(query.node)],
    ["User", "", (query) => query.user_name],
    ["Kind", "", (query) => query.kind],
    ["Elapsed", "number", (query) => elapsed(query.elapsed_ms)],
    ["Rows", "number", (query) => count(query.rows)],
    ["Query", "wide", queryText],
  ]);
  show("queries", ...list, note("Oldest first. ", code("windrow admin cancel ID"), " stops one."));
}

/** @type {(tables: Table[], isFiltered: boolean) => void} */
function showTables(tables, isFiltered) {
  if (!tables.length) {
    const hint = ["No tables yet. ", code("windrow import TABLE FILE"), " makes one from a file."];
    return show("tables", isFiltered ? empty("No table has that in its name.") : empty(...hint));
  }
  show("tables", ...table([...tables].sort((a, b) => a.name.localeCompare(b.name)), [
    ["Name", "wide", (each) => each.name],
    ["Rows", "number", (each) => count(each.rows)],
    ["Shards", "number", (each) => count(each.shards)],
    ["Replicas", "number", (each) => count(each.replicas)],
    ["Segments", "number", (each) => count(each.segments)],
    ["In segments", "number", (each) => bytes(each.segment_bytes)],
    ["In memtables", "number", (each) => bytes(each.memtable_bytes)],
  ]));
}

// The map

const CELL = 16;
const SQUARE = "m2.5 2.5h11v11h-11z";
// The shapes differ, so that the map can be read without its colours.
const MARKS = {
  leader: { label: "Leader", path: SQUARE },
  follower: { label: "Follower", path: SQUARE },
  lagging: { label: "Down or behind", path: "m4 4l8 8m0-8l-8 8" },
  unavailable: { label: "Does not serve", path: "m8 3v6m0 4v.1" },
};

/** @type {(kind: keyof typeof MARKS, x: number, y: number) => Element} */
const mark = (kind, x, y) => svg("path", { class: kind, d: `M${x} ${y}${MARKS[kind].path}` });

/** @param {Shard} shard */
function describeShard(shard) {
  return [
    `Shard ${shard.id}${shard.leader === null ? "" : `: ${count(shard.rows)} rows, ${bytes(shard.segment_bytes)}`}`,
    `Replicas on nodes ${shard.nodes.join(", ")}${shard.leader === null ? "" : `, led by ${shard.leader}`}`,
    ...(shard.lagging.length ? [`Down or behind: ${shard.lagging.join(", ")}`] : []),
    ...(fault(shard) ? [`Does not serve: ${fault(shard)}`] : []),
  ].join("\n");
}

/**
 * A row for each of the nodes, and a column for each of the shards.
 * @type {(shards: Shard[], nodes: number[], left: number) => Element}
 */
function drawStrip(shards, nodes, left) {
  const height = CELL * (nodes.length + (shards.some(fault) ? 1 : 0));
  const labels = nodes.map((id, row) => svg("text", { x: 0, y: row * CELL + 12 }, `node ${id}`));
  const columns = shards.map((shard, index) => {
    const x = left + index * CELL;
    const replicas = shard.nodes.map((id) => {
      const kind = id === shard.leader ? "leader" : shard.lagging.includes(id) ? "lagging" : "follower";
      return mark(kind, x, nodes.indexOf(id) * CELL);
    });
    return svg("g", { class: fault(shard) ? "shard bad" : "shard" },
      svg("title", {}, describeShard(shard)),
      svg("rect", { class: "column", x, width: CELL, height }),
      ...replicas,
      ...(fault(shard) ? [mark("unavailable", x, nodes.length * CELL)] : []));
  });
  const width = left + CELL * Math.max(shards.length, 4);
  return svg("svg", { width, height: height + 4 }, ...labels, ...columns);
}

/** @type {(name: string, shards: Shard[], width: number) => Element} */
function drawBlock(name, shards, width) {
  const nodes = [...new Set(shards.flatMap((shard) => shard.nodes))].sort((a, b) => a - b);
  const left = 36 + 7 * String(Math.max(0, ...nodes)).length;
  const perStrip = Math.max(8, Math.floor((width - left) / CELL / 8) * 8);
  const strips = [];
  for (let first = 0; first < shards.length; first += perStrip) {
    strips.push(drawStrip(shards.slice(first, first + perStrip), nodes, left));
  }
  return html("div", { class: "block" }, html("h3", { title: name }, name), ...strips);
}

/** @type {(shards: Shard[], isFiltered: boolean) => void} */
function showMap(shards, isFiltered) {
  if (!shards.length) {
    return show("map", empty(isFiltered ? "No shards match the filter." : "Shards appear with the first table."));
  }
  /** @param {Shard} shard */
  const trouble = (shard) => (fault(shard) ? 2 : shard.lagging.length ? 1 : 0);
  const drawn = [...shards].sort((a, b) => trouble(b) - trouble(a)).slice(0, MAX_SHARDS).sort((a, b) => a.id - b.id);
  const width = byId("map").clientWidth - CELL;
  const tables = [...group(drawn, (shard) => String(shard.table_name))].sort(([a], [b]) => a.localeCompare(b));
  const all = group(shards, (shard) => String(shard.table_name));
  const blocks = tables.map(([name, own]) => {
    const total = (all.get(name) || own).length;
    return drawBlock(own.length < total ? `${name} (${own.length} of ${total})` : name, own, width);
  });
  const parts = [html("div", { class: "blocks scroll" }, ...blocks)];
  if (drawn.length < shards.length) {
    const cut = `Showing ${count(drawn.length)} of ${count(shards.length)} shards, chosen worst first.`;
    parts.push(note(`${cut} Filter the tables to see others.`));
  }
  const faulty = shards.filter(fault);
  if (faulty.length) {
    const reasons = faulty.slice(0, MAX_FAULTS).map((shard) =>
      html("li", {}, `Shard ${shard.id} of `, html("bdi", {}, shard.table_name), ` does not serve: ${fault(shard)}`));
    parts.push(html("ul", { class: "faults" }, ...reasons));
  }
  if (faulty.length > MAX_FAULTS) {
    parts.push(note(code("windrow admin shards"), ` lists ${count(faulty.length - MAX_FAULTS)} more.`));
  }
  show("map", ...parts);
}

function showKey() {
  const kinds = /** @type {(keyof typeof MARKS)[]} */ (Object.keys(MARKS));
  show("key", ...kinds.map((kind) =>
    html("li", {}, svg("svg", { width: CELL, height: CELL }, mark(kind, 0, 0)), MARKS[kind].label)));
}

// Charts

/**
 * @typedef {{name: string, style: string, values: (?number)[]}} Series Newest first, with null for a gap.
 * @typedef {{ticks: number[], share: (value: number) => number, format: (value: ?number) => string}} Scale
 */

/** @type {(values: number[]) => Scale} */
function linearScale(values) {
  const peak = Math.max(3, ...values);
  const power = 10 ** Math.floor(Math.log10(peak / 4));
  const step = power * ([1, 2, 5].find((factor) => factor * power * 4 >= peak) || 10);
  const steps = Math.ceil(peak / step);
  const ticks = Array.from({ length: steps + 1 }, (_, index) => index * step);
  return { ticks, share: (value) => value / (steps * step), format: rounded };
}

/**
 * Look-ups and scans are powers of ten apart, so one scan would flatten everything else on a linear scale.
 * @type {(values: number[]) => Scale}
 */
function latencyScale(values) {
  /** @param {number} value */
  const log = (value) => Math.log10(Math.max(1, value));
  const logs = values.length ? values.map(log) : [2, 5];
  const low = Math.floor(Math.min(...logs));
  const decades = Math.max(2, Math.ceil(Math.max(...logs)) - low);
  const ticks = Array.from({ length: decades + 1 }, (_, index) => 10 ** (low + index));
  return { ticks, share: (value) => (log(value) - low) / decades, format: micros };
}

/** @type {(id: string, series: Series[], scaleFor: (values: number[]) => Scale, whenIdle: string) => void} */
function showChart(id, series, scaleFor, whenIdle) {
  const [width, height] = [byId(id).clientWidth, 150];
  const [left, right, top, bottom] = [46, width - 12, 12, height - 24];
  const span = series[0].values.length * SAMPLE_SECONDS;
  const known = series.flatMap(({ values }) => values.flatMap((value) => (value === null ? [] : [value])));
  const { ticks, share, format } = scaleFor(known);
  /** @param {number} secondsAgo */
  const x = (secondsAgo) => (right - ((right - left) * secondsAgo) / span).toFixed(1);
  /** @param {number} value */
  const y = (value) => (bottom - (bottom - top) * share(value)).toFixed(1);

  const parts = ticks.flatMap((tick) => [
    svg("path", { class: "grid", d: `M${left} ${y(tick)}H${right}` }),
    svg("text", { x: left - 6, y: y(tick), dy: 4, "text-anchor": "end" }, format(tick)),
  ]);
  const labelEvery = Number(x(0)) - Number(x(60)) < 48 ? 120 : 60;
  for (let ago = 0; ago <= span; ago += labelEvery) {
    const label = ago ? `−${ago / 60} min` : "now";
    parts.push(svg("path", { class: "grid", d: `M${x(ago)} ${bottom}v4` }));
    parts.push(svg("text", { x: x(ago), y: height - 3, "text-anchor": "middle" }, label));
  }
  for (const { style, values } of series) {
    const steps = values.map((value, slot) => {
      if (value === null) return "";
      const point = `${x(slot * SAMPLE_SECONDS)} ${y(value)}`;
      // The stroke of no length makes a dot of a value that stands between two gaps.
      return slot === 0 || values[slot - 1] === null ? `M${point}h0` : `L${point}`;
    });
    parts.push(svg("path", { class: `line ${style}`, d: steps.join("") }));
  }
  const isIdle = !known.some((value) => value > 0);
  if (isIdle) parts.push(svg("text", { x: x(span / 2), y: 72, "text-anchor": "middle" }, whenIdle));

  const legend = series.map(({ name, style, values }) => {
    const swatch = svg("svg", { width: 20, height: 8 }, svg("path", { class: `line ${style}`, d: "M1 4h18" }));
    return html("li", {}, swatch, name, html("b", {}, format(values[0])));
  });
  const summary = isIdle ? whenIdle : `A peak of ${format(Math.max(...known))} in ${plural(span / 60, "minute")}`;
  const chart = svg("svg", { height, role: "img", "aria-label": summary }, ...parts);
  show(id, html("ul", { class: "legend" }, ...legend), chart);
}

/** @param {Sample[]} metrics */
function showCharts(metrics) {
  const bySlot = group(metrics, (sample) => Math.round(sample.seconds_ago / SAMPLE_SECONDS));
  // The axis grows by whole minutes, so that a young cluster's history is not squeezed into a corner.
  const perMinute = 60 / SAMPLE_SECONDS;
  const minutes = Math.floor(Math.max(0, ...bySlot.keys()) / perMinute) + 1;
  const slots = Array.from({ length: minutes * perMinute }, (_, slot) => bySlot.get(slot) || []);
  /** @param {"statements" | "errors" | "rows_read" | "rows_written"} field */
  const rate = (field) =>
    slots.map((samples) => (samples.length ? sum(samples, (sample) => sample[field]) / SAMPLE_SECONDS : null));
  /**
   * The percentiles of several nodes cannot be added up or averaged, but the highest bounds the cluster's.
   * @param {"p50_us" | "p99_us"} field
   */
  const highest = (field) => slots.map((samples) => {
    const values = samples.map((sample) => sample[field]).flatMap((value) => (value === null ? [] : [value]));
    return values.length ? Math.max(...values) : null;
  });
  showChart("statements", [
    { name: "Ended", style: "first", values: rate("statements") },
    { name: "Failed", style: "bad", values: rate("errors") },
  ], linearScale, "No statements in this time");
  showChart("rows", [
    { name: "Read", style: "first", values: rate("rows_read") },
    { name: "Written", style: "second", values: rate("rows_written") },
  ], linearScale, "No rows read or written");
  showChart("latency", [
    { name: "Median", style: "first", values: highest("p50_us") },
    { name: "99th percentile", style: "second", values: highest("p99_us") },
  ], latencyScale, "No statements in this time");
}

// Polling

/** @type {?{status: Status, time: string}} */
let latest = null;

function draw() {
  if (!latest) return;
  const { status, time } = latest;
  const filter = /** @type {HTMLInputElement} */ (byId("filter")).value.trim().toLowerCase();
  /** @param {string} name */
  const matches = (name) => String(name).toLowerCase().includes(filter);
  byId("main").hidden = false;
  show("source", `Cluster ${status.cluster.id}`, ` · as node ${status.node} saw it at ${time}`);
  showTotals(status);
  showNodes(status);
  showWaits(status.sessions);
  showQueries(status.queries);
  showTables(status.tables.filter((each) => matches(each.name)), filter !== "");
  showMap(status.shards.filter((shard) => matches(shard.table_name)), filter !== "");
  showCharts(status.metrics);
}

/** @type {(verdict: string, advice: string) => void} */
function showStale(verdict, advice) {
  showVerdict("bad", verdict, latest ? `${advice} The figures below are from ${latest.time}.` : advice);
  byId("main").classList.add("stale");
}

function showSilence() {
  showStale("This node does not answer", "The page keeps trying. Other nodes may still serve.");
}

async function poll() {
  const started = performance.now();
  const request = new AbortController();
  const timers = [setTimeout(showSilence, LATE_MS), setTimeout(() => request.abort(), GIVE_UP_MS)];
  try {
    // A relative URL would inherit a user and password from the page's, and fetch refuses those.
    const url = new URL("status.json", location.origin).href;
    const response = await fetch(url, { cache: "no-store", signal: request.signal });
    if (response.status === 401) {
      // Asking again would only pile up failed log-ins.
      return showStale("Not logged in", "The node refused the password. Reload the page to log in.");
    } else if (response.ok) {
      /** @type {Status} */
      const status = await response.json();
      latest = { status: { ...status, tables: withKnownSizes(status) }, time: new Date().toLocaleTimeString() };
      byId("main").classList.remove("stale");
      showHealth(status);
      draw();
    } else {
      const reason = (await response.text()).trim().slice(0, 300).replace(/\.$/, "") || response.statusText;
      showStale("This node gives no status", `It answers ${response.status}: ${reason}. The page keeps trying.`);
    }
  } catch (error) {
    console.error(error);
    showSilence();
  } finally {
    timers.forEach((timer) => clearTimeout(timer));
  }
  // A node that is slow to answer gets a pause between requests too.
  setTimeout(poll, Math.max(POLL_MS / 4, POLL_MS - (performance.now() - started)));
}

show("health", html("p", { class: "card empty" }, "Asking the node…"));
showKey();
byId("filter").addEventListener("input", draw);
window.addEventListener("resize", draw);
poll();
