//! Results of hours: which ones are acceptable, and the copies that the lake keeps of them.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use ghlake_proto::v1::{Damage, HourResult, Outcome, ShardResult, ShardSpec};
use ghlake_proto::{Hour, PROTOCOL};
use object_store::ObjectStoreExt;
use tokio::io::AsyncBufReadExt;

use crate::error::Doing;
use crate::layout::{Attempt, results_folder};
use crate::{FAN_OUT, Lake, Result, stats};

/// Says why `result` is no answer to `spec`.
pub fn check_shard(spec: &ShardSpec, result: &ShardResult) -> Result<(), String> {
    if result.protocol != PROTOCOL {
        return Err(format!("its result is in protocol {}, not {PROTOCOL}", result.protocol));
    }
    if result.job != spec.job || !result.hours.iter().map(|it| &it.hour).eq(spec.hours.iter().map(|it| &it.hour)) {
        return Err("its result is for another job or other hours".into());
    }
    result.hours.iter().try_for_each(|hour| check_hour(hour).map(drop))
}

/// Says why `result` must not reach the log. Gives its hour otherwise.
pub fn check_hour(result: &HourResult) -> Result<Hour, String> {
    let hour: Hour = result.hour.parse().map_err(|error| format!("{error}"))?;
    let refuse = |why: &str| Err(format!("the result of {hour} {why}"));
    match (result.outcome(), result.files.is_empty()) {
        (Outcome::Unspecified, _) => return refuse("has an unknown outcome"),
        (Outcome::Prepared, true) => return refuse("has no file"),
        (Outcome::Prepared, false) | (_, true) => {}
        (_, false) => return refuse("has files but is not prepared"),
    }
    let mut rows = 0u64;
    for (at, file) in result.files.iter().enumerate() {
        if Attempt::of_data_file(&file.path).is_none_or(|attempt| attempt.hour != hour) {
            return refuse(&format!("names {:?}, which is no data file of its own partition", file.path));
        }
        if result.files[..at].iter().any(|earlier| earlier.path == file.path) {
            return refuse("names a file twice");
        }
        if !stats::is_well_formed(&file.stats) {
            return refuse("has malformed statistics");
        }
        rows = rows.saturating_add(stats::rows(&file.stats).unwrap_or_default());
    }
    if result.outcome() == Outcome::Prepared && rows != result.counts.unwrap_or_default().rows {
        return refuse("counts other rows than its files hold");
    }
    Ok(hour)
}

/// Keeps the result of `attempt`, whose files are durable.
pub async fn store(lake: &Lake, attempt: Attempt, result: &HourResult) -> Result<()> {
    lake.write_record(&attempt.result_path(), result).await
}

pub async fn load(lake: &Lake, attempt: Attempt) -> Result<Option<HourResult>> {
    lake.read_spare_record(&attempt.result_path()).await
}

/// The results of `attempts`, in their order.
pub async fn load_all(lake: &Lake, attempts: Vec<Option<Attempt>>) -> Result<Vec<Option<HourResult>>> {
    let one = |attempt| async move {
        match attempt {
            Some(attempt) => load(lake, attempt).await,
            None => Ok(None),
        }
    };
    stream::iter(attempts).map(one).buffered(FAN_OUT).try_collect().await
}

/// The attempts at `hour` that got as far as a result, newest first.
pub async fn attempts(lake: &Lake, hour: Hour) -> Result<Vec<Attempt>> {
    let records = lake.list(&results_folder(hour)).await?;
    let result = |path| Attempt::of_record(path).filter(|it| it.hour == hour && it.result_path() == *path);
    let mut attempts: Vec<Attempt> = records.iter().filter_map(|record| result(&record.location)).collect();
    attempts.sort_by(|a, b| b.cmp(a));
    Ok(attempts)
}

/// The records that `attempt` repaired or quarantined, in the order of its source.
pub async fn damage(lake: &Lake, attempt: Attempt) -> Result<BoxStream<'static, Result<Damage>>> {
    let path = attempt.damage_path();
    let name = lake.spell(&path);
    let object = lake.store().get(&path).await.doing(|| format!("read {name}"))?;
    let lines = tokio_util::io::StreamReader::new(object.into_stream()).lines();
    let next = |mut lines: tokio::io::Lines<_>| async move {
        let Some(line) = lines.next_line().await? else { return Ok::<_, std::io::Error>(None) };
        Ok(Some((serde_json::from_str(&line)?, lines)))
    };
    Ok(stream::try_unfold(lines, next).map(move |damage| damage.doing(|| format!("read {name}"))).boxed())
}
