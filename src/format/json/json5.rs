//! The tokens that JSON5 adds to JSON: names without quotes, more kinds of string, number and space.
//! Each function takes the text from the token's start.

use crate::value::Value;

/// Where in the token the fault is, and what was expected there.
type Fault = (usize, &'static str);

/// The length of the space that `text` starts with, or zero.
pub fn space_length(text: &str) -> usize {
    let is_space = |first: &char| first.is_whitespace() && *first != '\u{85}' || *first == '\u{FEFF}';
    text.chars().next().filter(is_space).map_or(0, char::len_utf8)
}

/// Whether `key` needs no quotes.
pub fn is_plain_name(key: &str) -> bool {
    key.starts_with(|first: char| !first.is_ascii_digit()) && key.chars().all(|one| one.is_ascii() && is_in_name(one))
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$' | '\u{300}'..='\u{36F}' | '\u{200C}' | '\u{200D}')
}

/// The meaning and length of a string or a name.
pub fn text(token: &str) -> Result<(String, usize), Fault> {
    let quote = token.chars().next().filter(|first| matches!(first, '"' | '\''));
    let (mut meaning, mut at) = (String::new(), usize::from(quote.is_some()));
    loop {
        match token[at..].chars().next() {
            Some('\\') if quote.is_some() || token[at..].starts_with("\\u") => {
                let (character, length) = escape(&token[at + 1..]).ok_or((at, "a whole and valid escape"))?;
                meaning.extend(character);
                at += 1 + length;
            }
            next if quote.is_some() && next == quote => return Ok((meaning, at + 1)),
            None | Some('\n' | '\r') if quote.is_some() => return Err((at, "a closing quote")),
            Some(character) if quote.is_some() || is_in_name(character) && (at > 0 || !character.is_numeric()) => {
                meaning.push(character);
                at += character.len_utf8();
            }
            _ if at == 0 => return Err((0, "a key")),
            _ => return Ok((meaning, at)),
        }
    }
}

/// What follows a backslash: the character meant, if any, and the length.
fn escape(text: &str) -> Option<(Option<char>, usize)> {
    let hexadecimal = |from: usize, count: usize| {
        text.get(from..from + count)?
            .chars()
            .try_fold(0, |unit: u16, digit| Some(unit << 4 | digit.to_digit(16)? as u16))
    };
    let letter = text.chars().next()?;
    let meant = match letter {
        '\r' if text.starts_with("\r\n") => return Some((None, 2)),
        '\n' | '\r' | '\u{2028}' | '\u{2029}' => return Some((None, letter.len_utf8())),
        'x' => return Some((char::from_u32(hexadecimal(1, 2)?.into()), 3)),
        'u' => {
            let first = hexadecimal(1, 4)?;
            let second = hexadecimal(7, 4).filter(|_| text[5..].starts_with("\\u"));
            let meant = char::decode_utf16(std::iter::once(first).chain(second)).next()?.ok()?;
            return Some((Some(meant), meant.len_utf16() * 6 - 1));
        }
        '0' if !text[1..].starts_with(|next: char| next.is_ascii_digit()) => '\0',
        '0'..='9' => return None,
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\u{b}',
        itself => itself,
    };
    Some((Some(meant), letter.len_utf8()))
}

fn after_digits(text: &str) -> &str {
    text.trim_start_matches(|one: char| one.is_ascii_digit())
}

fn hexadecimal_digits(unsigned: &str) -> Option<&str> {
    unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))
}

pub fn number_length(token: &str) -> Option<usize> {
    let unsigned = token.strip_prefix(['+', '-']).unwrap_or(token);
    if let Some(digits) = hexadecimal_digits(unsigned) {
        let rest = digits.trim_start_matches(|one: char| one.is_ascii_hexdigit());
        return u128::from_str_radix(&digits[..digits.len() - rest.len()], 16).ok().map(|_| token.len() - rest.len());
    }
    let after_whole = unsigned.strip_prefix('0').unwrap_or_else(|| after_digits(unsigned));
    let mut rest = after_whole.strip_prefix('.').map_or(after_whole, after_digits);
    if matches!(&unsigned[..unsigned.len() - rest.len()], "" | ".") {
        rest = unsigned.strip_prefix("Infinity").or_else(|| unsigned.strip_prefix("NaN"))?;
    } else if let Some(exponent) = rest.strip_prefix(['e', 'E']) {
        let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
        rest = Some(after_digits(digits)).filter(|rest| rest.len() < digits.len())?;
    }
    Some(token.len() - rest.len())
}

/// The value of a valid number that JSON's own grammar lacks.
pub fn number(token: &str) -> Value {
    let (sign, unsigned) = (if token.starts_with('-') { "-" } else { "" }, token.trim_start_matches(['+', '-']));
    if let Some(whole) = hexadecimal_digits(unsigned).and_then(|digits| u128::from_str_radix(digits, 16).ok()) {
        return Value::Integer(format!("{sign}{whole}").into());
    }
    let digits = match unsigned.split_once('.') {
        _ if unsigned == "NaN" => return Value::Float("nan".into()),
        _ if unsigned == "Infinity" => return Value::Float(format!("{sign}inf").into()),
        Some(("", fraction)) => format!("{sign}0.{fraction}"),
        Some((whole, rest)) if after_digits(rest) == rest => format!("{sign}{whole}.0{rest}"),
        _ => format!("{sign}{unsigned}"),
    };
    Value::number(&digits).unwrap_or_default()
}
