//! Confirms the end of a download by comparing it with an earlier download of the same file.
//!
//! A response with neither a length nor chunked encoding ends when its connection closes, just as one that is cut off
//! does. The content cannot tell the two apart either. A file may really end in the middle of a record, and a cut
//! between two records, gzip members or zstd frames leaves a valid file.

use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

use crate::error::HourError;

/// The length and the hash of a download's bytes.
#[derive(Default)]
pub(super) struct Fingerprint {
    length: u64,
    hasher: SipHasher13,
}

impl Fingerprint {
    /// Adds the download's next bytes. The result does not depend on how the bytes are split.
    pub fn update(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.hasher.write(bytes);
    }
}

/// Remembers the downloads of one hour whose end the server did not mark.
#[derive(Default)]
pub(crate) struct Confirmation {
    /// Only the longest download can be confirmed, because a connection may well be cut twice at the same byte.
    longest: Option<Fingerprint>,
}

impl Confirmation {
    /// Whether there is a download with which the next one can be compared.
    pub fn has_earlier_download(&self) -> bool {
        self.longest.is_some()
    }

    /// Keeps `download` for later comparisons, unless an earlier one was longer.
    pub(super) fn record(&mut self, download: Fingerprint) {
        if self.longest.as_ref().is_none_or(|longest| longest.length <= download.length) {
            self.longest = Some(download);
        }
    }

    /// Succeeds if `download` has the same bytes as the longest earlier one. Otherwise it is recorded.
    pub(super) fn confirm(&mut self, download: Fingerprint) -> Result<(), HourError> {
        let problem = match &self.longest {
            None => "no other download confirms this one".to_owned(),
            Some(earlier) if earlier.length != download.length => {
                format!("two downloads differ: they have {} and {} bytes", earlier.length, download.length)
            }
            Some(earlier) if earlier.hasher.finish128().as_u128() != download.hasher.finish128().as_u128() => {
                "two downloads differ in their content".to_owned()
            }
            Some(_) => return Ok(()),
        };
        self.record(download);
        Err(HourError::transient(format!("the source does not say how long the file is, and {problem}")))
    }
}
