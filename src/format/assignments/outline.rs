//! `Outline`: where a file's headers and assignments are, and the map that they make. A repeated
//! name is a list, and a repeated section is one too unless the owner merges them.

use std::borrow::Cow;
use std::collections::HashMap;

use super::syntax::{Line, Read, Row, Sections, Syntax, check_line_ends};
use crate::error::{Error, Result};
use crate::value::{Map, Value};

/// A header and the assignments under it.
#[derive(Default)]
pub struct Block {
    /// `None` for what stands above the first header.
    pub header: Option<Line>,
    pub lines: Vec<Line>,
}

pub struct Outline {
    pub top: Block,
    pub sections: Vec<Block>,
    /// Where the lines start that are neither understood nor comments.
    pub unknown: Vec<usize>,
}

/// `items` by name, in the order in which the names first occur, and under that first spelling.
fn grouped<'a, T: Copy>(syntax: &dyn Syntax, items: impl Iterator<Item = (&'a Line, T)>) -> Vec<(&'a Line, Vec<T>)> {
    let mut groups: Vec<(&Line, Vec<T>)> = Vec::new();
    let mut places: HashMap<Cow<str>, usize> = HashMap::new();
    for (line, item) in items {
        let place = *places.entry(syntax.fold(&line.key, line.value.is_none())).or_insert(groups.len());
        match groups.get_mut(place) {
            Some((_, group)) => group.push(item),
            None => groups.push((line, vec![item])),
        }
    }
    groups
}

pub fn keys<'a>(syntax: &dyn Syntax, blocks: &[&'a Block]) -> Vec<(&'a Line, Vec<&'a Line>)> {
    grouped(syntax, blocks.iter().flat_map(|block| &block.lines).map(|line| (line, line)))
}

fn one_or_list(mut values: Vec<Value>) -> Value {
    if values.len() == 1 { values.remove(0) } else { Value::List(values.into()) }
}

impl Outline {
    pub fn read(syntax: &dyn Syntax, source: &str) -> Result<Self> {
        let fault = |at: usize, cause: &str| Error::invalid(cause).at_offset(source.as_bytes(), at);
        if let Some(at) = source.find('\0') {
            return Err(fault(at, "a NUL character is not text"));
        }
        let (mut outline, mut start) = (Self { top: Block::default(), sections: Vec::new(), unknown: Vec::new() }, 0);
        while start < source.len() {
            let located = move |error: Error| error.at_offset(source.as_bytes(), start);
            let row = Row::new(source, start);
            if row.at == start && ["<<<<<<< ", ">>>>>>> "].iter().any(|marker| row.text.starts_with(marker)) {
                return Err(fault(start, "this is the marker of a merge conflict; resolve that first"));
            }
            let (end, value) =
                match syntax.read(&row).or_else(|error| check_line_ends(row.text).and(Err(error))).map_err(located)? {
                    Read::Nothing => (row.end, None),
                    Read::Unknown(end) => {
                        outline.unknown.push(start);
                        (end, None)
                    }
                    Read::Line(line) => {
                        let place = (line.span.end, line.value.as_ref().map(|(span, _)| span.clone()));
                        outline.push(syntax, line).map(|()| place).map_err(located)?
                    }
                };
            let quoted = value.filter(|span| syntax.quotes_line_ends() && source[span.clone()].contains(['"', '\'']));
            let quoted = quoted.unwrap_or(end..end);
            check_line_ends(&source[start..quoted.start])
                .and(check_line_ends(&source[quoted.end..end]))
                .map_err(located)?;
            start = end;
        }
        match outline.unknown.first() {
            Some(at) if outline.top.lines.is_empty() && outline.sections.is_empty() => {
                Err(fault(*at, "expected name = value"))
            }
            _ => Ok(outline),
        }
    }

    fn push(&mut self, syntax: &dyn Syntax, line: Line) -> Result<()> {
        let indent = |line: &Line| line.name.start - line.span.start;
        if line.value.is_none() {
            self.sections.push(Block { header: Some(line), lines: Vec::new() });
            return Ok(());
        }
        let lines = &mut self.sections.last_mut().unwrap_or(&mut self.top).lines;
        let may_continue = syntax.is_strict() && syntax.sections() != Sections::None;
        if may_continue && lines.last().is_some_and(|above| indent(&line) > indent(above)) {
            let cause = "some programs read a line indented so as part of the value above; unindent it";
            return Err(Error::invalid(cause));
        }
        lines.push(line);
        Ok(())
    }

    pub fn assignments(&self) -> impl Iterator<Item = &Line> {
        std::iter::once(&self.top).chain(&self.sections).flat_map(|block| &block.lines)
    }

    pub fn named_sections(&self, syntax: &dyn Syntax) -> Vec<(&Line, Vec<&Block>)> {
        grouped(syntax, self.sections.iter().filter_map(|block| Some((block.header.as_ref()?, block))))
    }

    pub fn to_map(&self, syntax: &dyn Syntax, source: &str) -> Result<Map> {
        let used_twice = |line: &Line| {
            let cause = "this name is used twice, and programs differ on what that means; remove one";
            Error::invalid(cause).at_offset(source.as_bytes(), line.name.start)
        };
        let map_of = |blocks: &[&Block]| {
            let entries = keys(syntax, blocks).into_iter().map(|(first, lines)| match lines.get(1) {
                Some(second) if syntax.is_strict() => Err(used_twice(second)),
                _ => {
                    let values = lines.iter().filter_map(|line| Some(line.value.as_ref()?.1.clone()));
                    Ok((first.key.clone(), one_or_list(values.collect())))
                }
            });
            entries.collect::<Result<Map>>()
        };
        let mut map = map_of(&[&self.top])?;
        for (first, blocks) in self.named_sections(syntax) {
            if let Some(second) = blocks.get(1).and_then(|block| block.header.as_ref()).filter(|_| syntax.is_strict()) {
                return Err(used_twice(second));
            }
            let parts = blocks.chunks(if syntax.merges_sections(&first.key) { blocks.len() } else { 1 });
            let parts = parts.map(|blocks| map_of(blocks).map(Value::Map)).collect::<Result<_>>()?;
            if map.insert(first.key.clone(), one_or_list(parts)).is_some() {
                return Err(used_twice(first));
            }
        }
        Ok(map)
    }
}
