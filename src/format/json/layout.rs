//! What lies between the entries of a bracketed container: commas, whitespace and comments. An
//! editor writes the entries themselves and has a `Joiner` write the rest, as it was for old entries
//! and like the neighbours' for new ones. TOML's arrays and inline tables use it too.
//!
//! A comment on an entry's line belongs to that entry and goes when it goes. Comments on lines of
//! their own always stay, and no new entry comes between them and the entry below.

use std::ops::Range;

/// How new text is laid out at some place in a file.
#[derive(Clone, Copy)]
pub struct Style<'a> {
    pub is_multi_line: bool,
    pub newline: &'a str,
    /// The indentation of the line on which the value starts.
    pub indent: &'a str,
    pub indent_step: &'a str,
    pub after_key: &'a str,
    /// Between entries that share a line.
    pub after_comma: &'a str,
    pub has_trailing_comma: bool,
}

impl Style<'static> {
    pub const INDENTED: Self = Self {
        is_multi_line: true,
        newline: "\n",
        indent: "",
        indent_step: "  ",
        after_key: ": ",
        after_comma: " ",
        has_trailing_comma: false,
    };
    pub const COMPACT: Self = Self { is_multi_line: false, after_key: ":", after_comma: "", ..Self::INDENTED };
}

impl Style<'_> {
    pub fn break_line(&self, out: &mut String, level: usize) {
        out.push_str(self.newline);
        out.push_str(self.indent);
        (0..level).for_each(|_| out.push_str(self.indent_step));
    }
}

/// The comments, line ends and other single characters of validated text between two entries.
fn tokens(gap: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let rest = &gap[at..];
        let length = match rest.as_bytes() {
            [] => return None,
            [b'/', b'*', ..] => rest[2..].find("*/").map_or(rest.len(), |body| body + 4),
            [b'/' | b'#', ..] => rest.find(['\r', '\n']).unwrap_or(rest.len()),
            [b'\r', b'\n', ..] => 2,
            _ => rest.chars().next()?.len_utf8(),
        };
        at += length;
        Some((at - length, &rest[..length]))
    })
}

fn starts_line(text: &str) -> bool {
    text.starts_with(['\r', '\n'])
}

fn line_ends(gap: &str) -> impl Iterator<Item = usize> {
    tokens(gap).filter(|(_, token)| starts_line(token)).map(|(at, _)| at)
}

/// What ends the current line, and the lines after it. Without a line end, all is in the second.
fn split_first_line(gap: &str) -> (&str, &str) {
    gap.split_at(line_ends(gap).next().unwrap_or(0))
}

/// The whole lines, and the last line with the line end before it.
fn split_last_line(gap: &str) -> (&str, &str) {
    gap.split_at(line_ends(gap).last().unwrap_or(0))
}

fn leading_blank(text: &str) -> &str {
    &text[..text.len() - text.trim_start().len()]
}

/// The line end and indentation, or the spaces, with which `lead` brings in its entry.
fn spacing(lead: &str) -> &str {
    leading_blank(split_last_line(lead).1)
}

/// The text between two entries, or between an entry and a bracket.
#[derive(Clone, Copy, Default)]
struct Gap<'a> {
    before_comma: &'a str,
    has_comma: bool,
    /// The rest of the line, if the line ends in this gap.
    trail: &'a str,
    /// What brings in the next entry or the closing bracket.
    lead: &'a str,
}

impl<'a> Gap<'a> {
    fn split(text: &'a str, follows_entry: bool) -> Self {
        let comma = tokens(text).find(|(_, token)| *token == ",").map(|(at, _)| at);
        let (before_comma, rest) = match comma {
            Some(at) => (&text[..at], &text[at + 1..]),
            None if follows_entry && line_ends(text).next().is_none() => text.split_at(text.trim_end().len()),
            None => ("", text),
        };
        let (trail, lead) = split_first_line(rest);
        Self { before_comma, has_comma: comma.is_some(), trail, lead }
    }
}

/// Writes the inside of one container. Call `remove`, `before_old` with `after_old`, and
/// `before_new` in the order of the entries, then `finish`.
pub struct Joiner<'a, Spans> {
    text: &'a str,
    /// Between the brackets.
    inside: Range<usize>,
    count: usize,
    span_of: Spans,
    outer: Style<'a>,
    first: Gap<'a>,
    last: Gap<'a>,
    /// What follows the entry written last; `None` before the first.
    pending: Option<Gap<'a>>,
    /// The comment lines and blank lines above removed entries.
    kept: String,
    /// The line end and indentation of a removed entry, for one that shared its line.
    freed_line: &'a str,
}

impl<'a, Spans: Fn(usize) -> Range<usize>> Joiner<'a, Spans> {
    /// `container` includes the brackets, and `outer` is the style of the place where it stands.
    pub fn new(text: &'a str, container: &Range<usize>, count: usize, span_of: Spans, outer: Style<'a>) -> Self {
        let (inside, blank) = (container.start + 1..container.end - 1, Gap::default());
        let kept = String::new();
        let mut joiner = Self {
            text,
            inside,
            count,
            span_of,
            outer,
            first: blank,
            last: blank,
            pending: None,
            kept,
            freed_line: "",
        };
        (joiner.first, joiner.last) = (joiner.gap(0), joiner.gap(count));
        joiner
    }

    /// The gap before the old entry at `position`.
    fn gap(&self, position: usize) -> Gap<'a> {
        let start = if position == 0 { self.inside.start } else { (self.span_of)(position - 1).end };
        let end = if position == self.count { self.inside.end } else { (self.span_of)(position).start };
        Gap::split(&self.text[start..end], position > 0)
    }

    /// The gap between two old entries that is nearest to `position`.
    fn nearest_gap(&self, position: usize) -> Option<Gap<'a>> {
        (self.count > 1).then(|| self.gap(position.clamp(1, self.count - 1)))
    }

    fn spacing_near(&self, position: usize) -> &'a str {
        match self.nearest_gap(position) {
            Some(gap) => spacing(gap.lead),
            None if starts_line(self.first.lead) => spacing(self.first.lead),
            None => self.outer.after_comma,
        }
    }

    /// What the neighbours have before their commas, such as the line end of comma-first style.
    fn before_new_comma(&self) -> &'a str {
        let last_line = split_last_line(self.nearest_gap(self.count).map_or("", |gap| gap.before_comma)).1;
        if last_line.trim().is_empty() { last_line } else { "" }
    }

    /// The style for an entry at `position`.
    pub fn style_at(&self, position: usize) -> Style<'a> {
        let outer = self.outer;
        if self.count == 0 {
            let inside = &self.text[self.inside.clone()];
            let is_multi_line = if inside.is_empty() { outer.is_multi_line } else { line_ends(inside).count() > 0 };
            return Style { is_multi_line, ..outer };
        }
        let spacing = match position {
            0 if starts_line(self.first.lead) => spacing(self.first.lead),
            _ => self.spacing_near(position),
        };
        if !starts_line(spacing) {
            return Style { is_multi_line: false, after_comma: if spacing.is_empty() { "" } else { " " }, ..outer };
        }
        let indent = spacing.trim_start_matches(['\r', '\n']);
        Style {
            is_multi_line: true,
            newline: &spacing[..spacing.len() - indent.len()],
            indent,
            indent_step: indent.strip_prefix(outer.indent).unwrap_or(outer.indent_step),
            has_trailing_comma: self.last.has_comma,
            ..outer
        }
    }

    /// How many steps deeper than `style_at` says the entries are indented.
    pub fn extra_indent(&self) -> usize {
        usize::from(self.count == 0)
    }

    pub fn remove(&mut self, position: usize) {
        let lead = self.gap(position).lead;
        if starts_line(lead) {
            self.kept.push_str(split_last_line(lead).0);
            self.freed_line = spacing(lead);
        }
    }

    pub fn before_old(&mut self, position: usize, out: &mut String) {
        let lead = self.gap(position).lead;
        let respaced = match (self.pending.is_some(), position) {
            (false, 0) => None,
            (false, _) if !starts_line(self.first.lead) && self.kept.is_empty() => Some(spacing(self.first.lead)),
            _ if starts_line(lead) => None,
            (true, 0) => Some(self.spacing_near(0)),
            _ => Some(self.freed_line).filter(|line| !line.is_empty()),
        };
        self.lead_in(respaced.unwrap_or(leading_blank(lead)), out);
        out.push_str(lead.trim_start());
    }

    pub fn after_old(&mut self, position: usize) {
        self.pending = Some(self.gap(position + 1));
    }

    /// `position` is that of the old entry which follows.
    pub fn before_new(&mut self, position: usize, out: &mut String) {
        if self.count == 0 {
            self.before_new_in_empty(out);
        } else {
            let is_first = self.pending.is_none() || (position == 0 && starts_line(self.first.lead));
            self.lead_in(if is_first { spacing(self.first.lead) } else { self.spacing_near(position) }, out);
        }
        self.pending = Some(Gap::default());
    }

    fn before_new_in_empty(&mut self, out: &mut String) {
        let (style, inside) = (self.style_at(0), &self.text[self.inside.clone()]);
        let is_first = self.pending.is_none();
        // A comment on the new entry's line would go when that entry goes.
        let has_comment = !inside.trim().is_empty();
        if is_first {
            let (before, closing) =
                if style.is_multi_line { split_last_line(inside) } else { inside.split_at(inside.trim_end().len()) };
            out.push_str(before);
            self.last.lead = closing;
            self.last.has_comma = style.is_multi_line && style.has_trailing_comma;
        } else {
            out.push(',');
        }
        if style.is_multi_line || (is_first && has_comment) {
            style.break_line(out, 1);
        } else {
            out.push_str(if is_first { inside } else { style.after_comma });
        }
    }

    /// Ends the previous entry with a comma and writes the whitespace that brings in the next.
    fn lead_in(&mut self, spacing: &str, out: &mut String) {
        let mut trail = self.first.trail;
        if let Some(gap) = self.pending {
            trail = gap.trail;
            out.push_str(gap.before_comma);
            if !gap.has_comma {
                let before_comma = self.before_new_comma();
                if starts_line(before_comma) {
                    out.push_str(std::mem::take(&mut trail));
                }
                out.push_str(before_comma);
            }
            out.push(',');
        }
        out.push_str(trail);
        out.push_str(&self.kept);
        if !starts_line(spacing) && (!trail.is_empty() || !self.kept.is_empty()) {
            self.outer.break_line(out, 1);
        } else {
            out.push_str(spacing);
        }
        self.kept.clear();
        self.freed_line = "";
    }

    /// Writes all that is left before the closing bracket.
    pub fn finish(self, out: &mut String) {
        let (start, closing) = (out.len(), self.last.lead);
        match self.pending {
            None => out.push_str(self.first.trail),
            Some(gap) => {
                let (lines, last_line) = split_last_line(gap.before_comma);
                out.push_str(match (self.last.has_comma, starts_line(last_line)) {
                    (false, false) => gap.before_comma.trim_end(),
                    (false, true) if gap.trail.is_empty() && last_line.trim().is_empty() => lines,
                    _ => gap.before_comma,
                });
                out.extend(self.last.has_comma.then_some(','));
                out.push_str(gap.trail);
            }
        }
        out.push_str(&self.kept);
        let is_emptied = self.pending.is_none() && self.count > 0 && out.len() == start;
        // Folds up what `before_new_in_empty` would unfold again.
        if is_emptied && self.outer.is_multi_line && starts_line(closing) && closing == spacing(closing) {
            return;
        }
        let is_line_comment = |(_, token): (usize, &str)| token.starts_with("//") || token.starts_with('#');
        let ends_in_comment = tokens(&out[start..]).last().is_some_and(is_line_comment);
        let was_unfolded = self.inside.is_empty() && self.pending.is_some() && self.outer.is_multi_line;
        if was_unfolded || (ends_in_comment && !starts_line(closing)) {
            self.outer.break_line(out, 0);
        }
        out.push_str(closing);
    }
}
