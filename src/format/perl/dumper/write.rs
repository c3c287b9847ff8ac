//! Prints a graph as Data::Dumper would, copying from the old text all that has not changed. A
//! shared reference is written out at its first use, and later uses name the path to that.

use super::literal::{is_bare_key, is_bare_number, write_quoted};
use super::{Brackets, Frame, INSIDE, Indent, Layout, indentation, last_line};
use crate::error::Result;
use crate::format::perl::cursor::Span;
use crate::format::perl::graph::{Container, Graph, Id, Node, unsupported};
use crate::format::perl::scalar::{Name, Scalar, StringKind};
use crate::limits;
use crate::value::{KeyPath, Step, Value};

/// A slot, by its container's id, the container and its index.
type Place<'a> = (Id, &'a Container, usize);

pub(super) fn write(layout: &Layout, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
    let (before, semicolon, end) = match layout.frame {
        Frame::New { before, after } => (before.as_bytes(), after.as_bytes(), &[][..]),
        Frame::Read { before, semicolon, end } => (before.of(source), semicolon.of(source), end.of(source)),
    };
    let mut writer =
        Writer { layout, graph, source, out: before.to_vec(), first_uses: Default::default(), later_uses: Vec::new() };
    writer.node(graph.root)?;
    writer.out.extend_from_slice(semicolon);
    for (place, first_use, takes_reference) in std::mem::take(&mut writer.later_uses) {
        writer.statement(place, first_use, takes_reference)?;
    }
    writer.out.extend_from_slice(end);
    Ok(writer.out)
}

struct Writer<'a> {
    layout: &'a Layout,
    graph: &'a Graph,
    source: &'a [u8],
    out: Vec<u8>,
    first_uses: hashbrown::HashMap<Id, Place<'a>>,
    /// Slots that a statement must assign, each with the slot it reads and whether it refers to that.
    later_uses: Vec<(Place<'a>, Place<'a>, bool)>,
}

impl<'a> Writer<'a> {
    fn text(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }

    fn copy(&mut self, span: Span) {
        self.out.extend_from_slice(span.of(self.source));
    }

    fn newline(&self) -> &'static str {
        if self.layout.has_crlf { "\r\n" } else { "\n" }
    }

    fn quoted(&mut self, bytes: &[u8], kind: StringKind) {
        let must_stay_on_line = self.layout.indent == Indent::None && bytes.contains(&b'\n');
        write_quoted(&mut self.out, bytes, kind, self.layout.double_quotes || must_stay_on_line);
    }

    fn key(&mut self, key: &Name) {
        if !key.span.is_empty() {
            self.copy(key.span);
        } else if self.layout.bare_keys && is_bare_key(&key.text) && !key.text.contains([':', '-']) {
            self.text(&key.text);
        } else {
            self.quoted(&key.bytes(), key.kind);
        }
    }

    fn node(&mut self, id: Id) -> Result<()> {
        match &self.graph[id] {
            Node::Scalar(scalar) => self.scalar(scalar),
            Node::Container(container) => self.container(id, container)?,
            Node::Reference(reference) => self.scalar_reference(id, reference)?,
            Node::Unsupported(what) => return Err(unsupported(what)),
        }
        limits::check_size(self.out.len() as u64)
    }

    fn scalar(&mut self, scalar: &Scalar) {
        match (&scalar.value, scalar.class) {
            _ if !scalar.span.is_empty() => self.copy(scalar.span),
            (Value::Null, _) => self.text("undef"),
            (Value::Bool(flag), None) => self.text(if *flag { "!!1" } else { "!!0" }),
            (Value::Bool(flag), Some(class)) => {
                self.text(&format!("bless( do{{\\(my $o = {})}}, '{class}' )", u8::from(*flag)));
            }
            (number, _) if is_bare_number(number) => self.out.extend_from_slice(number.scalar_bytes()),
            _ => self.quoted(&scalar.bytes(), scalar.kind),
        }
    }

    fn scalar_reference(&mut self, id: Id, reference: &'a Container) -> Result<()> {
        let old = self.layout.wrappers.get(&id);
        match old {
            Some((open, _)) => self.copy(*open),
            None => self.text(if reference.class.is_some() { "bless( do{\\(my $o = " } else { "\\" }),
        }
        self.slot_value((id, reference, 0))?;
        match (old, &reference.class) {
            (Some((_, close)), _) => self.copy(*close),
            (None, Some(class)) => self.end_blessing(")}", class),
            (None, None) => {}
        }
        Ok(())
    }

    fn end_blessing(&mut self, closer: &str, class: &Name) {
        self.text(&format!("{closer}, "));
        write_quoted(&mut self.out, &class.bytes(), class.kind, false);
        self.text(" )");
    }

    fn container(&mut self, id: Id, container: &'a Container) -> Result<()> {
        let (opener, closer) = if container.is_hash { ("{", "}") } else { ("[", "]") };
        let old = self.layout.containers.get(&id);
        let same_class = old.filter(|old| old.class.as_ref() == container.class_text());
        match same_class {
            Some(old) => self.copy(old.open),
            None if container.class.is_some() => self.text(&format!("bless( {opener}")),
            None => self.text(opener),
        }
        self.slots(id, container, old.unwrap_or(&Brackets::default()))?;
        match (same_class, &container.class) {
            (Some(old), _) => self.copy(old.close),
            (None, None) => self.text(closer),
            (None, Some(class)) => self.end_blessing(closer, class),
        }
        Ok(())
    }

    /// The space before a new slot and before the closing bracket. The opening one was just written.
    fn new_spacing(&self, old: &Brackets) -> (Vec<u8>, Vec<u8>) {
        let on_new_line = |margin: &[u8]| [self.newline().as_bytes(), margin].concat();
        if let Some(last) = old.slots.last() {
            let lead = last.lead.of(self.source);
            let lead = if lead.contains(&b'\n') { on_new_line(last_line(lead)) } else { lead.to_vec() };
            return (lead, Vec::new());
        }
        let margin = match self.layout.indent {
            Indent::None => return Default::default(),
            Indent::ByLevel => on_new_line(indentation(last_line(&self.out))),
            Indent::UnderBracket => on_new_line(&b" ".repeat(last_line(&self.out).len() - 1)),
        };
        ([&margin[..], b"  "].concat(), margin)
    }

    fn slots(&mut self, id: Id, container: &'a Container, old: &Brackets) -> Result<()> {
        let source = self.source;
        let before_close = old.before_close.of(source);
        let has_comment = before_close.contains(&b'#');
        if container.slots.is_empty() {
            self.out.extend_from_slice(if old.slots.is_empty() || has_comment { before_close } else { b"" });
            return Ok(());
        }
        let has_new_slot = container.slots.iter().any(|slot| slot.origin.is_none());
        let (new_lead, new_margin) = if has_new_slot { self.new_spacing(old) } else { Default::default() };
        let mut is_in_comment = false;
        container.try_each(|index, slot| {
            let spacing = slot.origin.map(|origin| old.slots[origin]).unwrap_or_default();
            let own_lead = if slot.origin.is_some() { spacing.lead.of(source) } else { &new_lead };
            // Within one line, the space belongs to the position: `[1, 2]` has none before its first item.
            let by_position = old.slots.get(index).or(old.slots.last()).map(|other| other.lead.of(source));
            let by_position = by_position.filter(|lead| !lead.contains(&b'\n') && !own_lead.contains(&b'\n'));
            self.space(by_position.unwrap_or(own_lead), is_in_comment);
            if container.is_hash {
                self.key(&slot.key);
                if spacing.arrow.is_empty() { self.text(" => ") } else { self.copy(spacing.arrow) }
            }
            self.slot_value((id, container, index))?;
            self.copy(spacing.before_comma);
            if index + 1 < container.slots.len() || old.has_final_comma {
                self.text(",");
            }
            self.copy(spacing.remark);
            is_in_comment = !spacing.remark.is_empty();
            Ok(())
        })?;
        self.space(if old.slots.is_empty() && !has_comment { &new_margin } else { before_close }, is_in_comment);
        Ok(())
    }

    fn space(&mut self, space: &[u8], is_in_comment: bool) {
        if is_in_comment && !space.contains(&b'\n') {
            self.text(self.newline());
        }
        self.out.extend_from_slice(space);
    }

    fn slot_value(&mut self, place: Place<'a>) -> Result<()> {
        let target = place.1.slots[place.2].target;
        let Some(&first_use) = self.first_uses.get(&target) else {
            if self.graph[target].is_reference() || self.layout.named.contains(&target) {
                self.first_uses.insert(target, place);
            }
            let to_slot = self.graph.holder(target).filter(|_| self.layout.references_to_slots.contains(&target));
            let Some(&slot) = to_slot.and_then(|reference| self.first_uses.get(&reference.referent())) else {
                return self.node(target);
            };
            self.later_uses.push((place, slot, true));
            self.text("do{my $o}");
            return Ok(());
        };
        if !self.graph[target].is_reference() {
            // A plain scalar is named by its path only where the file did so.
            match self.layout.references.get(&self.path(first_use)) {
                Some(span) => self.copy(*span),
                None => self.node(target)?,
            }
        } else if !self.layout.statements.is_empty() {
            self.later_uses.push((place, first_use, false));
            self.text(
                self.graph.container(target).map_or("do{my $o}", |shared| if shared.is_hash { "{}" } else { "[]" }),
            );
        } else if let Some(span) = self.layout.references.get(&self.path(first_use)) {
            self.copy(*span);
        } else {
            self.reference(first_use);
        }
        limits::check_size(self.out.len() as u64)
    }

    fn places_down_to(&self, place: Place<'a>) -> Vec<Place<'a>> {
        let mut places: Vec<Place> =
            std::iter::successors(Some(place), |(id, ..)| self.first_uses.get(id).copied()).collect();
        places.reverse();
        places
    }

    fn path(&self, place: Place<'a>) -> KeyPath {
        self.places_down_to(place).into_iter().map(|place| self.step(place)).collect()
    }

    fn step(&self, (id, container, index): Place<'a>) -> Step {
        if matches!(self.graph[id], Node::Reference(_)) { INSIDE } else { container.step(index) }
    }

    fn reference(&mut self, place: Place<'a>) {
        let places = self.places_down_to(place);
        self.text(&"${".repeat(places.iter().filter(|place| self.step(**place) == INSIDE).count()));
        self.text(&format!("${}", self.layout.variable.as_deref().unwrap_or("VAR1")));
        let mut needs_arrow = true;
        for place @ (_, container, index) in places {
            let step = self.step(place);
            if std::mem::replace(&mut needs_arrow, step == INSIDE) && step != INSIDE {
                self.text("->");
            }
            if step == INSIDE {
                self.text("}");
            } else if let Step::Item(index) = step {
                self.text(&format!("[{index}]"));
            } else {
                self.text("{");
                self.key(&container.slots[index].key);
                self.text("}");
            }
        }
    }

    fn statement(&mut self, place: Place<'a>, first_use: Place<'a>, takes_reference: bool) -> Result<()> {
        if let Some(span) = self.layout.statements.get(&(self.path(place), self.path(first_use), takes_reference)) {
            self.copy(*span);
            return Ok(());
        }
        self.text(if self.layout.indent == Indent::None { "" } else { self.newline() });
        self.reference(place);
        self.text(if takes_reference { " = \\" } else { " = " });
        self.reference(first_use);
        self.text(";");
        limits::check_size(self.out.len() as u64)
    }
}
