"use strict";

const statusURL = location.pathname.replace(/\/?$/, "/status");
const refreshMs = 1000;
const timeoutMs = 5000;
const stuckNs = 10e9;
const adoptionNs = 2e9;

const byId = (id) => document.getElementById(id);

// Every element is made here. Strings become text nodes, and never markup.
function el(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children);
  return e;
}

const name = (text) => el("bdi", "", text);
const code = (text) => el("code", "", text);
const tag = (tone, ...text) => el("span", `tag ${tone}`, ...text);
const row = (...cells) => el("tr", "", ...cells.map((c) => el("td", "", ...[c].flat())));
const count = (n) => n.toLocaleString("en");

// show leaves what is unchanged alone, so that an ID stays selected while it is copied.
function show(id, ...children) {
  patch(byId(id), el("div", "", ...children));
}

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((want, i) => {
    const have = old.childNodes[i];
    if (!have) old.append(want);
    else if (!have.cloneNode().isEqualNode(want.cloneNode())) have.replaceWith(want);
    else patch(have, want);
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

function table(headings, rows, ifEmpty) {
  if (rows.length === 0) return el("p", "empty quiet", ifEmpty);
  const head = el("tr", "", ...headings.map((h) => el("th", "", h)));
  return el("table", "", el("thead", "", head), el("tbody", "", ...rows));
}

function age(ns) {
  const s = Math.floor(ns / 1e9);
  if (s < 1) return `${Math.floor(ns / 1e6)}ms`;
  if (s < 60) return `${s}s`;
  if (s < 3600) return `${Math.floor(s / 60)}m${s % 60}s`;
  return `${Math.floor(s / 3600)}h${Math.floor(s / 60) % 60}m`;
}

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let i = 0;
  for (; bytes >= 1024 && i < units.length - 1; i++) bytes /= 1024;
  return `${bytes.toFixed(i ? 1 : 0)} ${units[i]}`;
}

function figures(s) {
  const figure = (label, value, tone) => el("div", "", el("dt", "", label), el("dd", tone, value));
  const everyone = [s.self, ...s.members];
  const durable = everyone.filter((m) => !m.stateless);
  const up = durable.filter((m) => !m.suspected).length;
  return [
    figure("Durable members up", `${up} of ${durable.length}`, up < durable.length ? "warn" : ""),
    figure("Stateless members", count(everyone.filter((m) => m.stateless && !m.suspected).length)),
    s.tolerates < 0
      ? figure("Failures tolerated", "no majority", "bad")
      : figure("Failures tolerated", count(s.tolerates), s.tolerates ? "good" : "warn"),
    figure("Open", count(s.open)),
    figure("In doubt", count(s.in_doubt)),
    figure("Oldest in doubt", s.in_doubt ? age(s.oldest_in_doubt_ns) : "none", s.oldest_in_doubt_ns > stuckNs ? "bad" : ""),
  ];
}

function memberState(m) {
  if (m.suspected && m.draining) return tag("quiet", "left");
  if (m.suspected) return tag(m.stateless ? "quiet" : "bad", "suspected");
  return m.draining ? tag("warn", "draining") : tag("good", "up");
}

function kind(m) {
  if (m.outdated) return tag("warn", "not upgraded");
  return m.stateless ? "stateless" : "durable";
}

// versions groups the members that are up by what they run, so an upgrade is over when one line is left.
function versions(s) {
  const groups = new Map();
  for (const m of [s.self, ...s.members].filter((m) => !m.suspected)) {
    const formats = [["wire", m.wire_version], ["log", m.log_version]].filter(([, n]) => n).map((f) => f.join(" "));
    const release = [m.version || "not told", ...formats].join(", ");
    groups.set(release, [...(groups.get(release) ?? []), m.name]);
  }
  return [...groups].map(([release, names]) =>
    el("p", "empty quiet", "Version ", name(release), ": ", groups.size > 1 ? name(names.join(", ")) : "every member that is up", "."));
}

function members(s) {
  const rows = [s.self, ...s.members].sort((a, b) => a.stateless - b.stateless).map((m) =>
    row([name(m.name), el("span", "quiet", m === s.self ? " (this node)" : "")], memberState(m), kind(m), code(m.addr), code(m.log)));
  for (const e of s.evicted) {
    rows.push(row(name(e.name), tag("quiet", e.released ? "released" : "evicted"), "", "", code(e.log)));
  }
  return table(["Name", "State", "Kind", "Address", "Log"], rows);
}

function resourceState(r) {
  if (r.removing) return tag("warn", "being removed");
  if (!r.recovered) return tag("warn", "recovering");
  return r.failing ? tag("bad", "failing") : tag("good", "working");
}

function pool(p) {
  const meanWait = p.waited_ns / Math.max(p.admitted + p.turned_away, 1);
  return `Connections in use ${count(p.in_use)}${p.size ? ` of ${count(p.size)}` : ""}, waiting ${count(p.waiting)}, ` +
    `turned away ${count(p.turned_away)}, mean wait ${age(meanWait)}.`;
}

function retries(s) {
  const counts = Object.entries(s.retries).map(([cause, n]) => `${cause} ${count(n)}`);
  return counts.length ? `Retries: ${counts.join(", ")}. ` : "";
}

function resources(s) {
  const note = (tone, ...text) => el("tr", "", Object.assign(el("td", `wide ${tone}`, ...text), { colSpan: 4 }));
  const rows = s.resources.flatMap((r) => [
    row(name(r.name), resourceState(r), count(r.backlog), size(r.backlog_bytes)),
    ...(r.pool ? [note(r.pool.waiting ? "warn" : "quiet", pool(r.pool))] : []),
    ...(r.last_error ? [note("bad", name(r.last_error))] : []),
    ...r.orphaned.map((o) => note("warn", "Orphan of transaction ", code(o.id), ", with the key ", code(o.key))),
  ]);
  return table(["Name", "State", "Open branches", "Their size"], rows, s.self.stateless ? "None." : "None: this node is a witness.");
}

function vote(m) {
  const text = (m.voted_yes ? "Yes" : "no Yes seen") + (m.adopted ? ", adopted" : m.done ? ", done" : "");
  return tag(m.voted_yes ? "good" : "quiet", name(m.name), " (", name(m.resources.join(", ")), `): ${text}`);
}

function phase(t) {
  if (t.phase !== "finishing") return tag(t.phase === "recovering" ? "warn" : "quiet", t.phase);
  const cause = t.cause === "none" ? "" : ` (${t.cause})`;
  return [tag("quiet", t.phase), tag(t.outcome === "committed" ? "good" : "warn", t.outcome + cause)];
}

function transactions(s) {
  const up = new Set([s.self, ...s.members].filter((m) => !m.suspected).map((m) => m.log));
  const who = (m) => up.has(m.log) ? tag("quiet", name(m.name)) : tag("bad", name(m.name), " down");
  const awaited = (m) => m.unadopted ? tag("warn", "an adopter for ", name([...new Set(m.resources)].join(", "))) : who(m);
  const rows = s.transactions.map((t) => row(
    code(t.id),
    el("span", t.age_ns > stuckNs ? "bad" : "", age(t.age_ns)),
    phase(t),
    t.members.filter((m) => m.resources.length).map(vote),
    t.members.filter((m) => m.decider).map(who),
    t.members.filter((m) => m.awaited).map(awaited),
  ));
  return table(["ID", "Age", "Phase", "Votes", "Deciders", "Waits for"], rows, "None.");
}

const notice = (tone, ...text) => el("p", `notice ${tone}`, ...text);

// Adoption takes a moment, so only one that has not come is worth a notice.
function unadopted(s) {
  return s.unadopted.filter((u) => u.oldest_ns > adoptionNs).map((u) => notice("warn",
    "Decided transactions wait for a replica with the resource ", el("strong", "", name(u.resource)),
    ` (${count(u.transactions)}, the oldest for ${age(u.oldest_ns)}). The first to start will finish them.`));
}

function render(s) {
  const c = s.counters;
  document.title = `${s.self.name} · nbac`;
  show("name", s.self.name);
  show("state", s.ready ? tag("good", "ready") : tag("bad", "not ready"));
  show("self", code(s.self.addr), ...(s.cluster ? [" in the cluster ", name(s.cluster)] : []));
  show("notices",
    ...s.contradictions.map((text) => notice("bad", el("strong", "", "Split outcome. "), text)),
    ...(s.ready ? [] : [notice("warn", s.not_ready)]),
    ...(s.udp_blocked ? [notice("warn", "UDP is blocked. This node works, but keeps a connection to every member.")] : []),
    ...unadopted(s));
  show("figures", ...figures(s));
  show("members", members(s), ...versions(s));
  show("resources", resources(s));
  show("listed", s.open > s.transactions.length ? `the oldest ${count(s.transactions.length)} of ${count(s.open)}` : "oldest first");
  show("transactions", transactions(s));
  show("counters", `Since the start: recovery ballots ${count(c.ballots)}, suspicions ${count(c.suspicions)}, ` +
    `branches adopted ${count(c.adoptions)}, syncs ${count(c.syncs)}, messages ${count(c.messages)}. ` + retries(s) +
    (s.self.stateless ? "This node is stateless, and has no log." :
      `Log ${size(s.log_bytes)} in a file of ${size(s.log_file_bytes)}, kept outcomes ${count(s.kept_outcomes)}.`));
}

async function load() {
  const response = await fetch(location.origin + statusURL, { signal: AbortSignal.timeout(timeoutMs) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Error(body.error ?? `HTTP ${response.status}`);
}

async function refresh() {
  const main = document.querySelector("main");
  try {
    if (byId("live").checked) {
      render(await load());
      main.className = "";
    }
  } catch (error) {
    main.className = "stale";
    show("state", tag("bad", "no answer"));
    show("notices", notice("bad", `What is shown is out of date: ${error.message}`));
  }
  setTimeout(refresh, refreshMs);
}

refresh();
