//! `Source`: questions about lines, blanks and tokens in YAML text. Positions are byte offsets, and
//! one past the end is never a fault. `read` finds nodes with it and `edit` finds their lines.

use std::ops::Range;

#[derive(Clone, Copy)]
pub(super) struct Source<'a>(pub &'a str);

pub(super) fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

pub(super) fn is_break(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

pub(super) fn is_space(byte: u8) -> bool {
    is_blank(byte) || is_break(byte)
}

impl<'a> Source<'a> {
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Zero past the end.
    pub fn byte(self, at: usize) -> u8 {
        self.0.as_bytes().get(at).copied().unwrap_or(0)
    }

    pub fn slice(self, range: Range<usize>) -> &'a str {
        self.0.get(range).unwrap_or_default()
    }

    fn after(self, at: usize) -> &'a [u8] {
        self.0.as_bytes().get(at..).unwrap_or_default()
    }

    fn before(self, at: usize) -> &'a [u8] {
        &self.0.as_bytes()[..at.min(self.len())]
    }

    pub fn has(self, at: usize, text: &str) -> bool {
        self.after(at).starts_with(text.as_bytes())
    }

    pub fn skip(self, at: usize, skipped: impl Fn(u8) -> bool) -> usize {
        at + self.after(at).iter().take_while(|&&byte| skipped(byte)).count()
    }

    pub fn skip_back(self, at: usize, skipped: impl Fn(u8) -> bool) -> usize {
        at - self.before(at).iter().rev().take_while(|&&byte| skipped(byte)).count()
    }

    /// The next token after white space, comments and byte-order marks.
    pub fn next_token(self, mut at: usize) -> usize {
        loop {
            at = self.skip(at, is_space);
            match self.byte(at) {
                b'#' => at = self.line_end(at),
                0xEF if self.has(at, "\u{FEFF}") => at += 3,
                _ => return at,
            }
        }
    }

    pub fn line_start(self, at: usize) -> usize {
        memchr::memrchr2(b'\n', b'\r', self.before(at)).map_or(0, |found| found + 1)
    }

    /// Where the line's break begins.
    pub fn line_end(self, at: usize) -> usize {
        memchr::memchr2(b'\n', b'\r', self.after(at)).map_or(self.len(), |found| at + found)
    }

    pub fn next_line(self, at: usize) -> usize {
        let end = self.line_end(at);
        (end + if self.has(end, "\r\n") { 2 } else { 1 }).min(self.len())
    }

    /// The start of each line from the one that starts at `from`.
    pub fn lines(self, from: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(from), move |&line| Some(self.next_line(line)))
            .take_while(move |&line| line < self.len())
    }

    pub fn column(self, at: usize) -> usize {
        at - self.line_start(at)
    }

    pub fn starts_line(self, at: usize) -> bool {
        self.before(self.skip_back(at, is_blank)).last().is_none_or(|&byte| is_break(byte))
    }

    /// Whether a tab is among the blanks just before `at`. No block collection may start there.
    pub fn follows_tab(self, at: usize) -> bool {
        self.slice(self.skip_back(at, is_blank)..at).contains('\t')
    }

    /// Whether only blanks follow on this line.
    pub fn ends_line(self, at: usize) -> bool {
        self.after(self.skip(at, is_blank)).first().is_none_or(|&byte| is_break(byte))
    }

    pub fn has_comment(self, at: usize) -> bool {
        self.byte(self.skip(at, is_blank)) == b'#'
    }

    /// Whether `indicator` stands here as a word of its own.
    pub fn has_indicator(self, at: usize, indicator: &str) -> bool {
        self.has(at, indicator) && self.after(at + indicator.len()).first().is_none_or(|&byte| is_space(byte))
    }

    /// The end of the anchor, alias or tag that starts here.
    pub fn name_end(self, at: usize) -> usize {
        if self.has(at, "!<") {
            return self.skip(at, |byte| byte != b'>') + 1;
        }
        self.skip(at, |byte| !is_space(byte) && !b",[]{}".contains(&byte))
    }

    /// The end of the quoted scalar that starts here.
    pub fn quoted_end(self, start: usize) -> usize {
        let quote = self.byte(start);
        let mut at = start + 1;
        while let Some(found) = memchr::memchr2(quote, b'\\', self.after(at)) {
            at += found + 1;
            match (quote, self.byte(at - 1)) {
                (b'"', b'\\') => at += 1,
                (_, b'\\') => {}
                (b'\'', _) if self.byte(at) == b'\'' => at += 1,
                _ => return at,
            }
        }
        self.len()
    }

    /// The end of unquoted text that reads as `content`. Folding changes only its white space.
    pub fn unquoted_end(self, start: usize, content: &str) -> usize {
        if self.has(start, content) {
            return start + content.len();
        }
        content.bytes().filter(|&byte| !is_space(byte)).fold(start, |at, _| self.skip(at, is_space) + 1)
    }

    /// The end of the last line of the block scalar whose `|` or `>` is at `header`.
    pub fn block_scalar_end(self, header: usize, content: &str) -> usize {
        let words = content.trim_end_matches([' ', '\t', '\n']);
        let end = self.line_end(self.unquoted_end(self.line_end(header), words.trim_start_matches([' ', '\t', '\n'])));
        let keeps_breaks = self.slice(header..self.block_header_end(header)).contains('+');
        let last_line = content.trim_end_matches('\n').rsplit('\n').next().unwrap_or_default();
        if !keeps_breaks && (last_line.is_empty() || !last_line.bytes().all(is_blank)) {
            return end;
        }
        let blank_lines = self.lines(self.next_line(end)).take_while(|&line| self.ends_line(line));
        blank_lines.last().map_or(end, |line| self.line_end(line))
    }

    pub fn block_header_end(self, header: usize) -> usize {
        self.skip(header + 1, |byte| matches!(byte, b'+' | b'-' | b'0'..=b'9'))
    }
}
