//! What a lock covers: some keys, or a span of them. Tags are part of the stored format.

use serde::{Deserialize, Serialize};

/// The keys from `first` to `last`, both included.
#[derive(Clone, PartialEq, prost::Message, Serialize, Deserialize)]
pub struct KeySpan {
    #[prost(bytes = "vec", tag = "1")]
    pub first: Vec<u8>,
    /// Absent if the span has no end.
    #[prost(bytes = "vec", optional, tag = "2")]
    pub last: Option<Vec<u8>>,
}

#[derive(Clone, PartialEq, prost::Message, Serialize, Deserialize)]
pub struct LockTarget {
    /// In order. Without a span these are the keys that are covered, and with one those that are spared.
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub keys: Vec<Vec<u8>>,
    #[prost(message, optional, tag = "2")]
    pub span: Option<KeySpan>,
}

impl KeySpan {
    /// Whether it has any of the keys from `first` to `last`.
    pub fn overlaps(&self, first: &[u8], last: &[u8]) -> bool {
        self.first[..] <= *last && self.last.as_deref().is_none_or(|own| first <= own)
    }

    fn meets(&self, other: &Self) -> bool {
        let starts_in_time = |a: &Self, b: &Self| b.last.as_ref().is_none_or(|last| a.first <= *last);
        starts_in_time(self, other) && starts_in_time(other, self)
    }

    pub(crate) fn bounds(&self) -> (std::ops::Bound<&[u8]>, std::ops::Bound<&[u8]>) {
        use std::ops::Bound::{Included, Unbounded};
        (Included(&self.first), self.last.as_deref().map_or(Unbounded, Included))
    }
}

impl LockTarget {
    pub fn of_keys(mut keys: Vec<Vec<u8>>) -> Self {
        keys.sort_unstable();
        keys.dedup();
        Self { keys, span: None }
    }

    pub fn of_span(span: KeySpan) -> Self {
        Self { keys: Vec::new(), span: Some(span) }
    }

    pub fn everything() -> Self {
        Self::of_span(KeySpan::default())
    }

    pub fn is_everything(&self) -> bool {
        self.keys.is_empty() && self.span.as_ref().is_some_and(|span| span.first.is_empty() && span.last.is_none())
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        let is_listed = self.keys.binary_search_by(|own| own[..].cmp(key)).is_ok();
        self.span.as_ref().map_or(is_listed, |span| !is_listed && span.overlaps(key, key))
    }

    /// Whether the two may cover one key. Two spans that overlap are taken to, whatever they spare.
    pub fn meets(&self, other: &Self) -> bool {
        match (&self.span, &other.span) {
            (Some(own), Some(other)) => own.meets(other),
            (None, None) if other.keys.len() < self.keys.len() => other.meets(self),
            (None, _) => self.keys.iter().any(|key| other.covers(key)),
            (Some(_), None) => other.meets(self),
        }
    }
}
