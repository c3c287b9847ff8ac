//! `Editor`: turns one map of keys and sections into another by replacing names and values, and by
//! adding and removing whole lines. Comments and lines that we do not model are never touched.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::outline::{self, Block, Outline};
use super::syntax::{BLANKS, Habits, Line, Place, Sections, Syntax, has_stray_percent, text_of};
use crate::error::{Error, Result};
use crate::format::slots::{self, Slot};
use crate::format::splices::Splices;
use crate::format::text::DecodedText;
use crate::value::{List, Map, Value, diff};

/// The lines or sections that one name stands for.
pub fn occurrences(value: &Value) -> List {
    match value {
        Value::List(list) if list.class().is_none() => list.clone(),
        _ => List::from(vec![value.clone()]),
    }
}

/// Visits the children of `new` as slots of `old`, and returns the old positions that are gone.
fn compare(old: Value, new: Value, mut visit: impl FnMut(&Slot, &Value) -> Result<()>) -> Result<Vec<usize>> {
    let delta = diff(&old, &new);
    let mut is_kept = vec![false; old.child_count()];
    for slot in delta.as_ref().map_or_else(|| Ok(slots::kept(&old)), |delta| slots::after(&old, delta))? {
        slot.index.into_iter().for_each(|index| is_kept[index] = true);
        visit(&slot, &slot.new_value()?)?;
    }
    Ok((0..is_kept.len()).filter(|index| !is_kept[*index]).collect())
}

fn plain_map(value: &Value) -> Result<&Map> {
    match value {
        Value::Map(map) if map.class().is_none() => Ok(map),
        _ => Err(Error::invalid("this format has only plain maps here; keep lists and objects in JSON or YAML")),
    }
}

/// The parts of each old name, in the order of `old`.
fn in_order_of<T>(old: &Map, groups: Vec<(&Line, Vec<T>)>) -> Vec<Vec<T>> {
    let mut by_name: HashMap<&str, Vec<T>> = groups.into_iter().map(|(first, all)| (first.key.as_str(), all)).collect();
    old.iter().map(|(key, _)| by_name.remove(key.as_str()).unwrap_or_default()).collect()
}

pub struct Editor<'a> {
    syntax: &'a dyn Syntax,
    outline: &'a Outline,
    /// The text, with a line end after its last line.
    source: &'a str,
    /// Where the text ended without that.
    old_length: usize,
    newline: &'a str,
    habits: Option<Habits>,
    /// An assignment whose spacing new ones can copy.
    example: Option<&'a Line>,
    /// How the file spells each pair of name and text, so that a moved `On` or `${HOME}` keeps its meaning.
    spellings: OnceCell<HashMap<(&'a str, &'a [u8]), &'a str>>,
    splices: Splices,
    /// New sections, which go last.
    appendix: Vec<String>,
    cautions: Vec<String>,
}

impl<'a> Editor<'a> {
    /// The new text, and warnings about it.
    pub fn edit(
        syntax: &dyn Syntax,
        outline: &Outline,
        text: &DecodedText,
        old: &Map,
        new: &Map,
    ) -> Result<(String, Vec<String>)> {
        let newline = text.newline();
        // A store does not take an empty file for a hash, so one line end stands in for the first line.
        let before = Some(text.as_str()).filter(|text| *text != newline).unwrap_or_default();
        let lacks_newline = !before.is_empty() && !before.ends_with('\n');
        let source = if lacks_newline { Cow::Owned(format!("{before}{newline}")) } else { Cow::Borrowed(before) };
        let mut editor = Editor {
            syntax,
            outline,
            source: &source,
            old_length: before.len(),
            newline,
            habits: habits(outline, &source),
            example: outline.assignments().find(|line| has_text(line)),
            spellings: OnceCell::new(),
            splices: Splices::default(),
            appendix: Vec::new(),
            cautions: Vec::new(),
        };
        editor.file(old, new)?;
        let mut after = editor.splices.apply(&source)?;
        for section in editor.appendix {
            let is_spaced = after.is_empty() || after.ends_with(&newline.repeat(2));
            after.extend([if is_spaced { "" } else { newline }, &section]);
        }
        if lacks_newline && after.ends_with(newline) {
            after.truncate(after.len() - newline.len());
        }
        Ok((if after.is_empty() { newline.into() } else { after }, editor.cautions))
    }

    fn file(&mut self, old: &Map, new: &Map) -> Result<()> {
        let has_sections = self.syntax.sections() != Sections::None;
        let is_section = |value: &Value| has_sections && occurrences(value).iter().any(Value::is_container);
        let part = |map: &Map, wanted: bool| -> Map {
            let entries = map.iter().filter(|(_, value)| is_section(value) == wanted);
            entries.map(|(key, value)| (key.clone(), value.clone())).collect()
        };
        let keys = part(new, false);
        if self.syntax.sections() == Sections::Required
            && self.outline.top.lines.is_empty()
            && let Some((key, _)) = keys.iter().find(|(_, value)| !occurrences(value).is_empty())
        {
            return Err(Error::invalid("a key must be in a section here; make a directory for it").under(key));
        }
        self.keys(&[&self.outline.top], &part(old, false), &keys)?;
        self.sections(&part(old, true), &part(new, true))
    }

    fn sections(&mut self, old: &Map, new: &Map) -> Result<()> {
        self.check_distinct(old, new, true)?;
        let groups = in_order_of(old, self.outline.named_sections(self.syntax));
        let gone = compare(Value::Map(old.clone()), Value::Map(new.clone()), |slot, new| {
            let (name, blocks) = (slot.step(0), slot.index.map_or(&[][..], |index| &groups[index]));
            self.section(&name, blocks, slot, new).map_err(|error| error.under(name))
        })?;
        gone.into_iter().flat_map(|index| &groups[index]).for_each(|block| self.remove_block(block));
        Ok(())
    }

    fn section(&mut self, name: &str, blocks: &[&'a Block], slot: &Slot, new: &Value) -> Result<()> {
        if slot.index.is_some() && !slot.is_renamed && slot.delta.is_none() {
            return Ok(());
        }
        let old = slot.index.map(|_| occurrences(slot.value)).unwrap_or_default();
        let new = self.items(name, old.len(), new, !self.syntax.merges_sections(name))?;
        let parts: Vec<&[&Block]> = blocks.chunks(if old.len() == 1 { blocks.len().max(1) } else { 1 }).collect();
        let (mut kept, is_renamed) = (0, slot.is_renamed);
        let gone = compare(Value::List(old), Value::List(new), |slot, new| {
            let Some(index) = slot.index else {
                let text = self.new_section(name, plain_map(new)?)?;
                let next = parts.get(kept).and_then(|part| part[0].header.as_ref());
                match next.map(|header| self.start_of_comments_above(header.span.start)) {
                    Some(at) => self.splices.insert(at, text + self.newline),
                    None => self.appendix.push(text),
                }
                return Ok(());
            };
            kept = index + 1;
            for header in parts[index].iter().filter_map(|block| block.header.as_ref()).filter(|_| is_renamed) {
                self.splices.replace(header.name.clone(), self.name(name, true)?);
            }
            self.keys(parts[index], plain_map(slot.value)?, plain_map(new)?)
        })?;
        gone.into_iter().flat_map(|index| parts[index]).for_each(|block| self.remove_block(block));
        Ok(())
    }

    fn new_section(&mut self, name: &str, keys: &Map) -> Result<String> {
        self.check_distinct(&Map::default(), keys, false)?;
        let mut text = format!("[{}]{}", self.name(name, true)?, self.newline);
        for (key, value) in keys.iter() {
            for item in self.items(key, 0, value, true).map_err(|error| error.under(key))?.iter() {
                text += &self.new_line(key, item, None).map_err(|error| error.under(key))?;
            }
        }
        Ok(text)
    }

    fn keys(&mut self, blocks: &[&'a Block], old: &Map, new: &Map) -> Result<()> {
        self.check_distinct(old, new, false)?;
        let groups = in_order_of(old, outline::keys(self.syntax, blocks));
        let mut previous = None;
        self.example = blocks[0].lines.iter().find(|line| has_text(line)).or(self.example);
        let gone = compare(Value::Map(old.clone()), Value::Map(new.clone()), |slot, new| {
            let (name, lines) = (slot.step(0), slot.index.map_or(&[][..], |index| &groups[index]));
            if slot.index.is_none() || slot.is_renamed || slot.delta.is_some() {
                self.key(&name, lines, slot, new, (blocks[0], previous)).map_err(|error| error.under(name))?;
            }
            previous = previous.into_iter().chain(lines.last().copied()).max_by_key(|line| line.span.start);
            Ok(())
        })?;
        gone.into_iter().flat_map(|index| &groups[index]).for_each(|line| self.remove(line));
        Ok(())
    }

    /// Makes `lines` mean `new`. If there are none, new ones go after `previous` or first in `block`.
    fn key(
        &mut self,
        name: &str,
        lines: &[&'a Line],
        slot: &Slot,
        new: &Value,
        (block, previous): (&'a Block, Option<&'a Line>),
    ) -> Result<()> {
        let old = slot.index.map(|_| occurrences(slot.value)).unwrap_or_default();
        let new = self.items(name, old.len(), new, true)?;
        let (mut at, mut model) = match (lines.first(), previous) {
            (Some(first), _) => (first.span.start, Some(*first)),
            (None, Some(previous)) if self.may_be_conditional(previous) => (self.source.len(), None),
            (None, Some(previous)) => (self.end_of(previous), Some(previous)),
            (None, None) => (self.start_of(block), block.lines.first()),
        };
        let is_renamed = slot.is_renamed;
        let gone = compare(Value::List(old), Value::List(new), |slot, item| {
            let Some(line) = slot.index.map(|index| lines[index]) else {
                let text = self.new_line(name, item, model)?;
                self.splices.insert(at, text);
                return Ok(());
            };
            (at, model) = (self.end_of(line), Some(line));
            if is_renamed {
                self.splices.replace(line.name.clone(), self.name(name, false)?);
            }
            slot.delta.map_or(Ok(()), |_| self.set(line, name, item))
        })?;
        gone.into_iter().for_each(|index| self.remove(lines[index]));
        Ok(())
    }

    fn set(&mut self, line: &Line, name: &str, new: &Value) -> Result<()> {
        let (Some((span, old)), text) = (&line.value, text_of(new)?) else { return Ok(()) };
        if *new == Value::Null && self.syntax.is_flag(name, new) {
            self.splices.remove(line.name.end..span.end);
            return Ok(());
        }
        if text.as_bytes() == old.scalar_bytes() {
            return Ok(());
        }
        let spelled = self.spell(name, text, &self.source[span.clone()], self.prefix(line))?;
        let (mut start, sign) = (span.start, &self.source[line.name.end..span.start]);
        let before = match sign {
            "" => self.sign(None),
            _ if spelled.starts_with(['\r', '\n']) => {
                start = line.name.end + sign.trim_end_matches(BLANKS).len();
                ""
            }
            _ if sign.ends_with(" =") && !has_text(line) => " ",
            _ => "",
        };
        let after = if self.source[span.end..].starts_with([';', '#']) { " " } else { "" };
        self.splices.replace(start..span.end, format!("{before}{spelled}{after}"));
        Ok(())
    }

    /// A new line, indented, exported and spaced like `model` or else like another assignment.
    fn new_line(&mut self, name: &str, value: &Value, model: Option<&'a Line>) -> Result<String> {
        let prefix = model.or(self.example).map_or(self.syntax.manner().0, |line| self.prefix(line));
        let (text, start) = (text_of(value)?, format!("{prefix}{}", self.name(name, false)?));
        if self.syntax.is_flag(name, value) {
            return Ok(start + self.newline);
        }
        let spelled = match self.known_spelling(name, text) {
            Some(spelled) => spelled.to_owned(),
            None => self.spell(name, text, "", prefix)?,
        };
        let mut sign = self.sign(model);
        if spelled.is_empty() || spelled.starts_with(['\r', '\n']) {
            sign = sign.trim_end_matches(BLANKS);
        }
        Ok(format!("{start}{sign}{spelled}{}", self.newline))
    }

    fn known_spelling(&self, name: &str, text: &str) -> Option<&'a str> {
        let spelling = |line: &'a Line| {
            let (span, meaning) = line.value.as_ref().filter(|(span, _)| !span.is_empty())?;
            let spelled = Some(&self.source[span.clone()]).filter(|spelled| !spelled.contains('\n'))?;
            Some(((line.key.as_str(), meaning.scalar_bytes()), spelled))
        };
        let all = self.spellings.get_or_init(|| self.outline.assignments().filter_map(spelling).collect());
        all.get(&(name, text.as_bytes())).copied()
    }

    fn spell(&mut self, name: &str, text: &str, replaces: &str, indent: &str) -> Result<String> {
        if text.contains('\0') {
            return Err(Error::invalid("this format cannot hold a NUL character; encode the text"));
        }
        let place = Place { name, replaces, indent, newline: self.newline, habits: self.habits };
        let spelled = self.syntax.spell(text, &place)?;
        let caution = self.syntax.caution(text, &spelled, &place);
        self.cautions.extend(caution.map(|caution| Error::invalid(caution).under(name).to_string()));
        Ok(spelled)
    }

    fn name(&self, name: &str, is_section: bool) -> Result<String> {
        let is_in_use = |mark: char| {
            self.syntax.disputed_marks().contains(&mark)
                && self.outline.assignments().any(|line| line.key.contains(mark))
        };
        let undisputed = name.replace(|mark| !is_section && is_in_use(mark), "_");
        if self.syntax.legal_name(&undisputed, is_section) != undisputed {
            let legal = self.syntax.legal_name(name, is_section);
            return Err(Error::invalid(format!("not a name in this format; use {legal}")));
        }
        Ok(self.syntax.spell_name(name, is_section).into_owned())
    }

    fn check_distinct(&self, old: &Map, new: &Map, is_section: bool) -> Result<()> {
        let (kept, added): (Vec<_>, Vec<_>) = new.iter().map(|(key, _)| key).partition(|key| old.contains_key(key));
        let mut taken: HashSet<Cow<str>> = kept.iter().map(|key| self.syntax.fold(key, is_section)).collect();
        match added.into_iter().find(|key| !taken.insert(self.syntax.fold(key, is_section))) {
            None => Ok(()),
            Some(key) => {
                let cause = "the file has this name in another spelling, and its reader takes the two for one";
                Err(Error::invalid(cause).with_advice("write to that key").under(key))
            }
        }
    }

    /// The occurrences of `new`, if a name that now occurs `count` times can have them.
    fn items(&self, name: &str, count: usize, new: &Value, is_kept_apart: bool) -> Result<List> {
        let items = occurrences(new);
        let fits = items.len() < 2 || is_kept_apart && (count > 1 || self.syntax.may_repeat(name));
        if fits && !(self.syntax.is_strict() && matches!(new, Value::List(_))) {
            return Ok(items);
        }
        Err(Error::invalid("a list would repeat this name, and the file's reader may keep only one of them")
            .with_advice("keep lists in JSON or YAML, or join the items into one value"))
    }

    /// Whether `line` is indented before lines that we do not model, as in a shell's `if` or function.
    fn may_be_conditional(&self, line: &Line) -> bool {
        self.syntax.sections() == Sections::None
            && self.prefix(line).starts_with(BLANKS)
            && self.outline.unknown.last().is_some_and(|at| *at > line.span.start)
    }

    fn prefix(&self, line: &Line) -> &'a str {
        &self.source[line.span.start..line.name.start]
    }

    fn sign(&self, model: Option<&Line>) -> &'a str {
        let sign = |line: &Line| Some(&self.source[line.name.end..line.value.as_ref()?.0.start]);
        let copied = model.filter(|line| has_text(line)).or(self.example).and_then(sign);
        copied.filter(|sign| !sign.is_empty()).unwrap_or(self.syntax.manner().1)
    }

    fn end_of(&self, line: &Line) -> usize {
        if line.span.end == self.old_length { self.source.len() } else { line.span.end }
    }

    /// Where a block's first line would go.
    fn start_of(&self, block: &Block) -> usize {
        let first = block.lines.first().or_else(|| self.outline.sections.first()?.header.as_ref());
        match (&block.header, first) {
            (Some(header), _) => self.end_of(header),
            (None, Some(first)) => self.start_of_comments_above(first.span.start),
            (None, None) => self.source.len(),
        }
    }

    /// Comments directly above a line belong to it, unless they are the head of the file.
    fn start_of_comments_above(&self, start: usize) -> usize {
        let above = self.source[..start].split_inclusive('\n').rev();
        let comments = above.take_while(|line| line.trim_start_matches(BLANKS).starts_with(['#', ';', '!']));
        Some(start - comments.map(str::len).sum::<usize>()).filter(|at| *at > 0).unwrap_or(start)
    }

    fn span_of(&self, line: &Line) -> Range<usize> {
        line.span.start..self.end_of(line)
    }

    fn remove(&mut self, line: &Line) {
        self.splices.remove(self.span_of(line));
    }

    fn remove_block(&mut self, block: &Block) {
        block.header.iter().chain(&block.lines).for_each(|line| self.remove(line));
    }
}

/// Whether something stands after the sign on the name's own line.
fn has_text(line: &Line) -> bool {
    line.value.as_ref().is_some_and(|(span, meaning)| !span.is_empty() && !meaning.scalar_bytes().starts_with(b"\n"))
}

fn habits(outline: &Outline, source: &str) -> Option<Habits> {
    let mut habits = None;
    for line in outline.assignments() {
        let Some((span, _)) = &line.value else { continue };
        let (spelled, seen) = (&source[span.clone()], habits.get_or_insert_with(Habits::default));
        seen.has_quotes |= spelled.starts_with(['"', '\'']);
        seen.has_bare_prose |= !spelled.starts_with(['"', '\'']) && spelled.contains([' ', '=']);
        seen.has_comments_after_values |= !source[span.end..line.span.end].trim().is_empty();
        seen.has_stray_percent |= has_stray_percent(spelled);
    }
    habits
}
