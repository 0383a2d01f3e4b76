//! `generate_series`. Its rows are made as they are asked for.

use std::cmp::Ordering;

use windrow_codec::Result;
use windrow_values::Datum;

use super::dates::{stamp, zone_of};
use crate::registry::Registry;
use crate::{Rows, invalid};

/// The values from `first` until one is past `last`. `direction` compares the step with zero.
fn series(
    first: Datum,
    last: Datum,
    direction: Ordering,
    next: impl Fn(&Datum) -> Option<Result<Datum>> + Send + 'static,
) -> Result<Rows> {
    if direction.is_eq() {
        return Err(invalid("step size cannot equal zero"));
    }
    let values = std::iter::successors(Some(Ok(first)), move |value| next(value.as_ref().ok()?));
    Ok(Box::new(values.take_while(move |value| value.as_ref().map_or(true, |value| value.compare(&last) != direction))))
}

pub(super) fn register(r: &mut Registry) {
    r.set("generate_series(T, T, T?) T where int4 int8", |_, a| {
        let step = a.get(2).map_or(1, Datum::int);
        series(a[0].clone(), a[1].clone(), step.cmp(&0), move |value| {
            value.int().checked_add(step).map(|next| Ok(next.into()))
        })
    });
    r.set("generate_series(T) T where int4 int8", |_, a| Ok(Box::new((0..=a[0].int()).map(|value| Ok(value.into())))));
    r.set("generate_series(numeric, numeric, numeric?) numeric", |_, a| {
        if a.iter().any(|value| !value.numeric().is_finite()) {
            return Err(invalid("a series cannot start at, stop at or step by NaN or infinity"));
        }
        let step = a.get(2).map_or(1.into(), Datum::numeric);
        series(a[0].clone(), a[1].clone(), step.sign().cmp(&0), move |value| {
            Some(value.numeric().add(&step).map(Datum::from))
        })
    });
    r.set("generate_series(T, T, interval) T where timestamp timestamptz", |c, a| {
        let step = a[2].interval();
        let zone = zone_of(c, &a[0]);
        series(a[0].clone(), a[1].clone(), step.span().cmp(&0), move |value| {
            Some(step.after(value.int(), zone).map(|next| stamp(value, next)))
        })
    });
}
