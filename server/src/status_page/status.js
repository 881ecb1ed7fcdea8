// Polls the coordinator and fills in the status page.
// Text from the server is untrusted, so it is only ever inserted as text nodes and never as markup.
"use strict";

const HOUR_MS = 3600e3;
const DAY_MS = 24 * HOUR_MS;
const POLL_INTERVAL_MS = 1000;
const CALENDAR_MAX_AGE_MS = 300e3;
// A running job's rate is averaged over this many polls, which is about ten seconds.
const RATE_SAMPLES = 10;

// The calendar's layout, in CSS pixels.
const LEFT_MARGIN = 24;
const TOP_MARGIN = 18;
const HOUR_HEIGHT = 7;
const MIN_DAY_WIDTH = 3;
const MAX_DAY_WIDTH = 48;

// The latest samples of each running job's progress, by job id, oldest first.
let progressSamples = new Map();
// The content of hours.json. An entry of `hours` is a number of rows if the hour is loaded, and otherwise its state.
let calendar = { first: null, hours: [], failed: [], filter: null };
// When the calendar was fetched, and a summary of the jobs at that time.
let calendarFetch = { jobsSummary: null, time: 0 };

const $ = (selector) => document.querySelector(selector);
const formatNumber = (value) => Math.round(value).toLocaleString("en-US");
const isLoaded = (hour) => typeof hour === "number";

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const cell = (...children) => element("td", {}, ...children);
const numberCell = (text) => element("td", { className: "number" }, text);
const row = (...cells) => element("tr", {}, ...cells);
const fullWidthRow = (className, text) => row(element("td", { colSpan: 7, className }, text));

function progressCell(value, max) {
  return cell(element("progress", { value, max: max || 1 }), `${formatNumber(value)} of ${formatNumber(max)}`);
}

function fillTable(id, rows) {
  $(`#${id} tbody`).replaceChildren(...(rows.length ? rows : [fullWidthRow("none", "None")]));
}

async function fetchJson(name) {
  // fetch() refuses a URL with a user and password, which a relative URL would inherit from the page's address.
  const response = await fetch(new URL(`page/${name}.json`, location.origin + location.pathname));
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function recordProgress(jobs, time) {
  const previous = progressSamples;
  progressSamples = new Map();
  for (const job of jobs.filter((job) => job.state === "running")) {
    const samples = [...(previous.get(job.id) ?? []), { ...job, time }];
    progressSamples.set(job.id, samples.slice(-RATE_SAMPLES));
  }
}

// The recent rate of a running job, or the average rate of one that has ended. A follow job that has ended has none.
function formatRate(job, now) {
  const isRunning = job.state === "running";
  const start = isRunning ? progressSamples.get(job.id)[0] : { bytes: 0, records: 0, time: job.submitted };
  const seconds = ((isRunning ? now : job.ended) - start.time) / 1000;
  if (seconds <= 0 || job.bytes <= start.bytes || (job.follows && !isRunning)) return "";
  const megabytesPerSecond = (job.bytes - start.bytes) / seconds / 1e6;
  const eventsPerSecond = (job.records - start.records) / seconds;
  return `${megabytesPerSecond.toFixed(1)} MB/s, ${formatNumber(eventsPerSecond)} events/s`;
}

// A job's row, followed by a row for its error if it has one.
function jobRows(job, now) {
  const summary = row(
    cell(job.id),
    cell(job.follows && job.state === "running" ? "following" : job.state),
    cell(job.range ?? ""),
    progressCell(job.done, job.hours),
    numberCell(formatRate(job, now)),
    numberCell(formatNumber(job.rows)),
    element("td", { className: "number", title: job.filter ?? "" }, job.filter ? formatNumber(job.filtered) : ""),
  );
  return job.error ? [summary, fullWidthRow("cause", job.error)] : [summary];
}

function showJobsAndWorkers({ time, lake, jobs, workers, queued }) {
  recordProgress(jobs, time);
  $("#lake").textContent = lake;
  $("#queued").textContent = queued ? `${formatNumber(queued)} shards are waiting` : "";
  fillTable("jobs", jobs.flatMap((job) => jobRows(job, time)));
  fillTable("workers", workers.map(([name, shards, slots]) => row(cell(name), progressCell(shards, slots))));
}

function showHours() {
  const { first, hours, failed, filter } = calendar;
  const loaded = hours.filter(isLoaded);
  const events = loaded.reduce((sum, rows) => sum + rows, 0);
  $("#totals").textContent = `${formatNumber(events)} events in ${formatNumber(loaded.length)} hours`;
  $("#filter").textContent = filter ? `The table has the filter ${filter}` : "";
  $("#filter").hidden = !filter;
  const causeCell = (cause) => element("td", { className: "cause" }, cause ?? "");
  fillTable("failed", failed.map(([hour, cause]) => row(cell(hour), causeCell(cause))));
  $("#map").hidden = $("#legend").hidden = $("#year").hidden = first === null;
  if (first === null) return;
  fillYearMenu();
  drawCalendar();
}

// Lists the years that the lake knows of, newest first, and keeps the user's choice.
function fillYearMenu() {
  const oldest = new Date(calendar.first).getUTCFullYear();
  const newest = new Date(calendar.first + (calendar.hours.length - 1) * HOUR_MS).getUTCFullYear();
  const chosen = Number($("#year").value) || newest;
  const options = [];
  for (let year = newest; year >= oldest; year--) {
    options.push(element("option", { selected: year === chosen }, year));
  }
  $("#year").replaceChildren(...options);
}

// The grid for one year. It has a column for each day that the lake knows of, and a row for each hour of the day.
function calendarGrid(year) {
  const { first, hours } = calendar;
  const start = Math.max(Date.UTC(year, 0), first - (first % DAY_MS));
  const end = Math.min(Date.UTC(year + 1, 0), first + hours.length * HOUR_MS);
  const days = Math.ceil((end - start) / DAY_MS);
  const availableWidth = Math.floor(($("#map").clientWidth - LEFT_MARGIN) / days);
  const dayWidth = Math.max(MIN_DAY_WIDTH, Math.min(MAX_DAY_WIDTH, availableWidth));
  const firstIndex = (start - first) / HOUR_MS;
  const cells = Array.from({ length: days * 24 }, (_, index) => hours[firstIndex + index] ?? "not_loaded");
  return { start, days, dayWidth, width: Math.max(days * dayWidth, MAX_DAY_WIDTH), cells };
}

function drawCalendar() {
  if (calendar.first === null) return;
  const grid = calendarGrid(Number($("#year").value));
  const canvas = $("canvas");
  const context = resizeCanvas(canvas, LEFT_MARGIN + grid.width, TOP_MARGIN + 24 * HOUR_HEIGHT);
  drawCells(context, grid);
  drawLabels(context, grid);
  canvas.onmousemove = (event) => showHourUnderPointer(event, grid);
}

// Returns a context that draws in CSS pixels, at the full resolution of the screen.
function resizeCanvas(canvas, width, height) {
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  canvas.style.width = `${width}px`;
  canvas.style.height = `${height}px`;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

// A loaded hour is blue, and darker the more events it has. The style sheet has the colours of the other states.
function drawCells(context, { cells, dayWidth }) {
  const style = getComputedStyle(document.documentElement);
  const maxRows = Math.max(1, ...cells.filter(isLoaded));
  const colour = (hour) =>
    isLoaded(hour) ? `hsl(215 80% ${85 - (55 * hour) / maxRows}%)` : style.getPropertyValue(`--${hour}`);
  const gap = dayWidth > 4 ? 1 : 0;
  cells.forEach((hour, index) => {
    const x = LEFT_MARGIN + Math.floor(index / 24) * dayWidth;
    const y = TOP_MARGIN + (index % 24) * HOUR_HEIGHT;
    context.fillStyle = colour(hour);
    context.fillRect(x, y, dayWidth - gap, HOUR_HEIGHT - 1);
  });
}

function drawLabels(context, { start, days, dayWidth, width }) {
  context.fillStyle = "#6b7280";
  context.font = "11px system-ui, sans-serif";
  for (const hour of [0, 6, 12, 18]) {
    context.fillText(hour, 4, TOP_MARGIN + hour * HOUR_HEIGHT + 8);
  }
  // Dates are at least 90 pixels apart, and each needs 40 pixels before the right edge.
  for (let day = 0; day < days && day * dayWidth + 40 < width; day += Math.ceil(90 / dayWidth)) {
    const date = new Date(start + day * DAY_MS);
    const label = date.toLocaleDateString("en-US", { month: "short", day: "numeric", timeZone: "UTC" });
    context.fillText(label, LEFT_MARGIN + day * dayWidth, 12);
  }
}

function showHourUnderPointer({ offsetX, offsetY }, { start, days, dayWidth, cells }) {
  const day = Math.floor((offsetX - LEFT_MARGIN) / dayWidth);
  const hour = Math.floor((offsetY - TOP_MARGIN) / HOUR_HEIGHT);
  if (day < 0 || day >= days || hour < 0 || hour > 23) return;
  const date = new Date(start + day * DAY_MS).toISOString().slice(0, 10);
  const value = cells[day * 24 + hour];
  const description = isLoaded(value) ? `${formatNumber(value)} events` : value.replace("_", " ");
  $("#pointed").textContent = `${date}-${hour}: ${description}`;
}

// Listing a large table takes seconds, so the calendar is fetched again only if a job has changed its state, rows or
// error, or if the calendar is old.
async function refreshCalendarIfStale({ jobs, time }) {
  const jobsSummary = jobs.map((job) => `${job.id} ${job.state} ${job.rows} ${job.error}`).join();
  if (jobsSummary === calendarFetch.jobsSummary && time - calendarFetch.time <= CALENDAR_MAX_AGE_MS) return;
  calendar = await fetchJson("hours");
  calendarFetch = { jobsSummary, time };
  showHours();
}

async function poll() {
  try {
    const status = await fetchJson("now");
    showJobsAndWorkers(status);
    await refreshCalendarIfStale(status);
    $("#trouble").hidden = true;
  } catch (error) {
    $("#trouble").textContent = `This page is out of date: ${error.message}`;
    $("#trouble").hidden = false;
  }
  setTimeout(poll, POLL_INTERVAL_MS);
}

$("#year").onchange = window.onresize = drawCalendar;
poll();
