//! Arrays: subscripts, operators and functions.

use std::collections::HashSet;

use windrow_codec::{Error, Result, SqlState};
use windrow_values::array::{Dimension, check_size};
use windrow_values::{Array, Datum, Record, Type, state, unsupported};

use super::{ok, rows};
use crate::join;
use crate::registry::Registry;

fn bad_subscript(cause: &str) -> Error {
    state::ARRAY_SUBSCRIPT.error(cause)
}

/// `array[i][j]…`
pub fn element(array: &Array, subscripts: &[i64]) -> Datum {
    array.position(subscripts).map_or(Datum::Null, |place| array.items[place].clone())
}

/// The positions of the elements within these inclusive `ranges`, one for each dimension, in order.
fn positions(array: &Array, ranges: &[(i64, i64)]) -> Vec<usize> {
    array.dimensions.iter().zip(ranges).fold(vec![0], |starts, (dimension, (low, high))| {
        let offsets = (low - i64::from(dimension.lower)) as usize..=(high - i64::from(dimension.lower)) as usize;
        starts.iter().flat_map(|start| offsets.clone().map(move |offset| start * dimension.length + offset)).collect()
    })
}

/// The inclusive range of each dimension, with the array's own bound for any that is left out.
fn ranges(array: &Array, bounds: &[[Option<i64>; 2]]) -> Vec<(i64, i64)> {
    let range = |(place, dimension): (usize, &Dimension)| {
        let [low, high] = bounds.get(place).copied().unwrap_or_default();
        (low.unwrap_or(dimension.lower.into()), high.unwrap_or(dimension.upper()))
    };
    array.dimensions.iter().enumerate().map(range).collect()
}

/// `array[a:b]…`
pub fn slice(array: &Array, bounds: &[[Option<i64>; 2]]) -> Result<Array> {
    let clamp = |((low, high), dimension): ((i64, i64), &Dimension)| {
        (low.max(dimension.lower.into()), high.min(dimension.upper()))
    };
    let ranges: Vec<_> = ranges(array, bounds).into_iter().zip(&array.dimensions).map(clamp).collect();
    if bounds.len() > ranges.len() || ranges.iter().any(|(low, high)| low > high) {
        return Ok(Array::EMPTY);
    }
    let dimensions =
        ranges.iter().map(|(low, high)| Dimension { lower: 1, length: (high - low + 1) as usize }).collect();
    Array::new(dimensions, positions(array, &ranges).into_iter().map(|place| array.items[place].clone()).collect())
}

/// The array with room for these `ranges`. Only one that is empty or has one dimension can grow.
fn grown(array: &Array, ranges: &[(i64, i64)]) -> Result<Array> {
    let dimension = |(low, high): &(i64, i64)| Dimension { lower: *low as i32, length: (high - low + 1) as usize };
    let holds = |(own, (low, high)): (&Dimension, &(i64, i64))| *low >= own.lower.into() && *high <= own.upper();
    let (dimensions, skipped): (Vec<_>, _) = match (&array.dimensions[..], ranges) {
        _ if ranges.iter().any(|(low, high)| low > high) => {
            return Err(bad_subscript("upper bound cannot be less than lower bound"));
        }
        ([], _) => (ranges.iter().map(dimension).collect(), 0),
        ([own], [(low, high)]) => {
            let low = i64::from(own.lower).min(*low);
            (vec![dimension(&(low, own.upper().max(*high)))], (i64::from(own.lower) - low) as usize)
        }
        (own, _) if own.len() != ranges.len() => return Err(bad_subscript("wrong number of array subscripts")),
        (own, _) if own.iter().zip(ranges).all(holds) => return Ok(array.clone()),
        _ => return Err(bad_subscript("array subscript out of range")),
    };
    let count = dimensions.iter().map(|it| it.length).fold(1, usize::saturating_mul);
    check_size(count)?;
    let mut items = vec![Datum::Null; count];
    items[skipped..skipped + array.items.len()].clone_from_slice(&array.items);
    Array::new(dimensions, items)
}

/// `SET array[i][j]… = value`
pub fn assign_element(array: &Array, subscripts: &[i64], value: Datum) -> Result<Array> {
    let ranges: Vec<_> = subscripts.iter().map(|subscript| (*subscript, *subscript)).collect();
    let mut array = grown(array, &ranges)?;
    let place = positions(&array, &ranges)[0];
    array.items[place] = value;
    Ok(array)
}

/// `SET array[a:b]… = values`
pub fn assign_slice(array: &Array, bounds: &[[Option<i64>; 2]], values: &Array) -> Result<Array> {
    let given = |[low, high]: &[Option<i64>; 2]| {
        low.zip(*high).ok_or_else(|| bad_subscript("a slice of an empty array must have both bounds"))
    };
    let ranges =
        if array.items.is_empty() { bounds.iter().map(given).collect::<Result<_>>()? } else { ranges(array, bounds) };
    let mut array = grown(array, &ranges)?;
    let mut values = values.items.iter().cloned();
    for place in positions(&array, &ranges) {
        array.items[place] = values.next().ok_or_else(|| bad_subscript("source array too small"))?;
    }
    Ok(array)
}

fn dimension(arguments: &[Datum]) -> Option<Dimension> {
    arguments[0].array().dimensions.get(usize::try_from(arguments[1].int() - 1).ok()?).copied()
}

fn lower(array: &Array) -> i32 {
    array.dimensions.first().map_or(1, |dimension| dimension.lower)
}

/// An array of one dimension that starts where `like` does.
fn relisted(like: &Array, items: Vec<Datum>) -> Result<Datum> {
    ok(Array::new(vec![Dimension { lower: lower(like), length: items.len() }], items)?)
}

fn extended(array: &Datum, item: &Datum, is_at_end: bool) -> Result<Datum> {
    let array = array.array();
    if array.dimensions.len() > 1 {
        return Err(SqlState::DATA_EXCEPTION.error("argument must be empty or one-dimensional array"));
    }
    let mut items = array.items.clone();
    items.insert(if is_at_end { items.len() } else { 0 }, item.clone());
    relisted(array, items)
}

fn concatenated(first: &Datum, second: &Datum) -> Result<Datum> {
    let [a, b] = [first.array(), second.array()];
    let mut dimensions = match (&a.dimensions[..], &b.dimensions[..]) {
        (_, []) if !first.is_null() => return Ok(first.clone()),
        ([], _) => return Ok(second.clone()),
        ([_, inner @ ..], other) if inner == other || other.get(1..) == Some(inner) => a.dimensions.clone(),
        (other, [_, inner @ ..]) if inner == other => b.dimensions.clone(),
        _ => return Err(bad_subscript("cannot concatenate incompatible arrays")),
    };
    let count = a.items.len() + b.items.len();
    check_size(count)?;
    dimensions[0].length = count / dimensions[1..].iter().map(|it| it.length).product::<usize>();
    ok(Array::new(dimensions, [&a.items[..], &b.items].concat())?)
}

/// For each element of `sought`, whether `array` has it. It has no NULL.
fn are_found<'a>(array: &Datum, sought: &'a Datum) -> impl Iterator<Item = bool> + use<'a> {
    let keys: HashSet<_> = array.array().items.iter().map(Datum::key).collect();
    sought.array().items.iter().map(move |item| !item.is_null() && keys.contains(&item.key()))
}

fn flat<'a>(array: &'a Datum, action: &str) -> Result<&'a Array> {
    Some(array.array())
        .filter(|array| array.dimensions.len() <= 1)
        .ok_or_else(|| unsupported(format_args!("{action} a multidimensional array")))
}

/// The subscripts at which the first argument has the second.
fn subscripts_of(arguments: &[Datum]) -> Result<impl Iterator<Item = i64>> {
    let array = flat(&arguments[0], "searching")?;
    let numbered = (i64::from(lower(array))..).zip(&array.items);
    Ok(numbered.filter(|(_, item)| item.compare(&arguments[1]).is_eq()).map(|(subscript, _)| subscript))
}

fn fill(arguments: &[Datum]) -> Result<Datum> {
    if arguments[1..].iter().any(|given| given.is_null() || given.array().items.iter().any(Datum::is_null)) {
        return Err(state::NULL_NOT_ALLOWED.error("the dimensions and lower bounds of an array cannot be null"));
    }
    let lengths = &arguments[1].array().items;
    let lowers = arguments.get(2).map(|lowers| &lowers.array().items);
    if lowers.is_some_and(|lowers| lowers.len() != lengths.len()) || arguments[1].array().dimensions.len() > 1 {
        return Err(bad_subscript("wrong number of array subscripts"));
    }
    let dimension = |place: usize| Dimension {
        lower: lowers.map_or(1, |it| it[place].int() as i32),
        length: lengths[place].int() as usize,
    };
    let dimensions: Vec<_> = (0..lengths.len()).map(dimension).collect();
    let count = dimensions.iter().map(|it| it.length).reduce(usize::saturating_mul).unwrap_or(0);
    check_size(count)?;
    ok(Array::new(dimensions, vec![arguments[0].clone(); count])?)
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("|| array_cat(array, array) array lax", |_, a| concatenated(&a[0], &a[1]));
    r.scalar("|| array_append(array, nonarray) array lax", |_, a| extended(&a[0], &a[1], true));
    r.scalar("|| array_prepend(nonarray, array) array lax", |_, a| extended(&a[1], &a[0], false));
    r.scalar("@>(array, array) bool", |_, a| ok(are_found(&a[0], &a[1]).all(|is_found| is_found)));
    r.scalar("<@(array, array) bool", |_, a| ok(are_found(&a[1], &a[0]).all(|is_found| is_found)));
    r.scalar("&&(array, array) bool", |_, a| ok(are_found(&a[0], &a[1]).any(|is_found| is_found)));

    r.scalar("cardinality(array) int4", |_, a| ok(a[0].array().items.len()));
    r.scalar("array_ndims(array) int4", |_, a| ok(Some(a[0].array().dimensions.len()).filter(|count| *count > 0)));
    r.scalar("array_dims(array) text", |_, a| ok(Some(a[0].array().bounds_text()).filter(|text| !text.is_empty())));
    r.scalar("array_length(array, int4) int4", |_, a| ok(dimension(a).map(|it| it.length)));
    r.scalar("array_lower(array, int4) int4", |_, a| ok(dimension(a).map(|it| it.lower)));
    r.scalar("array_upper(array, int4) int4", |_, a| ok(dimension(a).map(Dimension::upper)));
    r.scalar("array_position(array, nonarray, int4?) int4 lax", |_, a| match a.get(2) {
        Some(Datum::Null) => Err(state::NULL_NOT_ALLOWED.error("initial position must not be null")),
        start => ok(subscripts_of(a)?.find(|subscript| start.is_none_or(|start| *subscript >= start.int()))),
    });
    r.scalar("array_positions(array, nonarray) int4[] lax", |_, a| {
        if a[0].is_null() { ok(Datum::Null) } else { Ok(subscripts_of(a)?.collect()) }
    });
    r.scalar("array_remove(array, nonarray) array lax", |_, a| match flat(&a[0], "removing elements from")? {
        _ if a[0].is_null() => ok(Datum::Null),
        array => relisted(array, array.items.iter().filter(|item| item.compare(&a[1]).is_ne()).cloned().collect()),
    });
    r.scalar("array_replace(array, nonarray, nonarray) array lax", |_, a| match &a[0] {
        Datum::Array(array) => {
            ok(array.map(|item| Ok(if item.compare(&a[1]).is_eq() { &a[2] } else { item }.clone()))?)
        }
        _ => ok(Datum::Null),
    });
    r.scalar("array_fill(nonarray, int4[], int4[]?) array lax", |_, a| fill(a));
    r.scalar("trim_array(array, int4) array", |_, a| match a[0].array().dimensions.first() {
        first if !(0..=first.map_or(0, |it| it.length as i64)).contains(&a[1].int()) => {
            Err(bad_subscript("there are not so many elements to trim"))
        }
        first => ok(slice(a[0].array(), &[[None, first.map(|it| it.upper() - a[1].int())]])?),
    });
    r.scalar("array_to_string(array, text, text?) text lax", |c, a| {
        let null = a.get(2).filter(|null| !null.is_null());
        let items = a[0].array().items.iter().filter_map(|item| if item.is_null() { null } else { Some(item) });
        if a[0].is_null() || a[1].is_null() {
            ok(Datum::Null)
        } else {
            ok(join(items.map(|item| item.to_text(c.clock.zone)), a[1].str())?)
        }
    });

    r.set("unnest(array) element", |_, a| rows(a[0].array().items.clone()));
    r.set("generate_subscripts(array, int4, bool?) int4", |_, a| {
        let subscripts = dimension(a).into_iter().flat_map(|it| i64::from(it.lower)..=it.upper());
        if a.get(2).is_some_and(Datum::is_true) { rows(subscripts.rev()) } else { rows(subscripts) }
    });
    r.set("information_schema._pg_expandarray(array) x:element,n:int4", |c, a| {
        let Type::Record(fields) = c.result else { return Err(windrow_common::error::internal()) };
        let row = |(item, number): (&Datum, i64)| {
            Datum::Record(Record { fields: fields.clone(), values: vec![item.clone(), number.into()] }.into())
        };
        rows(a[0].array().items.iter().zip(1..).map(row))
    });
}
