//! Writes JSON objects without parsing or changing their values.

/// Builds a JSON object from keys and values that are JSON text already.
#[derive(Default)]
pub(super) struct JsonObjectBuilder(Vec<u8>);

impl JsonObjectBuilder {
    pub fn with_capacity(bytes: usize) -> JsonObjectBuilder {
        JsonObjectBuilder(Vec::with_capacity(bytes))
    }

    pub fn push(&mut self, quoted_key: &[u8], value: &[u8]) {
        self.0.push(if self.0.is_empty() { b'{' } else { b',' });
        for part in [quoted_key, b":", value] {
            self.0.extend_from_slice(part);
        }
    }

    /// Returns the object's text, or `None` if it has no members.
    pub fn finish(mut self) -> Option<Vec<u8>> {
        if self.0.is_empty() {
            return None;
        }
        self.0.push(b'}');
        Some(self.0)
    }
}
