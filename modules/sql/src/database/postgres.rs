//! PostgreSQL's types: text going in, and text coming out.

use std::fmt::Write;
use std::net::IpAddr;

use jiff::Timestamp;
use sqlx::postgres::{PgRow, PgTypeKind};
use sqlx::{
    AssertSqlSafe, Executor, PgConnection, Row, SqlSafeStr, Statement as _, TypeInfo, ValueRef,
};

use super::{Error, Kind};
use crate::statement::Statement;

/// PostgreSQL counts time from 2000.
const EPOCH: i64 = 946_684_800;
const TEXT_TYPES: [&str; 6] = ["TEXT", "VARCHAR", "CHAR", "\"CHAR\"", "NAME", "UNKNOWN"];

/// A literal takes the type that its place calls for, but a value bound as text stays text. So this
/// asks which types the places have, and writes a cast around each value.
pub(super) async fn render(
    connection: &mut PgConnection,
    statement: &Statement,
) -> Result<String, Error> {
    let untyped = statement.render(|index, _| format!("${}", index + 1));
    if statement.values.is_empty() {
        return Ok(untyped);
    }
    let prepared = connection.prepare(AssertSqlSafe(untyped).into_sql_str());
    let types: Vec<String> = match prepared.await {
        Ok(prepared) => {
            let types = prepared.parameters().and_then(|types| types.left());
            types
                .unwrap_or_default()
                .iter()
                .map(|kind| kind.name().into())
                .collect()
        }
        Err(error) => {
            let state = error.as_database_error().and_then(|error| error.code());
            // These say that a place, as in `$1 + $2`, calls for no type in particular.
            if !matches!(
                state.as_deref(),
                Some("42P18" | "42725" | "42P08" | "42804")
            ) {
                return Err(error.into());
            }
            Vec::new()
        }
    };
    Ok(statement.render(|index, was_bare| {
        let kind = match types.get(index) {
            Some(name) if !TEXT_TYPES.contains(&name.as_str()) => name,
            None if was_bare => "bigint",
            _ => "text",
        };
        format!("CAST(${} AS {kind})", index + 1)
    }))
}

pub(super) fn column(row: &PgRow, index: usize) -> Result<Vec<u8>, Error> {
    let value = row.try_get_raw(index)?;
    if value.is_null() {
        return Ok(Vec::new());
    }
    let octets: &[u8] = row.try_get_unchecked(index)?;
    let kind = value.type_info();
    let integer = || row.try_get_unchecked::<i64, _>(index);
    let text = match kind.name() {
        name if TEXT_TYPES.contains(&name) => return Ok(octets.into()),
        "BYTEA" | "JSON" | "VOID" | "citext" => return Ok(octets.into()),
        "INT2" | "INT4" | "INT8" => Some(integer()?.to_string()),
        "FLOAT4" => Some(row.try_get_unchecked::<f32, _>(index)?.to_string()),
        "FLOAT8" => Some(row.try_get_unchecked::<f64, _>(index)?.to_string()),
        "BOOL" => Some(if octets == [0] { "f" } else { "t" }.into()),
        "NUMERIC" => numeric(octets),
        "INET" | "CIDR" => network(octets),
        "DATE" => time(integer()? * 86_400, "%F"),
        "TIMESTAMP" => time(integer()?.div_euclid(1_000_000), "%F %T"),
        "TIMESTAMPTZ" => time(integer()?.div_euclid(1_000_000), "%F %T+00"),
        _ if matches!(kind.kind(), PgTypeKind::Enum(_)) => return Ok(octets.into()),
        _ => None,
    };
    text.map(Vec::from).ok_or_else(|| {
        let message = format!("cannot read a value of the type {kind}; cast it to text");
        Error::new(Kind::Refused, message)
    })
}

fn time(seconds: i64, format: &str) -> Option<String> {
    let time = Timestamp::from_second(seconds + EPOCH).ok()?;
    Some(time.strftime(format).to_string())
}

/// The family, the prefix length, a flag, the length, and the address.
fn network(octets: &[u8]) -> Option<String> {
    let (&[_, prefix, _, _], address) = octets.split_first_chunk()?;
    let is_host = usize::from(prefix) == 8 * address.len();
    let address = match <[u8; 4]>::try_from(address) {
        Ok(ipv4) => IpAddr::from(ipv4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(address).ok()?),
    };
    Some(if is_host {
        address.to_string()
    } else {
        format!("{address}/{prefix}")
    })
}

/// A count, the power of the first digit, a sign, the decimal places, and digits in base 10,000.
fn numeric(octets: &[u8]) -> Option<String> {
    let (words, _) = octets.as_chunks();
    let words: Vec<i16> = words.iter().copied().map(i16::from_be_bytes).collect();
    let (&[_, weight, sign, scale], digits) = words.split_first_chunk()?;
    let digit = |power: i32| {
        let index = usize::try_from(i32::from(weight) - power).ok();
        index.and_then(|index| digits.get(index)).unwrap_or(&0)
    };
    let mut text = String::from(match sign {
        0 => "",
        0x4000 => "-",
        _ => return None,
    });
    let highest = i32::from(weight.max(0));
    write!(text, "{}", digit(highest)).ok()?;
    for power in (0..highest).rev() {
        write!(text, "{:04}", digit(power)).ok()?;
    }
    if scale > 0 {
        text.push('.');
        let length = text.len() + scale as usize;
        for power in 1..=(i32::from(scale) + 3) / 4 {
            write!(text, "{:04}", digit(-power)).ok()?;
        }
        text.truncate(length);
    }
    Some(text)
}
