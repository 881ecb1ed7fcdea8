//! Writes log lines to stderr, above the progress bar if there is one.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use indicatif::MultiProgress;
use tracing_subscriber::EnvFilter;

/// The progress bars on stderr. A bar must be added here, or log lines will overwrite it.
pub static PROGRESS_BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// The values of `--log-format`.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Sets up logging for the process. `GHLAKE_LOG` holds a level, or filter directives of `tracing`.
pub fn init(format: LogFormat) {
    // Other libraries log only if a directive names them, because their logs of requests can contain credentials.
    let filter = match std::env::var("GHLAKE_LOG") {
        Ok(level) if level.parse::<tracing::Level>().is_ok() => EnvFilter::new(format!("ghlake={level}")),
        Ok(directives) if !directives.is_empty() => EnvFilter::new(directives),
        _ => EnvFilter::new("ghlake=info"),
    };
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(|| StderrAboveBars);
    let use_color = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    match format {
        LogFormat::Text => logs.with_ansi(use_color).init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).init(),
    }
}

/// Hides the progress bars while it writes, and then draws them again.
struct StderrAboveBars;

impl Write for StderrAboveBars {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        PROGRESS_BARS.suspend(|| io::stderr().write_all(line))?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
