//! What the spelling of a key or a scalar means. toml_parser decodes and judges it.

use std::borrow::Cow;
use std::ops::Range;

use toml_parser::decoder::{Encoding, ScalarKind};
use toml_parser::{Expected, ParseError, Raw};

use super::stored::check_number;
use crate::error::{Error, Result};
use crate::value::{Value, is_datetime};

fn raw(spelling: &str, start: usize) -> Raw<'_> {
    let encoding = match spelling.as_bytes() {
        [b'"', b'"', b'"', ..] => Some(Encoding::MlBasicString),
        [b'\'', b'\'', b'\'', ..] => Some(Encoding::MlLiteralString),
        [b'"', ..] => Some(Encoding::BasicString),
        [b'\'', ..] => Some(Encoding::LiteralString),
        _ => None,
    };
    Raw::new_unchecked(spelling, encoding, toml_parser::Span::new_unchecked(start, start + spelling.len()))
}

fn check(text: &str, fault: Option<ParseError>) -> Result<()> {
    let Some(fault) = fault else { return Ok(()) };
    let expected = fault.expected().unwrap_or_default().iter().filter_map(|expected| match expected {
        Expected::Literal("\n") => Some("a new line"),
        Expected::Literal(name) | Expected::Description(name) => Some(*name),
        _ => None,
    });
    let cause = match Vec::from_iter(expected).join(" or ") {
        expected if expected.is_empty() => fault.description().to_owned(),
        expected => format!("{}; expected {expected}", fault.description()),
    };
    let offset = fault.unexpected().or(fault.context()).map_or(0, |span| span.start());
    Err(Error::invalid(cause).at_offset(text.as_bytes(), offset))
}

/// One part of a dotted key.
pub fn key(text: &str, span: Range<usize>) -> Result<Cow<'_, str>> {
    let spelling = &text[span.clone()];
    if !spelling.starts_with(['"', '\'']) {
        return Ok(spelling.into());
    }
    let (mut key, mut fault) = (Cow::Borrowed(""), None);
    raw(spelling, span.start).decode_key(&mut key, &mut fault);
    check(text, fault).map(|()| key)
}

pub fn value(text: &str, span: Range<usize>) -> Result<Value> {
    let (spelling, start) = (&text[span.clone()], span.start);
    let (mut decoded, mut fault) = (Cow::Borrowed(""), None);
    let kind = raw(spelling, start).decode_scalar(&mut decoded, &mut fault);
    check(text, fault)?;
    let unsigned = decoded.trim_start_matches('+');
    let value = match kind {
        // A file means the same with either kind of line end.
        ScalarKind::String if spelling.as_bytes().contains(&b'\r') => {
            let (with_newlines, mut decoded) = (spelling.replace("\r\n", "\n"), String::new());
            _ = raw(&with_newlines, start).decode_scalar(&mut decoded, &mut ());
            Some(Value::string(decoded))
        }
        ScalarKind::String => Some(Value::string(&*decoded)),
        ScalarKind::Boolean(flag) => Some(Value::Bool(flag)),
        ScalarKind::DateTime => is_datetime(spelling).then(|| Value::DateTime(spelling.into())),
        ScalarKind::Float => match unsigned {
            "inf" | "-inf" => Some(Value::Float(unsigned.into())),
            "nan" | "-nan" => Some(Value::float(f64::NAN)),
            _ => Value::number(unsigned),
        },
        ScalarKind::Integer(radix) if radix.value() == 10 => Value::number(unsigned),
        ScalarKind::Integer(radix) => i128::from_str_radix(unsigned, radix.value()).ok().map(Value::integer),
    };
    let misspelled = || Error::invalid(format!("{}; correct it or put it in quotes", kind.invalid_description()));
    let value = value.ok_or_else(misspelled).and_then(|value| check_number(&value).map(|()| value));
    value.map_err(|error| error.at_offset(text.as_bytes(), start))
}
