//! Maps the members of a scanned record to the columns of a row.
//!
//! The archive's formats are told apart by the shape of each record. Nothing is dropped: a member that fits no column
//! goes into the JSON object in the column `other`.

use std::borrow::Cow;
use std::ops::Range;

use ghlake_events::schema::{StringColumn, StructColumn};

use crate::parse::envelope::{Envelope, Key, Member, find_member};
use crate::parse::mismatch::Column;
use crate::parse::object_builder::JsonObjectBuilder;
use crate::parse::row::{Row, StringRef};
use crate::parse::{identity, integer, timestamp};

/// How much of an unusable value is quoted in the reason for a quarantine.
const MAX_QUOTED_BYTES: usize = 60;

/// A record that has been scanned successfully.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    /// The text that `envelope` points into: the whole block, or a restored or repaired copy of the record.
    pub text: &'a [u8],
    pub envelope: &'a Envelope,
    pub text_is_block: bool,
    /// The record's bytes as they are in the source, before any repair.
    pub original: &'a [u8],
}

impl<'a> Record<'a> {
    /// Whether this object is likely to be an event, which it must be to end a damaged span. The test is strict because
    /// payloads are full of objects that have a `type` and a `created_at`.
    pub fn looks_like_event(self) -> bool {
        let has_event_type = self.top_level_string(Key::Type).is_some_and(|name| name.ends_with(b"Event"));
        let event_keys = [Key::Actor, Key::Repo, Key::Repository, Key::Payload];
        has_event_type && event_keys.into_iter().any(|key| self.top_level(key).is_some())
    }

    /// Returns the record's row and the columns whose values do not fit them, or else the reason to quarantine the
    /// record. Strings that are not in the block are appended to `arena`.
    pub fn decode(self, seq: u64, arena: &mut Vec<u8>) -> Result<(Row, Vec<Column>), String> {
        let event_type = self.top_level_string(Key::Type).filter(|name| !name.is_empty()).ok_or("no type")?;
        let created_at = self.top_level_string(Key::CreatedAt).and_then(|text| timestamp::parse(&text));
        let created_at = created_at.ok_or_else(|| self.unusable_time_reason())?;

        let row = Row::new(seq, created_at);
        let other = JsonObjectBuilder::with_capacity(self.original.len());
        let mut builder = RowBuilder { record: self, row, arena, other, mismatches: Vec::new() };
        for member in &self.envelope.top_level {
            builder.add_member(member);
        }
        builder.add_timeline_repository();
        let (mut row, mismatches) = builder.finish();

        row.identity = match row.string(StringColumn::Id).resolve([self.text, arena]) {
            Some(id) => identity::from_fields(id, &event_type, created_at),
            None => identity::from_record_bytes(self.original, created_at),
        };
        Ok((row, mismatches))
    }

    fn unusable_time_reason(self) -> String {
        let Some(member) = self.top_level(Key::CreatedAt) else { return "no usable created_at".into() };
        let value = self.raw_value(member);
        let quoted = String::from_utf8_lossy(&value[..value.len().min(MAX_QUOTED_BYTES)]);
        format!("no usable created_at: {} is not a time like 2016-01-01T15:00:00Z", quoted.replace(['\n', '\r'], " "))
    }

    fn top_level(self, key: Key) -> Option<&'a Member> {
        find_member(&self.envelope.top_level, key)
    }

    fn top_level_string(self, key: Key) -> Option<Cow<'a, [u8]>> {
        self.top_level(key)?.string(self.text)
    }

    /// The members of the top-level object under `key`. There are none if the record has no such object.
    fn members_under(self, key: Key) -> &'a [Member] {
        match self.top_level(key) {
            Some(object) => self.envelope.members_of(object),
            None => &[],
        }
    }

    /// Whether a later top-level member has the same key as `member`.
    fn is_overridden(self, member: &Member) -> bool {
        self.top_level(member.key).is_some_and(|last| last.name != member.name)
    }

    fn raw_name(self, member: &Member) -> &'a [u8] {
        &self.text[member.name.clone()]
    }

    fn raw_value(self, member: &Member) -> &'a [u8] {
        &self.text[member.value.clone()]
    }

    fn integer(self, member: &Member) -> Option<i64> {
        integer::parse(self.raw_value(member))
    }

    /// A name in a Timeline record, which is either a string or an object with a `login`. An empty name gives `None`.
    fn timeline_name(self, member: &Member) -> Option<Cow<'a, [u8]>> {
        let name: Cow<'a, [u8]> = match self.raw_value(member) {
            object @ [b'{', ..] => {
                let user: serde_json::Value = serde_json::from_slice(object).ok()?;
                user.get("login")?.as_str()?.as_bytes().to_vec().into()
            }
            _ => member.string(self.text)?,
        };
        (!name.is_empty()).then_some(name)
    }
}

/// Fills in the row of one record, member by member.
struct RowBuilder<'a, 'b> {
    record: Record<'a>,
    row: Row,
    arena: &'b mut Vec<u8>,
    /// The value of the column `other`.
    other: JsonObjectBuilder,
    /// The columns whose values do not fit them, each once.
    mismatches: Vec<Column>,
}

impl RowBuilder<'_, '_> {
    /// Stores a top-level member in its column, or else in `other`.
    fn add_member(&mut self, member: &Member) {
        let record = self.record;
        let value = record.raw_value(member);
        let has_column = matches!(
            member.key,
            Key::Id | Key::Public | Key::Payload | Key::Actor | Key::Repo | Key::Org | Key::Type | Key::CreatedAt
        );
        if has_column && (value == b"null" || record.is_overridden(member)) {
            return;
        }
        match (member.key, value) {
            // The row was created with it.
            (Key::CreatedAt, _) => {}
            (Key::Type, _) => self.set_string(StringColumn::Type, Some(member)),
            (Key::Payload, _) => {
                // A string that holds a JSON object has been replaced by it. No view can read any other string.
                if value.starts_with(b"\"") {
                    self.note_mismatch(Column::String(StringColumn::Payload));
                }
                self.set_verbatim(StringColumn::Payload, member.value.clone());
            }
            (Key::Id, [b'"', ..]) => self.set_string(StringColumn::Id, Some(member)),
            (Key::Id, _) if value.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-') => {
                self.set_verbatim(StringColumn::Id, member.value.clone());
            }
            (Key::Id, _) if let Some(id) = record.integer(member) => {
                self.set_concatenated(StringColumn::Id, &[id.to_string().as_bytes()]);
            }
            (Key::Public, b"true" | b"1") => self.row.public = Some(true),
            (Key::Public, b"false" | b"0") => self.row.public = Some(false),
            (Key::Actor, [b'{', ..]) => self.add_struct(StructColumn::Actor, member),
            (Key::Repo, [b'{', ..]) => self.add_struct(StructColumn::Repo, member),
            (Key::Org, [b'{', ..]) => self.add_struct(StructColumn::Org, member),
            (Key::Actor, [b'"', ..]) => self.add_timeline_actor(member),
            _ => {
                if let Some(column) = intended_column(member.key, value) {
                    self.note_mismatch(column);
                }
                self.other.push(record.raw_name(member), value);
            }
        }
    }

    fn note_mismatch(&mut self, column: Column) {
        if !self.mismatches.contains(&column) {
            self.mismatches.push(column);
        }
    }

    /// Fills a struct column from `object`. Members that fit none of its fields go into `other`, under the object's
    /// key.
    fn add_struct(&mut self, column: StructColumn, object: &Member) {
        let record = self.record;
        let mut id = None;
        let mut unmapped = JsonObjectBuilder::default();
        for member in record.envelope.members_of(object) {
            match (member.key, string_field_for(column, member.key), record.raw_value(member)) {
                (Key::Id, _, b"null") => id = None,
                (Key::Id, ..) if let Some(number) = record.integer(member) => id = Some(number),
                (_, Some(field), [b'"', ..] | b"null") => self.set_string(field, Some(member)),
                (key, field, value) => {
                    if key == Key::Id {
                        self.note_mismatch(Column::StructId(column));
                    } else if let Some(field) = field {
                        self.note_mismatch(Column::String(field));
                    }
                    unmapped.push(record.raw_name(member), value);
                }
            }
        }
        self.row.struct_ids[column as usize] = Some(id);
        if let Some(unmapped) = unmapped.finish() {
            self.other.push(record.raw_name(object), &unmapped);
        }
    }

    /// In a Timeline record, `actor` is only the login, and the details are in `actor_attributes`.
    fn add_timeline_actor(&mut self, login: &Member) {
        let attributes = self.record.members_under(Key::ActorAttributes);
        self.row.struct_ids[StructColumn::Actor as usize] = Some(None);
        self.set_string(StringColumn::ActorLogin, Some(login));
        self.set_string(StringColumn::ActorGravatarId, find_member(attributes, Key::GravatarId));
    }

    /// A Timeline record has `repository` instead of `repo` and `org`. This fills those two columns from it. The whole
    /// of `repository` is also kept in `other`.
    fn add_timeline_repository(&mut self) {
        let record = self.record;
        let members = record.members_under(Key::Repository);
        if members.is_empty() || self.row.struct_ids[StructColumn::Repo as usize].is_some() {
            return;
        }
        let name_under = |key| record.timeline_name(find_member(members, key)?);
        let id_member = find_member(members, Key::Id).filter(|id| record.raw_value(id) != b"null");
        let id = id_member.and_then(|id| record.integer(id));
        if id_member.is_some() && id.is_none() {
            self.note_mismatch(Column::StructId(StructColumn::Repo));
        }
        self.row.struct_ids[StructColumn::Repo as usize] = Some(id);
        self.set_string(StringColumn::RepoUrl, find_member(members, Key::Url));
        if let (Some(owner), Some(name)) = (name_under(Key::Owner), name_under(Key::Name)) {
            self.set_concatenated(StringColumn::RepoName, &[&owner, b"/", &name]);
        }
        if let Some(org) = name_under(Key::Organization)
            && self.row.struct_ids[StructColumn::Org as usize].is_none()
        {
            self.row.struct_ids[StructColumn::Org as usize] = Some(None);
            self.set_concatenated(StringColumn::OrgLogin, &[&org]);
        }
    }

    /// Sets `column` to the member's value if that is a string, and to null otherwise.
    fn set_string(&mut self, column: StringColumn, member: Option<&Member>) {
        let content = member.and_then(|member| member.string(self.record.text));
        match (member, content) {
            // The string has no escapes, so the column can point between its quotes.
            (Some(member), Some(Cow::Borrowed(_))) => {
                self.set_verbatim(column, member.value.start + 1..member.value.end - 1);
            }
            (_, Some(Cow::Owned(unescaped))) => self.set_concatenated(column, &[&unescaped]),
            _ => self.row.strings[column as usize] = StringRef::NULL,
        }
    }

    /// Sets `column` to a range of the record's text. It is copied only if that text is a temporary copy.
    fn set_verbatim(&mut self, column: StringColumn, range: Range<usize>) {
        let record = self.record;
        if record.text_is_block {
            self.row.strings[column as usize] = StringRef::in_block(range);
        } else {
            self.set_concatenated(column, &[&record.text[range]]);
        }
    }

    /// Copies `parts` to the arena, and sets `column` to their concatenation.
    fn set_concatenated(&mut self, column: StringColumn, parts: &[&[u8]]) {
        let start = self.arena.len();
        for part in parts {
            self.arena.extend_from_slice(part);
        }
        self.row.strings[column as usize] = StringRef::in_arena(start..self.arena.len());
    }

    fn finish(mut self) -> (Row, Vec<Column>) {
        if let Some(other) = std::mem::take(&mut self.other).finish() {
            self.set_concatenated(StringColumn::Other, &[&other]);
        }
        (self.row, self.mismatches)
    }
}

/// The column that a top-level member was meant for, given that its `value` could not be stored there.
fn intended_column(key: Key, value: &[u8]) -> Option<Column> {
    Some(match key {
        Key::Id => Column::String(StringColumn::Id),
        Key::Public => Column::Public,
        Key::Actor => Column::Struct(StructColumn::Actor),
        Key::Repo => Column::Struct(StructColumn::Repo),
        Key::Org => Column::Struct(StructColumn::Org),
        // This is BigQuery's column of that name, and it could not be merged into the record.
        Key::Other if value.starts_with(b"\"{") => Column::String(StringColumn::Other),
        _ => return None,
    })
}

/// The string field of `column` that is filled from the input's `key`, if there is one.
fn string_field_for(column: StructColumn, key: Key) -> Option<StringColumn> {
    Some(match (column, key) {
        (StructColumn::Actor, Key::Login) => StringColumn::ActorLogin,
        (StructColumn::Actor, Key::DisplayLogin) => StringColumn::ActorDisplayLogin,
        (StructColumn::Actor, Key::GravatarId) => StringColumn::ActorGravatarId,
        (StructColumn::Actor, Key::Url) => StringColumn::ActorUrl,
        (StructColumn::Actor, Key::AvatarUrl) => StringColumn::ActorAvatarUrl,
        (StructColumn::Repo, Key::Name) => StringColumn::RepoName,
        (StructColumn::Repo, Key::Url) => StringColumn::RepoUrl,
        (StructColumn::Org, Key::Login) => StringColumn::OrgLogin,
        (StructColumn::Org, Key::GravatarId) => StringColumn::OrgGravatarId,
        (StructColumn::Org, Key::Url) => StringColumn::OrgUrl,
        (StructColumn::Org, Key::AvatarUrl) => StringColumn::OrgAvatarUrl,
        _ => return None,
    })
}
