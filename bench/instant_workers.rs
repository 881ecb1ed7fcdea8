//! Fake workers for the benchmark of the control plane. Each has its own connection, and answers every shard
//! immediately. They write a stub for each data file, because the commit checks that the file exists.
//!
//!     instant_workers URL COUNT

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use futures::channel::mpsc;
use futures::{StreamExt, TryStreamExt, future};
use ghlake_client::Client;
use ghlake_events::paths::Attempt;
use ghlake_proto::v1::{
    Counts, DataFile, Done, Heartbeat, HourResult, Join, Origin, Outcome, ShardResult, ShardSpec, WorkerMessage,
    coordinator_message, worker_message,
};
use serde_json::json;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROWS_PER_HOUR: u64 = 80_000;
const STUB_FILE: &[u8] = b"PAR1";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, count] = &arguments[..] else { return Err("give URL and COUNT".into()) };
    future::try_join_all((0..count.parse()?).map(|number| run_worker(url, number))).await?;
    Ok(())
}

async fn run_worker(url: &str, number: u32) -> Result<()> {
    let (sender, outgoing) = mpsc::unbounded();
    // Returns whether the connection is still open.
    let send = move |kind| sender.unbounded_send(WorkerMessage { kind: Some(kind) }).is_ok();
    let client = Client::builder(url).connect().await?;
    let mut incoming = client.work(outgoing.boxed()).await?;
    send(worker_message::Kind::Join(Join { name: format!("instant-{number}"), slots: 6 }));

    let send_heartbeat = send.clone();
    tokio::spawn(async move {
        while send_heartbeat(worker_message::Kind::Heartbeat(Heartbeat::default())) {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    });
    while let Some(message) = incoming.try_next().await? {
        if let Some(coordinator_message::Kind::Assign(assign)) = message.kind {
            let result = fake_result(assign.spec.unwrap_or_default())?;
            send(worker_message::Kind::Done(Done { lease: assign.lease, result: Some(result) }));
        }
    }
    Ok(())
}

/// Writes a stub file for each hour of the shard, and reports them all as prepared.
fn fake_result(spec: ShardSpec) -> Result<ShardResult> {
    let mut hours = Vec::new();
    for hour in &spec.hours {
        let attempt = Attempt::new(hour.hour.parse()?, ghlake_delta::now_ms());
        let path = Path::new(&spec.lake).join(attempt.data_path().as_ref());
        std::fs::create_dir_all(path.parent().ok_or("the data file has no folder")?)?;
        std::fs::write(path, STUB_FILE)?;
        let file =
            DataFile { path: attempt.data_file(), size: STUB_FILE.len() as u64, stats: fake_statistics(attempt) };
        hours.push(HourResult {
            hour: hour.hour.clone(),
            outcome: Outcome::Prepared.into(),
            files: vec![file],
            counts: Some(Counts { records: ROWS_PER_HOUR, rows: ROWS_PER_HOUR, ..Default::default() }),
            origin: Some(Origin { source: spec.source.clone(), etag: "e".repeat(34), ..Default::default() }),
            converter: ghlake_worker::CONVERTER,
            ..Default::default()
        });
    }
    Ok(ShardResult { protocol: spec.protocol, job: spec.job, hours })
}

/// Delta statistics that are about as long as those of a real file, so that the log has a realistic size.
fn fake_statistics(attempt: Attempt) -> String {
    let start = attempt.hour.start();
    let id = start.timestamp();
    let bounds = json!({
        "created_at": start.to_rfc3339(),
        "id": id.to_string(),
        "type": "CommitCommentEvent",
        "actor": {"id": id, "login": format!("u{id}")},
        "repo": {"id": id, "name": format!("org/r{id}")},
        "seq": 0,
    });
    let null_counts = json!({
        "created_at": 0,
        "id": 0,
        "type": 0,
        "actor": {"id": 0, "login": 0},
        "repo": {"id": 0, "name": 0},
        "seq": 0,
    });
    json!({"numRecords": ROWS_PER_HOUR, "minValues": bounds, "maxValues": bounds, "nullCount": null_counts}).to_string()
}
