//! A column of a result, as PostgreSQL's clients and those of frames see it.

use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_codec::{Result, Type as Physical, Value};
use windrow_values::{Datum, Digits, Numeric, Type, Zone};

#[derive(Clone, Debug)]
pub struct ResultColumn {
    pub name: String,
    pub logical: Type,
    /// The type that frames have for it. One that they lack is sent as its text.
    pub ty: Physical,
    /// The OID of its domain, which a table that is made of the result keeps.
    pub domain: Option<u32>,
}

impl ResultColumn {
    pub fn new(name: impl Into<String>, logical: Type) -> Self {
        let logical = if logical == Type::Unknown { Type::Text } else { logical };
        let ty = match logical {
            Type::Numeric(Digits::Free { shown: Some(scale) }) => {
                Physical::Numeric { precision: NUMERIC_DIGITS_MAX, scale }
            }
            Type::Char(None) => Physical::Char(0),
            // A bit string stands for its bytes.
            Type::Bit => Physical::Bytea,
            _ => logical.native().unwrap_or(Physical::Text),
        };
        Self { name: name.into(), logical, ty, domain: None }
    }

    /// The column with each NUMERIC that has a scale of its own as text, so that nothing is rounded.
    pub fn exact(&self) -> Self {
        let is_text = matches!(self.logical, Type::Numeric(Digits::Free { .. }));
        Self { ty: if is_text { Physical::Text } else { self.ty }, ..self.clone() }
    }

    /// A value as frames have it.
    #[inline]
    pub fn framed<'a>(&self, value: &'a Datum, zone: Zone) -> Result<Value<'a>> {
        match (value, self.ty) {
            (Datum::Numeric(number), Physical::Numeric { scale, .. }) => {
                let digits = number.round(scale.into())?.to_fixed(NUMERIC_DIGITS_MAX, scale);
                Ok(Value::Numeric(digits.ok_or_else(Numeric::too_wide)?, scale))
            }
            (Datum::Text(_), Physical::Bytea) => {
                let bytes = windrow_functions::cast::convert(
                    value.clone(),
                    &Type::Bit,
                    &Type::Bytea,
                    false,
                    Default::default(),
                )?;
                Ok(Value::Bytes(bytes.bytes().to_vec().into()))
            }
            _ => value.to_value(&self.logical, zone),
        }
    }
}
