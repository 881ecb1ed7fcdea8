//! A shortcut for the one shape that nearly every event since 2015 has: a line of compact JSON with the same keys
//! in the same order. It gives the row that `json` and `decode` would, or declines and leaves the record to them.

use fearless_simd::{Level, dispatch, prelude::*, u8x64};

use super::row::{Column, Entity, Row, Text};
use super::{decode, simd_validator, timestamp};
use crate::runtime::simd::{load, prefetch};

/// Bounds the scratch memory, and what is read in vain of an hour that has no newlines.
const LONGEST_LINE: usize = 1 << 20;
/// What follows a payload, up to an organisation if there is one.
const TAIL: usize = r#","public":true,"created_at":"2015-01-01T15:00:00Z""#.len();

pub(crate) struct Shortcut<'a> {
    text: &'a [u8],
    level: Level,
    max_depth: usize,
    /// No line is searched for its end twice, however many records are on it.
    searched: usize,
    scratch: Vec<u8>,
}

impl<'a> Shortcut<'a> {
    pub fn new(text: &'a [u8], level: Level, max_depth: usize) -> Shortcut<'a> {
        Shortcut { text, level, max_depth, searched: 0, scratch: Vec::new() }
    }

    /// The row of the record at `start`, and the record's end.
    pub fn record(&mut self, start: usize, seq: u64) -> Option<(Row, usize)> {
        if start < self.searched {
            return None;
        }
        dispatch!(self.level, simd => self.read(simd, start, seq))
    }

    #[inline(always)]
    fn read<S: Simd>(&mut self, simd: S, start: usize, seq: u64) -> Option<(Row, usize)> {
        let text = self.text;
        let mut at = Reader { simd, text, at: start, row: Row::new(seq, 0) };
        let id = at.member(br#"{"id":""#, Column::Id)?;
        let kind = at.member(br#","type":""#, Column::Type).filter(|kind| kind.ends_with(b"Event"))?;
        at.id(br#","actor":{"id":"#, Entity::Actor)?;
        at.member(br#","login":""#, Column::ActorLogin)?;
        at.member(br#","display_login":""#, Column::ActorDisplayLogin);
        at.member(br#","gravatar_id":""#, Column::ActorGravatarId)?;
        at.member(br#","url":""#, Column::ActorUrl)?;
        at.member(br#","avatar_url":""#, Column::ActorAvatarUrl)?;
        at.id(br#"},"repo":{"id":"#, Entity::Repo)?;
        at.member(br#","name":""#, Column::RepoName)?;
        at.member(br#","url":""#, Column::RepoUrl)?;
        at.skip(br#"},"payload":"#)?;

        // The payload's end is guessed from the line's. It is right if all before and after it is valid.
        let (end, ascii) = end_of_line(simd, text, start);
        self.searched = end;
        let has_org = text[..end].ends_with(b"}}");
        let tail_end = match has_org {
            true => (start + memchr::memrchr(b'{', &text[start..end])?).checked_sub(br#","org":"#.len())?,
            false => end - 1,
        };
        let payload = Some(at.at..tail_end.checked_sub(TAIL)?).filter(|payload| !payload.is_empty())?;
        at.at = payload.end;
        at.skip(br#","public":true,"created_at":""#)?;
        let created_at = timestamp::parse(at.string().map(|it| &text[it])?)?;
        if has_org {
            at.id(br#","org":{"id":"#, Entity::Org)?;
            at.member(br#","login":""#, Column::OrgLogin)?;
            at.member(br#","gravatar_id":""#, Column::OrgGravatarId)?;
            at.member(br#","url":""#, Column::OrgUrl)?;
            at.member(br#","avatar_url":""#, Column::OrgAvatarUrl)?;
            at.skip(b"}")?;
        }
        at.skip(b"}")?;
        let valid = at.at == end
            && simd_validator::is_valid(simd, text, payload.clone(), self.max_depth.checked_sub(1)?, &mut self.scratch)
            && (ascii || simdutf8::basic::from_utf8(&text[start..end]).is_ok());

        let mut row = at.row;
        row.texts[Column::Payload as usize] = Text::in_block(payload);
        (row.created_at, row.public, row.identity) = (created_at, Some(true), decode::identity(id, kind, created_at));
        valid.then_some((row, end))
    }
}

/// The first control character from `start`, or else where the search ended, and whether all before is surely ASCII.
#[inline(always)]
fn end_of_line<S: Simd>(simd: S, text: &[u8], start: usize) -> (usize, bool) {
    let (chunks, rest) = text[start..text.len().min(start + LONGEST_LINE)].as_chunks();
    let (mut at, mut all) = (start, u8x64::splat(simd, 0));
    for chunk in chunks {
        prefetch(chunk, 4096);
        let bytes = u8x64::simd_from(simd, *chunk);
        all |= bytes;
        if let controls @ 1.. = bytes.simd_lt(b' ').to_bitmask() {
            return (at + controls.trailing_zeros() as usize, all.simd_lt(0x80).all_true());
        }
        at += 64;
    }
    (at + rest.iter().take_while(|byte| **byte >= b' ').count(), false)
}

struct Reader<'a, S> {
    simd: S,
    text: &'a [u8],
    at: usize,
    row: Row,
}

impl<'a, S: Simd> Reader<'a, S> {
    #[inline(always)]
    fn skip<const N: usize>(&mut self, expected: &[u8; N]) -> Option<()> {
        (self.text[self.at..].first_chunk() == Some(expected)).then(|| self.at += N)
    }

    /// The rest of a string that has no escape.
    #[inline(always)]
    fn string(&mut self) -> Option<std::ops::Range<usize>> {
        let mut at = self.at;
        let end = loop {
            let bytes = load(self.simd, &self.text[at..]);
            match (bytes.simd_eq(b'"') | bytes.simd_eq(b'\\') | bytes.simd_lt(b' ')).to_bitmask() {
                0 => at += 64,
                found => break at + found.trailing_zeros() as usize,
            }
        };
        (self.text.get(end) == Some(&b'"')).then(|| std::mem::replace(&mut self.at, end + 1)..end)
    }

    /// `before`, and then a string for `column`. If that is not there, nothing is read.
    #[inline(always)]
    fn member<const N: usize>(&mut self, before: &[u8; N], column: Column) -> Option<&'a [u8]> {
        self.skip(before)?;
        let Some(string) = self.string() else {
            self.at -= N;
            return None;
        };
        self.row.texts[column as usize] = Text::in_block(string.clone());
        Some(&self.text[string])
    }

    /// `before`, and then the entity's id.
    #[inline(always)]
    fn id<const N: usize>(&mut self, before: &[u8; N], entity: Entity) -> Option<()> {
        self.skip(before)?;
        let rest = &self.text[self.at..];
        let length = (load(self.simd, rest) - b'0').simd_lt(10).to_bitmask().trailing_ones() as usize;
        let digits = rest.get(..length).filter(|digits| matches!(digits, [b'1'..=b'9', ..]) && length <= 18)?;
        let id = digits.iter().fold(0, |id, digit| id * 10 + i64::from(digit - b'0'));
        self.row.entities[entity as usize] = Some(Some(id));
        self.at += length;
        Some(())
    }
}
