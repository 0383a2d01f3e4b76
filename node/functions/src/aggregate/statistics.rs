//! Variance, correlation and regression.

use windrow_codec::Result;
use windrow_values::{Datum, Numeric};

use super::{State, add};
use crate::registry::Registry;
use crate::scalar::ok;

/// The count and sums of pairs, and the sums of products of their distances from the mean.
#[derive(Default)]
struct Moments {
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

impl Moments {
    fn of(state: &[Datum]) -> Self {
        let [count, x, y, xx, yy, xy] = [0, 1, 2, 3, 4, 5].map(|place| state.get(place).map_or(0.0, Datum::float));
        Self { count, x, y, xx, yy, xy }
    }

    fn store(self, state: &mut State) -> Result<()> {
        state.clear();
        state.extend([self.count, self.x, self.y, self.xx, self.yy, self.xy].map(Datum::Double));
        Ok(())
    }
}

/// Youngs and Cramer's update, which PostgreSQL uses too. The first argument is Y, and the last X.
fn step(state: &mut State, arguments: &[Datum]) -> Result<()> {
    let y = arguments[0].float();
    let x = arguments[arguments.len() - 1].float();
    let old = Moments::of(state);
    let new = Moments { count: old.count + 1.0, x: old.x + x, y: old.y + y, ..old };
    // For the first row these are zero, or NaN if it is not finite.
    let [dx, dy] = [x * new.count - new.x, y * new.count - new.y];
    let scale = 1.0 / (new.count * old.count.max(1.0));
    let dxx = if arguments.len() == 1 { dx * dx / (new.count * old.count.max(1.0)) } else { dx * dx * scale };
    Moments { xx: old.xx + dxx, yy: old.yy + dy * dy * scale, xy: old.xy + dx * dy * scale, ..new }.store(state)
}

fn merge(state: &mut State, other: &[Datum]) -> Result<()> {
    let [a, b] = [Moments::of(state), Moments::of(other)];
    if state.is_empty() {
        return b.store(state);
    }
    let count = a.count + b.count;
    let [dx, dy] = [a.x / a.count - b.x / b.count, a.y / a.count - b.y / b.count];
    let shift = |product: f64| a.count * b.count * product / count;
    Moments {
        count,
        x: a.x + b.x,
        y: a.y + b.y,
        xx: a.xx + b.xx + shift(dx * dx),
        yy: a.yy + b.yy + shift(dy * dy),
        xy: a.xy + b.xy + shift(dx * dy),
    }
    .store(state)
}

/// NULL without rows.
fn finish(state: &[Datum], result: fn(Moments) -> Option<f64>) -> Result<Datum> {
    ok(result(Moments::of(state))
        .filter(|_| !state.is_empty())
        .map(|number| if number.is_nan() { f64::NAN } else { number }))
}

fn exact_step(state: &mut State, arguments: &[Datum]) -> Result<()> {
    let value = arguments[0].numeric();
    add(state, &[1.into(), value.multiply(&value)?.into(), value.into()])
}

fn exact_variance(state: &[Datum], is_sample: bool, takes_root: bool) -> Result<Datum> {
    let [count, squares, sum] = state else { return ok(Datum::Null) };
    let degrees = count.int() - i64::from(is_sample);
    if !sum.numeric().is_finite() {
        return ok((degrees > 0).then_some(Numeric::NaN));
    } else if degrees == 0 {
        return ok(Datum::Null);
    }
    let spread = count.numeric().multiply(&squares.numeric())?.subtract(&sum.numeric().multiply(&sum.numeric())?)?;
    if spread.sign() <= 0 {
        return ok(Numeric::from(0));
    }
    let variance = spread.divide(&count.numeric().multiply(&degrees.into())?)?;
    ok(if takes_root { variance.sqrt_at(variance.scale())? } else { variance })
}

pub(super) fn register(r: &mut Registry) {
    r.aggregate("var_pop(T) numeric where int2 int4 int8 numeric", exact_step, add, |_, s| {
        exact_variance(s, false, false)
    });
    r.aggregate("var_samp variance(T) numeric where int2 int4 int8 numeric", exact_step, add, |_, s| {
        exact_variance(s, true, false)
    });
    r.aggregate("stddev_pop(T) numeric where int2 int4 int8 numeric", exact_step, add, |_, s| {
        exact_variance(s, false, true)
    });
    r.aggregate("stddev_samp stddev(T) numeric where int2 int4 int8 numeric", exact_step, add, |_, s| {
        exact_variance(s, true, true)
    });

    let mut add = |signature, finish| r.aggregate(signature, step, merge, finish);
    add("var_pop(float8) float8", |_, s| finish(s, |m| Some(m.xx / m.count)));
    add("var_samp variance(float8) float8", |_, s| finish(s, |m| (m.count > 1.0).then(|| m.xx / (m.count - 1.0))));
    add("stddev_pop(float8) float8", |_, s| finish(s, |m| Some((m.xx / m.count).sqrt())));
    add("stddev_samp stddev(float8) float8", |_, s| {
        finish(s, |m| (m.count > 1.0).then(|| (m.xx / (m.count - 1.0)).sqrt()))
    });
    add("covar_pop(float8, float8) float8", |_, s| finish(s, |m| Some(m.xy / m.count)));
    add("covar_samp(float8, float8) float8", |_, s| finish(s, |m| (m.count > 1.0).then(|| m.xy / (m.count - 1.0))));
    add("corr(float8, float8) float8", |_, s| {
        finish(s, |m| (m.xx != 0.0 && m.yy != 0.0).then(|| m.xy / (m.xx * m.yy).sqrt()))
    });
    add("regr_count(float8, float8) int8", |_, s| ok(Moments::of(s).count as i64));
    add("regr_avgx(float8, float8) float8", |_, s| finish(s, |m| Some(m.x / m.count)));
    add("regr_avgy(float8, float8) float8", |_, s| finish(s, |m| Some(m.y / m.count)));
    add("regr_sxx(float8, float8) float8", |_, s| finish(s, |m| Some(m.xx)));
    add("regr_syy(float8, float8) float8", |_, s| finish(s, |m| Some(m.yy)));
    add("regr_sxy(float8, float8) float8", |_, s| finish(s, |m| Some(m.xy)));
    add("regr_slope(float8, float8) float8", |_, s| finish(s, |m| (m.xx != 0.0).then(|| m.xy / m.xx)));
    add("regr_intercept(float8, float8) float8", |_, s| {
        finish(s, |m| (m.xx != 0.0).then(|| (m.y - m.x * m.xy / m.xx) / m.count))
    });
    add("regr_r2(float8, float8) float8", |_, s| {
        finish(s, |m| (m.xx != 0.0).then(|| if m.yy == 0.0 { 1.0 } else { m.xy * m.xy / (m.xx * m.yy) }))
    });
}
