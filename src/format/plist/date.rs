//! A property list's dates: seconds from the start of 2001 in UTC, in the years 0 to 9999.

use crate::error::{Error, Result};
use crate::value::DateTimeKind;

const DAY: i64 = 86_400;

/// Days from 2001-01-01. Years start in March here, which puts the leap day last.
fn day_number(year: i64, month: i64, day: i64) -> i64 {
    let (year, month) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 730_792
}

/// As RFC 3339, to the microsecond.
pub fn to_text(seconds: f64) -> Result<String> {
    let range = (day_number(0, 1, 1) * DAY) as f64..(day_number(10_000, 1, 1) * DAY - 1) as f64;
    if !range.contains(&seconds) {
        return Err(Error::invalid("a date is outside the years 0 to 9999"));
    }
    let micros = seconds.floor() as i64 * 1_000_000 + ((seconds - seconds.floor()) * 1e6).round() as i64;
    let (whole, fraction) = (micros.div_euclid(1_000_000), micros.rem_euclid(1_000_000));
    let (days, time) = (whole.div_euclid(DAY), whole.rem_euclid(DAY));
    let near = 2001 + days * 400 / 146_097;
    let year = (near - 2..=near + 1).rfind(|year| day_number(*year, 1, 1) <= days).unwrap_or(near);
    let month = (1..=12).rfind(|month| day_number(year, *month, 1) <= days).unwrap_or(1);
    let (day, fraction) = (days - day_number(year, month, 1) + 1, format!(".{fraction:06}"));
    let (hour, minute, second) = (time / 3600, time / 60 % 60, time % 60);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    Ok(format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{fraction}Z"))
}

/// The reverse of `to_text`.
pub fn to_seconds(text: &str) -> Result<f64> {
    let seconds = || {
        DateTimeKind::of(text)?;
        let field = |at: usize, width: usize| text.get(at..at + width)?.parse::<i64>().ok();
        let start =
            day_number(field(0, 4)?, field(5, 2)?, field(8, 2)?) * DAY + field(11, 2)? * 3600 + field(14, 2)? * 60;
        let seconds = start as f64 + text.get(17..)?.strip_suffix('Z')?.parse::<f64>().ok()?;
        (to_text(seconds).ok()?.get(..19) == text.get(..19)).then_some(seconds)
    };
    seconds().ok_or_else(|| {
        Error::invalid("a property list holds a date only as a time in UTC, such as 2024-01-02T03:04:05Z")
    })
}
