//! The files of Python's configparser. Quotes and `#` are text, and a value goes on over the lines
//! that are indented under its key. Supervisor sets it up to know comments after a value too.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Place, Read, Row, Syntax, has_stray_percent, is_control, legalised};
use crate::value::Value;

const COMMENT_MARKS: [char; 2] = ['#', ';'];

#[derive(Clone, Copy, PartialEq)]
pub enum ConfigParser {
    /// Takes `%` for the start of a reference, as Python's class of this name does.
    Interpolating,
    Raw,
    Supervisor,
}

/// Where a comment starts in `line`, for a reader that knows those after a value.
fn comment_in(line: &str) -> Option<usize> {
    line.match_indices(COMMENT_MARKS).map(|(at, _)| at).find(|at| line[..*at].ends_with(char::is_whitespace))
}

/// The value that starts at `start` in `row`, and where it ends.
fn value(parser: ConfigParser, row: &Row, start: usize) -> (usize, String) {
    let first = row.source[start..start.max(row.at + parser.uncommented(row).len())].trim_end();
    let (mut meaning, mut end, mut blanks, mut last) = (first.trim_start().to_owned(), start + first.len(), 0, *row);
    while let Some(next) = last.following() {
        last = next;
        if next.is_blank_or(&COMMENT_MARKS) {
            blanks += usize::from(next.text.is_empty());
        } else if next.at - next.start > row.at - row.start {
            let text = parser.uncommented(&next);
            meaning.extend([&"\n".repeat(std::mem::take(&mut blanks) + 1), text.trim()]);
            end = next.at + text.trim_end().len();
        } else {
            break;
        }
    }
    (end, meaning)
}

/// The comments inside an old value by the line that they stand above, which they are to stay with.
fn comments_above(old: &str) -> HashMap<&str, Vec<&str>> {
    let (mut found, mut comments): (HashMap<&str, Vec<&str>>, Vec<&str>) = Default::default();
    for line in old.lines().skip(1).filter(|line| !line.trim().is_empty()) {
        match line.trim_start().starts_with(COMMENT_MARKS) {
            true => comments.push(line),
            false => found.entry(line.trim()).or_default().append(&mut comments),
        }
    }
    found
}

impl ConfigParser {
    fn uncommented<'a>(self, row: &Row<'a>) -> &'a str {
        &row.text[..comment_in(row.text).filter(|_| self == Self::Supervisor).unwrap_or(row.text.len())]
    }

    fn check(self, text: &str, place: &Place) -> Result<()> {
        let cause = if text.contains(|character| is_control(character) && character != '\n') {
            "configparser does not keep control characters"
        } else if text.ends_with('\n') || text.split('\n').any(|line| line.trim() != line) {
            "configparser drops the spaces around each line of a value, and blank lines at its end; leave them out"
        } else if text.split('\n').skip(1).any(|line| line.starts_with(COMMENT_MARKS)) {
            "configparser takes a line that starts with # or ; for a comment, even inside a value"
        } else if self == Self::Supervisor && comment_in(&format!(" {text}")).is_some() {
            "Supervisor takes # or ; after a space for a comment, even in quotes; leave the space out"
        } else if self == Self::Supervisor && text.replace("%%", "").replace("%(", "").contains('%') {
            "Supervisor takes % for the start of a reference; write %%"
        } else if self == Self::Interpolating
            && has_stray_percent(text)
            && !place.habits.is_some_and(|seen| seen.has_stray_percent)
        {
            "configparser takes % for the start of a reference; write %%, or give --as FILE=rawconfigparser if this \
            file is read without interpolation"
        } else {
            return Ok(());
        };
        Err(Error::invalid(cause))
    }
}

impl Syntax for ConfigParser {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&COMMENT_MARKS) {
            return Ok(Read::Nothing);
        }
        let line = self.uncommented(row);
        if line.starts_with('[') {
            return row.header(line.rfind(']'), false);
        }
        match line.find(['=', ':']) {
            Some(0) => Err(Error::invalid("expected name = value")),
            Some(sign) => {
                let start = row.after_sign(sign);
                let (end, meaning) = value(*self, row, start);
                row.assignment(row.trimmed(0..sign), start..end, Value::string(meaning))
            }
            // Only a reader with `allow_no_value` accepts it, and editing it would not suit the others.
            None => Ok(row.unknown()),
        }
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        legalised(name, |character| if is_section { character == ']' } else { "=:".contains(character) })
    }

    fn spell(&self, text: &str, place: &Place) -> Result<String> {
        self.check(text, place)?;
        let is_text = |line: &&str| !line.trim().is_empty() && !line.trim_start().starts_with(COMMENT_MARKS);
        let indent = match place.replaces.lines().skip(1).find(is_text) {
            Some(line) => line[..line.len() - line.trim_start_matches(BLANKS).len()].to_owned(),
            None => format!("{}    ", place.indent),
        };
        let (mut comments, mut lines) = (comments_above(place.replaces), Vec::new());
        for (number, line) in text.split('\n').enumerate() {
            if number > 0 {
                lines.extend(comments.remove(line).into_iter().flatten().map(str::to_owned));
            }
            lines.push(if number == 0 || line.is_empty() { line.to_owned() } else { format!("{indent}{line}") });
        }
        let orphans = place.replaces.lines().filter_map(|line| comments.remove(line.trim())).flatten();
        lines.extend(orphans.map(str::to_owned));
        Ok(lines.join(place.newline))
    }

    fn fold<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        if is_section { name.into() } else { name.to_lowercase().into() }
    }
}
