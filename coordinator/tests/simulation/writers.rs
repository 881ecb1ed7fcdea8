//! Writers that race to change a user's table, beside vacuums.
//!
//! Each takes the steps of a real commit: it works out a prepared change on the newest version, commits that through
//! the real loop, and starts again after a conflict. Several may hold the same prepared operation.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use futures::future::BoxFuture;
use ghlake_delta::commit::{Operation, Outcome, commit};
use ghlake_delta::operations::{Precondition, RecordVacuum, ReplaceFiles};
use ghlake_delta::{AddFile, Error, Metadata, Transaction};
use ghlake_events::schema::table_schema;

use crate::lake::{Hidden, Lake, TableName};
use crate::log::FaultyLog;
use crate::users_table::{Change, Rows};

const STEPS: usize = 300;

#[derive(Clone)]
struct Prepared {
    id: String,
    change: Change,
    /// The file with its row, if it has one. An append adds it as it is.
    file: Option<AddFile>,
}

/// Runs one seed, and returns the kinds of fault and outcome that it has had.
pub fn run(seed: u64, hidden: Hidden) -> BTreeSet<&'static str> {
    let shared = Arc::new(Mutex::new(Lake::new(seed, hidden)));
    let mut create = Transaction::new("CREATE TABLE");
    create.metadata = Some(Metadata::new(table_schema(), Vec::new()));
    create.app_transactions.insert("create".into(), 0);
    shared.lock().unwrap().users.table.append("create", &create, 0);

    let mut prepared = Vec::new();
    let mut tasks: Vec<BoxFuture<'static, ()>> = Vec::new();
    for step in 0.. {
        let mut lake = shared.lock().unwrap();
        lake.now_ms += 1;
        lake.faults_enabled = step < STEPS;
        lake.step();
        if lake.fault(0.04, "a write was prepared") {
            prepared.push(prepare(&mut lake));
        }
        if !prepared.is_empty() && lake.fault(0.08, "a commit began") {
            let recent = prepared.len() - 1 - lake.pick(prepared.len().min(2));
            tasks.push(write(shared.clone(), prepared[recent].clone()).boxed());
        }
        if lake.fault(0.01, "a vacuum began") {
            let cutoff_ms = (lake.now_ms - (lake.pick(2) * lake.pick(150)) as i64).max(1);
            tasks.push(vacuum(shared.clone(), cutoff_ms).boxed());
        }
        if tasks.is_empty() {
            if step >= STEPS && lake.late_puts.is_empty() {
                break;
            }
            continue;
        }
        let index = lake.pick(tasks.len());
        let is_killed = lake.fault(0.01, "a writer was killed");
        drop(lake);
        if is_killed || (&mut tasks[index]).now_or_never().is_some() {
            drop(tasks.swap_remove(index));
        }
    }
    std::mem::take(&mut shared.lock().unwrap().happened)
}

fn prepare(lake: &mut Lake) -> Prepared {
    let (key, value) = (lake.pick(4), lake.now_ms as u64 * 1000);
    let changes = [
        Change::Append(key, value),
        Change::Append(key, value),
        Change::Upsert(key, value),
        Change::Overwrite(key, value),
        Change::Delete(key),
        Change::Alter,
        Change::Compact,
    ];
    let change = changes[lake.pick(changes.len())];
    let mut rows = Rows::new();
    change.apply(&mut rows);
    let file = (!rows.is_empty()).then(|| write_file(lake, rows));
    Prepared { id: format!("prepared {}", lake.now_ms), change, file }
}

fn write_file(lake: &mut Lake, rows: Rows) -> AddFile {
    let path = format!("{}.parquet", lake.users.contents.len());
    lake.users.table.stored_files.insert(path.clone(), lake.now_ms);
    lake.users.contents.insert(path.clone(), rows);
    AddFile { path, modified_ms: lake.now_ms, ..Default::default() }
}

async fn write(shared: Arc<Mutex<Lake>>, prepared: Prepared) {
    let outcome = loop {
        let operation = match plan(&mut shared.lock().unwrap(), &prepared) {
            Ok(operation) => operation,
            Err(outcome) => break outcome,
        };
        let outcome = commit(&mut FaultyLog::new(&shared, TableName::Users), &operation).await;
        let mut lake = shared.lock().unwrap();
        let actual = lake.users.table.committed_version(operation.app_id());
        match outcome {
            Ok(Outcome::Committed { version, .. }) => {
                assert_eq!(actual, Some(version));
                break "a write was committed";
            }
            Err(Error::CommitUnknown(_)) => break "a write ended as unknown",
            _ => assert_eq!(actual, None, "a write that is in the table was reported as failed"),
        }
        // The attempt's own files are deleted, so no put of it may arrive later.
        for file in operation.transaction().adds.iter().filter(|file| Some(*file) != prepared.file.as_ref()) {
            lake.users.table.stored_files.remove(&file.path);
        }
        lake.happened.insert("a write was worked out again");
    };
    shared.lock().unwrap().happened.insert(outcome);
}

/// Works out the change on the newest version, or says why it is not committed.
fn plan(lake: &mut Lake, prepared: &Prepared) -> Result<ReplaceFiles, &'static str> {
    let table = &lake.users.table;
    if table.app_transactions.contains_key(&prepared.id) {
        return Err("an operation had been committed already");
    }
    if prepared.file.as_ref().is_some_and(|file| file.modified_ms < table.vacuum_cutoff()) {
        return Err("a write was refused after a vacuum");
    }
    let metadata = table.metadata.clone().unwrap();
    let mut transaction = Transaction::new("WRITE");
    let mut files = None;
    if let Change::Append(..) = prepared.change {
        transaction.adds.extend(prepared.file.clone());
    } else {
        transaction.removes = table.files().to_vec();
        files = Some(table.files().iter().map(|file| file.path.clone()).collect());
        let mut rows = lake.users.rows();
        prepared.change.apply(&mut rows);
        transaction.adds.push(write_file(lake, rows));
    }
    if let Change::Alter = prepared.change {
        let altered = transaction.metadata.insert(metadata.clone());
        altered.properties.insert("altered by".into(), prepared.id.clone());
    }
    let files = files.filter(|_| lake.hidden != Hidden::FilesFromWriters);
    transaction.app_transactions.insert(prepared.id.clone(), 1);
    let expected = Precondition { metadata, files, app_transactions: [(prepared.id.clone(), None)].into() };
    let operation = ReplaceFiles::new(Some(expected), transaction);
    lake.users.attempts.insert(operation.app_id().into(), (prepared.id.clone(), prepared.change));
    Ok(operation)
}

async fn vacuum(shared: Arc<Mutex<Lake>>, cutoff_ms: i64) {
    let outcome = commit(&mut FaultyLog::new(&shared, TableName::Users), &RecordVacuum::new(cutoff_ms)).await;
    if let Ok(Outcome::Committed { version, .. }) = outcome {
        shared.lock().unwrap().users.table.pick_files_to_delete(version as usize, cutoff_ms);
    }
}
