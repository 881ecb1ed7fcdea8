//! The identity of an event: a 128-bit hash by which duplicates within an hour are recognized.

use std::hash::Hasher;
use std::sync::LazyLock;

use siphasher::sip128::{Hasher128, SipHasher13};

/// Anyone can create events. The key is random and secret, so that nobody can craft one that collides with another.
static HASHER: LazyLock<SipHasher13> = LazyLock::new(|| SipHasher13::new_with_key(&rand::random()));

/// The identity of an event that has an id.
#[inline]
pub(super) fn from_fields(id: &[u8], event_type: &[u8], created_at: i64) -> u128 {
    let mut hasher = *HASHER;
    // No record starts with a NUL byte, so this input never equals an input of `from_record_bytes`.
    hasher.write_u8(0);
    hasher.write_i64(created_at);
    hasher.write_usize(id.len());
    hasher.write(id);
    hasher.write(event_type);
    hasher.finish128().as_u128()
}

/// The identity of an event that has no id. Only a record with the same bytes is its duplicate.
pub(super) fn from_record_bytes(record: &[u8]) -> u128 {
    HASHER.hash(record).as_u128()
}
