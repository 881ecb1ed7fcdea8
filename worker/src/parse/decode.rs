//! From a record's members to a row. Formats are told apart by shape, and nothing is dropped: what no
//! column takes goes to `other`.

use std::borrow::Cow;
use std::hash::Hasher;
use std::ops::Range;
use std::sync::LazyLock;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::row::{Column, Entity, Row, Text};
use super::scanner::{Envelope, Key, Member, find};
use super::timestamp;

/// Events are written by strangers. With a secret key, none can be made to pass for another's duplicate.
static IDENTITY: LazyLock<SipHasher13> = LazyLock::new(|| SipHasher13::new_with_key(&rand::random()));

/// Of an event that has an id. One without is known by its bytes.
#[inline]
pub(super) fn identity(id: &[u8], kind: &[u8], created_at: i64) -> u128 {
    let mut identity = *IDENTITY;
    // No record starts with a NUL, so the two kinds of identity cannot meet.
    identity.write_u8(0);
    identity.write_i64(created_at);
    identity.write_usize(id.len());
    identity.write(id);
    identity.write(kind);
    identity.finish128().as_u128()
}

/// A scanned record.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub text: &'a [u8],
    pub envelope: &'a Envelope,
    /// Whether `text` is the block, and not a repaired copy of the record.
    pub in_block: bool,
    /// The record as the source has it.
    pub source: &'a [u8],
}

impl<'a> Record<'a> {
    /// The test that an object must pass to end a damaged span. Payloads are full of objects that have
    /// a `type` and a `created_at`.
    pub fn looks_like_event(self) -> bool {
        let kind = self.top(Key::Type).and_then(|kind| kind.string(self.text));
        kind.is_some_and(|kind| kind.ends_with(b"Event"))
            && [Key::Actor, Key::Repo, Key::Repository, Key::Payload].into_iter().any(|key| self.top(key).is_some())
    }

    /// The row, or the reason why there is none.
    pub fn decode(self, seq: u64, made: &mut Vec<u8>) -> Result<Row, &'static str> {
        let string = |key| self.top(key)?.string(self.text);
        let kind = string(Key::Type).filter(|kind| !kind.is_empty()).ok_or("no type")?;
        let created_at = string(Key::CreatedAt).and_then(|it| timestamp::parse(&it)).ok_or("no usable created_at")?;

        let mut decoder = Decoder { record: self, row: Row::new(seq, created_at), made, other: Object::default() };
        for member in &self.envelope.top {
            decoder.member(member);
        }
        decoder.timeline_repository();
        if let Some(other) = decoder.other.finish() {
            decoder.row.texts[Column::Other as usize] = make(decoder.made, &[&other]);
        }

        let mut row = decoder.row;
        row.identity = match row.text(Column::Id).read([self.text, made]) {
            Some(id) => identity(id, &kind, created_at),
            None => IDENTITY.hash(self.source).as_u128(),
        };
        Ok(row)
    }

    fn top(self, key: Key) -> Option<&'a Member> {
        find(&self.envelope.top, key)
    }

    fn value(self, member: &Member) -> &'a [u8] {
        &self.text[member.value.clone()]
    }

    fn integer(self, member: &Member) -> Option<i64> {
        str::from_utf8(self.value(member)).ok()?.parse().ok()
    }

    /// A Timeline record names a user by a string, or by an object with a `login`.
    fn login(self, member: &Member) -> Option<Cow<'a, [u8]>> {
        let login = match self.value(member) {
            object @ [b'{', ..] => {
                let user: serde_json::Value = serde_json::from_slice(object).ok()?;
                user.get("login")?.as_str()?.as_bytes().to_vec().into()
            }
            _ => member.string(self.text)?,
        };
        Some(login).filter(|login| !login.is_empty())
    }
}

struct Decoder<'a, 'b> {
    record: Record<'a>,
    row: Row,
    made: &'b mut Vec<u8>,
    other: Object,
}

impl Decoder<'_, '_> {
    fn member(&mut self, member: &Member) {
        let record = self.record;
        let value = record.value(member);
        match (member.key, value) {
            (
                Key::Id | Key::Public | Key::Payload | Key::Actor | Key::Repo | Key::Org | Key::Type | Key::CreatedAt,
                _,
            ) if value == b"null" || record.top(member.key).is_some_and(|last| last.name != member.name) => {}
            (Key::CreatedAt, _) => {}
            (Key::Type, _) => self.string(Column::Type, Some(member)),
            (Key::Payload, _) => self.verbatim(Column::Payload, member.value.clone()),
            (Key::Id, [b'"', ..]) => self.string(Column::Id, Some(member)),
            (Key::Id, _) if value.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-') => {
                self.verbatim(Column::Id, member.value.clone());
            }
            (Key::Public, b"true" | b"1") => self.row.public = Some(true),
            (Key::Public, b"false" | b"0") => self.row.public = Some(false),
            (Key::Actor, [b'{', ..]) => self.entity(Entity::Actor, member),
            (Key::Repo, [b'{', ..]) => self.entity(Entity::Repo, member),
            (Key::Org, [b'{', ..]) => self.entity(Entity::Org, member),
            (Key::Actor, [b'"', ..]) => {
                let attributes = record.top(Key::ActorAttributes).map(|it| record.envelope.members_of(it));
                self.row.entities[Entity::Actor as usize] = Some(None);
                self.string(Column::ActorLogin, Some(member));
                self.string(Column::ActorGravatarId, attributes.and_then(|members| find(members, Key::GravatarId)));
            }
            _ => self.other.push(&record.text[member.name.clone()], value),
        }
    }

    fn entity(&mut self, entity: Entity, object: &Member) {
        let record = self.record;
        let (mut id, mut unknown) = (None, Object::default());
        for member in record.envelope.members_of(object) {
            match (member.key, column_of(entity, member.key), record.value(member)) {
                (Key::Id, _, b"null") => id = None,
                (Key::Id, ..) if let Some(number) = record.integer(member) => id = Some(number),
                (_, Some(column), [b'"', ..] | b"null") => self.string(column, Some(member)),
                (_, _, value) => unknown.push(&record.text[member.name.clone()], value),
            }
        }
        self.row.entities[entity as usize] = Some(id);
        if let Some(unknown) = unknown.finish() {
            self.other.push(&record.text[object.name.clone()], &unknown);
        }
    }

    /// A Timeline record has `repository`, which stays whole in `other`, in place of `repo` and `org`.
    fn timeline_repository(&mut self) {
        let record = self.record;
        let members = record.top(Key::Repository).map_or(&[][..], |it| record.envelope.members_of(it));
        if members.is_empty() || self.row.entities[Entity::Repo as usize].is_some() {
            return;
        }
        let login = |key| record.login(find(members, key)?);
        self.row.entities[Entity::Repo as usize] = Some(find(members, Key::Id).and_then(|id| record.integer(id)));
        self.string(Column::RepoUrl, find(members, Key::Url));
        if let Some((owner, name)) = login(Key::Owner).zip(login(Key::Name)) {
            self.row.texts[Column::RepoName as usize] = make(self.made, &[&owner, b"/", &name]);
        }
        if let (Some(org), None) = (login(Key::Organization), self.row.entities[Entity::Org as usize]) {
            self.row.entities[Entity::Org as usize] = Some(None);
            self.row.texts[Column::OrgLogin as usize] = make(self.made, &[&org]);
        }
    }

    /// Sets `column` to the member's string, or to null if it has none.
    fn string(&mut self, column: Column, member: Option<&Member>) {
        match member.zip(member.and_then(|member| member.string(self.record.text))) {
            Some((member, Cow::Borrowed(_))) => self.verbatim(column, member.value.start + 1..member.value.end - 1),
            Some((_, Cow::Owned(text))) => self.row.texts[column as usize] = make(self.made, &[&text]),
            None => self.row.texts[column as usize] = Text::NULL,
        }
    }

    fn verbatim(&mut self, column: Column, range: Range<usize>) {
        self.row.texts[column as usize] =
            if self.record.in_block { Text::in_block(range) } else { make(self.made, &[&self.record.text[range]]) };
    }
}

fn column_of(entity: Entity, key: Key) -> Option<Column> {
    Some(match (entity, key) {
        (Entity::Actor, Key::Login) => Column::ActorLogin,
        (Entity::Actor, Key::DisplayLogin) => Column::ActorDisplayLogin,
        (Entity::Actor, Key::GravatarId) => Column::ActorGravatarId,
        (Entity::Actor, Key::Url) => Column::ActorUrl,
        (Entity::Actor, Key::AvatarUrl) => Column::ActorAvatarUrl,
        (Entity::Repo, Key::Name) => Column::RepoName,
        (Entity::Repo, Key::Url) => Column::RepoUrl,
        (Entity::Org, Key::Login) => Column::OrgLogin,
        (Entity::Org, Key::GravatarId) => Column::OrgGravatarId,
        (Entity::Org, Key::Url) => Column::OrgUrl,
        (Entity::Org, Key::AvatarUrl) => Column::OrgAvatarUrl,
        _ => return None,
    })
}

fn make(made: &mut Vec<u8>, pieces: &[&[u8]]) -> Text {
    let start = made.len();
    pieces.iter().for_each(|piece| made.extend_from_slice(piece));
    Text::made(start..made.len())
}

/// A JSON object made of members as they were written.
#[derive(Default)]
struct Object(Vec<u8>);

impl Object {
    fn push(&mut self, name: &[u8], value: &[u8]) {
        self.0.push(if self.0.is_empty() { b'{' } else { b',' });
        for piece in [name, b":", value] {
            self.0.extend_from_slice(piece);
        }
    }

    /// `None` if it has no members.
    fn finish(mut self) -> Option<Vec<u8>> {
        self.0.push(b'}');
        (self.0.len() > 1).then_some(self.0)
    }
}
