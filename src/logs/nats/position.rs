//! `Place`: a client's position in a stream, and its text.

use std::time::SystemTime;

use crate::logs::store::Position;

#[derive(Clone, Copy)]
pub(super) struct Place {
    pub identity: u64,
    /// The message that holds the next line.
    pub sequence: u64,
    /// How many of its bytes come before that line.
    pub offset: usize,
    /// When the line before was stored. It gives away a stream that has lost messages and used their
    /// numbers again.
    pub after: Option<SystemTime>,
}

impl Place {
    pub fn at_start_of(identity: u64, sequence: u64, after: Option<SystemTime>) -> Place {
        Place { identity, sequence, offset: 0, after }
    }

    pub fn order(&self) -> (u64, usize) {
        (self.sequence, self.offset)
    }

    /// The message that holds the line before.
    pub fn previous_sequence(&self) -> u64 {
        self.sequence - u64::from(self.offset == 0)
    }

    pub fn write(&self) -> Position {
        let Place { identity, sequence, offset, after } = self;
        let after = after.map(|time| format!("after: {}\n", humantime::format_rfc3339_nanos(time))).unwrap_or_default();
        Position(format!("stream: {identity:016x}\nsequence: {sequence}\noffset: {offset}\n{after}").into_bytes())
    }

    pub fn read(text: &[u8]) -> Option<Place> {
        let text = std::str::from_utf8(text).ok()?;
        let field = |name: &str| text.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()));
        Some(Place {
            identity: u64::from_str_radix(field("stream")?, 16).ok()?,
            sequence: field("sequence")?.parse().ok().filter(|sequence| *sequence > 0)?,
            offset: field("offset")?.parse().ok()?,
            after: field("after").map(humantime::parse_rfc3339).transpose().ok()?,
        })
    }
}
