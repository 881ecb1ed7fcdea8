//! JSON values that may have any type, because the archive has changed the types of some between periods.
//!
//! A value that is missing or has an unexpected type reads as `None`, and never spoils the values beside it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;
use std::marker::PhantomData;

use chrono::DateTime;
use serde::de::value::MapAccessDeserializer;
use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

pub(super) type Text<'a> = Option<Cow<'a, str>>;

/// Parses the object in `json`. If a key appears twice, `rewritten` gets a copy that has only its last value.
pub(super) fn parse_object<'a, T: Deserialize<'a>>(json: &'a str, rewritten: &'a OnceCell<String>) -> Option<T> {
    if let Ok(Object(object)) = serde_json::from_str(json) {
        return object;
    }
    let value: Value = serde_json::from_str(json).ok()?;
    serde_json::from_str::<Object<T>>(rewritten.get_or_init(|| value.to_string())).ok()?.0
}

/// A value that is decoded only when it is asked for.
#[derive(Clone, Copy, Default, Deserialize)]
pub(super) struct Raw<'a>(#[serde(borrow)] Option<&'a RawValue>);

impl<'a> Raw<'a> {
    /// False if the value is missing or null.
    pub fn is_present(self) -> bool {
        self.0.is_some()
    }

    pub fn parse<T: Deserialize<'a>>(self) -> Option<T> {
        serde_json::from_str(self.0?.get()).ok()
    }

    pub fn text(self) -> Text<'a> {
        let content = self.0?.get().strip_prefix('"')?.strip_suffix('"')?;
        if content.contains('\\') { self.parse().map(Cow::Owned) } else { Some(Cow::Borrowed(content)) }
    }

    /// The value as a number, which may be written as a string.
    pub fn integer(self) -> Option<i64> {
        self.0?.get().trim_matches('"').parse().ok()
    }

    /// The value as a time, in microseconds since 1970.
    pub fn time(self) -> Option<i64> {
        let text = self.text()?;
        let time =
            DateTime::parse_from_rfc3339(&text).or_else(|_| DateTime::parse_from_str(&text, "%Y/%m/%d %H:%M:%S %z"));
        Some(time.ok()?.timestamp_micros())
    }
}

/// A `T` if the value is a JSON object, and `None` if it is anything else.
pub(super) struct Object<T>(pub Option<T>);

impl<T> Object<T> {
    pub fn get(&self) -> Option<&T> {
        self.0.as_ref()
    }
}

impl<T> Default for Object<T> {
    fn default() -> Object<T> {
        Object(None)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Object<T>, D::Error> {
        deserializer.deserialize_any(ObjectVisitor(PhantomData)).map(Object)
    }
}

struct ObjectVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ObjectVisitor<T> {
    type Value = Option<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<Option<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(members)).map(Some)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Option<T>, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| None)
    }

    fn visit_unit<E>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_str<E>(self, _: &str) -> Result<Option<T>, E> {
        Ok(None)
    }
}
