//! Groups of flags that several commands share, and the settings that each group stands for.
//!
//! The variables behind `--lake`, `--source` and `--coordinator` are read here and not by clap, for two reasons. A
//! flag must win over a variable that contradicts it, and a source's credentials must stay out of clap's messages.

pub mod connection;
pub mod filter;
pub mod hours;
pub mod job;
pub mod lake;
pub mod listen;
pub mod query_limits;
pub mod read;
pub mod source;
#[cfg(feature = "sql")]
pub mod tables;
pub mod values;
pub mod worker;
