use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use windrow_codec::text::normalize_json;
use windrow_codec::{Type, Value};

pub fn config() -> ProptestConfig {
    ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

pub fn any_type() -> impl Strategy<Value = Type> {
    use Type::*;
    let numerics = [(5, 2), (38, 0), (38, 38)].map(|(precision, scale)| Numeric { precision, scale });
    let plain = [Boolean, SmallInt, Int, BigInt, Real, Double, Text, Bytea, Date, Timestamp, TimestampTz, Uuid, Jsonb];
    prop::sample::select([&plain[..], &numerics, &[Varchar(9), Char(9)]].concat())
}

/// Integers of every width, not only the widest.
fn integer(bits: u32) -> impl Strategy<Value = i128> {
    (any::<i128>(), 128 - bits..128).prop_map(|(v, shift)| v >> shift)
}

pub fn value_of(ty: Type) -> BoxedStrategy<Value<'static>> {
    let micros = -62_135_596_800_000_000i64..253_402_300_800_000_000;
    let int = |bits| integer(bits).prop_map(|v| Value::Int(v as i64)).boxed();
    match ty {
        Type::Boolean => any::<bool>().prop_map(Value::Boolean).boxed(),
        Type::SmallInt => int(16),
        Type::Int => int(32),
        Type::BigInt => int(64),
        Type::Real => (any::<f32>()).prop_map(Value::Real).boxed(),
        Type::Double => prop_oneof![any::<f64>(), -1e6..1e6, Just(f64::INFINITY)].prop_map(Value::Double).boxed(),
        Type::Numeric { precision, scale } => {
            integer(128).prop_map(move |v| Value::Numeric(v % 10i128.pow(precision.into()), scale)).boxed()
        }
        Type::Text => prop_oneof!["[\0ab]{0,4}", ".{0,90}"].prop_map(Value::from).boxed(),
        Type::Varchar(_) | Type::Char(_) => "[aé€]{0,9}".prop_map(Value::from).boxed(),
        Type::Bytea => {
            prop::collection::vec(prop::sample::select(&[0, 1, 255][..]), 0..5).prop_map(|v| Value::Bytes(v.into())).boxed()
        }
        Type::Date => (-719_162..=2_932_896).prop_map(Value::Date).boxed(),
        Type::Timestamp => micros.prop_map(Value::Timestamp).boxed(),
        Type::TimestampTz => micros.prop_map(Value::TimestampTz).boxed(),
        Type::Uuid => any::<[u8; 16]>().prop_map(Value::Uuid).boxed(),
        _ => r#"\{"[a-c]{0,2}":\[[1-9],null\],"[a-c]":"x"\}"#.prop_map(|v| Value::Json(normalize_json(&v).unwrap().into())).boxed(),
    }
}

pub type Table = (Vec<Type>, Vec<Vec<Value<'static>>>);

pub fn table() -> impl Strategy<Value = Table> {
    prop::collection::vec(any_type(), 1..7).prop_flat_map(|types| {
        let row: Vec<_> = types.iter().map(|ty| prop_oneof![1 => Just(Value::Null), 4 => value_of(*ty)]).collect();
        (Just(types), prop::collection::vec(row, 1..12))
    })
}

/// Bytes to overwrite, as (place, new value).
pub fn damage() -> impl Strategy<Value = Vec<(prop::sample::Index, u8)>> {
    prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), Just(0x7F), Just(0xFF)]), 1..4)
}

pub fn garble(mut bytes: Vec<u8>, damage: &[(prop::sample::Index, u8)]) -> Vec<u8> {
    damage.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
    bytes
}
