//! The grammar of `Value::DateTime`: RFC 3339, with the liberties that TOML takes. A date or a time
//! may stand alone, the offset and the seconds may be left out, and a blank may stand for the `T`.

use std::ops::RangeInclusive;

/// Which parts a date or time has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateTimeKind {
    Date,
    Time,
    /// A date and a time.
    Local,
    /// A date, a time and an offset from UTC.
    WithOffset,
}

impl DateTimeKind {
    /// `None` if `text` is not in the grammar, or names a day or time that does not exist.
    pub fn of(text: &str) -> Option<Self> {
        let Some(rest) = after_date(text) else { return after_time(text)?.is_empty().then_some(Self::Time) };
        if rest.is_empty() {
            return Some(Self::Date);
        }
        match after_time(rest.strip_prefix(['T', 't', ' '])?)? {
            "" => Some(Self::Local),
            "Z" | "z" => Some(Self::WithOffset),
            offset => after_hour_and_minute(offset.strip_prefix(['+', '-'])?)?.is_empty().then_some(Self::WithOffset),
        }
    }
}

pub fn is_datetime(text: &str) -> bool {
    DateTimeKind::of(text).is_some()
}

/// The number in the first `width` characters, and the rest.
fn field(text: &str, width: usize, allowed: RangeInclusive<u32>) -> Option<(u32, &str)> {
    let (digits, rest) = text.split_at_checked(width)?;
    let number = digits.chars().try_fold(0, |number, digit| Some(number * 10 + digit.to_digit(10)?))?;
    allowed.contains(&number).then_some((number, rest))
}

fn after_date(text: &str) -> Option<&str> {
    let (year, rest) = field(text, 4, 0..=9999)?;
    let (month, rest) = field(rest.strip_prefix('-')?, 2, 1..=12)?;
    let days = match month {
        2 => 28 + u32::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    };
    Some(field(rest.strip_prefix('-')?, 2, 1..=days)?.1)
}

fn after_hour_and_minute(text: &str) -> Option<&str> {
    let (_, rest) = field(text, 2, 0..=23)?;
    Some(field(rest.strip_prefix(':')?, 2, 0..=59)?.1)
}

fn after_time(text: &str) -> Option<&str> {
    let rest = after_hour_and_minute(text)?;
    let Some(seconds) = rest.strip_prefix(':') else { return Some(rest) };
    // 60 is a leap second.
    let (_, rest) = field(seconds, 2, 0..=60)?;
    rest.strip_prefix('.').map_or(Some(rest), after_digits)
}

/// What follows the digits that `text` starts with; `None` if there are none.
pub(super) fn after_digits(text: &str) -> Option<&str> {
    let rest = text.trim_start_matches(|character: char| character.is_ascii_digit());
    (rest.len() < text.len()).then_some(rest)
}
