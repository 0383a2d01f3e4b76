//! Intervals. Arrow compares their months first, then their days, so that 25 hours would be less than a day.
//! The difference of two times is an Arrow duration, which is made an interval where it meets one.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Decimal128Array, IntervalMonthDayNanoArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::cast_utils::{
    IntervalParseConfig, IntervalUnit as Unit, parse_interval_month_day_nano_config,
};
use datafusion::arrow::datatypes::{
    DataType, DurationMicrosecondType, Float64Type, IntervalMonthDayNano as Interval, IntervalUnit, TimeUnit,
};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use windrow_codec::SqlState;
use windrow_codec::text::{DAY_MICROS, quoted};

use crate::errors::external;

/// Of text or of a duration.
pub const INTERVAL: &str = "windrow_interval";
/// The seconds by which intervals compare, where each month has 30 days.
pub const SPAN: &str = "windrow_span";
/// Likewise, but with years of 365.25 days.
pub const EPOCH: &str = "windrow_epoch";
/// With a DOUBLE PRECISION.
pub const TIMES: &str = "windrow_times";
pub const OVER: &str = "windrow_over";

const TYPE: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const SECONDS: DataType = DataType::Decimal128(25, 6);

pub fn functions() -> [Arc<ScalarUDF>; 5] {
    [INTERVAL, SPAN, EPOCH, TIMES, OVER].map(|name| function(name).into())
}

pub fn function(name: &'static str) -> ScalarUDF {
    Intervals(name, Signature::variadic_any(Volatility::Immutable)).into()
}

pub fn is_interval(expr: &Expr, schema: &DFSchema) -> bool {
    matches!(expr.get_type(schema), Ok(DataType::Interval(_) | DataType::Duration(_)))
}

/// Arrow's parser lacks `ago` and the clock's form, and takes a bare number for months.
fn parse(text: &str) -> Option<Interval> {
    let (text, is_ago) = text.trim().strip_suffix(" ago").map_or((text, false), |rest| (rest, true));
    let spell = |word: &str| {
        let (sign, clock) = word.strip_prefix('-').map_or(("", word.trim_start_matches('+')), |clock| ("-", clock));
        let parts = clock.splitn(3, ':').zip(["hours", "minutes", "seconds"]);
        match word.contains(':') {
            true => parts.map(|(count, unit)| format!("{sign}{count} {unit} ")).collect(),
            false => format!("{sign}{clock} "),
        }
    };
    let spelled: String = text.split_whitespace().map(spell).collect();
    let interval =
        parse_interval_month_day_nano_config(spelled.trim_end(), IntervalParseConfig::new(Unit::Second)).ok();
    interval.filter(|_| !spelled.is_empty()).and_then(|it| if is_ago { it.checked_neg() } else { Some(it) })
}

fn intervals(array: &ArrayRef) -> Result<IntervalMonthDayNanoArray> {
    Ok(match array.data_type() {
        DataType::Duration(_) => cast(array, &DataType::Duration(TimeUnit::Microsecond))?
            .as_primitive::<DurationMicrosecondType>()
            .unary(|v| Interval::new(0, (v / DAY_MICROS) as i32, v % DAY_MICROS * 1000)),
        DataType::Interval(_) => cast(array, &TYPE)?.as_primitive().clone(),
        _ => {
            let invalid = |text| {
                SqlState::INVALID_DATETIME.error(format!("invalid input syntax for type interval: {}", quoted(text)))
            };
            let texts = cast(array, &DataType::Utf8View)?;
            let parsed =
                texts.as_string_view().iter().map(|it| it.map(|it| parse(it).ok_or_else(|| invalid(it))).transpose());
            parsed.collect::<Result<_, _>>().map_err(external)?
        }
    })
}

fn micros(interval: Interval, year_extra: i64) -> i128 {
    let days = i128::from(interval.months) * 30 + i128::from(interval.days);
    let extra = i128::from(interval.months / 12) * i128::from(year_extra);
    days * i128::from(DAY_MICROS) + extra + i128::from(interval.nanoseconds / 1000)
}

/// What is left of a month goes to the days, and what is left of a day to the time.
fn scale(interval: Interval, by: impl Fn(f64) -> f64) -> Option<Interval> {
    let (months, days, to_micros) =
        (by(interval.months.into()), by(interval.days.into()), |v: f64| (v * 1e6).round() / 1e6);
    let more_days = to_micros(months.fract() * 30.0);
    let seconds = to_micros((days.fract() + more_days.fract()) * 86_400.0);
    let days = days.trunc() + more_days.trunc() + (seconds / 86_400.0).trunc();
    let micros = (by((interval.nanoseconds / 1000) as f64) + seconds % 86_400.0 * 1e6).round_ties_even();
    let fits = months.abs() < 2e9 && days.abs() < 2e9 && micros.abs() < 9e15;
    fits.then(|| Interval::new(months as i32, days as i32, micros as i64 * 1000))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Intervals(&'static str, Signature);

impl ScalarUDFImpl for Intervals {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if [SPAN, EPOCH].contains(&self.0) { SECONDS } else { TYPE })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let input = intervals(&arrays[0])?;
        let output: ArrayRef = match self.0 {
            INTERVAL => Arc::new(input),
            SPAN | EPOCH => {
                let year_extra = if self.0 == EPOCH { DAY_MICROS * 21 / 4 } else { 0 };
                let seconds: Decimal128Array = input.unary(|interval| micros(interval, year_extra));
                Arc::new(seconds.with_data_type(SECONDS))
            }
            _ => {
                let scaled = |(interval, factor): (Interval, f64)| match self.0 {
                    OVER if factor == 0.0 => Err(SqlState::DIVISION_BY_ZERO.error("division by zero")),
                    _ => scale(interval, |v| if self.0 == OVER { v / factor } else { v * factor })
                        .ok_or_else(|| SqlState::DATETIME_OVERFLOW.error("interval out of range")),
                };
                let pairs = input.iter().zip(arrays[1].as_primitive::<Float64Type>());
                let results = pairs.map(|(interval, factor)| interval.zip(factor).map(scaled).transpose());
                Arc::new(results.collect::<Result<IntervalMonthDayNanoArray, _>>().map_err(external)?)
            }
        };
        let is_scalar = call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
        Ok(if is_scalar { ScalarValue::try_from_array(&output, 0)?.into() } else { output.into() })
    }
}
