//! What a scalar's text means: to us, by the YAML 1.2 core schema, and to YAML 1.1 readers. `read`
//! asks the first and `quote` the second.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::error::{Error, Result};
use crate::value::{Value, is_datetime};

/// Converting to decimal is quadratic, so longer hexadecimal and octal numbers stay text.
const MAX_RADIX_DIGITS: usize = 256;

/// The value of an untagged plain scalar. Digits after a leading zero (`007`, `0644`) are a string:
/// readers disagree on their base, and a number would drop the zeros.
pub(super) fn plain(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        _ if matches!(unsigned(text).as_bytes(), [b'0', b'0'..=b'9', ..]) => Value::string(text),
        _ => number(text).or_else(|| Value::yaml_boolean(text)).unwrap_or_else(|| Value::string(text)),
    }
}

/// What the string `new` is to be in the place of the plain scalar `old`, if that is a string only
/// to us. A YAML 1.1 reader would otherwise see its boolean or number turn into a string.
pub(super) fn in_place_of(old: &str, new: &str) -> Option<Value> {
    match plain(old) {
        word if word.is_bare_word() => Value::yaml_boolean(new),
        Value::String(_) if !old.starts_with('_') && number(&old.replace('_', "")).is_some() => {
            Some(plain(new)).filter(|new| matches!(new, Value::Integer(_) | Value::Float(_)))
        }
        _ => None,
    }
}

/// The value of a scalar tagged `!!name`; `None` if that tag names no scalar type.
pub(super) fn tagged(name: &str, text: &str) -> Option<Result<Value>> {
    let value = match name {
        "str" => Some(Value::string(text)),
        "null" => Some(plain(text)).filter(|value| *value == Value::Null),
        "bool" if Lookalike::of(text) == Some(Lookalike::Boolean) => {
            Some(Value::Bool(["true", "yes", "y", "on"].iter().any(|word| word.eq_ignore_ascii_case(text))))
        }
        "bool" => None,
        "int" => number(text).filter(|value| matches!(value, Value::Integer(_))),
        "float" => number(text).map(|value| match value {
            Value::Integer(digits) => Value::Float(format!("{digits}.0").into()),
            float => float,
        }),
        "binary" => {
            let digits: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
            STANDARD.decode(digits).ok().map(|bytes| Value::Bytes(bytes.into()))
        }
        "timestamp" if is_datetime(text) => Some(Value::DateTime(text.into())),
        "timestamp" => Some(Value::string(text)),
        _ => return None,
    };
    let misfit = || Error::invalid(format!("the value does not fit its tag !!{name}; correct it or remove the tag"));
    Some(value.ok_or_else(misfit))
}

fn unsigned(text: &str) -> &str {
    text.strip_prefix(['-', '+']).unwrap_or(text)
}

fn number(text: &str) -> Option<Value> {
    let digits = unsigned(text);
    if !matches!(digits.as_bytes(), [b'0'..=b'9' | b'.', ..]) {
        return None;
    }
    if let Some(number) = Value::number(text) {
        return Some(number);
    }
    let sign = if text.starts_with('-') { "-" } else { "" };
    match (digits, text.split_at_checked(2)) {
        (".inf" | ".Inf" | ".INF", _) => return Some(Value::Float(format!("{sign}inf").into())),
        (".nan" | ".NaN" | ".NAN", _) if digits == text => return Some(Value::Float("nan".into())),
        (_, Some(("0x", digits))) => return in_decimal(digits, 16),
        (_, Some(("0o", digits))) => return in_decimal(digits, 8),
        _ => {}
    }
    let (mantissa, exponent) = digits.split_at(digits.find(['e', 'E']).unwrap_or(digits.len()));
    let (whole, fraction) = mantissa.split_at(mantissa.find('.').unwrap_or(mantissa.len()));
    if mantissa == "." || !whole.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let whole = Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
    Value::number(&format!("{sign}{whole}{}{exponent}", if fraction == "." { ".0" } else { fraction }))
}

fn in_decimal(digits: &str, radix: u32) -> Option<Value> {
    if !(1..=MAX_RADIX_DIGITS).contains(&digits.len()) {
        return None;
    }
    let mut lowest_first = vec![0];
    for digit in digits.chars() {
        let mut carry = digit.to_digit(radix)?;
        for place in &mut lowest_first {
            carry += *place * radix;
            (*place, carry) = (carry % 10, carry / 10);
        }
        while carry > 0 {
            lowest_first.push(carry % 10);
            carry /= 10;
        }
    }
    Some(Value::Integer(lowest_first.iter().rev().filter_map(|&place| char::from_digit(place, 10)).collect()))
}

/// What some reader takes plain text for, other than a string.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lookalike {
    Boolean,
    Number,
    Date,
    /// Null, or one of YAML 1.1's special keys.
    Special,
}

impl Lookalike {
    /// Errs on the side of finding one.
    pub fn of(text: &str) -> Option<Self> {
        let is_among = |text: &str, words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        let digits = unsigned(text);
        match digits.as_bytes() {
            [b'0', b'x' | b'X' | b'o' | b'O' | b'b' | b'B', rest @ ..] => {
                rest.iter().all(|byte| byte.is_ascii_hexdigit() || b"_+-".contains(byte)).then_some(Self::Number)
            }
            bytes @ [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'-', b'0'..=b'9', ..] => {
                bytes.iter().all(|byte| byte.is_ascii_digit() || b"-+:. tTzZ".contains(byte)).then_some(Self::Date)
            }
            bytes @ [b'0'..=b'9' | b'.' | b'_', ..] => {
                let is_numeric = bytes.iter().all(|byte| byte.is_ascii_digit() || b"_.,:eE+-".contains(byte))
                    && digits.find('.') == digits.rfind('.');
                (is_numeric || is_among(digits, &[".inf", ".nan"])).then_some(Self::Number)
            }
            _ if text.len() > 5 => None,
            _ if is_among(text, &["y", "n", "yes", "no", "on", "off", "true", "false"]) => Some(Self::Boolean),
            _ => is_among(text, &["", "~", "null", "<<", "="]).then_some(Self::Special),
        }
    }
}

/// Whether YAML 1.1 knows this float's spelling: an exponent needs a point before it and a sign.
pub(super) fn is_portable_float(text: &str) -> bool {
    text.split_once(['e', 'E']).is_none_or(|(mantissa, power)| mantissa.contains('.') && power.starts_with(['+', '-']))
}

/// Whether a `DateTime` fits `!!timestamp`, which has no lone time, short time or leap second.
pub(super) fn is_timestamp(text: &str) -> bool {
    let bytes = text.as_bytes();
    let has_seconds = matches!(bytes.get(16..18), Some([b':', b'0'..=b'5'])) && !text.ends_with('z');
    bytes.get(4) == Some(&b'-') && !text.starts_with("0000") && (bytes.len() == 10 || has_seconds) && is_datetime(text)
}
