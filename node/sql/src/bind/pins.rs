//! Making SQL that is to be stored mean the same in every session, and at any later time.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::UserType;
use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_syntax::ast::Span;
use windrow_syntax::{quote_name, quote_text};
use windrow_values::{Datum, Zone};

use super::Binder;

/// What binding has found of the parts of one text whose meaning depends on the session: literals of dates and times,
/// and the names of users' types.
pub struct Pins {
    sql: Arc<str>,
    /// Each string literal, by the address of its value, which a copy shares. Holding the value keeps that unique.
    strings: BTreeMap<usize, (Datum, Span)>,
    /// By where it starts: where each part ends, and what replaces it.
    replacements: BTreeMap<usize, (usize, String)>,
}

fn address(string: &Datum) -> usize {
    string.str().as_ptr().addr()
}

impl Pins {
    pub(super) fn note_string(&mut self, value: &Datum, span: &Span) {
        if matches!(value, Datum::Text(_)) {
            self.strings.insert(address(value), (value.clone(), span.clone()));
        }
    }

    /// The literal `string` has been read as `time`.
    pub(super) fn pin_time(&mut self, string: &Datum, time: &Datum, zone: Zone) {
        if let Some((_, span)) = self.strings.get(&address(string)) {
            let new = quote_text(&time.to_text(zone));
            let (_, kept) = self.replacements.entry(span.start).or_insert((span.end, new.clone()));
            // A literal may be read as several types. A timestamp's text serves for its date too.
            let extends = |long: &str, short: &str| long.starts_with(short.trim_end_matches('\''));
            if extends(&new, kept) {
                *kept = new;
            } else if !extends(kept, &new) {
                *kept = self.sql[span.clone()].into();
            }
        }
    }

    pub(super) fn pin_type(&mut self, span: &Span, own: &UserType) {
        if own.schema != DEFAULT_SCHEMA {
            let name = format!("{}.{}", quote_name(&own.schema), quote_name(&own.name));
            self.replacements.insert(span.start, (span.end, name));
        }
    }
}

impl Binder<'_> {
    /// Starts to gather the pins of the text that is being bound.
    pub fn start_pinning(&mut self) {
        self.pins =
            Some(Pins { sql: self.sql.clone(), strings: BTreeMap::new(), replacements: BTreeMap::new() }.into());
    }

    /// `None` while other text is bound, such as a view's or a domain's.
    pub(super) fn own_pins(&mut self) -> Option<&mut Pins> {
        self.pins.as_deref_mut().filter(|pins| Arc::ptr_eq(&pins.sql, &self.sql))
    }

    /// A part of the text, with its pins in place.
    pub fn pinned_text(&self, span: Span) -> String {
        let Some(pins) = &self.pins else { return self.sql[span].into() };
        let mut text = String::new();
        let mut copied = span.start;
        for (start, (end, replacement)) in pins.replacements.range(span.clone()) {
            text.extend([&pins.sql[copied..*start], replacement]);
            copied = *end;
        }
        text + &pins.sql[copied..span.end]
    }
}
