//! `Editor`: walks a `Delta` and the `Tree` together and decides in which of TOML's forms each change
//! is written. `Splices` then places it in the text.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::splice::{Change, Splices};
use super::stored::{as_table, suits_sections};
use super::tree::{Home, Mention, Role, Span, Tree};
use super::write::Writer;
use crate::error::Result;
use crate::format::lazy::{Children, Entry, Grammar, Reader};
use crate::format::splices::Moves;
use crate::value::{Delta, ListChange, MapChange, Text, Value};

/// The edited text, where the old text went, and a warning for each node that had to be rewritten.
pub fn edit(text: &str, reader: &Reader<Tree>, delta: &Delta, writer: Writer) -> Result<(String, Moves, Vec<String>)> {
    let splices = Splices::new(text, &reader.grammar, writer.newline);
    let mut editor = Editor { text, reader, writer, splices, path: Vec::new(), warnings: Vec::new() };
    if editor.node(&[reader.grammar.root()], delta, None, 0)?.is_some() {
        return Err(Delta::misfit());
    }
    editor.splices.apply().map(|(text, moves)| (text, moves, editor.warnings))
}

/// What to write after a key that has no neighbour to follow: what the file's first pair has.
pub fn usual_equals(tree: &Tree) -> Result<&'static str> {
    let section = (0..tree.section_count()).find(|section| !tree.section(*section).value_span().is_empty());
    let first_pair = tree.pairs(Home::Section(section.unwrap_or(0)))?.get(0);
    Ok(first_pair.map_or(" = ", |pair| equals_like(tree.text.as_str(), pair)))
}

fn equals_like(text: &str, pair: Entry) -> &'static str {
    let key = text[..pair.value()].strip_suffix('=');
    if key.is_some_and(|key| !key.ends_with([' ', '\t', '\n'])) { "=" } else { " = " }
}

/// How a table is written.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// The root, `[key]` or `[[key]]`, with its section.
    Header(usize),
    /// Only mentioned in the headers of its subtables.
    Implied,
    Dotted,
    Inline,
}

/// What a new entry needs to know of the one beside it.
#[derive(Clone, Copy)]
struct Neighbour {
    form: Option<Form>,
    last_pair: Option<usize>,
    last_section: Option<usize>,
}

struct Table {
    form: Form,
    home: Option<Home>,
    /// The last that defines the table or something in it.
    last_section: Option<usize>,
    entries: Arc<Children<Mention>>,
}

/// An entry to be written into a table: a new one, or one that cannot keep its form.
struct Addition {
    after: Option<Neighbour>,
    spelled_key: String,
    value: Value,
}

struct Editor<'a> {
    text: &'a str,
    reader: &'a Reader<Tree>,
    writer: Writer<'a>,
    splices: Splices<'a>,
    /// The keys down to the current node, as the new text spells them.
    path: Vec<String>,
    warnings: Vec<String>,
}

/// Which sections define a node or something in it.
fn sections(node: &[Mention]) -> impl DoubleEndedIterator<Item = usize> {
    node.iter().filter_map(|mention| mention.section())
}

/// Which pairs in its parent's home do.
fn pairs(node: &[Mention]) -> impl DoubleEndedIterator<Item = usize> {
    node.iter().filter_map(|mention| mention.pair())
}

impl Editor<'_> {
    /// `None` for anything but a table.
    fn form(&self, node: &[Mention]) -> Option<Form> {
        let Some(defining) = node.iter().find(|mention| mention.role != Role::HeaderPart) else {
            return Some(Form::Implied);
        };
        match defining.role {
            Role::Root | Role::Header => defining.section().map(Form::Header),
            Role::DottedPart => Some(Form::Dotted),
            Role::Value => self.text[defining.entry.value()..].starts_with('{').then_some(Form::Inline),
            Role::ArrayHeader | Role::HeaderPart => None,
        }
    }

    fn neighbour(&self, node: &[Mention]) -> Neighbour {
        Neighbour {
            form: self.form(node),
            last_pair: pairs(node).next_back(),
            last_section: sections(node).next_back(),
        }
    }

    /// Edits `node`, or gives the value to write in its stead if it cannot keep its form. Keys in
    /// `block`, its parent's home, are spelled without the first `block_depth` parts of the path.
    fn node(
        &mut self,
        node: &[Mention],
        delta: &Delta,
        block: Option<Home>,
        block_depth: usize,
    ) -> Result<Option<Value>> {
        let span = node[0].entry.value_span();
        match (node[0].role, delta, self.form(node)) {
            (Role::Value, Delta::Replace(value), _) => {
                self.splices.replace(span.clone(), self.writer.inline(value, &self.text[span]));
            }
            (_, Delta::Replace(value), _) => return Ok(Some(value.clone())),
            (role, Delta::Map(changes), Some(form)) => {
                let (home, block_depth) = match form {
                    Form::Header(section) => (Some(Home::Section(section)), self.path.len()),
                    Form::Inline => (Some(Home::Inline(span.start, span.end)), self.path.len()),
                    Form::Implied => (None, self.path.len()),
                    Form::Dotted => (block, block_depth),
                };
                let last_section = match role {
                    Role::Root => Some(self.reader.grammar.section_count() - 1),
                    _ => sections(node).next_back(),
                };
                let table = Table { form, home, last_section, entries: self.reader.children(node)? };
                if form == Form::Dotted && table.is_emptied_by(changes) {
                    return Ok(Some(Value::empty_map()));
                }
                self.table(&table, changes, block_depth)?;
            }
            (Role::Value, Delta::List(changes), None) => self.array(node, changes)?,
            (Role::ArrayHeader, Delta::List(changes), _) => {
                let tables = self.reader.children(node)?;
                if !leaves_only_tables(tables.len(), changes) {
                    let new = delta.apply(&self.reader.read(node)?)?;
                    let cause = "as an inline array, since an array of tables holds only tables";
                    let warning = new.children().next().map(|_| format!("rewrote {} {cause}", self.path.join(".")));
                    self.warnings.extend(warning);
                    return Ok(Some(new));
                }
                self.tables(&tables, changes)?;
            }
            _ => return Err(Delta::misfit()),
        }
        Ok(None)
    }

    /// The opening quote of the value of `entry`, for a new neighbour to follow.
    fn quote_of(&self, entry: Option<Entry>) -> &'static str {
        if entry.is_some_and(|entry| self.text[entry.value()..].starts_with('\'')) { "'" } else { "" }
    }

    fn array(&mut self, node: &[Mention], changes: &[ListChange]) -> Result<()> {
        let span: Span = node[0].entry.value_span();
        let (items, entries) = (self.reader.children(node)?, self.reader.grammar.items(&span)?);
        let mut comings_and_goings = Vec::new();
        for change in changes {
            match change {
                ListChange::Edit { index, delta } => _ = self.node(item(&items, *index)?, delta, None, 0)?,
                ListChange::Remove { index } => comings_and_goings.push((*index, Change::Remove)),
                ListChange::Insert { before, value } => {
                    let item = self.writer.inline(value, self.quote_of(entries.get(before.saturating_sub(1))));
                    comings_and_goings.push((*before, Change::Add(item)));
                }
            }
        }
        if !comings_and_goings.is_empty() {
            self.splices.change_brackets(&span, &entries, comings_and_goings);
        }
        Ok(())
    }

    fn tables(&mut self, tables: &Children<Mention>, changes: &[ListChange]) -> Result<()> {
        for change in changes {
            let (before, new) = match change {
                ListChange::Insert { before, value } => (*before, value.clone()),
                ListChange::Remove { index } => {
                    self.remove(item(tables, *index)?, None);
                    continue;
                }
                ListChange::Edit { index, delta } => {
                    let Some(new) = self.node(item(tables, *index)?, delta, None, 0)? else { continue };
                    self.remove(item(tables, *index)?, None);
                    (index + 1, new)
                }
            };
            let mut text = String::new();
            self.writer.sections(&mut text, &self.path.join("."), &Value::List(vec![new].into()))?;
            let mut beside = sections(item(tables, before.saturating_sub(1))?);
            match before {
                0 => self.splices.add_section_before(beside.next().ok_or_else(Delta::misfit)?, self.path.len(), text),
                _ => {
                    self.splices.add_section_after(beside.next_back().ok_or_else(Delta::misfit)?, self.path.len(), text)
                }
            }
        }
        Ok(())
    }

    fn remove(&mut self, node: &[Mention], home: Option<Home>) {
        sections(node).for_each(|section| self.splices.remove_section(section));
        if let Some(home) = home {
            pairs(node).for_each(|pair| self.splices.change_pair(home, pair, Change::Remove));
        }
    }

    fn table(&mut self, table: &Table, changes: &[MapChange], block_depth: usize) -> Result<()> {
        let (mut additions, mut gone, mut neighbours) = (Vec::new(), HashSet::new(), HashMap::new());
        for change in changes {
            let (key, new_key, delta) = match change {
                MapChange::Edit { key, delta } => (key, None, Some(delta)),
                MapChange::Rename { key, to, delta } => (key, Some(to), delta.as_ref()),
                MapChange::Remove { key } => {
                    self.remove(table.entry(key)?, table.home);
                    gone.insert(key);
                    continue;
                }
                MapChange::Insert { after, key, value } => {
                    let node = after.as_ref().map(|after| table.entry(after)).transpose()?;
                    let after = node.map(|node| *neighbours.entry(after).or_insert_with(|| self.neighbour(node)));
                    additions.push(Addition { after, spelled_key: self.writer.key(key, ""), value: value.clone() });
                    continue;
                }
            };
            let node = table.entry(key)?;
            let mut spelled_key = self.text[node[0].key()].to_owned();
            if let Some(new_key) = new_key {
                spelled_key = self.writer.key(new_key, &spelled_key);
                node.iter().for_each(|mention| self.splices.replace(mention.key(), spelled_key.clone()));
            }
            self.path.push(spelled_key.clone());
            let displaced = delta.map_or(Ok(None), |delta| self.node(node, delta, table.home, block_depth))?;
            self.path.pop();
            if let Some(value) = displaced {
                self.remove(node, table.home);
                gone.insert(key);
                additions.push(Addition { after: Some(self.neighbour(node)), spelled_key, value });
            }
        }
        let first_form =
            table.entries.nodes().next().filter(|_| !additions.is_empty()).and_then(|node| self.form(node));
        let (tables, pairs): (Vec<_>, Vec<_>) =
            additions.into_iter().partition(|new| new.takes_sections(table.form, first_form));
        for Addition { after, spelled_key, value } in &tables {
            let last = after.and_then(|after| after.last_section).or(table.last_section).ok_or_else(Delta::misfit)?;
            let (mut text, path) = (String::new(), [self.path.as_slice(), std::slice::from_ref(spelled_key)].concat());
            self.writer.sections(&mut text, &path.join("."), value)?;
            self.splices.add_section_after(last, path.len(), text);
        }
        match (table.home, table.last_section) {
            (Some(home), _) if !pairs.is_empty() => self.add_pairs(table, home, block_depth, &pairs)?,
            (None, Some(last)) if !pairs.is_empty() || table.is_emptied_by(changes) => self.add_header(last, &pairs),
            _ => self.drop_idle_header(table, &gone),
        }
        Ok(())
    }

    fn add_pairs(&mut self, table: &Table, home: Home, block_depth: usize, additions: &[Addition]) -> Result<()> {
        let (block, own_pairs) = (self.reader.grammar.pairs(home)?, || table.entries.nodes().flat_map(pairs));
        let (first, last) = (own_pairs().min(), own_pairs().max());
        let prefix = String::from_iter(self.path[block_depth..].iter().flat_map(|part| [part, "."]));
        for Addition { after, spelled_key, value } in additions {
            let previous = after.and_then(|after| after.last_pair.or(last));
            let neighbour = previous.or(first).and_then(|pair| block.get(pair));
            let equals = neighbour.map(|pair| equals_like(self.text, pair));
            let writer = Writer { equals: equals.unwrap_or(self.writer.equals), ..self.writer };
            let quote = self.quote_of(neighbour);
            let value =
                if let Home::Inline(..) = home { writer.inline(value, quote) } else { writer.folded(value, quote) };
            let position = previous.map(|pair| pair + 1).or(first).unwrap_or(0);
            self.splices.change_pair(
                home,
                position,
                Change::Add([&prefix, spelled_key, writer.equals, &value].concat()),
            );
        }
        Ok(())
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
        let entries = table.entries.keys().iter().zip(table.entries.nodes());
        let mut staying = entries.filter(|(key, _)| !gone.contains(key)).map(|(_, node)| node);
        if !self.reader.grammar.section(section).value_span().is_empty()
            && staying.clone().all(|node| pairs(node).next().is_none())
            && staying.any(|node| sections(node).next().is_some_and(|first| first < section))
            && !self.splices.header_has_comment(section)
        {
            self.splices.remove_section(section);
        }
    }
}

fn item(list: &Children<Mention>, index: usize) -> Result<&[Mention]> {
    (index < list.len()).then(|| list.node(index)).ok_or_else(Delta::misfit)
}

/// Whether an array of `count` tables can stay one.
fn leaves_only_tables(count: usize, changes: &[ListChange]) -> bool {
    let brings_other = |change: &ListChange| match change {
        ListChange::Insert { value, .. } | ListChange::Edit { delta: Delta::Replace(value), .. } => {
            as_table(value).is_none()
        }
        _ => false,
    };
    let is_emptied = changes.len() == count && changes.iter().all(|change| matches!(change, ListChange::Remove { .. }));
    !is_emptied && !changes.iter().any(brings_other)
}

impl Table {
    fn entry(&self, key: &str) -> Result<&[Mention]> {
        self.entries.position(key).map(|position| self.entries.node(position)).ok_or_else(Delta::misfit)
    }

    fn is_emptied_by(&self, changes: &[MapChange]) -> bool {
        changes.len() == self.entries.len() && changes.iter().all(|change| matches!(change, MapChange::Remove { .. }))
    }
}

impl Addition {
    /// Whether it is written under headers, as it is unless its neighbours are written otherwise.
    fn takes_sections(&self, table: Form, first_entry: Option<Form>) -> bool {
        let is_inline = |form| matches!(form, Form::Inline | Form::Dotted);
        let follows_section = self.after.is_some_and(|after| after.last_section.is_some());
        suits_sections(&self.value)
            && (follows_section || !is_inline(table))
            && !self.after.map_or(first_entry, |after| after.form).is_some_and(is_inline)
    }
}
