//! Strings as YAML scalars that 1.1 and 1.2 readers take for the same text. `write` calls this for
//! every key and string, so the common plain case is one pass over a table.

use super::schema::Lookalike;
use crate::format::text::Encoding;

/// The style to use where the text allows it. Double quotes can hold anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quoting {
    Plain,
    PlainOrSingle,
    Single,
    Double,
}

const CONTROL: u8 = 1;
const NON_ASCII: u8 = 2;
const FLOW_SYNTAX: u8 = 4;
/// `:` and `#`, which are syntax next to a space.
const SEPARATOR: u8 = 8;
/// Syntax as the first character.
const INDICATOR: u8 = 16;

const CLASSES: [u8; 256] = {
    let mut classes = [0; 256];
    let mut byte = 0;
    while byte < classes.len() {
        classes[byte] = match byte as u8 {
            0..0x20 | 0x7F => CONTROL,
            0x80.. => NON_ASCII,
            b':' => SEPARATOR | FLOW_SYNTAX | INDICATOR,
            b'#' => SEPARATOR | INDICATOR,
            b',' | b'[' | b']' | b'{' | b'}' | b'?' => FLOW_SYNTAX | INDICATOR,
            b' ' | b'-' | b'&' | b'*' | b'!' | b'|' | b'>' | b'\'' | b'"' | b'%' | b'@' | b'`' => INDICATOR,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

fn needs_escape(character: char, encoding: Encoding) -> bool {
    match character {
        ' '..='~' => false,
        ..'\u{A0}' | '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}' => true,
        _ => !encoding.can_hold(character),
    }
}

fn is_printable(text: &str, encoding: Encoding) -> bool {
    !text.chars().any(|character| needs_escape(character, encoding))
}

/// Whether `text` is one scalar without quotes, whatever type that has.
pub(super) fn fits_plain(text: &str, in_flow: bool, encoding: Encoding) -> bool {
    let bytes = text.as_bytes();
    let starts_well = match bytes {
        [] | [b'-'] | [b'-', b' ', ..] | [b'-', b'-', b'-', ..] | [b'.', b'.', b'.', ..] | [.., b' ' | b':'] => false,
        [first, ..] => *first == b'-' || CLASSES[usize::from(*first)] & INDICATOR == 0,
    };
    let classes = bytes.iter().fold(0, |classes, &byte| classes | CLASSES[usize::from(byte)]);
    starts_well
        && classes & (CONTROL | if in_flow { FLOW_SYNTAX } else { 0 }) == 0
        && (classes & SEPARATOR == 0 || !bytes.windows(2).any(|pair| pair == b": " || pair == b" #"))
        && (classes & NON_ASCII == 0 || is_printable(text, encoding))
}

/// Whether every reader takes `text` without quotes for that string.
pub(super) fn is_plain_string(text: &str, in_flow: bool, encoding: Encoding) -> bool {
    fits_plain(text, in_flow, encoding) && Lookalike::of(text).is_none()
}

/// Whether `text` fits a block scalar that has no indentation indicator and owns no blank lines.
pub(super) fn fits_block(text: &str, encoding: Encoding) -> bool {
    let is_safe = |line: &str| {
        (line.is_empty() || !line.trim_matches([' ', '\t']).is_empty())
            && line.split('\t').all(|part| is_printable(part, encoding))
    };
    !text.is_empty() && !text.starts_with([' ', '\t', '\n']) && !text.ends_with("\n\n") && text.split('\n').all(is_safe)
}

/// Writes `text` on one line.
pub(super) fn write_string(out: &mut Vec<u8>, text: &str, quoting: Quoting, in_flow: bool, encoding: Encoding) {
    match quoting {
        Quoting::Plain | Quoting::PlainOrSingle if is_plain_string(text, in_flow, encoding) => {
            out.extend_from_slice(text.as_bytes())
        }
        Quoting::Single | Quoting::PlainOrSingle if is_printable(text, encoding) => {
            out.push(b'\'');
            out.extend_from_slice(text.replace('\'', "''").as_bytes());
            out.push(b'\'');
        }
        _ => write_escaped(out, text, encoding),
    }
}

fn write_escaped(out: &mut Vec<u8>, text: &str, encoding: Encoding) {
    out.push(b'"');
    let mut written = 0;
    for (at, found) in text.char_indices().filter(|&(_, own)| matches!(own, '"' | '\\') || needs_escape(own, encoding))
    {
        out.extend_from_slice(&text.as_bytes()[written..at]);
        written = at + found.len_utf8();
        match found {
            '"' | '\\' => out.extend_from_slice(&[b'\\', found as u8]),
            '\n' => out.extend_from_slice(b"\\n"),
            '\r' => out.extend_from_slice(b"\\r"),
            '\t' => out.extend_from_slice(b"\\t"),
            ..='\u{FFFF}' => out.extend_from_slice(format!("\\u{:04X}", u32::from(found)).as_bytes()),
            _ => out.extend_from_slice(format!("\\U{:08X}", u32::from(found)).as_bytes()),
        }
    }
    out.extend_from_slice(&text.as_bytes()[written..]);
    out.push(b'"');
}
