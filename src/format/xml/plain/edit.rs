//! Turns a `Delta` into changes of elements, visiting only those that it concerns.

use std::ops::Range;

use super::read::{Mark, Plain, TEXT_KEY};
use super::write::{check_name, entries_of, mixed_content, node, nodes, occurrences, text_of};
use crate::error::Result;
use crate::format::lazy::{Children, Grammar, Reader};
use crate::format::xml::editor::{Editor, Rearrangement};
use crate::format::xml::tree::Element;
use crate::value::{Delta, ListChange, Map, MapChange, Value, diff};

/// Gives the root element, which means `old`, the name `name` and the change `delta`.
pub fn edit_root(
    editor: &mut Editor,
    reader: &Reader<Plain>,
    name: &str,
    old: &Value,
    delta: Option<&Delta>,
) -> Result<()> {
    let root = reader.children(&[reader.grammar.root()])?.node(0)[0];
    Walk { editor, reader }.element(root, name, old, delta).map_err(|error| error.under(name))
}

#[derive(PartialEq)]
enum Part {
    Attribute,
    Text,
    Child,
}

impl Part {
    fn of(key: &str) -> Self {
        match key {
            TEXT_KEY => Self::Text,
            _ if key.starts_with('@') => Self::Attribute,
            _ => Self::Child,
        }
    }
}

/// The changes to one element that can be made only once all are known.
struct Plan<'a> {
    element: Element<'a>,
    entries: &'a Children<Mark>,
    /// For each entry, the last child that belongs to it or to one before it. Made when first needed.
    last_children: Vec<Option<usize>>,
    text: Option<String>,
    added_attributes: usize,
    removed_attributes: Vec<Range<usize>>,
    children: Rearrangement,
}

impl<'a> Plan<'a> {
    fn entry(&self, key: &str) -> Result<&'a [Mark]> {
        self.entries.position(key).map(|position| self.entries.node(position)).ok_or_else(Delta::misfit)
    }

    fn remove(&mut self, key: &str) -> Result<()> {
        let marks = self.entry(key)?;
        match Part::of(key) {
            Part::Attribute => self.removed_attributes.push(marks[0].entry.start()..marks[0].entry.end() + 1),
            Part::Text => self.text = Some(String::new()),
            Part::Child => self.children.removed.extend(marks.iter().map(|mark| mark.position as usize)),
        }
        Ok(())
    }

    /// The child that a new entry follows, so that it comes after `key` and all before it.
    fn child_before(&mut self, key: &str) -> Option<usize> {
        if self.last_children.is_empty() {
            let own_last =
                |node: &[Mark]| node.last().filter(|mark| mark.is_element()).map(|mark| mark.position as usize);
            let so_far = self.entries.nodes().scan(None, |last, node| {
                *last = own_last(node).max(*last);
                Some(*last)
            });
            self.last_children = so_far.collect();
        }
        self.last_children[self.entries.position(key)?]
    }
}

struct Walk<'a, 'e> {
    editor: &'a mut Editor<'e>,
    reader: &'a Reader<Plain>,
}

impl Walk<'_, '_> {
    fn element(&mut self, mark: Mark, name: &str, old: &Value, delta: Option<&Delta>) -> Result<()> {
        let element = self.reader.grammar.0.element(mark.entry);
        if element.name != name {
            self.editor.rename(element, check_name(name)?);
        }
        let Some(delta) = delta else { return Ok(()) };
        let (old, by_key) = (entries_of(old)?, &mut None);
        let (changes, is_scalar) = match delta {
            Delta::Replace(new) => {
                *by_key = diff(&Value::Map(old.clone()), &Value::Map(entries_of(new)?));
                (by_key.as_ref(), !new.is_container())
            }
            _ => (Some(delta), false),
        };
        let entries = self.reader.children(&[mark])?;
        let mut plan = Plan {
            element,
            entries: &entries,
            last_children: Vec::new(),
            text: None,
            added_attributes: 0,
            removed_attributes: Vec::new(),
            children: Rearrangement::default(),
        };
        match changes {
            Some(Delta::Map(changes)) => changes.iter().try_for_each(|change| self.change(&mut plan, &old, change))?,
            Some(_) => return Err(Delta::misfit()),
            None => {}
        }
        self.finish(plan, name, is_scalar)
    }

    fn change(&mut self, plan: &mut Plan, old: &Map, change: &MapChange) -> Result<()> {
        let (key, to, delta) = match change {
            MapChange::Insert { after, key, value } => {
                return self.add(plan, after.as_deref(), key, value).map_err(|error| error.under(key));
            }
            MapChange::Remove { key } => return plan.remove(key),
            MapChange::Edit { key, delta } => (key, key, Some(delta)),
            MapChange::Rename { key, to, delta } => (key, to, delta.as_ref()),
        };
        let (marks, old) = (plan.entry(key)?, old.get(key).ok_or_else(Delta::misfit)?);
        let new = || delta.map_or_else(|| Ok(old.clone()), |delta| delta.apply(old));
        let outcome = match Part::of(key) {
            part if part != Part::of(to) => plan.remove(key).and_then(|()| self.add(plan, Some(key), to, &new()?)),
            Part::Attribute => self.attribute(marks[0], (&key[1..], old), (&to[1..], &new()?)),
            Part::Text => text_of(&new()?).map(|text| plan.text = Some(text)),
            Part::Child => self.group(marks, to, old, delta, &mut plan.children),
        };
        outcome.map_err(|error| error.under(to))
    }

    fn add(&mut self, plan: &mut Plan, after: Option<&str>, key: &str, value: &Value) -> Result<()> {
        match Part::of(key) {
            Part::Attribute => {
                self.editor.add_attribute(plan.element, check_name(&key[1..])?, &text_of(value)?);
                plan.added_attributes += 1;
            }
            Part::Text => plan.text = Some(text_of(value)?),
            Part::Child => {
                let previous = after.and_then(|after| plan.child_before(after));
                plan.children.added.extend(nodes(check_name(key)?, value, 0)?.into_iter().map(|node| (previous, node)));
            }
        }
        Ok(())
    }

    fn attribute(
        &mut self,
        Mark { entry, .. }: Mark,
        (name, old): (&str, &Value),
        (to, new): (&str, &Value),
    ) -> Result<()> {
        if name != to {
            self.editor.splices.replace(entry.start()..entry.start() + name.len(), check_name(to)?);
        }
        let (text, quote) = (text_of(new)?, self.editor.source[entry.end()..].chars().next());
        if text.as_bytes() != old.scalar_bytes() {
            self.editor.splices.replace(entry.value_span(), self.editor.layout.escape(&text, quote));
        }
        Ok(())
    }

    /// Edits the elements of one name, which are to be called `name`.
    fn group(
        &mut self,
        marks: &[Mark],
        name: &str,
        old: &Value,
        delta: Option<&Delta>,
        children: &mut Rearrangement,
    ) -> Result<()> {
        let (items, by_item) = (occurrences(old), &mut None);
        let changes = match delta {
            Some(Delta::Map(_)) if marks.len() == 1 => return self.element(marks[0], name, old, delta),
            Some(Delta::Replace(new)) => {
                *by_item = diff(&Value::List(items.clone()), &Value::List(occurrences(new)));
                by_item.as_ref()
            }
            _ => delta,
        };
        let changes = match changes {
            Some(Delta::List(changes)) => changes.as_slice(),
            Some(_) => return Err(Delta::misfit()),
            None => &[],
        };
        let mark = |index: usize| marks.get(index).copied().ok_or_else(Delta::misfit);
        let mut is_visited = vec![false; marks.len()];
        for change in changes {
            let index = match change {
                ListChange::Insert { before, value } => {
                    let beside = mark(before.saturating_sub(1))?.position as usize;
                    children.added.push((beside.checked_sub(usize::from(*before == 0)), node(name, value, 0)?));
                    continue;
                }
                ListChange::Remove { index } => {
                    children.removed.push(mark(*index)?.position as usize);
                    index
                }
                ListChange::Edit { index, delta } => {
                    let old = items.by_number(*index as u64).ok_or_else(Delta::misfit)?;
                    self.element(mark(*index)?, name, old, Some(delta))?;
                    index
                }
            };
            is_visited[*index] = true;
        }
        let element = |mark: &Mark| self.reader.grammar.0.element(mark.entry);
        if element(&marks[0]).name != check_name(name)? {
            let others = marks.iter().zip(is_visited).filter(|(_, is_visited)| !is_visited);
            others.for_each(|(mark, _)| self.editor.rename(element(mark), name));
        }
        Ok(())
    }

    fn finish(&mut self, plan: Plan, name: &str, is_scalar: bool) -> Result<()> {
        let Plan { element, children, .. } = plan;
        let old_text = element.text();
        let text = plan.text.as_deref().unwrap_or(&old_text);
        let keeps_children = !children.added.is_empty() || children.removed.len() < element.child_entries().len();
        let has_attributes = plan.added_attributes > 0 || plan.removed_attributes.len() < element.attributes().count();
        self.editor.remove_attributes(plan.removed_attributes);
        if keeps_children && !text.is_empty() {
            return Err(mixed_content());
        }
        let is_text = is_scalar || !text.is_empty();
        if !keeps_children && (text != old_text || is_text && element.is_container()) {
            self.editor.set_text(element, name, text);
        }
        let is_container = !is_text && self.editor.rearrange(element, name, children);
        let reads_as_text = !is_container && !has_attributes;
        if !is_text && reads_as_text {
            self.editor.mark_empty(element, name);
        } else if element.is_marked_empty() || reads_as_text && text.is_empty() {
            self.editor.unmark_empty(element);
        }
        Ok(())
    }
}
