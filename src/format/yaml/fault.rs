//! `Fault`: why text did not parse, and at which byte. `edit` uses the place to find what to
//! rewrite; everyone else turns it into an `Error` with line and column.

use saphyr_parser::ScanError;

use super::source::{Source, is_blank};
use crate::error::Error;

pub(super) struct Fault {
    error: Error,
    pub at: usize,
    /// Whether the data is too much, so that no other spelling would help.
    pub is_limit: bool,
}

impl Fault {
    pub fn syntax(error: Error, at: usize) -> Self {
        Self { error, at, is_limit: false }
    }

    pub fn limit(error: Error, at: usize) -> Self {
        Self { error, at, is_limit: true }
    }

    pub fn from_parser(source: Source, error: &ScanError) -> Self {
        let line = source.lines(0).nth(error.marker().line().saturating_sub(1)).unwrap_or(source.len());
        let columns = source.slice(line..source.line_end(line)).chars().take(error.marker().col());
        let at = line + columns.map(char::len_utf8).sum::<usize>();
        // The parser blames a tab on the scalar before it, and sometimes does not name it at all.
        let suspects = source.lines(line).take(if error.info().contains("tab") { usize::MAX } else { 1 });
        let tab = suspects
            .filter(|&line| !source.ends_line(line))
            .find_map(|line| source.slice(line..source.skip(line, is_blank)).find('\t').map(|column| line + column));
        if let Some(tab) = tab {
            return Self::syntax(Error::invalid("a tab is used as indentation, which YAML forbids; use spaces"), tab);
        }
        let cause = match error.info() {
            "recursion limit exceeded" => "brackets are nested deeper than the limit of 255 levels; use block style",
            "simple key expected" | "simple key expect ':'" => "a key before this point has no ':' after it",
            "mapping values are not allowed in this context" => {
                "unexpected ':'; check the indentation, or put the value in quotes"
            }
            other => other,
        };
        Self::syntax(Error::invalid(format!("not valid YAML: {cause}")), at)
    }

    /// The error without a place, for text that the user never sees.
    pub fn cause(self) -> Error {
        self.error
    }

    pub fn located(self, text: &str) -> Error {
        self.error.at_offset(text.as_bytes(), self.at)
    }
}
