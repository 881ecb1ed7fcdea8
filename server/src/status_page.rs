//! The coordinator's status page: its static files, and the JSON that its script polls.
//!
//! The routes under `/page/` are internal to the page, and may change with it.

use std::fmt::Display;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use ghlake_coordinator::Coordinator;
use ghlake_delta::{Lake, now_ms};
use ghlake_events::coverage::{Coverage, HourCoverage, HourState, StoredResults, coverage};
use ghlake_proto::v1::Job;
use serde_json::{Value, json};

const MAX_JOBS: usize = 20;
const MAX_FAILED_HOURS: usize = 100;

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                                       img-src data:; frame-ancestors 'none'";

#[derive(Clone)]
struct PageState {
    coordinator: Arc<Coordinator>,
    lake: Lake,
}

/// The routes of the page at `/`, and of everything that it loads.
pub fn routes(coordinator: Arc<Coordinator>, lake: Lake) -> Router {
    Router::new()
        .route("/", static_file("text/html; charset=utf-8", include_str!("status_page/index.html")))
        .route("/page/style.css", static_file("text/css; charset=utf-8", include_str!("status_page/style.css")))
        .route("/page/status.js", static_file("text/javascript; charset=utf-8", include_str!("status_page/status.js")))
        .route("/page/now.json", get(jobs_and_workers))
        .route("/page/hours.json", get(hours))
        .with_state(PageState { coordinator, lake })
}

fn static_file(content_type: &'static str, text: &'static str) -> MethodRouter<PageState> {
    get(move || async move { respond(content_type, text.into()) })
}

async fn jobs_and_workers(State(page): State<PageState>) -> Response {
    let metrics = page.coordinator.metrics();
    let jobs = match page.coordinator.jobs(MAX_JOBS).await {
        Ok(jobs) => jobs,
        Err(error) => return internal_error(error),
    };
    let workers: Vec<Value> =
        metrics.workers.iter().map(|worker| json!([worker.name, worker.shards, worker.slots])).collect();
    respond_with_json(json!({
        "time": now_ms(),
        "lake": page.lake.location(),
        "jobs": jobs.iter().map(job_to_json).collect::<Vec<_>>(),
        "workers": workers,
        "queued": metrics.shards_queued,
    }))
}

fn job_to_json(job: &Job) -> Value {
    let progress = job.progress.unwrap_or_default();
    json!({
        "id": job.id,
        "state": job.state().name(),
        "follows": job.follow.is_some(),
        "error": job.error,
        "range": job.range().ok().map(|range| range.to_string()),
        "rows": job.counts.unwrap_or_default().rows,
        "filtered": job.counts.unwrap_or_default().filtered,
        "filter": job.filter.as_ref().map(|filter| &filter.description),
        "hours": progress.hours,
        "done": progress.hours_done,
        "bytes": progress.bytes,
        "records": progress.records,
        "submitted": job.submitted_at,
        "ended": job.ended_at,
    })
}

/// The data of the calendar. `hours` has one cell for each consecutive hour, starting at the time `first`. `failed` has
/// the newest failed hours with their causes.
async fn hours(State(page): State<PageState>) -> Response {
    let Coverage { hours, filter } = match coverage(&page.lake, None, StoredResults::Skip).await {
        Ok(coverage) => coverage,
        Err(error) => return internal_error(error),
    };
    let newest_failed = hours.iter().rev().filter(|hour| hour.state == HourState::Failed).take(MAX_FAILED_HOURS);
    let failed: Vec<Value> = newest_failed.map(|failed| json!([failed.hour.to_string(), failed.cause])).collect();
    respond_with_json(json!({
        "first": hours.first().map(|first| first.hour.start().timestamp_millis()),
        "hours": hours.iter().map(calendar_cell).collect::<Vec<_>>(),
        "failed": failed,
        "filter": filter.map(|filter| filter.description),
    }))
}

/// The number of rows if the hour is loaded, and otherwise the name of its state.
fn calendar_cell(hour: &HourCoverage) -> Value {
    match hour.state {
        HourState::Loaded | HourState::Empty => json!(hour.rows.unwrap_or_default()),
        state => json!(state.name()),
    }
}

fn respond(content_type: &'static str, body: String) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

fn respond_with_json(value: Value) -> Response {
    respond("application/json", value.to_string())
}

fn internal_error(error: impl Display) -> Response {
    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response()
}
