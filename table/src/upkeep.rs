//! Looking after a lake: what it holds, its history, going back, checking it, and clearing it out.

mod history;
mod hours;
mod restore;
mod vacuum;
mod verify;

pub use history::{Change, history};
pub use hours::{HourFacts, HourState, LATE, hours};
pub use restore::restore;
pub use vacuum::{Garbage, Vacuumed, vacuum};
pub use verify::{Verdict, verify};
