//! Shows how far the index has been built: as a bar on a terminal, and otherwise as periodic log lines.

use std::convert::Infallible;
use std::io::IsTerminal;
use std::time::Duration;

use ghlake_derive::IndexProgress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::logging::PROGRESS_BARS;
use crate::output::progress::LOG_INTERVAL;
use crate::output::text::format_number;

const BAR_INTERVAL: Duration = Duration::from_millis(120);

/// Shows `progress` until the future is dropped.
pub async fn show_progress(progress: &IndexProgress) -> Infallible {
    let bar = std::io::stderr().is_terminal().then(add_progress_bar);
    loop {
        tokio::time::sleep(if bar.is_some() { BAR_INTERVAL } else { LOG_INTERVAL }).await;
        let (done, total) = progress.rows();
        match &bar {
            Some(bar) => {
                bar.set_length(total);
                bar.set_position(done);
            }
            None => tracing::info!("indexing: {}/{} rows", format_number(done), format_number(total)),
        }
    }
}

fn add_progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} indexing {wide_bar} {human_pos}/{human_len} rows, {eta} left")
        .unwrap_or(ProgressStyle::default_bar());
    PROGRESS_BARS.add(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear))
}
