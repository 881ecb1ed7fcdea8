//! The one place where errors become a line on stderr and an exit status.

use std::fmt::Display;
use std::process::ExitCode;

use clap::error::ErrorKind;

use crate::logging::LogFormat;
use crate::print;

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Failure {
    /// Status 2: the call is wrong, and will be wrong again.
    Usage(String),
    /// Status 1.
    Failed(String),
    /// Status 0: whoever reads stdout has seen enough, as `head` has.
    OutputClosed,
}

impl Failure {
    pub fn usage(message: impl Display) -> Failure {
        Failure::Usage(message.to_string())
    }

    pub fn failed(message: impl Display) -> Failure {
        Failure::Failed(message.to_string())
    }

    pub fn message(&self) -> &str {
        match self {
            Failure::Usage(message) | Failure::Failed(message) => message,
            Failure::OutputClosed => "",
        }
    }

    pub fn exit(self, format: LogFormat) -> ExitCode {
        let status = match self {
            Failure::Usage(_) => 2,
            Failure::Failed(_) => 1,
            Failure::OutputClosed => return ExitCode::SUCCESS,
        };
        match format {
            LogFormat::Text => eprintln!("error: {}", print::visible(self.message())),
            LogFormat::Json => tracing::error!("{}", self.message()),
        }
        status.into()
    }
}

/// Prints what clap has to say, which may be the help.
pub fn of_arguments(error: clap::Error) -> ExitCode {
    let _ = error.print();
    if matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) {
        return ExitCode::SUCCESS;
    }
    let given = |word: &str| std::env::args_os().any(|argument| argument == word);
    if given("ingest") && given("--json") {
        let _ = print::report::without_job(Failure::from(error).message());
    }
    2.into()
}

impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Failure {
        Failure::usage(error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: "))
    }
}

impl From<ghlake_proto::HourError> for Failure {
    fn from(error: ghlake_proto::HourError) -> Failure {
        Failure::usage(error)
    }
}

impl From<ghlake_table::Error> for Failure {
    fn from(error: ghlake_table::Error) -> Failure {
        use ghlake_table::Error::{NotFound, Unusable};
        if matches!(error, Unusable(_) | NotFound(_)) { Failure::usage(error) } else { Failure::failed(error) }
    }
}

impl From<ghlake_coordinator::Error> for Failure {
    fn from(error: ghlake_coordinator::Error) -> Failure {
        use ghlake_coordinator::Error::{Invalid, Lake, NoSuchJob};
        match error {
            Lake(error) => error.into(),
            Invalid(_) | NoSuchJob(_) => Failure::usage(error),
            _ => Failure::failed(error),
        }
    }
}

impl From<ghlake_query::Error> for Failure {
    fn from(error: ghlake_query::Error) -> Failure {
        use ghlake_query::Error::{Invalid, NotFound, ReadOnly};
        if matches!(error, Invalid(_) | NotFound(_) | ReadOnly(_)) {
            Failure::usage(error)
        } else {
            Failure::failed(error)
        }
    }
}

impl From<ghlake_client::Error> for Failure {
    fn from(error: ghlake_client::Error) -> Failure {
        use ghlake_client::ErrorKind::{Invalid, NotFound};
        if matches!(error.kind(), Invalid | NotFound) { Failure::usage(error) } else { Failure::failed(error) }
    }
}

/// Of writing a result.
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Failure {
        match error.kind() {
            std::io::ErrorKind::BrokenPipe => Failure::OutputClosed,
            _ => Failure::failed(format!("cannot write the output: {error}")),
        }
    }
}
