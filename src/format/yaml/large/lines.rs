//! Where documents and entries start, judged by the beginnings of lines alone. That is a guess,
//! which `Survey` accepts only if each part then stands the check.

use std::ops::Range;

use memchr::memmem;

use super::outline::Container;
use super::simple::Scanner;
use crate::format::yaml::source::{Source, is_blank, is_space};
use crate::format::yaml::tree::Kind;

/// Whether lines end only at `\n`, and the text only at its end. The parser stops at NUL.
pub(super) fn are_ordinary(text: &str) -> bool {
    let bytes = text.as_bytes();
    memchr::memchr2_iter(0, b'\r', bytes).all(|at| bytes[at..].starts_with(b"\r\n"))
        && memmem::find(bytes, "\u{FEFF}".as_bytes()).is_none()
}

pub(super) fn document_starts(source: Source) -> Vec<usize> {
    let first_content = Scanner::document_head(source.0).unwrap_or(0);
    let markers = memmem::find_iter(source.0.as_bytes(), b"\n---").map(|at| at + 1);
    let later = markers.filter(|&at| at >= first_content && source.has_indicator(at, "---"));
    std::iter::once(0).chain(later).collect()
}

/// The start of each entry of the container whose first entry starts `range`. `None` if it has a
/// merge, or a line that fits no entry.
pub(super) fn entry_starts(source: Source, range: Range<usize>, container: Container) -> Option<Vec<usize>> {
    let source = Source(source.slice(0..range.end));
    let mut starts = vec![range.start];
    let mut is_merging = source.has(source.skip(range.start, is_blank), "<<");
    for line in memchr::memchr_iter(b'\n', &source.0.as_bytes()[range.clone()]).map(|at| range.start + at + 1) {
        let at = source.skip(line, |byte| byte == b' ');
        if at - line > container.column || source.ends_line(at) || source.has_comment(at) {
            continue;
        }
        if at == line && source.has(at, "...") && source.skip(at + 3, is_space) == source.len() {
            break;
        }
        if at - line < container.column {
            return None;
        }
        let is_item = source.has_indicator(at, "-");
        let continues = matches!(source.byte(at), b']' | b'}') || source.has_indicator(at, ":");
        match container.kind {
            _ if continues => {}
            Kind::BlockMap if is_item => {}
            Kind::BlockList if !is_item => return None,
            _ => starts.push(line),
        }
        is_merging |= source.has(at, "<<");
    }
    (!is_merging).then_some(starts)
}
