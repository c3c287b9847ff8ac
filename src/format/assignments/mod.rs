//! `Assignments`: a file of `name=value` lines, perhaps in sections. INI and env files are this
//! document with a `Syntax` each. An edit replaces a name or a value, or adds or removes lines.

pub mod env;
mod flat;
pub mod ini;
mod unflatten;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::slots::{self, Slot};
use crate::format::splices::Splices;
use crate::format::text::DecodedText;
use crate::format::{Bytes, Document};
use crate::value::{Delta, Map, Value, diff};

pub trait Syntax: Send + Sync {
    /// The assignment or section header on the lines from `start`, and where those lines end.
    fn read_line(&self, text: &str, start: usize, previous: Option<&Line>) -> Result<(Option<Line>, usize)>;

    /// A name that can be written and is as close to `name` as possible.
    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str>;

    /// `text` as a value is written, in the manner of the one that it `replaces`.
    fn spell(&self, text: &str, replaces: &str) -> Result<String>;

    fn has_sections(&self) -> bool;

    /// What stands between name and value in a new file.
    fn equals_sign(&self) -> &'static str;

    /// Whether a name means something to the file's readers, so that data must not be given it.
    fn is_reserved(&self, _name: &str) -> bool {
        false
    }
}

pub struct Line {
    /// With the line end.
    pub span: Range<usize>,
    pub name: Range<usize>,
    /// The place and the meaning of the value; `None` for a section header.
    pub value: Option<(Range<usize>, String)>,
}

/// A top-level key: one assignment, or a header and the assignments under it.
struct Entry {
    line: Line,
    members: Vec<Entry>,
}

impl Entry {
    fn end(&self) -> usize {
        self.members.last().unwrap_or(self).line.span.end
    }
}

pub struct Assignments {
    syntax: &'static dyn Syntax,
    bytes: Bytes,
    text: DecodedText,
    entries: Vec<Entry>,
    value: Value,
    warnings: Vec<String>,
}

/// Where the line that holds `at` ends, with its line end.
pub fn line_end(text: &str, at: usize) -> Result<usize> {
    let end = text[at..].find('\n').map_or(text.len(), |newline| at + newline + 1);
    // A comment would swallow the lines that an editor shows after it.
    if text[at..end].trim_end_matches(['\r', '\n']).contains('\r') {
        return Err(Error::invalid("a line ends in a carriage return alone; save the file with LF or CRLF"));
    }
    Ok(end)
}

/// A scalar as `syntax` writes it.
pub fn spell_scalar(syntax: &dyn Syntax, scalar: &Value, replaces: &str) -> Result<String> {
    if scalar.is_container() {
        return Err(Error::invalid("this format cannot nest so deeply; keep such data in JSON or YAML"));
    }
    let not_text = |_| Error::invalid("this format holds only text; encode the bytes, for example as base64");
    syntax.spell(std::str::from_utf8(scalar.scalar_bytes()).map_err(not_text)?, replaces)
}

impl Assignments {
    pub fn open(syntax: &'static dyn Syntax, bytes: Bytes) -> Result<Arc<dyn Document>> {
        Ok(Arc::new(Self::read(syntax, bytes)?))
    }

    fn read(syntax: &'static dyn Syntax, bytes: Bytes) -> Result<Self> {
        let text = DecodedText::decode(&bytes)?;
        let source = text.as_str();
        if let Some(at) = source.find('\0') {
            return Err(Error::invalid("a NUL character is not text").at_offset(source.as_bytes(), at));
        }
        let (mut entries, mut start): (Vec<Entry>, usize) = (Vec::new(), 0);
        while start < source.len() {
            let previous = entries.last().map(|entry| &entry.members.last().unwrap_or(entry).line);
            let (line, end) =
                syntax.read_line(source, start, previous).map_err(|error| error.at_offset(source.as_bytes(), start))?;
            start = end;
            let Some(entry) = line.map(|line| Entry { line, members: Vec::new() }) else { continue };
            match entries.last_mut() {
                Some(section) if section.line.value.is_none() && entry.line.value.is_some() => {
                    section.members.push(entry)
                }
                _ => entries.push(entry),
            }
        }
        let value = gather(source, &mut entries)?;
        Ok(Self { syntax, bytes, warnings: Vec::from_iter(text.warning()), text, entries, value })
    }
}

fn gather(source: &str, entries: &mut [Entry]) -> Result<Value> {
    let mut map = Map::default();
    for Entry { line, members } in entries {
        let value = match &mut line.value {
            Some((_, text)) => Value::string(std::mem::take(text)),
            None => gather(source, members)?,
        };
        if map.insert(&source[line.name.clone()], value).is_some() {
            let cause = "this name is used twice, and programs differ on what that means; remove one";
            return Err(Error::invalid(cause).at_offset(source.as_bytes(), line.name.start));
        }
    }
    Ok(Value::Map(map))
}

impl Document for Assignments {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let (old, newline) = (self.text.as_str(), self.text.newline());
        // A store does not take an empty file for a hash, so one line end stands in for the first line.
        let old = if old == newline { "" } else { old };
        let lacks_newline = !old.is_empty() && !old.ends_with('\n');
        let source = if lacks_newline { Cow::Owned(format!("{old}{newline}")) } else { Cow::Borrowed(old) };
        let mut editor = Editor { document: self, source: &source, splices: Splices::default(), appendix: Vec::new() };
        editor.map(&self.entries, &self.value, delta, None)?;
        let mut new = editor.splices.apply(&source)?;
        for section in editor.appendix {
            let is_spaced = new.is_empty() || new.ends_with(&newline.repeat(2));
            new.extend([if is_spaced { "" } else { newline }, &section]);
        }
        if lacks_newline && new.ends_with(newline) {
            new.truncate(new.len() - newline.len());
        }
        let (bytes, _) = self.text.successor(if new.is_empty() { newline.into() } else { new })?;
        let next = Self::read(self.syntax, bytes)?;
        if !has_same_text(&delta.apply(&self.value)?, &next.value) {
            return Err(Error::invalid("the file would not read back as changed; make this change in the file's text"));
        }
        Ok(Arc::new(next))
    }

    fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

fn has_same_text(wanted: &Value, read: &Value) -> bool {
    wanted.scalar_bytes() == read.scalar_bytes()
        && wanted.children().count() == read.children().count()
        && wanted.children().all(|(step, child)| read.child(&step).is_some_and(|read| has_same_text(child, read)))
}

struct Editor<'a> {
    document: &'a Assignments,
    /// The text, with a line end after its last line.
    source: &'a str,
    splices: Splices,
    /// New sections, which go last.
    appendix: Vec<String>,
}

impl Editor<'_> {
    fn whole_lines(&self, start: usize, end: usize) -> Range<usize> {
        start..if end == self.document.text.as_str().len() { self.source.len() } else { end }
    }

    fn map(&mut self, entries: &[Entry], old: &Value, delta: &Delta, header: Option<&Line>) -> Result<()> {
        if let Delta::Replace(new) = delta {
            check_plain_map(new)?;
            return diff(old, new).map_or(Ok(()), |delta| self.map(entries, old, &delta, header));
        }
        let mut is_kept = vec![false; entries.len()];
        let mut previous = None;
        for slot in slots::after(old, delta)? {
            let new = slot.new_value()?;
            let kept = slot.index.filter(|_| new.is_container() == slot.value.is_container());
            let outcome = match kept {
                Some(index) => {
                    is_kept[index] = true;
                    previous = Some(&entries[index].line).filter(|line| line.value.is_some()).or(previous);
                    self.keep(&entries[index], &slot, &new)
                }
                None => self.add(&slot.step(0), &new, previous, entries, header),
            };
            outcome.map_err(|error| error.under(slot.step(0)))?;
        }
        for (entry, _) in entries.iter().zip(is_kept).filter(|(_, is_kept)| !is_kept) {
            self.splices.remove(self.whole_lines(entry.line.span.start, entry.end()));
        }
        Ok(())
    }

    fn name<'n>(&self, name: &'n str, is_section: bool) -> Result<&'n str> {
        let legal = self.document.syntax.legal_name(name, is_section);
        if legal == name { Ok(name) } else { Err(Error::invalid(format!("not a name in this format; use {legal}"))) }
    }

    fn keep(&mut self, entry: &Entry, slot: &Slot, new: &Value) -> Result<()> {
        let line = &entry.line;
        if slot.is_renamed {
            self.splices.replace(line.name.clone(), self.name(&slot.step(0), line.value.is_none())?);
        }
        match (&line.value, slot.delta) {
            (None, Some(delta)) => self.map(&entry.members, slot.value, delta, Some(line))?,
            (Some((span, _)), Some(_)) if new.scalar_bytes() != slot.value.scalar_bytes() => {
                let spelled = spell_scalar(self.document.syntax, new, &self.source[span.clone()])?;
                let before = if span.is_empty() && self.source[..span.start].ends_with(" =") { " " } else { "" };
                let after = if self.source[span.end..].starts_with([';', '#']) { " " } else { "" };
                self.splices.replace(span.clone(), format!("{before}{spelled}{after}"));
            }
            _ => {}
        }
        Ok(())
    }

    fn add(
        &mut self,
        name: &str,
        new: &Value,
        previous: Option<&Line>,
        near: &[Entry],
        header: Option<&Line>,
    ) -> Result<()> {
        let newline = self.document.text.newline();
        if new.is_container() && header.is_none() && self.document.syntax.has_sections() {
            check_plain_map(new)?;
            let mut section = format!("[{}]{newline}", self.name(name, true)?);
            for (key, value) in new.children() {
                section += &self.assignment(&key.to_string(), value, None, &[]).map_err(|error| error.under(key))?;
            }
            self.appendix.push(section);
            return Ok(());
        }
        let first = near.first().map(|entry| &entry.line);
        let at = match (previous.or(header), first) {
            (Some(line), _) => self.whole_lines(0, line.span.end).end,
            (None, Some(first)) => self.start_of_comments_above(first.span.start),
            (None, None) => self.source.len(),
        };
        let line = self.assignment(name, new, previous.or(first), near)?;
        self.splices.insert(at, line);
        Ok(())
    }

    /// Comments directly above a line belong to it, unless they are the head of the file.
    fn start_of_comments_above(&self, start: usize) -> usize {
        let above = self.source[..start].split_inclusive('\n').rev().take_while(|line| !line.trim().is_empty());
        Some(start - above.map(str::len).sum::<usize>()).filter(|at| *at > 0).unwrap_or(start)
    }

    /// A new line, indented, exported and spaced like `model` or else like another assignment.
    fn assignment(&self, name: &str, value: &Value, model: Option<&Line>, near: &[Entry]) -> Result<String> {
        let syntax = self.document.syntax;
        let all = self.document.entries.iter().flat_map(|entry| std::iter::once(entry).chain(&entry.members));
        let manner = model.into_iter().chain(near.iter().chain(all).map(|entry| &entry.line)).find_map(|line| {
            let (span, _) = line.value.as_ref().filter(|(span, _)| !span.is_empty())?;
            Some((&self.source[line.span.start..line.name.start], &self.source[line.name.end..span.start]))
        });
        let (mut prefix, equals_sign) = manner.unwrap_or(("", syntax.equals_sign()));
        if let Some(line) = model.filter(|line| line.value.is_some()) {
            prefix = &self.source[line.span.start..line.name.start];
        }
        let line = format!("{prefix}{}{equals_sign}{}", self.name(name, false)?, spell_scalar(syntax, value, "")?);
        Ok(format!("{}{}", line.trim_end_matches([' ', '\t']), self.document.text.newline()))
    }
}

fn check_plain_map(value: &Value) -> Result<()> {
    match value {
        Value::Map(map) if map.class().is_none() => Ok(()),
        _ => Err(Error::invalid("this format has only plain maps here; keep lists and objects in JSON or YAML")),
    }
}
