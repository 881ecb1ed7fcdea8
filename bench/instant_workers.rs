//! Workers that answer every shard at once, each on a connection of its own, for the benchmark of the
//! control plane. They write a stub for each file, because the commit looks for it.
//!
//!     instant_workers URL COUNT

use std::error::Error;
use std::path::Path;

use futures::channel::mpsc;
use futures::{StreamExt, TryStreamExt, future};
use ghlake_client::Client;
use ghlake_proto::v1::coordinator_message::Kind as Order;
use ghlake_proto::v1::worker_message::Kind as Report;
use ghlake_proto::v1::{
    Counts, DataFile, Done, Heartbeat, HourResult, Join, Origin, Outcome, ShardResult, ShardSpec, WorkerMessage,
};
use ghlake_table::layout::Attempt;
use serde_json::json;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROWS: u64 = 80_000;
const STUB: &[u8] = b"PAR1";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [_, url, count] = &std::env::args().collect::<Vec<_>>()[..] else { return Err("give URL and COUNT".into()) };
    future::try_join_all((0..count.parse()?).map(|number| work(url, number))).await.map(drop)
}

async fn work(url: &str, number: u32) -> Result<()> {
    let (outbox, reports) = mpsc::unbounded();
    let send = move |report| outbox.unbounded_send(WorkerMessage { kind: Some(report) }).is_ok();
    let mut orders = Client::builder(url).connect().await?.work(reports.boxed()).await?;
    send(Report::Join(Join { name: format!("instant-{number}"), slots: 6 }));
    let beat = send.clone();
    tokio::spawn(async move {
        while beat(Report::Heartbeat(Heartbeat::default())) {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    });
    while let Some(order) = orders.try_next().await? {
        if let Some(Order::Assign(assign)) = order.kind {
            send(Report::Done(Done { lease: assign.lease, result: Some(answer(assign.spec.unwrap_or_default())?) }));
        }
    }
    Ok(())
}

fn answer(spec: ShardSpec) -> Result<ShardResult> {
    let mut hours = Vec::new();
    for hour in &spec.hours {
        let attempt = Attempt::new(hour.hour.parse()?, ghlake_table::now_ms());
        let path = Path::new(&spec.lake).join(attempt.data_path().as_ref());
        std::fs::create_dir_all(path.parent().ok_or("no folder")?)?;
        std::fs::write(path, STUB)?;
        hours.push(HourResult {
            hour: hour.hour.clone(),
            outcome: Outcome::Prepared.into(),
            files: vec![DataFile { path: attempt.data_file(), size: STUB.len() as u64, stats: stats(attempt) }],
            counts: Some(Counts { records: ROWS, rows: ROWS, ..Default::default() }),
            origin: Some(Origin { source: spec.source.clone(), etag: "e".repeat(34), ..Default::default() }),
            converter: ghlake_worker::CONVERTER,
            ..Default::default()
        });
    }
    Ok(ShardResult { protocol: spec.protocol, job: spec.job, hours })
}

/// As long as those of a real file.
fn stats(attempt: Attempt) -> String {
    let (time, id) = (attempt.hour.start().to_rfc3339(), attempt.hour.start().timestamp());
    let (actor, repo) = (json!({"id": id, "login": format!("u{id}")}), json!({"id": id, "name": format!("org/r{id}")}));
    let bounds = json!({"created_at": time, "id": id.to_string(), "type": "CommitCommentEvent", "actor": actor, "repo": repo, "seq": 0});
    let nulls = json!({"created_at": 0, "id": 0, "type": 0, "actor": {"id": 0, "login": 0}, "repo": {"id": 0, "name": 0}, "seq": 0});
    json!({"numRecords": ROWS, "minValues": bounds, "maxValues": bounds, "nullCount": nulls}).to_string()
}
