//! A JSON validator that builds nothing. It notes where an event's members lie, so that a payload can
//! be copied as it stands.
//!
//! It does not check UTF-8, which is much faster done for a whole record at once.

use std::borrow::Cow;
use std::ops::Range;

use wide::u8x32;

/// Why a scan ended before its object did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// The text ends.
    Short,
    /// The byte at this position cannot be there.
    Invalid(usize),
    TooDeep,
}

type Scanned = Result<usize, Stop>;

/// The keys that decoding looks for, at the top of an event or one level down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    Id,
    Type,
    CreatedAt,
    Public,
    Payload,
    Actor,
    Repo,
    Org,
    ActorAttributes,
    Repository,
    Login,
    DisplayLogin,
    GravatarId,
    Url,
    AvatarUrl,
    Name,
    Owner,
    Organization,
    Unknown,
}

impl Key {
    fn of(name: &[u8]) -> Key {
        match name {
            b"id" => Key::Id,
            b"type" => Key::Type,
            b"created_at" => Key::CreatedAt,
            b"public" => Key::Public,
            b"payload" => Key::Payload,
            b"actor" => Key::Actor,
            b"repo" => Key::Repo,
            b"org" => Key::Org,
            b"actor_attributes" => Key::ActorAttributes,
            b"repository" => Key::Repository,
            b"login" => Key::Login,
            b"display_login" => Key::DisplayLogin,
            b"gravatar_id" => Key::GravatarId,
            b"url" => Key::Url,
            b"avatar_url" => Key::AvatarUrl,
            b"name" => Key::Name,
            b"owner" => Key::Owner,
            b"organization" => Key::Organization,
            _ => Key::Unknown,
        }
    }

    fn has_members(self) -> bool {
        matches!(self, Key::Actor | Key::Repo | Key::Org | Key::ActorAttributes | Key::Repository)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub key: Key,
    /// The key as written, with its quotes.
    pub name: Range<usize>,
    pub value: Range<usize>,
    /// Whether the value has a backslash.
    pub escaped: bool,
    /// Where its own members are in [`Envelope::inner`].
    inner: Range<usize>,
}

impl Member {
    /// The value's text, if it is a string.
    pub fn string<'a>(&self, text: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        unquote(&text[self.value.clone()], self.escaped)
    }
}

fn unquote(quoted: &[u8], escaped: bool) -> Option<Cow<'_, [u8]>> {
    match quoted {
        [b'"', plain @ .., b'"'] if !escaped => Some(plain.into()),
        _ => serde_json::from_slice::<String>(quoted).ok().map(|text| text.into_bytes().into()),
    }
}

/// The members of one record, and those of the objects in it that feed columns.
#[derive(Default)]
pub(super) struct Envelope {
    pub top: Vec<Member>,
    inner: Vec<Member>,
    pub lone_surrogate: bool,
}

impl Envelope {
    pub fn members_of(&self, member: &Member) -> &[Member] {
        &self.inner[member.inner.clone()]
    }
}

/// Of a repeated key the last counts, as in most readers of JSON.
pub(super) fn find(members: &[Member], key: Key) -> Option<&Member> {
    members.iter().rfind(|member| member.key == key)
}

pub(super) struct Scanner<'a> {
    text: &'a [u8],
    max_depth: usize,
    /// Where the arrays and objects start that are open inside the current member.
    open: Vec<usize>,
    /// Where the last string, array or object starts that was read to its end.
    last_whole: usize,
    escapes: usize,
    lone_surrogate: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a [u8], max_depth: usize) -> Scanner<'a> {
        Scanner { text, max_depth, open: Vec::new(), last_whole: 0, escapes: 0, lone_surrogate: false }
    }

    /// Reads the object whose brace is at `start`, and returns its end.
    pub fn record(&mut self, start: usize, envelope: &mut Envelope) -> Scanned {
        let Envelope { top, inner, lone_surrogate } = envelope;
        top.clear();
        inner.clear();
        (self.last_whole, self.lone_surrogate) = (start, false);
        let end = self.object(start, top, |scanner, key, at| {
            let first = inner.len();
            let end = if key.has_members() && scanner.text[at] == b'{' {
                scanner.object(at, inner, |scanner, _, at| Ok((scanner.value(at, 2)?, 0..0)))?
            } else {
                scanner.value(at, 1)?
            };
            Ok((end, first..inner.len()))
        })?;
        *lone_surrogate = self.lone_surrogate;
        Ok(end)
    }

    /// After a failed scan: the earliest place where a record that was spliced into it can start.
    /// Whatever lies before was followed by more of the same record, so it is nested in it.
    pub fn resume_at(&self) -> usize {
        self.last_whole
    }

    fn object(
        &mut self,
        start: usize,
        members: &mut Vec<Member>,
        mut value: impl FnMut(&mut Self, Key, usize) -> Result<(usize, Range<usize>), Stop>,
    ) -> Scanned {
        let (mut at, mut byte) = self.token(start + 1)?;
        if byte != b'}' {
            loop {
                let escapes = self.escapes;
                let name = at..self.string(at, byte)?;
                let key = unquote(&self.text[name.clone()], self.escapes != escapes);
                let key = key.map_or(Key::Unknown, |name| Key::of(&name));
                let (start, _) = self.token(self.colon(name.end)?)?;
                let escapes = self.escapes;
                let (end, inner) = value(self, key, start)?;
                members.push(Member { key, name, value: start..end, escaped: self.escapes != escapes, inner });
                match self.token(end)? {
                    (comma, b',') => (at, byte) = self.token(comma + 1)?,
                    (brace, b'}') => break at = brace,
                    (other, _) => return Err(Stop::Invalid(other)),
                }
            }
        }
        self.last_whole = start;
        Ok(at + 1)
    }

    /// Reads any value, inside `depth` objects, without recursion.
    fn value(&mut self, mut at: usize, depth: usize) -> Scanned {
        self.open.clear();
        // The byte that closes the innermost open array or object.
        let mut closer = 0;
        loop {
            let (start, byte) = self.token(at)?;
            at = match byte {
                b'"' => self.string(start, byte)?,
                b'{' | b'[' => {
                    if depth + self.open.len() >= self.max_depth {
                        return Err(Stop::TooDeep);
                    }
                    let (first, next) = self.token(start + 1)?;
                    if next != closer_of(byte) {
                        self.open.push(start);
                        closer = closer_of(byte);
                        at = if byte == b'{' { self.key(first, next)? } else { first };
                        continue;
                    }
                    first + 1
                }
                b't' => self.word(start, b"true")?,
                b'f' => self.word(start, b"false")?,
                b'n' => self.word(start, b"null")?,
                _ => self.number(start)?,
            };
            loop {
                if closer == 0 {
                    return Ok(at);
                }
                let (after, byte) = self.token(at)?;
                at = after + 1;
                if byte == b',' {
                    if closer == b'}' {
                        let (name, quote) = self.token(at)?;
                        at = self.key(name, quote)?;
                    }
                    break;
                }
                if byte != closer {
                    return Err(Stop::Invalid(after));
                }
                self.last_whole = self.open.pop().unwrap_or(self.last_whole);
                closer = self.open.last().map_or(0, |&start| closer_of(self.text[start]));
            }
        }
    }

    /// The next byte that is no white space, and its position.
    #[inline(always)]
    fn token(&self, mut at: usize) -> Result<(usize, u8), Stop> {
        loop {
            let byte = *self.text.get(at).ok_or(Stop::Short)?;
            if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
                return Ok((at, byte));
            }
            at += 1;
        }
    }

    #[inline(always)]
    fn key(&mut self, at: usize, quote: u8) -> Scanned {
        let end = self.string(at, quote)?;
        self.colon(end)
    }

    #[inline(always)]
    fn colon(&self, at: usize) -> Scanned {
        match self.token(at)? {
            (at, b':') => Ok(at + 1),
            (at, _) => Err(Stop::Invalid(at)),
        }
    }

    #[inline(always)]
    fn string(&mut self, start: usize, quote: u8) -> Scanned {
        if quote != b'"' {
            return Err(Stop::Invalid(start));
        }
        let mut at = start + 1;
        loop {
            at = next_special(self.text, at);
            match *self.text.get(at).ok_or(Stop::Short)? {
                b'"' => break,
                b'\\' => at = self.escape(at)?,
                _ => return Err(Stop::Invalid(at)),
            }
        }
        self.last_whole = start;
        Ok(at + 1)
    }

    fn escape(&mut self, at: usize) -> Scanned {
        self.escapes += 1;
        match *self.text.get(at + 1).ok_or(Stop::Short)? {
            b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => Ok(at + 2),
            b'u' => {
                for digit in at + 2..at + 6 {
                    if !self.text.get(digit).ok_or(Stop::Short)?.is_ascii_hexdigit() {
                        return Err(Stop::Invalid(digit));
                    }
                }
                let escape = Escape::of(&self.text[at..]);
                self.lone_surrogate |= escape == Escape::LoneSurrogate;
                Ok(at + if escape == Escape::Pair { 12 } else { 6 })
            }
            _ => Err(Stop::Invalid(at + 1)),
        }
    }

    #[inline(always)]
    fn word<const N: usize>(&self, at: usize, word: &[u8; N]) -> Scanned {
        let rest = &self.text[at..];
        if rest.first_chunk() == Some(word) {
            return Ok(at + N);
        }
        Err(rest.iter().zip(word).position(|(a, b)| a != b).map_or(Stop::Short, |offset| Stop::Invalid(at + offset)))
    }

    /// A number is always inside an object, so one that reaches the end of the text is cut short.
    #[inline(always)]
    fn number(&self, mut at: usize) -> Scanned {
        let peek = |at: usize| self.text.get(at).copied().ok_or(Stop::Short);
        let digits = |start: usize| {
            let mut at = start;
            while peek(at)?.is_ascii_digit() {
                at += 1;
            }
            if at == start { Err(Stop::Invalid(at)) } else { Ok(at) }
        };
        at += usize::from(peek(at)? == b'-');
        at = if peek(at)? == b'0' { at + 1 } else { digits(at)? };
        if peek(at)? == b'.' {
            at = digits(at + 1)?;
        }
        if matches!(peek(at)?, b'e' | b'E') {
            at = digits(at + 1 + usize::from(matches!(peek(at + 1)?, b'+' | b'-')))?;
        }
        Ok(at)
    }
}

/// In ASCII, `}` is two after `{`, and `]` two after `[`.
fn closer_of(opener: u8) -> u8 {
    opener + 2
}

/// The position of the next quote, backslash or control character, or else the text's length.
#[inline(always)]
fn next_special(text: &[u8], mut at: usize) -> usize {
    while let Some(chunk) = text.get(at..).and_then(<[u8]>::first_chunk::<32>) {
        let bytes = u8x32::from(*chunk);
        let control = bytes.min(u8x32::splat(0x1f)).simd_eq(bytes);
        let found = (bytes.simd_eq(u8x32::splat(b'"')) | bytes.simd_eq(u8x32::splat(b'\\')) | control).to_bitmask();
        if found != 0 {
            return at + found.trailing_zeros() as usize;
        }
        at += 32;
    }
    while text.get(at).is_some_and(|&byte| byte >= b' ' && byte != b'"' && byte != b'\\') {
        at += 1;
    }
    at
}

/// What a backslash begins.
#[derive(PartialEq, Eq)]
pub(super) enum Escape {
    /// Two `\u` escapes that make one character.
    Pair,
    LoneSurrogate,
    Other,
}

impl Escape {
    pub fn of(text: &[u8]) -> Escape {
        let unit = |at: usize| match text.get(at..at + 6)? {
            [b'\\', b'u', hex @ ..] => {
                hex.iter().try_fold(0, |unit, &it| Some(unit << 4 | char::from(it).to_digit(16)?))
            }
            _ => None,
        };
        match unit(0) {
            Some(0xd800..=0xdbff) if matches!(unit(6), Some(0xdc00..=0xdfff)) => Escape::Pair,
            Some(0xd800..=0xdfff) => Escape::LoneSurrogate,
            _ => Escape::Other,
        }
    }
}

/// Whether all of `text` is one JSON object, UTF-8 and surrogates aside.
pub(crate) fn is_object(text: &[u8]) -> bool {
    text.first() == Some(&b'{') && Scanner::new(text, usize::MAX).record(0, &mut Envelope::default()) == Ok(text.len())
}
