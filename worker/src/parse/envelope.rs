//! The envelope of a record: the positions of its members in the text. The scanner fills it in, and the decoder reads
//! it.

use std::borrow::Cow;
use std::ops::Range;

/// The JSON keys that the decoder looks for, at the top level of a record or one level down.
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
    Other,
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
    /// `name` has no quotes and no escapes.
    #[inline]
    pub fn from_name(name: &[u8]) -> Key {
        match name {
            b"id" => Key::Id,
            b"type" => Key::Type,
            b"created_at" => Key::CreatedAt,
            b"public" => Key::Public,
            b"payload" => Key::Payload,
            b"actor" => Key::Actor,
            b"repo" => Key::Repo,
            b"org" => Key::Org,
            b"other" => Key::Other,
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

    /// Whether the decoder needs the members of an object under this key.
    pub fn needs_nested_members(self) -> bool {
        matches!(self, Key::Actor | Key::Repo | Key::Org | Key::ActorAttributes | Key::Repository)
    }
}

/// A key and its value in a JSON object. `name` and `value` are positions in the scanned text.
#[derive(Clone, Debug)]
pub(super) struct Member {
    pub key: Key,
    /// The key as it is written, with its quotes.
    pub name: Range<usize>,
    pub value: Range<usize>,
    /// Whether there is a backslash in the value.
    pub has_escapes: bool,
    /// Where the value's own members are in [`Envelope::nested`].
    pub nested: Range<usize>,
}

impl Member {
    /// The value without quotes and escapes, if it is a string.
    pub fn string<'a>(&self, text: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        unquote(&text[self.value.clone()], self.has_escapes)
    }
}

/// The content of the JSON string `quoted`, or `None` if it is not a string. It is borrowed unless it has escapes.
#[inline]
pub(super) fn unquote(quoted: &[u8], has_escapes: bool) -> Option<Cow<'_, [u8]>> {
    match quoted {
        [b'"', content @ .., b'"'] if !has_escapes => Some(content.into()),
        _ => serde_json::from_slice::<String>(quoted).ok().map(|content| content.into_bytes().into()),
    }
}

/// The members of one record, and the members of those of its objects that columns are filled from.
#[derive(Default)]
pub(super) struct Envelope {
    pub top_level: Vec<Member>,
    pub nested: Vec<Member>,
    pub has_lone_surrogate: bool,
}

impl Envelope {
    /// The members of `member`'s value. They are recorded only if [`Key::needs_nested_members`] says so.
    pub fn members_of(&self, member: &Member) -> &[Member] {
        &self.nested[member.nested.clone()]
    }
}

/// Finds the member with this key. If a key is repeated, the last one counts, as in most JSON parsers.
pub(super) fn find_member(members: &[Member], key: Key) -> Option<&Member> {
    members.iter().rfind(|member| member.key == key)
}
