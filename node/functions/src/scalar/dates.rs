//! Making dates, times and intervals, and their arithmetic.

use std::time::SystemTime;

use windrow_codec::{Result, SqlState};
use windrow_values::time::{
    self, Civil, DAY, HOUR, MINUTE, SECOND, checked_date, checked_timestamp, is_infinite, overflow,
};
use windrow_values::{Datum, Interval, Type, Zone, division_by_zero, unsupported};

use super::ok;
use crate::registry::Registry;
use crate::{Call, invalid};

/// The zone whose clocks a value's fields are read from.
pub(crate) fn zone_of(call: &Call<'_>, value: &Datum) -> Zone {
    if matches!(value, Datum::TimestampTz(_)) { call.clock.zone } else { Zone::Utc }
}

/// A timestamp of the same type as `like`.
pub(super) fn stamp(like: &Datum, micros: i64) -> Datum {
    if matches!(like, Datum::TimestampTz(_)) { Datum::TimestampTz(micros) } else { Datum::Timestamp(micros) }
}

fn micros_of(value: &Datum) -> Result<i64> {
    if let Datum::Date(days) = value { time::date_to_timestamp(*days) } else { Ok(value.int()) }
}

/// A date, a time or a timestamp, moved by an interval.
pub(crate) fn moved(call: &Call<'_>, value: &Datum, by: Interval) -> Result<Datum> {
    match value {
        Datum::Time(micros) => Ok(Datum::Time((micros + by.micros % DAY).rem_euclid(DAY))),
        _ => Ok(stamp(value, by.after(micros_of(value)?, zone_of(call, value))?)),
    }
}

fn days_later(date: &Datum, days: i64) -> Result<Datum> {
    if time::is_infinite_date(date.int() as i32) {
        Ok(date.clone())
    } else {
        checked_date(date.int() + days).map(Datum::Date)
    }
}

fn make_date(fields: &[Datum]) -> Result<i64> {
    let year = fields[0].int();
    let date = Civil { year: year + i64::from(year < 0), month: fields[1].int(), day: fields[2].int() };
    date.checked_days().filter(|_| year != 0).ok_or_else(|| overflow("date field value"))
}

fn make_time(fields: &[Datum]) -> Result<i64> {
    let seconds = (fields[2].float() * 1e6).round_ties_even();
    let is_valid = fields[0].int() >= 0 && (0..60).contains(&fields[1].int()) && (0.0..=60e6).contains(&seconds);
    let micros = is_valid.then(|| fields[0].int() * HOUR + fields[1].int() * MINUTE + seconds as i64);
    micros.filter(|micros| *micros <= DAY).ok_or_else(|| overflow("time field value"))
}

fn make_timestamp(fields: &[Datum]) -> Result<i64> {
    time::timestamp_at(make_date(fields)?, make_time(&fields[3..])?)
}

/// The difference of two local times in months, days and time, with days borrowed from the earlier one's month.
fn age(first: i64, second: i64) -> Result<Datum> {
    if is_infinite(first) || is_infinite(second) {
        return Err(overflow("timestamp"));
    }
    let [later, earlier] = [first.max(second), first.min(second)];
    let [to, from] = [later, earlier].map(|micros| Civil::of_days(micros.div_euclid(DAY)));
    let micros = later.rem_euclid(DAY) - earlier.rem_euclid(DAY);
    let days = to.day - from.day - i64::from(micros < 0);
    let months = (to.year - from.year) * 12 + to.month - from.month - i64::from(days < 0);
    let days = if days < 0 { days + from.month_length() } else { days };
    let interval = Interval::checked(months.into(), days.into(), micros.rem_euclid(DAY).into())?;
    ok(if first < second { interval.negate()? } else { interval })
}

fn zone_argument(value: &Datum) -> Result<Zone> {
    match value {
        Datum::Interval(Interval { months: 0, days: 0, micros }) => Ok(Zone::fixed((micros / SECOND) as i32)),
        Datum::Interval(_) => Err(invalid("an interval that is a time zone must not include months or days")),
        name => Zone::parse_argument(name.str()),
    }
}

/// Whether two periods meet. Each holds its start and not its end, and either may come first.
fn overlaps(call: &Call<'_>, arguments: &[Datum]) -> Result<Datum> {
    let period = |pair: &[Datum]| {
        let end = match &pair[1] {
            Datum::Interval(_) if pair[0].is_null() => Datum::Null,
            Datum::Interval(length) => moved(call, &pair[0], *length)?,
            end => end.clone(),
        };
        Ok(if pair[0].compare(&end).is_le() { (pair[0].clone(), end) } else { (end, pair[0].clone()) })
    };
    let periods: [Result<_>; 2] = [period(&arguments[..2]), period(&arguments[2..])];
    let [a, b] = periods;
    let (a, b) = (a?, b?);
    let (first, second) = if a.0.compare(&b.0).is_le() { (a, b) } else { (b, a) };
    let are_ends_known = !first.1.is_null() && !second.1.is_null();
    ok(match first.0.compare(&second.0).is_eq() {
        _ if second.0.is_null() => None,
        true => are_ends_known.then_some(true),
        false if !first.1.is_null() && second.0.compare(&first.1).is_lt() => Some(true),
        false => are_ends_known.then_some(false),
    })
}

fn date_bin(arguments: &[Datum]) -> Result<Datum> {
    let stride = arguments[0].interval();
    match (arguments[1].int(), arguments[2].int()) {
        (source, _) if is_infinite(source) => Ok(arguments[1].clone()),
        (_, origin) if is_infinite(origin) => Err(overflow("origin")),
        _ if stride.months != 0 => Err(unsupported("a stride of months or years")),
        _ if stride.span() <= 0 => Err(SqlState::DATETIME_OVERFLOW.error("stride must be greater than zero")),
        (source, origin) => {
            let start = i128::from(source) - (i128::from(source) - i128::from(origin)).rem_euclid(stride.span());
            Ok(stamp(&arguments[1], checked_timestamp(start)?))
        }
    }
}

fn wall_clock() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}

fn rounded(micros: i64, arguments: &[Datum]) -> i64 {
    time::round_micros(micros, arguments.first().map_or(6, |digits| digits.int().clamp(0, 6) as u8))
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("now transaction_timestamp() timestamptz stable", |c, _| Ok(Datum::TimestampTz(c.clock.now)));
    r.scalar("current_timestamp(int4?) timestamptz stable", |c, a| Ok(Datum::TimestampTz(rounded(c.clock.now, a))));
    r.scalar("localtimestamp(int4?) timestamp stable", |c, a| {
        Ok(Datum::Timestamp(rounded(c.clock.zone.local(c.clock.now), a)))
    });
    r.scalar("localtime(int4?) time stable", |c, a| {
        Ok(Datum::Time(rounded(c.clock.zone.local(c.clock.now).rem_euclid(DAY), a)))
    });
    r.scalar("current_date() date stable", |c, _| {
        Ok(Datum::Date(time::timestamp_to_date(c.clock.zone.local(c.clock.now))))
    });
    r.scalar("clock_timestamp() timestamptz volatile", |_, _| Ok(Datum::TimestampTz(wall_clock())));
    r.scalar("timeofday() text volatile", |c, _| {
        crate::format::to_char(c, &Datum::TimestampTz(wall_clock()), "Dy Mon DD HH24:MI:SS.US YYYY TZ")
    });

    r.scalar("+(T, interval) T where time timestamp timestamptz", |c, a| moved(c, &a[0], a[1].interval()));
    r.scalar("+(interval, T) T where time timestamp timestamptz", |c, a| moved(c, &a[1], a[0].interval()));
    r.scalar("-(T, interval) T where time timestamp timestamptz", |c, a| moved(c, &a[0], a[1].interval().negate()?));
    r.scalar("+(date, T) timestamp where interval time", |c, a| moved(c, &a[0], a[1].interval()));
    r.scalar("+(T, date) timestamp where interval time", |c, a| moved(c, &a[1], a[0].interval()));
    r.scalar("-(date, interval) timestamp", |c, a| moved(c, &a[0], a[1].interval().negate()?));
    r.scalar("+(date, int4) date", |_, a| days_later(&a[0], a[1].int()));
    r.scalar("+(int4, date) date", |_, a| days_later(&a[1], a[0].int()));
    r.scalar("-(date, int4) date", |_, a| days_later(&a[0], -a[1].int()));
    r.scalar("-(date, date) int4", |_, a| match a.iter().any(|date| time::is_infinite_date(date.int() as i32)) {
        true => Err(SqlState::DATETIME_OVERFLOW.error("cannot subtract infinite dates")),
        false => crate::cast::integer(Some(a[0].int() - a[1].int()), &Type::Int4),
    });
    r.scalar("-(time, time) interval", |_, a| ok(Interval::of_micros(a[0].int() - a[1].int())));
    r.scalar("-(T, T) interval where timestamp timestamptz", |_, a| ok(Interval::between(a[0].int(), a[1].int())?));
    r.scalar("+(interval, interval) interval", |_, a| ok(a[0].interval().plus(a[1].interval())?));
    r.scalar("-(interval, interval) interval", |_, a| ok(a[0].interval().plus(a[1].interval().negate()?)?));
    r.scalar("-(interval) interval", |_, a| ok(a[0].interval().negate()?));
    r.scalar("*(interval, float8) interval", |_, a| ok(a[0].interval().scaled(|part| part * a[1].float())?));
    r.scalar("*(float8, interval) interval", |_, a| ok(a[1].interval().scaled(|part| part * a[0].float())?));
    r.scalar("/(interval, float8) interval", |_, a| match a[1].float() {
        0.0 => Err(division_by_zero()),
        divisor => ok(a[0].interval().scaled(|part| part / divisor)?),
    });
    r.scalar("justify_days(interval) interval", |_, a| ok(a[0].interval().justified(true, false)?));
    r.scalar("justify_hours(interval) interval", |_, a| ok(a[0].interval().justified(false, true)?));
    r.scalar("justify_interval(interval) interval", |_, a| ok(a[0].interval().justified(true, true)?));
    r.scalar("age(T, T) interval where timestamp timestamptz", |c, a| {
        age(zone_of(c, &a[0]).local(a[0].int()), zone_of(c, &a[1]).local(a[1].int()))
    });
    r.scalar("age(T) interval stable where timestamp timestamptz", |c, a| {
        age(c.clock.zone.local(c.clock.now).div_euclid(DAY) * DAY, zone_of(c, &a[0]).local(a[0].int()))
    });
    r.scalar("overlaps(T, T, T, T) bool lax where time timestamp timestamptz", overlaps);
    r.scalar("overlaps(T, interval, T, interval) bool lax where time timestamp timestamptz", overlaps);
    r.scalar("overlaps(T, T, T, interval) bool lax where time timestamp timestamptz", overlaps);
    r.scalar("overlaps(T, interval, T, T) bool lax where time timestamp timestamptz", overlaps);
    r.scalar("date_bin(interval, T, T) T where timestamp timestamptz", |_, a| date_bin(a));
    r.scalar("isfinite(T) bool where date timestamp timestamptz interval", |_, a| match a[0] {
        Datum::Date(days) => ok(!time::is_infinite_date(days)),
        _ => ok(!is_infinite(a[0].int())),
    });

    r.scalar("timezone(T, timestamptz) timestamp where text interval", |_, a| {
        Ok(Datum::Timestamp(zone_argument(&a[0])?.local(a[1].int())))
    });
    r.scalar("timezone(T, timestamp) timestamptz where text interval", |_, a| {
        zone_argument(&a[0])?.instant(a[1].int()).map(Datum::TimestampTz)
    });
    r.scalar("make_date(year int4, month int4, day int4) date", |_, a| checked_date(make_date(a)?).map(Datum::Date));
    r.scalar("make_time(hour int4, min int4, sec float8) time", |_, a| make_time(a).map(Datum::Time));
    r.scalar("make_timestamp(year int4, month int4, mday int4, hour int4, min int4, sec float8) timestamp", |_, a| {
        make_timestamp(a).map(Datum::Timestamp)
    });
    r.scalar("make_timestamptz(year int4, month int4, mday int4, hour int4, min int4, sec float8, timezone text?) timestamptz", |c, a| {
        let local = make_timestamp(a)?;
        match a.get(6).map(Datum::str) {
            // Here alone a bare offset counts east.
            Some(offset) if offset.starts_with(['+', '-']) => {
                Datum::parse(&format!("{} {offset}", Datum::Timestamp(local).to_text(Zone::Utc)), &Type::TIMESTAMPTZ, c.clock)
            }
            name => name.map_or(Ok(c.clock.zone), Zone::parse_argument)?.instant(local).map(Datum::TimestampTz),
        }
    });
    r.scalar("make_interval(years int4=0, months int4=0, weeks int4=0, days int4=0, hours int4=0, mins int4=0, secs float8=0) interval", |_, a| {
        let part = |place: usize| i128::from(a[place].int());
        let seconds = Some(a[6].float() * 1e6).filter(|micros| micros.abs() < 1e30).ok_or_else(|| overflow("interval"))?;
        let micros = (part(4) * 60 + part(5)) * i128::from(MINUTE) + seconds.round_ties_even() as i128;
        ok(Interval::checked(part(0) * 12 + part(1), part(2) * 7 + part(3), micros)?)
    });
    r.scalar("to_timestamp(float8) timestamptz", |_, a| match a[0].float() {
        seconds if seconds.is_nan() => Err(overflow("timestamp")),
        seconds if seconds.is_infinite() => Ok(Datum::TimestampTz(seconds as i64)),
        seconds => {
            let epoch = time::DAYS_TO_2000 * DAY;
            let since_2000 = ((seconds - (epoch / SECOND) as f64) * 1e6).round_ties_even().clamp(-1e30, 1e30);
            checked_timestamp(since_2000 as i128 + i128::from(epoch)).map(Datum::TimestampTz)
        }
    });
}
