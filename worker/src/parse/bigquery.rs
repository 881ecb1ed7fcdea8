//! Restores a record that was exported from BigQuery's `githubarchive` tables to the shape that the archive has.
//!
//! Those tables keep `payload` as a string of JSON. Members that have no column there are in a second string of JSON,
//! `other`, under the key of the object that they were taken from. Exports may also write an absent value as null.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::CString;

use crate::parse::envelope::{Envelope, Key, find_member};
use crate::parse::object_builder::JsonObjectBuilder;
use crate::parse::scanner::{self, Scanner};
use crate::parse::{integer, timestamp};

const NULL: &[u8] = b"null";
const OTHER: &[u8] = br#""other""#;
const PAYLOAD: &[u8] = br#""payload""#;
const ACTOR: &[u8] = br#""actor""#;
const REPO: &[u8] = br#""repo""#;
const ORG: &[u8] = br#""org""#;

/// The members of a JSON object. Keys and values are JSON text, so the keys have their quotes.
type Members<'a> = BTreeMap<&'a [u8], Cow<'a, [u8]>>;

/// Returns the text of the original record, or `None` if the record that was scanned into `envelope` is not an export.
pub(super) fn restore(text: &[u8], envelope: &Envelope) -> Option<Vec<u8>> {
    let value_of = |key| find_member(&envelope.top_level, key).map(|member| &text[member.value.clone()]);
    let payload = value_of(Key::Payload).and_then(embedded_json);
    let other = match value_of(Key::Other) {
        Some(NULL) => Some(NULL.to_vec()),
        value => value.and_then(embedded_json),
    };
    let has_bigquery_time = value_of(Key::CreatedAt).is_some_and(|time| time.ends_with(b" UTC\""));
    if payload.is_none() && other.is_none() && !has_bigquery_time {
        return None;
    }

    let mut record = collect_members(text, envelope);
    if let Some(payload) = payload {
        record.insert(PAYLOAD, payload.into());
    }
    restore_scalars(&mut record);
    for key in [ACTOR, REPO, ORG] {
        restore_struct(&mut record, key);
    }
    if let Some(other) = other.as_deref().or(value_of(Key::Other)) {
        merge_other(&mut record, other);
    }
    restore_timeline_objects(&mut record);
    Some(to_json(&record))
}

/// The content of the JSON string `value`, if that content is a JSON object or null.
fn embedded_json(value: &[u8]) -> Option<Vec<u8>> {
    if !value.starts_with(b"\"") {
        return None;
    }
    // Unlike a `String`, a `CString` can hold bytes that are not UTF-8. They are repaired later, as in any record.
    let content = serde_json::from_slice::<CString>(value).ok()?;
    let json = content.as_bytes().trim_ascii();
    (json == NULL || scanner::is_object(json)).then(|| json.to_vec())
}

/// The `bq` command writes booleans as strings. A time without a zone is in UTC, as all of BigQuery's times are.
fn restore_scalars(record: &mut Members<'_>) {
    if let Some(public) = record.get_mut(&br#""public""#[..])
        && matches!(&public[..], br#""true""# | br#""false""#)
    {
        *public = public[1..public.len() - 1].to_vec().into();
    }
    if let Some(created_at) = record.get_mut(&br#""created_at""#[..])
        && let [b'"', time @ .., b'"'] = &created_at[..]
        && timestamp::parse(&[time, b"Z"].concat()).is_some()
    {
        *created_at = [b"\"", time, b"Z\""].concat().into();
    }
}

/// Makes a struct's id a number, and removes its null fields, or the whole struct if it has no others. The struct may
/// be a string of JSON.
fn restore_struct(record: &mut Members<'_>, key: &'static [u8]) {
    let Some(value) = record.get(key) else { return };
    let json = embedded_json(value).unwrap_or_else(|| value.to_vec());
    let Some(mut fields) = parse_members(&json) else { return };
    fields.retain(|_, value| **value != *NULL);
    if let Some(id) = fields.get_mut(&br#""id""#[..])
        && let Some(number) = integer::parse(id)
    {
        *id = number.to_string().into_bytes().into();
    }
    if fields.is_empty() {
        record.remove(key);
    } else {
        record.insert(key, to_json(&fields).into());
    }
}

/// Puts the members of `other` back into the record. If one of them contradicts the record, the record's value counts,
/// and the member `other` stays as it is, so that nothing is lost.
fn merge_other<'a>(record: &mut Members<'a>, other: &'a [u8]) {
    if matches!(other, NULL | br#""""#) {
        record.remove(OTHER);
    }
    let Some(members) = parse_members(other) else { return };
    let exported = record.remove(OTHER);
    let mut is_complete = true;
    for (key, value) in members {
        // A payload keeps its bytes, so nothing is merged into it.
        match record.get(key).filter(|_| key != PAYLOAD).and_then(|present| merge_objects(present, &value)) {
            Some((merged, has_both)) => {
                record.insert(key, merged.into());
                is_complete &= has_both;
            }
            None => is_complete &= add_member(record, key, value),
        }
    }
    if !is_complete && let Some(exported) = exported {
        record.insert(OTHER, exported);
    }
}

/// In a Timeline record, BigQuery has moved some members of `actor_attributes` to `actor`, and some of `repository` to
/// `repo`. This puts them back.
fn restore_timeline_objects(record: &mut Members<'_>) {
    copy_members(record, ACTOR, br#""actor_attributes""#);
    // The name that was taken from `repository` lacks the owner. The decoder makes a complete `repo` if there is none.
    let repo = record.get(REPO).and_then(|repo| parse_members(repo));
    let has_full_name = repo.is_some_and(|repo| repo.get(&br#""name""#[..]).is_some_and(|name| name.contains(&b'/')));
    if !has_full_name && copy_members(record, REPO, br#""repository""#) {
        record.remove(REPO);
    }
}

/// Adds the members of the object under `from` to the object under `to`. Returns whether that has them all afterwards.
fn copy_members(record: &mut Members<'_>, from: &[u8], to: &'static [u8]) -> bool {
    let (Some(source), Some(target)) = (record.get(from), record.get(to)) else { return false };
    let Some((merged, has_both)) = merge_objects(target, source) else { return false };
    record.insert(to, merged.into());
    has_both
}

/// Returns `base` with the members of `additions`, and whether all of them could be added. `None` unless both are
/// objects.
fn merge_objects(base: &[u8], additions: &[u8]) -> Option<(Vec<u8>, bool)> {
    let mut merged = parse_members(base)?;
    let mut has_both = true;
    for (key, value) in parse_members(additions)? {
        has_both &= add_member(&mut merged, key, value);
    }
    Some((to_json(&merged), has_both))
}

/// Returns false, and changes nothing, if `members` has another value for `key`. Null contradicts no value.
fn add_member<'a>(members: &mut Members<'a>, key: &'a [u8], value: Cow<'a, [u8]>) -> bool {
    match members.get(key) {
        Some(present) if **present != *NULL => *present == value || *value == *NULL,
        _ => {
            members.insert(key, value);
            true
        }
    }
}

/// The members of the valid JSON value `json`, if it is an object.
fn parse_members(json: &[u8]) -> Option<Members<'_>> {
    if !json.starts_with(b"{") {
        return None;
    }
    let mut envelope = Envelope::default();
    Scanner::new(json, usize::MAX).scan_record(0, &mut envelope).ok()?;
    Some(collect_members(json, &envelope))
}

fn collect_members<'a>(text: &'a [u8], envelope: &Envelope) -> Members<'a> {
    let mut members = Members::new();
    for member in &envelope.top_level {
        members.insert(&text[member.name.clone()], Cow::Borrowed(&text[member.value.clone()]));
    }
    members
}

fn to_json(members: &Members<'_>) -> Vec<u8> {
    let mut object = JsonObjectBuilder::default();
    for (key, value) in members {
        object.push(key, value);
    }
    object.finish().unwrap_or_else(|| b"{}".to_vec())
}
