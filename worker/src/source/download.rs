//! Getting a file from a server that stalls, resets and refuses: waiting, trying again, and going on
//! from the byte where a download broke off.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::TryStreamExt;
use ghlake_proto::Hour;
use ghlake_proto::v1::Options;
use tokio::sync::mpsc;

use crate::Progress;
use crate::error::Fault;
use crate::source::{Remote, Response, Resume};

/// The size of the pieces in which a download is handed on.
pub(crate) const PIECE: usize = 128 << 10;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
/// For a source that has never answered, and for bad content, more tries would only delay the message.
const FEW_RETRIES: u32 = 2;

/// The tries that an hour has left.
#[derive(Clone)]
pub(crate) struct Retries {
    hour: Hour,
    limit: u32,
    used: u32,
    bad_contents: u32,
    /// Whether the source has answered this job at all.
    answered: Arc<AtomicBool>,
}

impl Retries {
    pub fn new(hour: Hour, options: &Options, answered: Arc<AtomicBool>) -> Retries {
        Retries { hour, limit: options.retry_limit(), used: 0, bad_contents: 0, answered }
    }

    /// Waits until it is time for another try after `fault`, or gives the fault that ends the hour.
    pub async fn pause(&mut self, fault: Fault) -> Result<(), Fault> {
        let used = self.used;
        self.used += 1;
        self.bad_contents += u32::from(matches!(fault, Fault::Content(_)));
        let spent = used >= self.limit;
        let at_last =
            |cause: &str| if used == 0 { cause.into() } else { format!("{cause} (after {} tries)", used + 1) };
        let asked = match &fault {
            Fault::Unreachable(cause) if spent || used >= FEW_RETRIES && !self.answered.load(Ordering::Relaxed) => {
                return Err(Fault::Blocked(cause.clone()));
            }
            Fault::Silent(cause) if used >= FEW_RETRIES && !self.answered.load(Ordering::Relaxed) => {
                return Err(Fault::Blocked(format!("the source answers no request: {cause}")));
            }
            Fault::Content(cause) if spent || self.bad_contents > FEW_RETRIES => {
                return Err(Fault::Permanent(at_last(cause)));
            }
            Fault::Transient { cause, .. } | Fault::Silent(cause) if spent => {
                return Err(Fault::Permanent(at_last(cause)));
            }
            Fault::Permanent(_) | Fault::Blocked(_) => return Err(fault),
            Fault::Transient { wait: Some(wait), .. } => LONGEST_RETRY_AFTER.min(*wait),
            _ => Duration::ZERO,
        };
        let pause = asked
            + FIRST_PAUSE.saturating_mul(1 << used.min(16)).min(LONGEST_PAUSE).mul_f64(rand::random_range(0.5..1.0));
        tracing::warn!(hour = %self.hour, "{fault}; trying again in {:.1} s", pause.as_secs_f64());
        tokio::time::sleep(pause).await;
        Ok(())
    }
}

pub(crate) struct Download<'a> {
    pub remote: &'a Remote,
    pub retries: &'a Retries,
    pub options: &'a Options,
    pub progress: &'a Progress,
}

impl Download<'_> {
    /// One request for the hour. `None` if it is missing.
    pub async fn start(&self) -> Result<Option<Response>, Fault> {
        self.ask(self.remote.get(self.retries.hour)).await
    }

    /// Hands on the whole file in pieces and then an empty one, or else a fault.
    pub async fn pump(&self, response: Response, pieces: mpsc::Sender<Result<Bytes, Fault>>) {
        let end = self.stream(response, &pieces).await;
        let _ = pieces.send(end.map(|()| Bytes::new())).await;
    }

    async fn stream(&self, response: Response, pieces: &mpsc::Sender<Result<Bytes, Fault>>) -> Result<(), Fault> {
        let Response { etag, size, validator, mut body } = response;
        let (mut offset, mut piece) = (0, BytesMut::with_capacity(PIECE));
        let (mut retries, mut resumed_at) = (self.retries.clone(), 0);
        loop {
            let chunk = tokio::time::timeout(self.options.stall_timeout(), body.try_next()).await;
            let fault = match chunk.unwrap_or_else(|_| Err(self.stalled())) {
                Ok(Some(chunk)) => {
                    offset += chunk.len() as u64;
                    self.progress.add_bytes(chunk.len());
                    for part in chunk.chunks(PIECE) {
                        if piece.len() + part.len() > PIECE {
                            let full = std::mem::replace(&mut piece, BytesMut::with_capacity(PIECE));
                            let _ = pieces.send(Ok(full.freeze())).await;
                        }
                        piece.extend_from_slice(part);
                    }
                    continue;
                }
                Ok(None) | Err(_) if size == Some(offset) => break,
                Ok(None) if size.is_none() => break,
                Ok(None) => {
                    Fault::transient(format!("the download ended at byte {offset}, which is not the file's end"))
                }
                Err(fault) => fault,
            };
            let Some(validator) = validator.as_deref().filter(|_| offset > 0) else { return Err(fault) };
            // A large file on a bad line must get through, so a break after real progress is not counted.
            if offset >= resumed_at + size.unwrap_or_default().div_ceil(100).max(1) {
                retries = self.retries.clone();
            }
            resumed_at = offset;
            let rest = self.resume(&mut retries, fault, Resume { offset, validator }).await?;
            if rest.size != size || !(rest.etag.is_empty() || rest.etag == etag) {
                return Err(Fault::transient("the file changed during its download"));
            }
            body = rest.body;
        }
        if !piece.is_empty() {
            let _ = pieces.send(Ok(piece.freeze())).await;
        }
        Ok(())
    }

    async fn resume(&self, retries: &mut Retries, mut fault: Fault, from: Resume<'_>) -> Result<Response, Fault> {
        loop {
            retries.pause(fault.clone()).await?;
            match self.ask(self.remote.resume(self.retries.hour, from)).await {
                Ok(rest) => return rest.ok_or(fault),
                Err(next) => fault = next,
            }
        }
    }

    async fn ask<T>(&self, request: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let patience = self.options.connect_timeout() + self.options.stall_timeout();
        let answer = tokio::time::timeout(patience, request).await.map_err(|_| self.stalled())?;
        if !matches!(answer, Err(Fault::Unreachable(_) | Fault::Silent(_))) {
            self.retries.answered.store(true, Ordering::Relaxed);
        }
        answer
    }

    fn stalled(&self) -> Fault {
        Fault::Silent(format!("the source sent nothing for {:?}", self.options.stall_timeout()))
    }
}
