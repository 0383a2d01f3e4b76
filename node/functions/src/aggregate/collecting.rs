//! Aggregates whose state is the arguments of all their rows, in order.
//!
//! One that is written WITHIN GROUP has `_within_` before its name here. It gets the sorted value as its first
//! argument, and then the arguments that were written.

use windrow_codec::{Result, SqlState};
use windrow_values::{Array, Datum, Numeric, Type, array, state};

use super::{Aggregate, Finish, State};
use crate::registry::{Code, Registry};
use crate::scalar::json::{document, object_members};
use crate::scalar::ok;
use crate::{Call, check_length, join};

fn append(state: &mut State, values: &[Datum]) -> Result<()> {
    if state.capacity() - state.len() < values.len() {
        windrow_common::memory::check(2 * size_of_val(&state[..]))?;
    }
    state.extend_from_slice(values);
    Ok(())
}

fn array_agg(values: &[Datum]) -> Result<Datum> {
    array::check_size(values.len())?;
    ok((!values.is_empty()).then(|| Array::list(values.into())))
}

fn stacked(arrays: &[Datum]) -> Result<Datum> {
    if arrays.iter().any(Datum::is_null) {
        return Err(state::NULL_NOT_ALLOWED.error("cannot accumulate null arrays"));
    } else if arrays.iter().any(|array| array.array().items.is_empty()) {
        return Err(state::ARRAY_SUBSCRIPT.error("cannot accumulate empty arrays"));
    }
    if arrays.is_empty() { ok(Datum::Null) } else { ok(Array::stack(arrays)?) }
}

fn string_agg(call: &Call<'_>, state: &[Datum]) -> Result<Datum> {
    let mut parts = state.chunks(2).filter(|row| !row[0].is_null()).flat_map(|row| [row[1].bytes(), row[0].bytes()]);
    if parts.next().is_none() {
        return ok(Datum::Null);
    }
    check_length(parts.clone().map(<[u8]>::len).sum())?;
    let bytes = parts.collect::<Vec<_>>().concat();
    if *call.result == Type::Bytea { ok(bytes) } else { ok(&*String::from_utf8_lossy(&bytes)) }
}

fn json_agg(call: &Call<'_>, values: &[Datum]) -> Result<Datum> {
    let item = |(place, value): (usize, &Datum)| {
        let starts_line = place > 0 && matches!(value, Datum::Array(_) | Datum::Record(_));
        format!("{}{}", if starts_line { "\n " } else { "" }, value.to_json(call.clock.zone, call.result))
    };
    let items = join(values.iter().enumerate().map(item), ", ")?;
    if values.is_empty() { ok(Datum::Null) } else { document(call, &format!("[{items}]")) }
}

fn object_agg(call: &Call<'_>, pairs: &[Datum]) -> Result<Datum> {
    if pairs.is_empty() { ok(Datum::Null) } else { document(call, &format!("{{ {} }}", object_members(call, pairs)?)) }
}

/// The value at a `fraction` of the way through sorted `values`, between two of them if need be.
fn interpolate(values: &[&Datum], fraction: f64) -> Result<Datum> {
    let place = fraction * (values.len() - 1) as f64;
    match (values[place.floor() as usize], values[place.ceil() as usize]) {
        (low, _) if place.fract() == 0.0 => Ok(low.clone()),
        (Datum::Interval(low), Datum::Interval(high)) => {
            ok(low.plus(high.plus(low.negate()?)?.scaled(|part| part * place.fract())?)?)
        }
        (low, high) => ok(low.float() + (high.float() - low.float()) * place.fract()),
    }
}

fn pick(values: &[&Datum], fraction: f64) -> Result<Datum> {
    Ok(values[((fraction * values.len() as f64).ceil() as usize).max(1) - 1].clone())
}

/// Each row has a value, and a fraction or an array of them.
fn percentile(state: &[Datum], is_sorted: bool, at: fn(&[&Datum], f64) -> Result<Datum>) -> Result<Datum> {
    let mut values: Vec<_> = state.iter().step_by(2).collect();
    if !is_sorted {
        values.sort_by(|a, b| a.compare(b));
    }
    let one = |fraction: &Datum| match fraction.float() {
        _ if fraction.is_null() => ok(Datum::Null),
        fraction @ 0.0..=1.0 => at(&values, fraction),
        other => Err(SqlState::OUT_OF_RANGE.error(format_args!("percentile value {other} is not between 0 and 1"))),
    };
    match state.get(1) {
        Some(Datum::Array(fractions)) => ok(fractions.map(one)?),
        fraction => one(fraction.unwrap_or(&Datum::Null)),
    }
}

/// That of NUMERICs has their scale.
fn median(call: &Call<'_>, state: &[Datum]) -> Result<Datum> {
    let mut values: Vec<_> = state.iter().collect();
    values.sort_by(|a, b| a.compare(b));
    let Some(high) = values.get(values.len() / 2) else { return ok(Datum::Null) };
    let low = values[(values.len() - 1) / 2];
    match call.result {
        Type::Float4 => Ok(Datum::Real(low.float().midpoint(high.float()) as f32)),
        Type::Float8 => ok(low.float().midpoint(high.float())),
        _ => {
            let sum = low.numeric().add(&high.numeric())?;
            ok(sum.multiply(&Numeric::Small(5, 1))?.truncate(sum.scale().into())?)
        }
    }
}

/// Each row has its own sort key and that of a hypothetical row. Gives the keys that are below, or not above, that.
fn keys_before(state: &[Datum], counts_ties: bool) -> impl Iterator<Item = &Datum> {
    state
        .chunks(2)
        .filter(move |row| row[0].compare(&row[1]).is_lt() || counts_ties && row[0] == row[1])
        .map(|row| &row[0])
}

pub(super) fn register(r: &mut Registry) {
    let mut add = |signature, finish: Finish| {
        r.add(signature, Code::Aggregate(Aggregate { step: append, merge: append, finish, is_ordered: true }))
    };
    add("array_agg(nonarray) array lax", |_, state| array_agg(state));
    add("array_agg(array) array lax", |_, state| stacked(state));
    add("string_agg(T, T) T lax where text bytea", string_agg);
    add("json_agg(any) json lax", json_agg);
    add("jsonb_agg(any) jsonb lax", json_agg);
    add("json_object_agg(any, any) json lax", object_agg);
    add("jsonb_object_agg(any, any) jsonb lax", object_agg);
    add("median(T) T where numeric float4 float8", median);
    add("percentile_cont(float8, float8) float8", |_, state| percentile(state, false, interpolate));

    add("_within_percentile_cont(T, float8) T where float8 interval", |_, state| percentile(state, true, interpolate));
    add("_within_percentile_cont(float8, float8[]) float8[]", |_, state| percentile(state, true, interpolate));
    add("_within_percentile_cont(interval, float8[]) interval[]", |_, state| percentile(state, true, interpolate));
    add("_within_percentile_disc(element, float8) element", |_, state| percentile(state, true, pick));
    add("_within_percentile_disc(element, float8[]) array", |_, state| percentile(state, true, pick));
    add("_within_mode(element) element", |_, state| {
        ok(state.chunk_by(|a, b| a.compare(b).is_eq()).rev().max_by_key(|run| run.len()).map(|run| run[0].clone()))
    });
    add("_hypothetical_rank(bytea, bytea) int8", |_, state| ok(keys_before(state, false).count() + 1));
    add("_hypothetical_dense_rank(bytea, bytea) int8", |_, state| {
        ok(keys_before(state, false).map(Datum::bytes).collect::<std::collections::HashSet<_>>().len() + 1)
    });
    add("_hypothetical_percent_rank(bytea, bytea) float8", |_, state| {
        ok(keys_before(state, false).count() as f64 / (state.len() / 2).max(1) as f64)
    });
    add("_hypothetical_cume_dist(bytea, bytea) float8", |_, state| {
        ok((keys_before(state, true).count() + 1) as f64 / (state.len() / 2 + 1) as f64)
    });
}
