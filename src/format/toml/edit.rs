//! `Editor`: walks a `Delta` and the `Tree` together and decides in which of TOML's forms each change
//! is written. `Splices` then places it in the text.

use std::collections::HashSet;

use super::splice::{Change, Splices};
use super::tree::{Form, Home, Item, Node, Span, Table, Tree};
use super::write::{Writer, suits_sections};
use crate::error::Result;
use crate::value::{Delta, ListChange, MapChange, Text, Value};

/// The edited text, and a warning for each node that had to be rewritten.
pub fn edit(text: &str, tree: &Tree, delta: &Delta, writer: Writer) -> Result<(String, Vec<String>)> {
    let splices = Splices::new(text, tree, writer.newline);
    let mut editor = Editor { text, tree, writer, splices, path: Vec::new(), warnings: Vec::new() };
    if editor.item(&tree.root, delta, 0)?.is_some() {
        return Err(Delta::misfit());
    }
    Ok((editor.splices.apply(), editor.warnings))
}

/// What to write after a key, given what stands `between` a neighbouring key and its value.
pub fn equals_like(between: &str) -> &'static str {
    if between == "=" { "=" } else { " = " }
}

struct Editor<'a> {
    text: &'a str,
    tree: &'a Tree,
    writer: Writer<'a>,
    splices: Splices<'a>,
    /// The keys down to the current node, as the new text spells them.
    path: Vec<String>,
    warnings: Vec<String>,
}

/// An entry to be written into a table: a new one, or one that cannot keep its form.
struct Addition<'t> {
    after: Option<&'t Item>,
    spelled_key: String,
    value: Value,
}

impl<'a> Editor<'a> {
    /// Edits `item`, or gives the value to write in its stead if it cannot keep its form. Keys in the
    /// enclosing block are spelled without the first `block_depth` parts of the path.
    fn item(&mut self, item: &'a Item, delta: &Delta, block_depth: usize) -> Result<Option<Value>> {
        match (&item.node, delta) {
            (node, _) if self.tree.span_of(node).is_some() => self.inline(node, delta)?,
            (_, Delta::Replace(value)) => return Ok(Some(value.clone())),
            (Node::Table(table), Delta::Map(changes)) => match table.form {
                Form::Dotted(_) if empties(table, changes) => return Ok(Some(Value::empty_map())),
                Form::Dotted(_) => self.table(table, &item.sections, changes, block_depth)?,
                _ => self.table(table, &item.sections, changes, self.path.len())?,
            },
            (Node::Tables(tables), Delta::List(changes)) => {
                let new = delta.apply(&item.node.to_value())?;
                if !suits_sections(&new) {
                    let cause = "as an inline array, since an array of tables holds only tables";
                    let warning = new.children().next().map(|_| format!("rewrote {} {cause}", self.path.join(".")));
                    self.warnings.extend(warning);
                    return Ok(Some(new));
                }
                self.tables(tables, changes)?;
            }
            _ => return Err(Delta::misfit()),
        }
        Ok(None)
    }

    fn inline(&mut self, node: &'a Node, delta: &Delta) -> Result<()> {
        match (node, delta, self.tree.span_of(node)) {
            (_, Delta::Replace(value), Some(span)) => {
                self.splices.replace(span.clone(), self.writer.inline(value, &self.text[span]));
                Ok(())
            }
            (Node::Table(table), Delta::Map(changes), _) => self.table(table, &[], changes, self.path.len()),
            (Node::Array(span, items), Delta::List(changes), _) => self.array(span, items, changes),
            _ => Err(Delta::misfit()),
        }
    }

    /// The opening quote of the value at `span`, for a new neighbour to follow.
    fn quote_at(&self, span: Option<&Span>) -> &'static str {
        if span.is_some_and(|span| self.text[span.clone()].starts_with('\'')) { "'" } else { "" }
    }

    fn array(&mut self, span: &Span, items: &'a [Node], changes: &[ListChange]) -> Result<()> {
        let spans = Vec::from_iter(items.iter().filter_map(|item| self.tree.span_of(item)));
        let mut comings_and_goings = Vec::new();
        for change in changes {
            match change {
                ListChange::Edit { index, delta } => {
                    self.inline(items.get(*index).ok_or_else(Delta::misfit)?, delta)?
                }
                ListChange::Remove { index } => comings_and_goings.push((*index, Change::Remove)),
                ListChange::Insert { before, value } => {
                    let item = self.writer.inline(value, self.quote_at(spans.get(before.saturating_sub(1))));
                    comings_and_goings.push((*before, Change::Add(item)));
                }
            }
        }
        if !comings_and_goings.is_empty() {
            self.splices.change_brackets(span, &spans, comings_and_goings);
        }
        Ok(())
    }

    fn tables(&mut self, tables: &'a [Item], changes: &[ListChange]) -> Result<()> {
        for change in changes {
            let table = |index: usize| tables.get(index).ok_or_else(Delta::misfit);
            let (before, new) = match change {
                ListChange::Insert { before, value } => (*before, value.clone()),
                ListChange::Remove { index } => {
                    self.remove(table(*index)?, None);
                    continue;
                }
                ListChange::Edit { index, delta } => {
                    let Some(new) = self.item(table(*index)?, delta, 0)? else { continue };
                    self.remove(table(*index)?, None);
                    (index + 1, new)
                }
            };
            let mut text = String::new();
            self.writer.sections(&mut text, &self.path.join("."), &Value::List(vec![new].into()))?;
            match (before, table(before.saturating_sub(1))?.sections.as_slice()) {
                (0, [first, ..]) => self.splices.add_section_before(*first, self.path.len(), text),
                (_, [.., last]) => self.splices.add_section_after(*last, self.path.len(), text),
                _ => return Err(Delta::misfit()),
            }
        }
        Ok(())
    }

    fn remove(&mut self, item: &Item, home: Option<Home>) {
        item.sections.iter().for_each(|section| self.splices.remove_section(*section));
        if let Some(home) = home {
            item.pairs.iter().for_each(|pair| self.splices.change_pair(home, *pair, Change::Remove));
        }
    }

    /// `sections` are those that define the table or something in it.
    fn table(&mut self, table: &'a Table, sections: &[usize], changes: &[MapChange], block_depth: usize) -> Result<()> {
        let entry = |key: &Text| table.get(key).ok_or_else(Delta::misfit);
        let (mut additions, mut gone) = (Vec::new(), HashSet::new());
        for change in changes {
            let (key, new_key, delta) = match change {
                MapChange::Edit { key, delta } => (key, None, Some(delta)),
                MapChange::Rename { key, to, delta } => (key, Some(to), delta.as_ref()),
                MapChange::Remove { key } => {
                    self.remove(entry(key)?, table.home());
                    gone.insert(key);
                    continue;
                }
                MapChange::Insert { after, key, value } => {
                    let (after, spelled_key) = (after.as_ref().map(entry).transpose()?, self.writer.key(key, ""));
                    additions.push(Addition { after, spelled_key, value: value.clone() });
                    continue;
                }
            };
            let item = entry(key)?;
            let mut spelled_key = self.text[item.mentions[0].clone()].to_owned();
            if let Some(new_key) = new_key {
                spelled_key = self.writer.key(new_key, &spelled_key);
                item.mentions.iter().for_each(|mention| self.splices.replace(mention.clone(), spelled_key.clone()));
            }
            self.path.push(spelled_key.clone());
            let displaced = delta.map_or(Ok(None), |delta| self.item(item, delta, block_depth))?;
            self.path.pop();
            if let Some(value) = displaced {
                self.remove(item, table.home());
                gone.insert(key);
                additions.push(Addition { after: Some(item), spelled_key, value });
            }
        }
        let (tables, pairs): (Vec<_>, Vec<_>) = additions.into_iter().partition(|new| takes_sections(table, new));
        for Addition { after, spelled_key, value } in &tables {
            let last = after.and_then(|item| item.sections.last()).or(sections.last()).ok_or_else(Delta::misfit)?;
            let (mut text, path) = (String::new(), [self.path.as_slice(), std::slice::from_ref(spelled_key)].concat());
            self.writer.sections(&mut text, &path.join("."), value)?;
            self.splices.add_section_after(*last, path.len(), text);
        }
        match (table.home(), sections.last()) {
            (Some(home), _) if !pairs.is_empty() => self.add_pairs(table, home, block_depth, &pairs),
            (None, Some(last)) if !pairs.is_empty() || empties(table, changes) => self.add_header(*last, &pairs),
            _ => self.drop_idle_header(table, &gone),
        }
        Ok(())
    }

    fn add_pairs(&mut self, table: &Table, home: Home, block_depth: usize, pairs: &[Addition]) {
        let own_pairs = || table.entries.iter().flat_map(|(_, item)| item.pairs.iter().copied());
        let (first, last) = (own_pairs().min(), own_pairs().max());
        let prefix = String::from_iter(self.path[block_depth..].iter().flat_map(|part| [part, "."]));
        for Addition { after, spelled_key, value } in pairs {
            let previous = after.and_then(|item| item.pairs.last().copied().or(last));
            let neighbour = previous.or(first).map(|pair| &self.tree.block(home).pairs[pair]);
            let equals = neighbour.map(|pair| equals_like(&self.text[pair.key.end..pair.value.start]));
            let writer = Writer { equals: equals.unwrap_or(self.writer.equals), ..self.writer };
            let quote = self.quote_at(neighbour.map(|pair| &pair.value));
            let value =
                if let Home::Inline(_) = home { writer.inline(value, quote) } else { writer.folded(value, quote) };
            let position = previous.map(|pair| pair + 1).or(first).unwrap_or(0);
            self.splices.change_pair(
                home,
                position,
                Change::Add([&prefix, spelled_key, writer.equals, &value].concat()),
            );
        }
    }

    /// Gives an implied table a header of its own, after its subtables.
    fn add_header(&mut self, last_section: usize, pairs: &[Addition]) {
        let writer = self.writer;
        let mut text = format!("[{}]{}", self.path.join("."), writer.newline);
        for Addition { spelled_key, value, .. } in pairs {
            text.extend([spelled_key, writer.equals, &writer.folded(value, ""), writer.newline]);
        }
        self.splices.add_section_after(last_section, self.path.len(), text);
    }

    /// Undoes `add_header`: a header that comes after a subtable goes with its last pair.
    fn drop_idle_header(&mut self, table: &Table, gone: &HashSet<&Text>) {
        let Form::Header(section @ 1..) = table.form else { return };
        let mut staying = table.entries.iter().filter(|(key, _)| !gone.contains(key)).map(|(_, item)| item);
        if !self.tree.sections[section].pairs.is_empty()
            && staying.clone().all(|item| item.pairs.is_empty())
            && staying.any(|item| item.sections.first().is_some_and(|first| *first < section))
            && !self.splices.header_has_comment(section)
        {
            self.splices.remove_section(section);
        }
    }
}

fn empties(table: &Table, changes: &[MapChange]) -> bool {
    changes.len() == table.entries.len() && changes.iter().all(|change| matches!(change, MapChange::Remove { .. }))
}

/// Whether `new` is written under headers, as it is unless its neighbours are written otherwise.
fn takes_sections(table: &Table, new: &Addition) -> bool {
    let neighbour = new.after.or(table.entries.first().map(|(_, item)| item));
    let is_inline = |form| matches!(form, Form::Inline(_) | Form::Dotted(_));
    let follows_section = new.after.is_some_and(|item| !item.sections.is_empty());
    suits_sections(&new.value)
        && (follows_section || !is_inline(table.form))
        && !neighbour.and_then(|item| item.node.form()).is_some_and(is_inline)
}
