//! Scans: pinning one to a version, splitting it into tickets, and reading a ticket.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{Schema, SchemaRef};
use futures::{StreamExt, TryStreamExt, future, stream};
use ghlake_proto::{HourRange, Scan};
use ghlake_table::schema::EVENTS;
use ghlake_table::{LiveFile, log, now_ms};
use serde::{Deserialize, Serialize};

use crate::engine::{Batches, Engine, Timed};
use crate::error::{Error, Result};
use crate::read::{Reading, Tally};
use crate::table::{self, Piece, Table, When};

const MAX_SHARDS: u32 = 10_000;
const MAX_KEYS: usize = 100_000;
/// Unless the scan says how many it wants, it has an endpoint for each file or for this many bytes,
/// whichever is more, up to a number that a client can read in turn.
const ENDPOINT_BYTES: u64 = 32 << 20;
const MAX_ENDPOINTS: usize = 16;

/// One shard of a scan. It names no file and no server, and gives the same rows wherever and whenever
/// its version of the table can be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ticket {
    /// With versions in place of times.
    scan: Scan,
    table_id: String,
    /// Of the version's files, laid end to end.
    stretch: Range<u64>,
    /// What `now()` is in every shard.
    now_ms: i64,
}

pub struct Planned {
    pub schema: SchemaRef,
    pub version: u64,
    pub tickets: Vec<Ticket>,
    /// If it is known without reading.
    pub rows: Option<u64>,
}

/// A scan, ready to read: the pieces that may hold its rows, and how to get the rows from them.
pub(crate) struct Opened {
    pub schema: SchemaRef,
    pub pieces: Vec<Piece>,
    pub read: Box<dyn FnOnce(Vec<Piece>) -> stream::BoxStream<'static, Result<RecordBatch>> + Send>,
}

impl Engine {
    pub async fn plan_scan(self: &Arc<Self>, scan: Scan) -> Result<Planned> {
        let engine = self.clone();
        self.run(async move { engine.plan(scan).await }).await
    }

    pub async fn read(self: &Arc<Self>, ticket: Ticket) -> Result<Batches> {
        let engine = self.clone();
        self.stream(Timed::EachBatch, async move { engine.open_ticket(ticket).await }).await
    }

    async fn plan(self: &Arc<Self>, mut scan: Scan) -> Result<Planned> {
        let name = scan.table.clone().unwrap_or(EVENTS.into());
        let table = self.tables.open(&name, when(("version", scan.version), ("as_of", scan.as_of.take()))?).await?;
        scan.version = Some(table.snapshot.version());
        if let When::Time(ms) = when(("since_version", scan.since_version), ("since", scan.since.take()))? {
            scan.since_version = match self.tables.snapshot(&name, When::Time(ms)).await {
                Ok(snapshot) => Some(snapshot.version().min(table.snapshot.version())),
                // The table was made after that time, so all of it is new.
                Err(Error::NotFound(_)) if log::read_entry(&self.tables.lake, &name, 0).await?.is_some() => None,
                Err(error) => return Err(error),
            };
        }
        let mut ticket =
            Ticket { scan, table_id: table.snapshot.table_id().into(), stretch: 0..u64::MAX, now_ms: now_ms() };
        let Opened { schema, pieces, .. } = self.open(&table, &ticket, &Arc::default()).await?;

        let scan = &ticket.scan;
        let whole = scan.limit.is_some() || scan.explain;
        let count = match scan.shards {
            Some(count @ 1..=MAX_SHARDS) => count as usize,
            Some(count) => return Err(Error::Invalid(format!("shards must be from 1 to {MAX_SHARDS}, not {count}"))),
            None if whole || scan.ordered || scan.keys.is_some() || scan.rows.is_some() => 1,
            None => pieces.len().max((table::size(&pieces) / ENDPOINT_BYTES) as usize).clamp(1, MAX_ENDPOINTS),
        };
        // A limit cannot be shared out, so the first shard takes all and the others are empty.
        let stretches = table.stretches(if whole { &[] } else { &pieces }, count);
        let all_rows = !whole && scan.filter.is_none() && scan.keys.is_none() && scan.rows.is_none();
        let rows = pieces.iter().map(|piece| table.files[piece.file].rows().filter(|_| all_rows)).sum();
        let schema = if scan.explain { explanation(&Tally::default())?.schema() } else { schema };
        ticket.scan.shards = None;
        let tickets = stretches.into_iter().map(|stretch| Ticket { stretch, ..ticket.clone() }).collect();
        Ok(Planned { schema, version: table.snapshot.version(), tickets, rows })
    }

    async fn open_ticket(self: &Arc<Self>, ticket: Ticket) -> Result<Batches> {
        let name = ticket.scan.table.as_deref().unwrap_or(EVENTS);
        let version = ticket.scan.version.ok_or(Error::Invalid("the ticket names no version".into()))?;
        let table = self.tables.open(name, When::Version(version)).await?;
        if table.snapshot.table_id() != ticket.table_id {
            return Err(Error::NotFound(format!("the ticket is for another lake's table `{name}`")));
        }
        let tally = Arc::new(Tally::default());
        let Opened { schema, pieces, read } = self.open(&table, &ticket, &tally).await?;
        let files = pieces.len();
        let stream = limited(read(pieces), ticket.scan.limit);
        if !ticket.scan.explain {
            return Ok(Batches { schema, stream });
        }
        stream.try_for_each(|_| future::ok(())).await?;
        tally.files.add(files, table.files.len());
        Ok(Batches::of(explanation(&tally)?))
    }

    async fn open(self: &Arc<Self>, table: &Arc<Table>, ticket: &Ticket, tally: &Arc<Tally>) -> Result<Opened> {
        let scan = &ticket.scan;
        if scan.keys.as_ref().map_or(0, Vec::len).max(scan.rows.as_ref().map_or(0, Vec::len)) > MAX_KEYS {
            return Err(Error::Invalid(format!("a scan looks up at most {MAX_KEYS} keys or rows")));
        }
        let (in_hours, changed) = (hour_test(table, scan)?, added_files(table, scan.since_version).await?);
        let mut pieces = table.pieces(ticket.stretch.clone());
        pieces.retain(|piece| {
            let file = &table.files[piece.file];
            in_hours(file) && changed.as_ref().is_none_or(|changed| changed.contains(&file.path))
        });
        match whole_columns(&table.snapshot.schema(), scan) {
            Some(schema) => {
                let reading = Reading::new(table.clone(), schema.clone(), tally.clone());
                Ok(Opened { schema, pieces, read: Box::new(|pieces| reading.stream(pieces)) })
            }
            #[cfg(feature = "sql")]
            None => crate::sql::open_scan(self, table, scan, pieces, ticket.now_ms, tally),
            #[cfg(not(feature = "sql"))]
            None => Err(Error::NoSql("a scan with fields, expressions, a filter, keys or an order")),
        }
    }
}

fn when((version_key, version): (&str, Option<u64>), (time_key, time): (&str, Option<String>)) -> Result<When> {
    match (version, time) {
        (Some(_), Some(_)) => Err(Error::Invalid(format!("give {version_key} or {time_key}, not both"))),
        (Some(version), None) => Ok(When::Version(version)),
        (None, Some(time)) => Ok(When::Time(instant(&time)?.timestamp_millis())),
        (None, None) => Ok(When::Now),
    }
}

/// RFC 3339, or a day or time without a zone, which is UTC.
pub(crate) fn instant(text: &str) -> Result<chrono::DateTime<chrono::Utc>> {
    let parse = |text: &str| arrow::compute::kernels::cast_utils::string_to_datetime(&chrono::Utc, text);
    parse(text)
        .or_else(|_| parse(&format!("{text}:00")))
        .map_err(|_| Error::Invalid(format!("{text:?} is not a time like 2016-01-01T05:00:00Z")))
}

/// Whether a file is in the scan's range of hours.
fn hour_test(table: &Table, scan: &Scan) -> Result<impl Fn(&LiveFile) -> bool + use<>> {
    let (from, to) = (scan.from.as_deref(), scan.to.as_deref());
    let range = from.or(to).map(|_| HourRange::parse(from.unwrap_or("0000"), to.or(Some("9999")))).transpose()?;
    if (range.is_some() || scan.ordered || scan.keys.is_some() || scan.rows.is_some())
        && table.snapshot.table() != EVENTS
    {
        return Err(Error::Invalid(format!("from, to, ordered, keys and rows are for the table `{EVENTS}` only")));
    }
    Ok(move |file: &LiveFile| range.is_none_or(|range| file.hour().is_some_and(|hour| range.contains(hour))))
}

/// The files that came after the version `since`, in the partitions that got rows. So a file that another engine has
/// only rewritten counts if new rows may have moved into it.
async fn added_files(table: &Table, since: Option<u64>) -> Result<Option<HashSet<String>>> {
    let (Some(since), snapshot) = (since, &table.snapshot) else { return Ok(None) };
    if since > snapshot.version() {
        return Err(Error::Invalid(format!("since_version {since} is after the version read, {}", snapshot.version())));
    }
    let mut adds = Vec::new();
    for version in since + 1..=snapshot.version() {
        let entry = log::read_entry(snapshot.lake(), snapshot.table(), version).await?;
        let gone = || Error::NotFound(format!("what version {version} changed has been cleaned out of the log"));
        adds.extend(entry.ok_or_else(gone)?.adds);
    }
    let changed: HashSet<_> = adds.iter().filter(|add| add.data_change).map(|add| &add.partition_values).collect();
    Ok(Some(adds.iter().filter(|add| changed.contains(&add.partition_values)).map(|add| add.path.clone()).collect()))
}

/// The scan's schema, if it only picks columns as they are.
fn whole_columns(table: &SchemaRef, scan: &Scan) -> Option<SchemaRef> {
    if scan.filter.is_some() || scan.ordered || scan.keys.is_some() || scan.rows.is_some() {
        return None;
    }
    let find = |names: &[String]| names.iter().map(|name| table.index_of(name).ok()).collect::<Option<Vec<_>>>();
    let (mut columns, excluded) = (find(&scan.columns)?, find(&scan.exclude)?);
    if columns.is_empty() {
        columns.extend(0..table.fields().len());
    }
    columns.retain(|column| !excluded.contains(column));
    let distinct = columns.iter().collect::<HashSet<_>>().len() == columns.len();
    table.project(&columns).ok().filter(|_| distinct && !columns.is_empty()).map(Arc::<Schema>::new)
}

fn limited(
    batches: stream::BoxStream<'static, Result<RecordBatch>>,
    limit: Option<u64>,
) -> stream::BoxStream<'static, Result<RecordBatch>> {
    let next = |(mut batches, left): (stream::BoxStream<'static, Result<RecordBatch>>, u64)| async move {
        let batch = if left > 0 { batches.try_next().await? } else { None };
        Ok(batch.map(|batch| {
            let rows = left.min(batch.num_rows() as u64);
            (batch.slice(0, rows as usize), (batches, left - rows))
        }))
    };
    stream::try_unfold((batches, limit.unwrap_or(u64::MAX)), next).boxed()
}

fn explanation(tally: &Tally) -> Result<RecordBatch> {
    let lines = tally.lines();
    let names: ArrayRef = Arc::new(StringArray::from_iter_values(lines.map(|line| line.0)));
    let numbers =
        |numbers: [u64; 4]| -> ArrayRef { Arc::new(Int64Array::from_iter_values(numbers.map(|it| it as i64))) };
    let (read, skipped) = (numbers(lines.map(|line| line.1)), numbers(lines.map(|line| line.2)));
    Ok(RecordBatch::try_from_iter([("what", names), ("read", read), ("skipped", skipped)])?)
}
