use radgate_radius::value::parse_unsigned;
use smallvec::SmallVec;

use crate::expanded::Piece;

/// Evaluates `%{expr:...}`: signed 64-bit arithmetic, left to right with no precedence.
///
/// A substituted piece is one operand whatever it holds, so users' text cannot add operators.
/// Gives `None` for bad syntax and for overflow.
pub fn calculate(pieces: &[Piece]) -> Option<i64> {
    let mut calculation = Calculation::default();
    for piece in pieces {
        let text = str::from_utf8(&piece.text).ok()?;
        if piece.substituted {
            calculation.operand(substituted_number(text)?)?;
        } else {
            calculation.read(text)?;
        }
    }
    match calculation.current {
        Level {
            total,
            operator: None,
            ..
        } if calculation.outer.is_empty() => Some(total),
        _ => None,
    }
}

/// An absent attribute counts as 0.
fn substituted_number(text: &str) -> Option<i128> {
    if text.is_empty() {
        Some(0)
    } else {
        parse_signed(text)
    }
}

pub(crate) fn parse_signed(text: &str) -> Option<i128> {
    match text.strip_prefix('-') {
        Some(digits) => Some(-i128::from(parse_unsigned(digits)?)),
        None => Some(parse_unsigned(text)?.into()),
    }
}

#[derive(Default)]
struct Calculation {
    current: Level,
    outer: SmallVec<[Level; 4]>,
}

/// The state inside one pair of brackets.
#[derive(Clone, Copy)]
struct Level {
    total: i64,
    /// The operator that is waiting for its right operand.
    operator: Option<u8>,
    negative: bool,
}

impl Default for Level {
    fn default() -> Self {
        Self {
            total: 0,
            operator: Some(b'+'),
            negative: false,
        }
    }
}

impl Calculation {
    fn read(&mut self, mut text: &str) -> Option<()> {
        while let Some(symbol) = text.bytes().next() {
            let wants_operand = self.current.operator.is_some();
            let mut length = 1;
            match symbol {
                _ if symbol.is_ascii_whitespace() => {}
                b'0'..=b'9' => {
                    length = text.bytes().take_while(u8::is_ascii_alphanumeric).count();
                    self.operand(parse_unsigned(&text[..length])?.into())?;
                }
                b'-' if wants_operand && !self.current.negative => self.current.negative = true,
                b'(' if wants_operand => self.outer.push(std::mem::take(&mut self.current)),
                b')' if !wants_operand => {
                    let inner = std::mem::replace(&mut self.current, self.outer.pop()?);
                    self.operand(inner.total.into())?;
                }
                b'+' | b'-' | b'*' | b'/' | b'%' | b'&' | b'|' if !wants_operand => {
                    self.current.operator = Some(symbol);
                }
                _ => return None,
            }
            text = &text[length..];
        }
        Some(())
    }

    fn operand(&mut self, number: i128) -> Option<()> {
        let level = &mut self.current;
        let negative = std::mem::take(&mut level.negative);
        let number = i64::try_from(if negative { -number } else { number }).ok()?;
        level.total = match level.operator.take()? {
            b'+' => level.total.checked_add(number)?,
            b'-' => level.total.checked_sub(number)?,
            b'*' => level.total.checked_mul(number)?,
            b'/' | b'%' if number == 0 => 0,
            b'/' => level.total.checked_div(number)?,
            b'%' => level.total.wrapping_rem(number),
            b'&' => level.total & number,
            _ => level.total | number,
        };
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Text between `<` and `>` counts as substituted.
    fn result(text: &str) -> Option<i64> {
        let pieces = text
            .split(['<', '>'])
            .enumerate()
            .map(|(index, text)| Piece {
                text: text.as_bytes().into(),
                substituted: index % 2 == 1,
                secret: false,
            });
        calculate(&pieces.collect::<Vec<_>>())
    }

    #[test]
    fn goes_left_to_right() {
        assert_eq!(result("2 + 3 * 4"), Some(20));
        assert_eq!(result("2 + (3 * 4)"), Some(14));
        assert_eq!(result("0x0c & 6 | 1"), Some(5));
        assert_eq!(result("-(1 - 3) - -2"), Some(4));
        assert_eq!(result("5 / 0"), Some(0));
        assert_eq!(result("-9223372036854775808"), Some(i64::MIN));
    }

    #[test]
    fn a_substitution_is_one_operand() {
        assert_eq!(result("-2 * <-3>"), Some(6));
        assert_eq!(result("5 + <>"), Some(5));
        assert_eq!(result("10 * <1 + 5>"), None);
        assert_eq!(result("1<2>"), None);
    }

    #[test]
    fn anything_else_gives_nothing() {
        for text in [
            "",
            "two",
            "1 +",
            "(1",
            "1)",
            "()",
            "1 2",
            "é",
            "4294967296 * 4294967296",
        ] {
            assert_eq!(result(text), None, "{text}");
        }
        assert_eq!(result("-9223372036854775808 / -1"), None);
    }
}
