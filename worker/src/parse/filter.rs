//! Applies the table's filter to rows.

use std::borrow::Cow;

use foldhash::HashSet;
use ghlake_events::schema::{StringColumn, StructColumn};
use ghlake_proto::v1::Filter;

use crate::parse::gaps::{self, Event};
use crate::parse::row::Row;

/// A filter, in a form in which a row is looked up quickly.
#[derive(Debug)]
pub(crate) struct RowFilter {
    types: NameSet,
    not_types: NameSet,
    repos: NameSet,
    /// From the values `owner/*`.
    owners: NameSet,
    repo_ids: HashSet<i64>,
    users: NameSet,
    user_ids: HashSet<i64>,
    no_bots: bool,
    no_payload: bool,
}

impl RowFilter {
    pub fn new(filter: Filter) -> RowFilter {
        let (owners, repos): (Vec<_>, Vec<_>) = filter.repos.into_iter().partition(|name| name.ends_with("/*"));
        RowFilter {
            types: NameSet::new(filter.types),
            not_types: NameSet::new(filter.not_types),
            repos: NameSet::new(repos),
            owners: NameSet::new(owners.iter().map(|pattern| pattern.trim_end_matches("/*").to_owned())),
            repo_ids: filter.repo_ids.into_iter().collect(),
            users: NameSet::new(filter.users),
            user_ids: filter.user_ids.into_iter().collect(),
            no_bots: filter.no_bots,
            no_payload: filter.no_payload,
        }
    }

    pub(super) fn keeps_payloads(&self) -> bool {
        !self.no_payload
    }

    /// Returns whether to keep `row`, whose strings are in `block` and `arena`. It drops the payload of a row that is
    /// kept, if the filter says so.
    pub(super) fn apply(&self, row: &mut Row, block: &[u8], arena: &mut Vec<u8>) -> bool {
        let event = Event { row, buffers: [block, arena] };
        let is_kept = self.keeps_type(event) && self.keeps_repo(event) && self.keeps_user(event);
        if is_kept && self.no_payload {
            gaps::drop_payload(row, block, arena);
        }
        is_kept
    }

    fn keeps_type(&self, event: Event) -> bool {
        let event_type = event.string(StringColumn::Type).unwrap_or_default();
        (self.types.is_empty() || self.types.contains(event_type)) && !self.not_types.contains(event_type)
    }

    fn keeps_repo(&self, event: Event) -> bool {
        let has_names = !self.repos.is_empty() || !self.owners.is_empty();
        let has_ids = !self.repo_ids.is_empty();
        let is_listed = |name: Cow<[u8]>| {
            self.repos.contains(&name)
                || memchr::memchr(b'/', &name).is_some_and(|end| self.owners.contains(&name[..end]))
        };
        !has_names && !has_ids
            || has_names && event.repo_name().is_some_and(is_listed)
            || has_ids && event.repo_id().is_some_and(|id| self.repo_ids.contains(&id))
    }

    /// An event whose user is not known is not by a bot.
    fn keeps_user(&self, event: Event) -> bool {
        if self.no_bots && event.user_login().is_some_and(|login| login.ends_with(b"[bot]")) {
            return false;
        }
        self.users.is_empty() && self.user_ids.is_empty()
            || event.stored_id(StructColumn::Actor).is_some_and(|id| self.user_ids.contains(&id))
            || event.user_login().is_some_and(|login| self.users.contains(&login))
    }
}

/// Names that match in any case. They are kept in lower case.
#[derive(Debug)]
struct NameSet(HashSet<Box<[u8]>>);

impl NameSet {
    fn new(names: impl IntoIterator<Item = String>) -> NameSet {
        NameSet(names.into_iter().map(|name| name.to_lowercase().into_bytes().into()).collect())
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn contains(&self, name: &[u8]) -> bool {
        if self.is_empty() {
            return false;
        }
        // Nearly every name is short and ASCII, and needs no allocation.
        let mut buffer = [0; 64];
        match buffer.get_mut(..name.len()).filter(|_| name.is_ascii()) {
            Some(lower_case) => {
                lower_case.copy_from_slice(name);
                lower_case.make_ascii_lowercase();
                self.0.contains(&*lower_case)
            }
            None => self.0.contains(String::from_utf8_lossy(name).to_lowercase().as_bytes()),
        }
    }
}
