//! `ConfigGeneral`: Apache-style options and blocks, as Config::General reads them by default. A
//! repeated key is a list. The writer refuses any shape that would read back as another.

use std::collections::HashMap;

use memchr::memmem;

use crate::error::{Error, Result};
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::{Container, Graph, Id, Node};
use crate::format::perl::scalar::{Name, Scalar, is_space};
use crate::limits;
use crate::value::{Text, Value};

/// What a backslash makes plain in a value.
const ESCAPED: &[u8] = b"$\\\"#";

#[derive(Default)]
pub(super) struct ConfigGeneral;

impl Syntax for ConfigGeneral {
    const HAS_CLASSES: bool = false;

    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let mut reader = Reader { rest: bytes, line_number: 0, graph: Graph::default(), indexes: HashMap::new() };
        reader.graph.root = reader.block(1).map_err(|error| error.at_line(reader.line_number, 1))?;
        Ok((reader.graph, Self))
    }

    fn write(&self, graph: &Graph, _: &[u8]) -> Result<Vec<u8>> {
        let root = graph.container(graph.root).filter(|root| root.is_hash);
        let mut writer = Writer { graph, out: Vec::new() };
        writer.block(root.ok_or_else(|| cannot_hold("anything but a map at the top"))?, 0)?;
        Ok(writer.out)
    }
}

fn trim(text: &[u8]) -> &[u8] {
    let start = text.iter().position(|byte| !is_space(byte)).unwrap_or(text.len());
    &text[start..text.iter().rposition(|byte| !is_space(byte)).map_or(start, |last| last + 1)]
}

fn unquoted(text: &[u8]) -> Option<&[u8]> {
    text.strip_prefix(b"\"")?.strip_suffix(b"\"")
}

/// Splits at the first `=` or space.
fn split_option(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    let Some(end) = line.iter().position(|byte| *byte == b'=' || is_space(byte)) else { return (line, None) };
    let value = trim(&line[end..]);
    (&line[..end], Some(trim(value.strip_prefix(b"=").unwrap_or(value))))
}

/// `Directory /srv` names the block `/srv` inside `Directory`. Either part may have quotes.
fn split_tag(tag: &[u8]) -> (&[u8], Option<&[u8]>) {
    let closing_quote = tag.strip_prefix(b"\"").and_then(|rest| memchr::memchr(b'"', rest));
    let end = closing_quote.map(|at| at + 2).or_else(|| tag.iter().position(is_space)).unwrap_or(tag.len());
    let (block, name) = (&tag[..end], trim(&tag[end..]));
    (unquoted(block).unwrap_or(block), (!name.is_empty()).then(|| unquoted(name).unwrap_or(name)))
}

fn scalar_of(text: &[u8]) -> Scalar {
    let mut written = unquoted(text).unwrap_or(text).iter().copied().peekable();
    let unescape = || {
        let byte = written.next()?;
        Some(written.next_if(|next| byte == b'\\' && ESCAPED.contains(next)).unwrap_or(byte))
    };
    Scalar::from_bytes(&std::iter::from_fn(unescape).collect::<Vec<u8>>())
}

struct Reader<'a> {
    rest: &'a [u8],
    line_number: usize,
    graph: Graph,
    /// Where each key stands in each block.
    indexes: HashMap<(Id, Text), usize>,
}

impl<'a> Reader<'a> {
    fn physical_line(&mut self) -> Option<&'a [u8]> {
        let line = self.rest.split_inclusive(|&byte| byte == b'\n').next()?;
        self.rest = &self.rest[line.len()..];
        self.line_number += 1;
        Some(line.strip_suffix(b"\n").unwrap_or(line))
    }

    /// The next line that has content, without comments and joined to its continuations.
    fn line(&mut self) -> Option<Vec<u8>> {
        let (mut joined, mut is_in_comment) = (Vec::new(), false);
        loop {
            let mut line = self.physical_line()?.to_vec();
            match (memmem::find(&line, b"/*"), memmem::rfind(&line, b"*/")) {
                (Some(start), Some(end)) if start + 2 <= end => {
                    line = [line[..start].trim_ascii_end(), line[end + 2..].trim_ascii_start()].concat();
                }
                _ if trim(&line).starts_with(b"/*") => is_in_comment = true,
                (_, Some(end)) => (line, is_in_comment) = (line.split_off(end + 2), false),
                _ => {}
            }
            let is_plain = |at: usize| at == 0 || line[at - 1] != b'\\';
            let end = memchr::memchr_iter(b'#', &line).find(|&at| is_plain(at)).unwrap_or(line.len());
            if is_in_comment {
                continue;
            }
            if line[..end].ends_with(b"\\") && is_plain(end - 1) {
                joined.extend_from_slice(line[..end - 1].trim_ascii_start());
                continue;
            }
            joined.extend_from_slice(trim(&line[..end]));
            if !joined.is_empty() {
                return Some(joined);
            }
        }
    }

    fn here_document(&mut self, terminator: &[u8]) -> Result<Vec<u8>> {
        let mut lines = Vec::new();
        loop {
            let line = self.physical_line().ok_or_else(|| Error::invalid("a here-document never ends"))?;
            if trim(line) == terminator {
                let indent = &line[..line.iter().take_while(|byte| is_space(byte)).count()];
                let lines: Vec<&[u8]> =
                    lines.into_iter().map(|own: &[u8]| own.strip_prefix(indent).unwrap_or(own)).collect();
                return Ok(trim(&lines.join(&b'\n')).to_vec());
            }
            lines.push(line);
        }
    }

    fn new_block(&mut self) -> Id {
        self.graph.add(Node::Container(Container::new(true, None)))
    }

    fn block(&mut self, depth: usize) -> Result<Id> {
        limits::check_depth(depth)?;
        let id = self.new_block();
        while let Some(line) = self.line() {
            match line.strip_prefix(b"<").and_then(|rest| rest.strip_suffix(b">")) {
                Some([b'/', ..]) if depth > 1 => return Ok(id),
                Some([b'/', ..]) => return Err(Error::invalid("a block ends that never began")),
                Some([b'<', ..]) => {
                    return Err(Error::invalid("other files are never included; put their text in place"));
                }
                Some(tag) => self.inner_block(id, tag, depth)?,
                None => {
                    let (key, text) = split_option(&line);
                    let scalar = match text {
                        Some([b'<', b'<', end @ ..]) if !end.is_empty() => scalar_of(&self.here_document(trim(end))?),
                        Some(text) => scalar_of(text),
                        None => Scalar::new(Value::Null),
                    };
                    let target = self.graph.add(Node::Scalar(scalar));
                    self.add(id, Name::from_bytes(key), target);
                }
            }
        }
        if depth == 1 { Ok(id) } else { Err(Error::invalid("a block never ends; the file may be cut off")) }
    }

    fn inner_block(&mut self, parent: Id, tag: &[u8], depth: usize) -> Result<()> {
        let (key, name) = split_tag(trim(tag.strip_suffix(b"/").unwrap_or(tag)));
        let key = Name::from_bytes(key);
        let name_key = |error: Error| error.under(&key.text);
        let block = if tag.ends_with(b"/") { self.new_block() } else { self.block(depth + 1).map_err(name_key)? };
        let earlier = self.entry(parent, &key.text);
        let earlier_is_hash = earlier.map(|id| self.graph.container(id).map(|container| container.is_hash));
        if earlier_is_hash == Some(None) || (name.is_some() && earlier_is_hash == Some(Some(false))) {
            return Err(name_key(Error::invalid("a block has the name of an earlier option or list; rename one")));
        }
        let Some(name) = name else {
            self.add(parent, key, block);
            return Ok(());
        };
        let group = earlier.unwrap_or_else(|| {
            let group = self.new_block();
            self.add(parent, key, group);
            group
        });
        self.add(group, Name::from_bytes(name), block);
        Ok(())
    }

    fn entry(&self, block: Id, key: &Text) -> Option<Id> {
        Some(self.graph.container(block)?.slots[*self.indexes.get(&(block, key.clone()))?].target)
    }

    fn push(&mut self, id: Id, key: Name, target: Id) {
        if let Node::Container(container) = &mut self.graph[id] {
            if container.is_hash {
                self.indexes.insert((id, key.text.clone()), container.slots.len());
            }
            container.push(key, target);
        }
    }

    /// A second value for a key turns its slot into a list.
    fn add(&mut self, block: Id, key: Name, target: Id) {
        let Some(mut list) = self.entry(block, &key.text) else { return self.push(block, key, target) };
        if self.graph.container(list).is_none_or(|container| container.is_hash) {
            let first = std::mem::replace(&mut list, self.graph.add(Node::Container(Container::new(false, None))));
            self.push(list, Name::default(), first);
            if let Node::Container(container) = &mut self.graph[block] {
                container.slots[self.indexes[&(block, key.text)]].target = list;
            }
        }
        self.push(list, Name::default(), target);
    }
}

fn cannot_hold(what: &str) -> Error {
    Error::invalid(format!("Config::General cannot hold {what}"))
}

fn contains(text: &[u8], parts: &[&str]) -> bool {
    parts.iter().any(|part| memmem::find(text, part.as_bytes()).is_some())
}

fn check_key(key: &[u8], also_reserved: &[&str]) -> Result<()> {
    let is_reserved = |byte: &u8| b"<>#\"\\".contains(byte) || byte.is_ascii_control();
    if key.is_empty() || key.iter().any(is_reserved) || contains(key, &["/*", "*/"]) || contains(key, also_reserved) {
        return Err(cannot_hold("this key; use letters, digits, _ and -"));
    }
    Ok(())
}

struct Writer<'a> {
    graph: &'a Graph,
    out: Vec<u8>,
}

impl Writer<'_> {
    fn line(&mut self, level: usize, parts: &[&[u8]]) {
        self.out.extend(b"    ".repeat(level));
        self.out.extend(parts.concat());
        self.out.push(b'\n');
    }

    fn block(&mut self, block: &Container, level: usize) -> Result<()> {
        if block.class.is_some() {
            return Err(cannot_hold("an object; remove its class"));
        }
        block.try_each(|_, slot| {
            let key = slot.key.bytes();
            let Some(list) = self.graph.container(slot.target).filter(|own| !own.is_hash && own.class.is_none()) else {
                return self.entry(&key, slot.target, level);
            };
            match list.slots.iter().take(2).map(|item| self.graph.container(item.target)).collect::<Vec<_>>()[..] {
                [] | [_] => {
                    Err(cannot_hold("a list of fewer than two items; store the item itself, or remove the key"))
                }
                [None, Some(_)] => Err(cannot_hold("a list that starts with one scalar and then a map or list")),
                _ => list.try_each(|_, item| self.entry(&key, item.target, level)),
            }
        })
    }

    fn inner_block(&mut self, key: &[u8], id: Id, level: usize) -> Result<()> {
        let block = self.graph.container(id).filter(|own| own.is_hash || own.class.is_some());
        let block = block.ok_or_else(|| cannot_hold("a list directly inside a list"))?;
        let tag = if contains(key, &[" ", "/"]) { [b"\"", key, b"\""].concat() } else { key.to_vec() };
        check_key(key, &[])?;
        self.line(level, &[b"<", &tag, b">"]);
        self.block(block, level + 1)?;
        self.line(level, &[b"</", &tag, b">"]);
        Ok(())
    }

    fn entry(&mut self, key: &[u8], id: Id, level: usize) -> Result<()> {
        let Node::Scalar(scalar) = &self.graph[id] else { return self.inner_block(key, id, level) };
        check_key(key, &["=", " "])?;
        if scalar.value == Value::Null {
            self.line(level, &[key])
        } else {
            self.option(key, &scalar.bytes(), level)
        }
        limits::check_size(self.out.len() as u64)
    }

    fn option(&mut self, key: &[u8], text: &[u8], level: usize) {
        let escape = |&byte: &u8| ESCAPED.contains(&byte).then_some(b'\\').into_iter().chain([byte]);
        let escaped: Vec<u8> = text.iter().flat_map(escape).collect();
        if contains(text, &["\n", "<<", "/*", "*/"]) {
            // No escaped line can be this terminator, and the quotes keep the spaces at both ends.
            return self.line(level, &[key, b"   <<$EOF\n\"", &escaped, b"\"\n$EOF"]);
        }
        let needs_quotes =
            text.is_empty() || trim(text) != text || text.starts_with(b"=") || contains(text, &[">", "\\"]);
        let quote: &[u8] = if needs_quotes { b"\"" } else { b"" };
        self.line(level, &[key, b"   ", quote, &escaped, quote]);
    }
}
