// Text from the server only ever becomes text nodes, never markup.
"use strict";

const HOUR = 3600e3, DAY = 24 * HOUR;
const LEFT = 24, TOP = 18, ROW = 7;
const $ = (selector) => document.querySelector(selector);
const number = (value) => Math.round(value).toLocaleString("en-US");

// Each running job's progress in the last ten seconds, for its rate.
let samples = new Map();
let calendar = { first: null, hours: [], failed: [] };
let seen = { jobs: null, at: 0 };

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const cell = (...children) => element("td", {}, ...children);
const row = (...cells) => element("tr", {}, ...cells);
const wide = (className, text) => row(element("td", { colSpan: 6, className }, text));
const bar = (value, max) => [element("progress", { value, max: max || 1 }), `${number(value)} of ${number(max)}`];

function fill(table, rows) {
  $(`#${table} tbody`).replaceChildren(...(rows.length ? rows : [wide("none", "None")]));
}

async function load(name) {
  // A login in the page's address must not be part of the request's.
  const response = await fetch(new URL(`page/${name}.json`, location.origin + location.pathname));
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function rate(job, time) {
  const start = { bytes: 0, records: 0, time: job.submitted };
  const [then, end] = job.state === "running" ? [samples.get(job.id)[0], time] : [start, job.ended];
  const seconds = (end - then.time) / 1000;
  if (seconds <= 0 || job.bytes <= then.bytes || (job.follows && job.state !== "running")) return "";
  return `${((job.bytes - then.bytes) / seconds / 1e6).toFixed(1)} MB/s, ${number((job.records - then.records) / seconds)} events/s`;
}

function showNow({ time, lake, jobs, workers, queued }) {
  const recent = (job) => [...(samples.get(job.id) ?? []).slice(-9), { ...job, time }];
  samples = new Map(jobs.filter((job) => job.state === "running").map((job) => [job.id, recent(job)]));
  $("#lake").textContent = lake;
  $("#queued").textContent = queued ? `${number(queued)} shards are waiting` : "";
  const numeric = (text) => element("td", { className: "number" }, text);
  fill("jobs", jobs.flatMap((job) => [
    row(
      cell(job.id), cell(job.follows && job.state === "running" ? "following" : job.state), cell(job.range ?? ""),
      cell(...bar(job.done, job.hours)), numeric(rate(job, time)), numeric(number(job.rows)),
    ),
    ...(job.error ? [wide("cause", job.error)] : []),
  ]));
  fill("workers", workers.map(([name, shards, slots]) => row(cell(name), cell(...bar(shards, slots)))));
}

function showHours() {
  const { first, hours, failed } = calendar;
  const loaded = hours.filter((hour) => typeof hour === "number");
  const events = loaded.reduce((sum, rows) => sum + rows, 0);
  $("#totals").textContent = `${number(events)} events in ${number(loaded.length)} hours`;
  fill("failed", failed.map(([hour, cause]) => row(cell(hour), element("td", { className: "cause" }, cause ?? ""))));
  $("#map").hidden = $("#legend").hidden = $("#year").hidden = first === null;
  if (first === null) return;

  const [oldest, newest] = [first, first + (hours.length - 1) * HOUR].map((time) => new Date(time).getUTCFullYear());
  const chosen = Number($("#year").value) || newest;
  const years = Array.from({ length: newest - oldest + 1 }, (_, back) => newest - back);
  $("#year").replaceChildren(...years.map((year) => element("option", { selected: year === chosen }, year)));
  draw();
}

// A column for each day of the chosen year that the lake knows of, and a row for each hour.
function draw() {
  const { first, hours } = calendar, year = Number($("#year").value), canvas = $("canvas");
  if (first === null) return;
  const start = Math.max(Date.UTC(year, 0), first - (first % DAY));
  const days = Math.ceil((Math.min(Date.UTC(year + 1, 0), first + hours.length * HOUR) - start) / DAY);
  const width = Math.max(3, Math.min(48, Math.floor(($("#map").clientWidth - LEFT) / days)));
  const at = (index) => hours[(start - first) / HOUR + index] ?? "not_loaded";
  const cells = Array.from({ length: days * 24 }, (_, index) => at(index));
  const most = Math.max(1, ...cells.filter((value) => typeof value === "number"));

  const size = [LEFT + Math.max(days * width, 48), TOP + 24 * ROW];
  [canvas.width, canvas.height] = size.map((pixels) => pixels * devicePixelRatio);
  [canvas.style.width, canvas.style.height] = size.map((pixels) => `${pixels}px`);
  const pen = canvas.getContext("2d"), style = getComputedStyle(document.documentElement);
  pen.scale(devicePixelRatio, devicePixelRatio);
  cells.forEach((value, index) => {
    pen.fillStyle = typeof value === "number" ? `hsl(215 80% ${85 - 55 * value / most}%)` : style.getPropertyValue(`--${value}`);
    pen.fillRect(LEFT + Math.floor(index / 24) * width, TOP + (index % 24) * ROW, width - (width > 4), ROW - 1);
  });
  Object.assign(pen, { fillStyle: "#6b7280", font: "11px system-ui, sans-serif" });
  [0, 6, 12, 18].forEach((hour) => pen.fillText(hour, 4, TOP + hour * ROW + 8));
  for (let day = 0; day < days; day += Math.ceil(90 / width)) {
    const label = new Date(start + day * DAY).toLocaleDateString("en-US", { month: "short", day: "numeric", timeZone: "UTC" });
    if (day * width + 40 < size[0] - LEFT) pen.fillText(label, LEFT + day * width, 12);
  }
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const [day, hour] = [Math.floor((offsetX - LEFT) / width), Math.floor((offsetY - TOP) / ROW)];
    if (day < 0 || day >= days || hour < 0 || hour > 23) return;
    const value = at(day * 24 + hour), name = `${new Date(start + day * DAY).toISOString().slice(0, 10)}-${hour}`;
    $("#pointed").textContent = `${name}: ${typeof value === "number" ? `${number(value)} events` : value.replace("_", " ")}`;
  };
}

async function refresh() {
  try {
    const now = await load("now");
    showNow(now);
    // Listing a large table takes seconds, so it waits for a job to end, or else for five minutes.
    const jobs = now.jobs.map((job) => `${job.id} ${job.state} ${job.rows} ${job.error}`).join();
    if (jobs !== seen.jobs || now.time - seen.at > 300e3) {
      calendar = await load("hours");
      seen = { jobs, at: now.time };
      showHours();
    }
    $("#trouble").hidden = true;
  } catch (error) {
    Object.assign($("#trouble"), { hidden: false, textContent: `This page is out of date: ${error.message}` });
  }
  setTimeout(refresh, 1000);
}

$("#year").onchange = window.onresize = draw;
refresh();
