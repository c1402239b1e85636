//! MySQL's binary results as text.

use sqlx::mysql::MySqlRow;
use sqlx::{Row, TypeInfo, ValueRef};

use crate::Error;

pub(super) fn column(row: &MySqlRow, index: usize) -> Result<Vec<u8>, Error> {
    let value = row.try_get_raw(index)?;
    if value.is_null() {
        return Ok(Vec::new());
    }
    let text = match value.type_info().name() {
        name if name.ends_with("INT UNSIGNED") || name == "YEAR" => {
            row.try_get_unchecked::<u64, _>(index)?.to_string()
        }
        name if name.ends_with("INT") || name == "BOOLEAN" => {
            row.try_get_unchecked::<i64, _>(index)?.to_string()
        }
        "FLOAT" => row.try_get_unchecked::<f32, _>(index)?.to_string(),
        "DOUBLE" => row.try_get_unchecked::<f64, _>(index)?.to_string(),
        "DATE" => date_and_time(row.try_get_unchecked(index)?).0,
        "DATETIME" | "TIMESTAMP" => {
            let (date, time) = date_and_time(row.try_get_unchecked(index)?);
            format!("{date} {time}")
        }
        name @ ("TIME" | "GEOMETRY" | "VECTOR") => {
            return Err(Error::refused(format!(
                "a column has the type {name}; cast it to CHAR"
            )));
        }
        _ => return Ok(row.try_get_unchecked(index)?),
    };
    Ok(text.into())
}

/// A length, the year in two octets, and one octet for each other field. Final zeros are left out.
fn date_and_time(octets: &[u8]) -> (String, String) {
    let [low, high, month, day, hour, minute, second] =
        std::array::from_fn(|index| octets.get(index + 1).copied().unwrap_or(0));
    let year = u16::from_le_bytes([low, high]);
    (
        format!("{year:04}-{month:02}-{day:02}"),
        format!("{hour:02}:{minute:02}:{second:02}"),
    )
}
