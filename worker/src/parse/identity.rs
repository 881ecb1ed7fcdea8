//! The identity of an event: a 128-bit hash by which duplicates within an hour are recognized.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;
use siphasher::sip128::{Hasher128, SipHasher13};

/// Anyone can create events. The key is random and secret, so that nobody can craft one that collides with another.
static HASHER: LazyLock<SipHasher13> = LazyLock::new(|| SipHasher13::new_with_key(&rand::random()));

/// The secret seeds of two independent hashes of 64 bits.
static RECORD_SEEDS: LazyLock<[SharedSeed; 2]> = LazyLock::new(|| rand::random::<[u64; 2]>().map(SharedSeed::from_u64));

/// The identity of an event that has an id.
#[inline]
pub(super) fn from_fields(id: &[u8], event_type: &[u8], created_at: i64) -> u128 {
    let mut hasher = *HASHER;
    // The first byte tells this input from those of `from_record_bytes`.
    hasher.write_u8(0);
    hasher.write_i64(created_at);
    hasher.write_usize(id.len());
    hasher.write(id);
    hasher.write(event_type);
    hasher.finish128().as_u128()
}

/// The identity of an event that has no id. Only a record with the same bytes is its duplicate.
///
/// SipHash is slow on whole records, so it gets two faster hashes of them. Those could only ever confuse two records of
/// the same time and length.
pub(super) fn from_record_bytes(record: &[u8], created_at: i64) -> u128 {
    let mut hasher = *HASHER;
    hasher.write_u8(1);
    hasher.write_i64(created_at);
    hasher.write_usize(record.len());
    for seed in &*RECORD_SEEDS {
        hasher.write_u64(SeedableRandomState::with_seed(0, seed).hash_one(record));
    }
    hasher.finish128().as_u128()
}
