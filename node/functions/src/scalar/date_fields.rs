//! The fields of dates, times and intervals: EXTRACT and `date_trunc`.

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result};
use windrow_values::time::{self, Civil, DAY, HOUR, JULIAN_EPOCH, MINUTE, SECOND};
use windrow_values::{Datum, Interval, Numeric, Zone, unsupported};

use super::dates::{stamp, zone_of};
use super::ok;
use crate::registry::Registry;
use crate::{Call, invalid};

/// Each field's name, and its other spellings.
const FIELDS: [&[&str]; 22] = [
    &["year", "years", "y", "yr", "yrs"],
    &["month", "months", "mon", "mons"],
    &["day", "days", "d"],
    &["hour", "hours", "h", "hr", "hrs"],
    &["minute", "minutes", "m", "min", "mins"],
    &["second", "seconds", "s", "sec", "secs"],
    &["millisecond", "milliseconds", "ms", "msec", "msecs", "msecond", "mseconds"],
    &["microsecond", "microseconds", "us", "usec", "usecs", "usecond", "useconds"],
    &["week", "weeks", "w"],
    &["quarter", "quarters", "qtr"],
    &["decade", "decades", "dec", "decs"],
    &["century", "centuries", "c", "cent"],
    &["millennium", "millennia", "millenniums", "mil", "mils"],
    &["epoch"],
    &["dow"],
    &["isodow"],
    &["doy"],
    &["isoyear"],
    &["julian", "j", "jd"],
    &["timezone"],
    &["timezone_hour", "timezone_h"],
    &["timezone_minute", "timezone_m"],
];

fn field(name: &Datum) -> Result<&'static str> {
    let found = FIELDS.iter().find(|spellings| spellings.iter().any(|it| it.eq_ignore_ascii_case(name.str())));
    found
        .map(|spellings| spellings[0])
        .ok_or_else(|| invalid(format_args!("unit {} not recognized", quoted(name.str()))))
}

fn lacking(field: &str) -> Error {
    unsupported(format_args!("the unit \"{field}\" of this type"))
}

fn clock_field(field: &str, micros: i64) -> Result<Numeric> {
    let in_minute = i128::from(micros % MINUTE);
    Ok(match field {
        "hour" => (micros / HOUR).into(),
        "minute" => (micros % HOUR / MINUTE).into(),
        "second" => Numeric::Small(in_minute, 6),
        "millisecond" => Numeric::Small(in_minute, 3),
        "microsecond" => Numeric::Small(in_minute, 0),
        _ => return Err(lacking(field)),
    })
}

fn calendar_field(field: &str, days: i64) -> Option<i64> {
    let date = Civil::of_days(days);
    // There is no year 0, nor a century or a millennium 0.
    let era = |year: i64, span: i64| if year > 0 { (year + span - 1) / span } else { -((span - year) / span) };
    Some(match field {
        "year" => era(date.year, 1),
        "century" => era(date.year, 100),
        "millennium" => era(date.year, 1000),
        "decade" => date.year.div_euclid(10),
        "quarter" => (date.month + 2) / 3,
        "month" => date.month,
        "day" => date.day,
        "week" => time::iso_week(days).1,
        "isoyear" => era(time::iso_week(days).0, 1),
        "dow" => time::weekday(days),
        "isodow" => (time::weekday(days) + 6) % 7 + 1,
        "doy" => days - Civil { month: 1, day: 1, ..date }.days() + 1,
        _ => return None,
    })
}

fn interval_field(field: &str, interval: Interval) -> Result<Numeric> {
    let months = i64::from(interval.months);
    Ok(Numeric::from(match field {
        "day" => interval.days.into(),
        "month" => months % 12,
        "quarter" => months % 12 / 3 + 1,
        "year" => months / 12,
        "decade" => months / 120,
        "century" => months / 1200,
        "millennium" => months / 12_000,
        "epoch" => {
            // A year has 365.25 days, which is 21 quarter days more than twelve months of 30.
            return Ok(Numeric::Small(interval.span() + i128::from(months / 12 * 21) * i128::from(DAY / 4), 6));
        }
        _ => return clock_field(field, interval.micros),
    }))
}

fn extract(call: &Call<'_>, arguments: &[Datum]) -> Result<Option<Numeric>> {
    let field = field(&arguments[0])?;
    let value = &arguments[1];
    let is_infinite =
        if let Datum::Date(days) = value { time::is_infinite_date(*days) } else { time::is_infinite(value.int()) };
    let offset = || i64::from(call.clock.zone.offset(value.int()));
    Ok(Some(match (value, field) {
        (Datum::Interval(interval), _) => interval_field(field, *interval)?,
        _ if is_infinite => {
            let grows = ["year", "decade", "century", "millennium", "julian", "isoyear", "epoch"].contains(&field);
            return Ok(grows.then_some(Numeric::Infinity { is_negative: value.int() < 0 }));
        }
        (Datum::Date(_), "epoch") => (value.int() * 86_400).into(),
        (Datum::Date(_), "julian") => (value.int() + JULIAN_EPOCH).into(),
        (Datum::Date(_), _) => {
            calendar_field(field, value.int()).map_or_else(|| clock_field(field, 0), |it| Ok(it.into()))?
        }
        (_, "epoch") => Numeric::Small(value.int().into(), 6),
        (Datum::Time(micros), _) => clock_field(field, *micros)?,
        (Datum::TimestampTz(_), "timezone") => offset().into(),
        (Datum::TimestampTz(_), "timezone_hour") => (offset() / 3600).into(),
        (Datum::TimestampTz(_), "timezone_minute") => (offset() / 60 % 60).into(),
        _ => {
            let local = zone_of(call, value).local(value.int());
            let days = local.div_euclid(DAY);
            match calendar_field(field, days) {
                Some(number) => number.into(),
                None if field == "julian" => {
                    Numeric::from(local.rem_euclid(DAY)).divide(&DAY.into())?.add(&(days + JULIAN_EPOCH).into())?
                }
                None => clock_field(field, local.rem_euclid(DAY))?,
            }
        }
    }))
}

fn clock_unit(field: &str) -> Option<i64> {
    let units = [("microsecond", 1), ("millisecond", 1000), ("second", SECOND), ("minute", MINUTE), ("hour", HOUR)];
    units.iter().find(|(name, _)| *name == field).map(|(_, unit)| *unit)
}

fn months_in(field: &str) -> Result<i64> {
    let units =
        [("month", 1), ("quarter", 3), ("year", 12), ("decade", 120), ("century", 1200), ("millennium", 12_000)];
    match units.iter().find(|(name, _)| *name == field) {
        Some((_, months)) => Ok(*months),
        None if field == "week" || field.starts_with("timezone") => Err(lacking(field)),
        None => Err(invalid(format_args!("unit \"{field}\" not recognized"))),
    }
}

fn truncate(field: &str, value: &Datum, zone: Zone) -> Result<Datum> {
    if time::is_infinite(value.int()) {
        return Ok(value.clone());
    }
    let local = zone.local(value.int());
    let days = local.div_euclid(DAY);
    let start = match (field, clock_unit(field)) {
        (_, Some(unit)) => return Ok(stamp(value, value.int() - local.rem_euclid(unit))),
        ("day", _) => days,
        ("week", _) => days - (time::weekday(days) + 6) % 7,
        _ => {
            let unit = months_in(field)?;
            // Centuries and millennia begin with a year that ends in 1.
            let first = if unit >= 1200 { 12 } else { 0 };
            let date = Civil::of_days(days);
            let months = (date.year * 12 + date.month - 1 - first).div_euclid(unit) * unit + first;
            Civil { year: months.div_euclid(12), month: months.rem_euclid(12) + 1, day: 1 }.days()
        }
    };
    Ok(stamp(value, zone.instant(time::timestamp_at(start, 0)?)?))
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("extract(text, T) numeric where date time timestamp timestamptz interval", |c, a| ok(extract(c, a)?));
    r.scalar("date_part(text, T) float8 where date time timestamp timestamptz interval", |c, a| {
        ok(extract(c, a)?.map(|number| number.to_f64()))
    });
    r.scalar("date_trunc(text, T) T where timestamp timestamptz", |c, a| {
        truncate(field(&a[0])?, &a[1], zone_of(c, &a[1]))
    });
    r.scalar("date_trunc(text, timestamptz, text) timestamptz", |_, a| {
        truncate(field(&a[0])?, &a[1], Zone::parse_argument(a[2].str())?)
    });
    r.scalar("date_trunc(text, interval) interval", |_, a| {
        let interval = a[1].interval();
        ok(match (field(&a[0])?, clock_unit(field(&a[0])?)) {
            (_, Some(unit)) => Interval { micros: interval.micros / unit * unit, ..interval },
            ("day", _) => Interval { micros: 0, ..interval },
            (field, _) => {
                Interval { months: interval.months - interval.months % months_in(field)? as i32, days: 0, micros: 0 }
            }
        })
    });
}
