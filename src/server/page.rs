//! The coordinator's status page. What lies under `/page/` is for that page alone, and changes with it.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ghlake_coordinator::Coordinator;
use ghlake_proto::v1::Job;
use ghlake_table::upkeep::{self, HourFacts, HourState};
use ghlake_table::{Lake, now_ms};
use serde_json::{Value, json};

const JOBS: usize = 20;
const FAILED_HOURS: usize = 100;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

pub fn routes(coordinator: Arc<Coordinator>, lake: Lake) -> Router {
    let file = |kind, text: &'static str| get(move || async move { answer(kind, text.into()) });
    let location = lake.location().to_owned();
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page/style.css", file("text/css; charset=utf-8", include_str!("page/style.css")))
        .route("/page/status.js", file("text/javascript; charset=utf-8", include_str!("page/status.js")))
        .route("/page/now.json", get(move || async move { data(now(&coordinator, &location).await) }))
        .route("/page/hours.json", get(move || async move { data(hours(&lake).await) }))
}

fn answer(kind: &'static str, body: String) -> Response {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

fn data(value: Result<Value, impl ToString>) -> Response {
    match value {
        Ok(value) => answer("application/json", value.to_string()),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn now(coordinator: &Coordinator, lake: &str) -> Result<Value, ghlake_coordinator::Error> {
    let job = |job: &Job| {
        let progress = job.progress.unwrap_or_default();
        json!({
            "id": job.id, "state": job.state().name(), "follows": job.follow.is_some(), "error": job.error,
            "range": job.range().ok().map(|range| range.to_string()), "rows": job.counts.unwrap_or_default().rows,
            "hours": progress.hours, "done": progress.hours_done, "bytes": progress.bytes, "records": progress.records,
            "submitted": job.submitted_at, "ended": job.ended_at,
        })
    };
    let gauges = coordinator.gauges();
    Ok(json!({
        "time": now_ms(),
        "lake": lake,
        "jobs": coordinator.jobs(JOBS).await?.iter().map(job).collect::<Vec<_>>(),
        "workers": gauges.workers,
        "queued": gauges.shards_queued,
    }))
}

/// Consecutive hours from `first`: the rows of each that is loaded, and the state of any other.
async fn hours(lake: &Lake) -> Result<Value, ghlake_table::Error> {
    let hours = upkeep::hours(lake, None, false).await?;
    let cell = |facts: &HourFacts| match facts.state {
        HourState::Loaded | HourState::Empty => json!(facts.rows.unwrap_or_default()),
        state => json!(state.name()),
    };
    let failed = hours.iter().rev().filter(|facts| facts.state == HourState::Failed).take(FAILED_HOURS);
    Ok(json!({
        "first": hours.first().map(|facts| facts.hour.start().timestamp_millis()),
        "hours": hours.iter().map(cell).collect::<Vec<_>>(),
        "failed": failed.map(|facts| (facts.hour.to_string(), &facts.cause)).collect::<Vec<_>>(),
    }))
}
