//! The value that `plans.query` gives: a limit, or the name of one of the policy's plans.

use std::error::Error;

use tokio_postgres::types::{FromSql, Kind, Type};

use super::Subscription;
use crate::config::MAX_LIMIT;

type Read<T> = Result<T, Box<dyn Error + Sync + Send>>;

pub(super) const NEGATIVE: &str = "(a negative limit)";
pub(super) const TYPES: &str = "a number, a text or an enum";

impl FromSql<'_> for Subscription {
    fn accepts(kind: &Type) -> bool {
        let numbers = [Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8, Type::NUMERIC];
        numbers.contains(kind) || <&str>::accepts(kind) || matches!(kind.kind(), Kind::Enum(_))
    }

    fn from_sql_null(_: &Type) -> Read<Self> {
        Ok(Self::None)
    }

    fn from_sql(kind: &Type, raw: &[u8]) -> Read<Self> {
        let number = match *kind {
            Type::INT2 => i16::from_sql(kind, raw)?.into(),
            Type::INT4 => i32::from_sql(kind, raw)?.into(),
            Type::INT8 => i64::from_sql(kind, raw)? as f64,
            Type::FLOAT4 => f32::from_sql(kind, raw)?.into(),
            Type::FLOAT8 => f64::from_sql(kind, raw)?,
            Type::NUMERIC => numeric(raw).ok_or("a numeric is cut short")?,
            // `char(n)` is padded with spaces.
            _ => match str::from_utf8(raw)?.trim() {
                text if text.parse::<i64>().is_ok() => text.parse()?,
                name => return Ok(Self::Plan(name.into())),
            },
        };
        Ok(match number {
            _ if number.is_nan() => Self::None,
            // Some write it for no limit, and some for no access.
            ..0.0 => Self::Plan(NEGATIVE.into()),
            _ => Self::Limit(number.min(MAX_LIMIT.into()) as u32),
        })
    }
}

/// Its words are the count of digits, the first digit's power of 10,000, the sign, the scale, and the digits.
fn numeric(raw: &[u8]) -> Option<f64> {
    let words: Vec<u16> = raw.as_chunks().0.iter().map(|word| u16::from_be_bytes(*word)).collect();
    let [_, power, sign, _, digits @ ..] = &words[..] else { return None };
    let powers = (0..=i32::from(*power as i16)).rev();
    Some(match sign {
        0x0000 => powers.zip(digits).map(|(power, digit)| f64::from(*digit) * 1e4_f64.powi(power)).sum(),
        0xC000 => f64::NAN,
        0xD000 => f64::INFINITY,
        _ => -1.0,
    })
}
