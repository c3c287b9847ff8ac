//! `Wrest`: Config::Wrest's lines, with `<hash>` and `[list]` blocks and `@` directives. Comments and
//! lines that an edit does not concern are copied. Includes and templates are refused.

use std::collections::HashMap;
use std::time::SystemTime;

use memchr::memmem;

use crate::error::{Error, Result};
use crate::format::perl::cursor::{Cursor, Span};
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::{Container, Graph, Id, Node, Slot, unsupported};
use crate::format::perl::scalar::{
    Name, Scalar, StringKind, hex_byte, is_space, is_word_byte, latin1_bytes, not_unicode,
};
use crate::limits;
use crate::value::{Text, Value, portable};

const CREATOR: &str = "# Created by Config::Wrest 1.036";
const SETTINGS: &str = "@set AllowEmptyValues 1\n@set IgnoreInvalidLines 0\n@set Strict 1\n\
    @set DieOnNonExistantVars 1\n@option Escapes 1\n@option UseQuotes 1\n# End of header\n";
const PATH_ARROW: &str = "->";

#[derive(Default)]
pub(super) struct Wrest {
    /// The comments and directives before the data; `None` in a new file.
    head: Option<Span>,
    tail: Span,
    has_crlf: bool,
    /// The first one between a key and its value.
    separator: Span,
    is_unsorted: bool,
    /// By container and index.
    entries: HashMap<(Id, usize), Entry>,
}

#[derive(Clone, Copy, Default)]
struct Line {
    /// The comments, blank lines and directives before it.
    lead: Span,
    indent: Span,
    content: Span,
    /// Spaces and a comment.
    remark: Span,
}

/// How a slot was written.
#[derive(Clone, Default)]
struct Entry {
    line: Line,
    /// A block's end tag.
    close: Line,
    separator: Span,
    options: Options,
    target: Id,
    /// What an `@reference` names.
    path: Option<Text>,
}

impl Syntax for Wrest {
    const HAS_CLASSES: bool = false;

    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let mut reader = Reader::new(bytes);
        reader.graph.root = reader.graph.add(Node::Container(Container::new(true, None)));
        let end =
            reader.block(reader.graph.root, None, 1).map_err(|error| error.at_offset(bytes, reader.line_start))?;
        let mut syntax = Self { has_crlf: memmem::find(bytes, b"\r\n").is_some(), ..reader.syntax };
        match syntax.entries.get_mut(&(reader.graph.root, 0)) {
            Some(first) => (syntax.head, syntax.tail) = (Some(std::mem::take(&mut first.line.lead)), end.lead),
            None => syntax.head = Some(end.lead),
        }
        Ok((reader.graph, syntax))
    }

    fn write(&self, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
        let root = graph.container(graph.root).filter(|root| root.is_hash);
        let root = root.ok_or_else(|| cannot_hold("anything but a map at the top"))?;
        let (out, options, path, first_uses) = Default::default();
        let uses = graph.uses(|_, _| true);
        let mut writer = Writer { syntax: self, graph, source, out, options, path, uses, first_uses, items: 0 };
        match self.head {
            Some(head) => writer.copy_lead(head)?,
            None => {
                let now = humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
                writer.out.extend(format!("{CREATOR} at {now}\n{SETTINGS}").bytes());
            }
        }
        writer.block(graph.root, root, b"")?;
        writer.copy_lead(self.tail)?;
        Ok(writer.out)
    }

    fn stand_in(value: &Value) -> Value {
        match value {
            Value::Null => Value::string(""),
            other => portable::wrap_object(other).unwrap_or_else(|| other.clone()),
        }
    }
}

fn cannot_hold(what: &str) -> Error {
    Error::invalid(format!("Config::Wrest cannot hold {what}; change it, or use another serializer"))
}

fn is_key_byte(byte: u8) -> bool {
    is_word_byte(byte) || byte == b'-' || byte == b'.'
}

fn is_key(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().copied().all(is_key_byte)
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

fn trim_start(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| is_space(byte)).count()..]
}

/// A line without its indentation and remark. Quotes do not hide a `#`.
fn content_of(line: &[u8]) -> &[u8] {
    let text = trim_start(&line[..memchr::memchr(b'#', line).unwrap_or(line.len())]);
    &text[..text.iter().rposition(|byte| !is_space(byte)).map_or(0, |last| last + 1)]
}

/// The word that starts `text`, and the rest without the space between.
fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = trim_start(text);
    let (word, rest) = text.split_at(text.iter().take_while(|byte| is_word_byte(**byte)).count());
    (word, trim_start(rest))
}

/// The name in lower case, and the arguments.
fn directive(content: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    content.strip_prefix(b"@").map(first_word).map(|(name, arguments)| (name.to_ascii_lowercase(), arguments))
}

/// Whether `<name>` or `[name]` stands for a hash, and what is between the brackets.
fn tag(content: &[u8]) -> Option<(bool, &[u8])> {
    match content {
        [b'<', name @ .., b'>'] => Some((true, name)),
        [b'[', name @ .., b']'] => Some((false, name)),
        _ => None,
    }
}

/// The key and the value of `key value` or `key = value`.
fn pair(content: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, rest) = content.split_at(content.iter().take_while(|byte| is_key_byte(**byte)).count());
    let value = trim_start(rest);
    let value = value.strip_prefix(b"=").map_or(value, trim_start);
    (!key.is_empty() && value.len() < rest.len()).then_some((key, value))
}

/// Whether a line is a value alone. The module also writes `%2D1` so, though it does not read that.
fn is_lone_value(content: &[u8]) -> bool {
    matches!(content, [b'\'' | b'"', .., b'\'' | b'"'])
        || (content.first().is_some_and(|first| !b"[({<:@/".contains(first)) && !content.iter().any(is_space))
}

/// What `@option` has set at some line.
#[derive(Clone, Copy, PartialEq)]
struct Options {
    escapes: bool,
    quotes: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { escapes: true, quotes: true }
    }
}

impl Options {
    /// Follows a line that holds no data, and says whether it is one.
    fn follow(&mut self, content: &[u8]) -> Result<bool> {
        let Some((directive, arguments)) = directive(content) else { return Ok(content.is_empty()) };
        let (name, value) = first_word(arguments);
        let is_on = || self.read(value).map(|value| !matches!(value.value.scalar_bytes(), b"" | b"0"));
        match (&directive[..], name) {
            (b"include", _) => return Err(Error::invalid("@include is never followed; put that file's lines here")),
            (b"option", b"Subs") if is_on()? => {
                return Err(Error::invalid("templates (@option Subs) are never evaluated; write the values out"));
            }
            (b"option", b"Escapes") => self.escapes = is_on()?,
            (b"option", b"UseQuotes") => self.quotes = is_on()?,
            (b"option" | b"set", _) => {}
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn read(self, text: &[u8]) -> Result<Scalar> {
        let mut rest = match text {
            [first @ (b'\'' | b'"'), inner @ .., last] if self.quotes && first == last => inner,
            _ => text,
        };
        // Both readings are made, since only `%{...}` shows that the string is characters.
        let (mut bytes, mut characters, mut is_wide) = (Vec::new(), Vec::new(), false);
        let is_utf8 = std::str::from_utf8(rest).is_ok();
        while let [first, after @ ..] = rest {
            let escape = if *first == b'%' && self.escapes { read_escape(after)? } else { None };
            let (character, length) = escape.unwrap_or((char::from(*first), 0));
            is_wide |= after.starts_with(b"{") && length > 0 && !character.is_ascii();
            bytes.push(character as u8);
            if escape.is_none() && is_utf8 {
                characters.push(*first);
            } else {
                characters.extend(character.encode_utf8(&mut [0; 4]).bytes());
            }
            rest = &after[length..];
        }
        Ok(if is_wide { Name::from_utf8(&characters)?.into() } else { Scalar::from_bytes(&bytes) })
    }

    /// `None` if the module would not read it back under these options.
    fn spell(self, scalar: &Scalar, is_item: bool) -> Option<Vec<u8>> {
        let text = if self.escapes { escaped(scalar) } else { scalar.bytes().into_owned() };
        let is_narrowed = !self.escapes && scalar.kind == StringKind::Wide && !text.is_ascii();
        let is_bare_item = || is_lone_value(&text) && !text.starts_with(b"%") && pair(&text).is_none();
        if is_narrowed || text.iter().any(|byte| is_line_end(byte) || *byte == b'#') {
            None
        } else if self.quotes {
            Some([b"'", &text[..], b"'"].concat())
        } else {
            (content_of(&text) == text && if is_item { is_bare_item() } else { !text.starts_with(b"=") })
                .then_some(text)
        }
    }
}

/// The character of `XX` or `{HEX}` after a `%`, and the length of that.
fn read_escape(text: &[u8]) -> Result<Option<(char, usize)>> {
    let Some(rest) = text.strip_prefix(b"{") else { return Ok(hex_byte(text).map(|byte| (char::from(byte), 2))) };
    let (digits, after) = rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    if digits.is_empty() || !after.starts_with(b"}") {
        return Ok(None);
    }
    let character = u32::from_str_radix(&String::from_utf8_lossy(digits), 16).ok().and_then(char::from_u32);
    Ok(Some((character.ok_or_else(not_unicode)?, digits.len() + 2)))
}

fn escaped(scalar: &Scalar) -> Vec<u8> {
    let (codes, needs_braces): (Vec<u32>, bool) = match &scalar.value {
        Value::String(text) if scalar.kind == StringKind::Wide => {
            // Without braces, characters up to 255 would be taken for bytes.
            let is_misread = latin1_bytes(text).is_some_and(|bytes| Scalar::from_bytes(&bytes).value != scalar.value);
            (text.chars().map(u32::from).collect(), is_misread)
        }
        _ => (scalar.bytes().iter().copied().map(u32::from).collect(), false),
    };
    let mut out = Vec::new();
    for code in codes {
        match u8::try_from(code) {
            Ok(byte) if byte.is_ascii_alphanumeric() => out.push(byte),
            Ok(byte) if byte.is_ascii() || !needs_braces => out.extend(format!("%{byte:02X}").bytes()),
            _ => out.extend(format!("%{{{code:X}}}").bytes()),
        }
    }
    out
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    syntax: Wrest,
    options: Options,
    line_start: usize,
    /// The last slot that has each key in each hash: its index, and what it holds.
    keys: HashMap<(Id, Text), (usize, Id)>,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let (graph, syntax, options, keys) = Default::default();
        Self { cursor: Cursor::new(bytes), graph, syntax, options, line_start: 0, keys }
    }

    /// The next line of data. At the end of the file it has no content.
    fn line(&mut self) -> Result<Line> {
        let lead_start = self.cursor.at;
        while self.cursor.peek().is_some() {
            self.line_start = self.cursor.at;
            let whole = self.cursor.take_while(|byte| !is_line_end(&byte));
            self.cursor.eat("\r");
            self.cursor.eat("\n");
            let content = content_of(whole);
            if !self.options.follow(content)? {
                let indent = Span::new(self.line_start, whole.len() - trim_start(whole).len());
                let content = Span::new(indent.end(), content.len());
                let remark = Span::new(content.end(), self.line_start + whole.len() - content.end());
                return Ok(Line { lead: Span::new(lead_start, self.line_start - lead_start), indent, content, remark });
            }
        }
        Ok(Line { lead: self.cursor.span_from(lead_start), ..Line::default() })
    }

    /// Fills the container `id`, and gives the line that ends it. The top one has no name.
    fn block(&mut self, id: Id, name: Option<&[u8]>, depth: usize) -> Result<Line> {
        limits::check_depth(depth)?;
        let is_hash = self.graph.container(id).is_some_and(|container| container.is_hash);
        let end = loop {
            let line = self.line()?;
            let content = line.content.of(self.cursor.bytes);
            match (tag(content), name) {
                (_, None) if content.is_empty() => break line,
                _ if content.is_empty() => return Err(Error::invalid("the block never ends; the file may be cut off")),
                (Some((kind, [b'/', own @ ..])), Some(name)) if kind == is_hash && [name, b""].contains(&own) => {
                    break line;
                }
                (Some((_, [b'/', ..])), _) => return Err(Error::invalid("this end tag is not that of the open block")),
                _ => self.entry(id, is_hash, line, depth)?,
            }
        };
        if let Some(hash) = self.graph.holder_mut(id).filter(|_| is_hash) {
            hash.slots.retain(|slot| self.keys.get(&(id, slot.key.text.clone())).map(|last| last.0) == slot.origin);
            self.syntax.is_unsorted |= !hash.has_sorted_keys();
        }
        Ok(end)
    }

    fn entry(&mut self, parent: Id, is_hash: bool, line: Line, depth: usize) -> Result<()> {
        let content = line.content.of(self.cursor.bytes);
        let mut entry = Entry { line, options: self.options, ..Entry::default() };
        let block = tag(content).filter(|(_, name)| is_key(name));
        let key = if let Some((is_hash, name)) = block {
            entry.target = self.graph.add(Node::Container(Container::new(is_hash, None)));
            name.to_vec()
        } else if let Some((_, arguments)) = directive(content).filter(|(name, _)| name == b"reference") {
            let (key, path) = match arguments.split(is_space).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
                [key, path] if is_key(key) => (key, path),
                [path] if !is_hash => (path, path),
                _ => return Err(Error::invalid("expected `@reference KEY PATH`, or no key in a list")),
            };
            let path = Name::from_bytes(&self.options.read(path)?.bytes()).text;
            (entry.target, entry.path) = (self.find(&path)?, Some(path));
            key.to_vec()
        } else {
            let (key, value) = match pair(content).filter(|_| is_hash) {
                Some((key, value)) => {
                    let start = line.indent.end() + key.len();
                    entry.separator = Span::new(start, line.content.end() - value.len() - start);
                    (key.to_vec(), value)
                }
                None if !is_lone_value(content) => return Err(Error::invalid("Config::Wrest has no such line")),
                None if is_hash => (self.options.read(content)?.bytes().into_owned(), &b""[..]),
                None => (Vec::new(), content),
            };
            entry.target = self.graph.add(Node::Scalar(self.options.read(value)?));
            key
        };
        if self.syntax.separator.is_empty() {
            self.syntax.separator = entry.separator;
        }
        let key = if is_hash { Name { span: line.content, ..Name::from_bytes(&key) } } else { Name::default() };
        let Some(container) = self.graph.holder_mut(parent) else { return Ok(()) };
        let index = container.slots.len();
        self.keys.extend(is_hash.then(|| ((parent, key.text.clone()), (index, entry.target))));
        container.push(key, entry.target);
        if let Some((_, name)) = block {
            let step = container.step(index);
            entry.close = self.block(entry.target, Some(name), depth + 1).map_err(|error| error.under(step))?;
        }
        self.syntax.entries.insert((parent, index), entry);
        Ok(())
    }

    fn find(&self, path: &str) -> Result<Id> {
        let found = path.split(PATH_ARROW).try_fold(self.graph.root, |id, step| {
            let container = self.graph.container(id)?;
            if container.is_hash {
                return self.keys.get(&(id, step.into())).map(|(_, target)| *target);
            }
            let index: isize = step.parse().ok()?;
            let index = if index < 0 { container.slots.len().checked_add_signed(index)? } else { index as usize };
            container.slots.get(index).map(|slot| slot.target)
        });
        found.ok_or_else(|| Error::invalid("this reference leads to nothing before it; correct or remove it"))
    }
}

struct Writer<'a> {
    syntax: &'a Wrest,
    graph: &'a Graph,
    source: &'a [u8],
    out: Vec<u8>,
    /// As the lines written so far leave them. A directive goes when the entry after it does.
    options: Options,
    path: Vec<String>,
    uses: Vec<u32>,
    first_uses: HashMap<Id, String>,
    /// How many list items were written, by which the module names blocks in lists.
    items: usize,
}

impl Writer<'_> {
    fn copy_lead(&mut self, lead: Span) -> Result<()> {
        let text = lead.of(self.source);
        self.out.extend_from_slice(text);
        text.split(is_line_end).try_for_each(|line| self.options.follow(content_of(line)).map(drop))
    }

    fn line(&mut self, parts: [&[u8]; 3]) {
        let newline: &[u8] = if self.syntax.has_crlf { b"\r\n" } else { b"\n" };
        if self.out.last().is_some_and(|last| !is_line_end(last)) {
            self.out.extend_from_slice(newline);
        }
        parts.into_iter().chain([newline]).for_each(|part| self.out.extend_from_slice(part));
    }

    /// `indent` is for a block that has no entry to go by.
    fn block(&mut self, id: Id, container: &Container, indent: &[u8]) -> Result<()> {
        if container.class.is_some() {
            return Err(cannot_hold("an object"));
        }
        let (syntax, source) = (self.syntax, self.source);
        let indent = syntax.entries.get(&(id, 0)).map_or(indent, |first| first.line.indent.of(source));
        container.try_in_order(!syntax.is_unsorted, |index, slot| {
            let old = slot.origin.and_then(|origin| syntax.entries.get(&(id, origin)));
            self.items += usize::from(!container.is_hash);
            self.path.push(container.step(index).to_string());
            self.entry(slot, container.is_hash, old, old.map_or(indent, |old| old.line.indent.of(source)))?;
            self.path.pop();
            limits::check_size(self.out.len() as u64)
        })
    }

    fn entry(&mut self, slot: &Slot, is_in_hash: bool, old: Option<&Entry>, indent: &[u8]) -> Result<()> {
        let (source, node) = (self.source, &self.graph[slot.target]);
        let (line, close) = old.map(|old| (old.line, old.close)).unwrap_or_default();
        self.copy_lead(line.lead)?;
        let old_path = old.and_then(|old| old.path.as_deref());
        // A reference to a scalar is a copy, so it is kept only while it stays true.
        let path =
            self.first_uses.get(&slot.target).filter(|path| node.is_reference() || old_path == Some(path)).cloned();
        if self.uses[slot.target] > 1 && !self.first_uses.contains_key(&slot.target) {
            self.first_uses.insert(slot.target, self.path.join(PATH_ARROW));
        }
        let is_kept = old.is_some_and(|old| old.target == slot.target && old.options == self.options)
            && old_path == path.as_deref()
            && !(is_in_hash && slot.key.span.is_empty());
        let (key, remark) = (slot.key.text.as_str(), line.remark.of(source));
        if is_in_hash && !is_kept && !is_key(key.as_bytes()) {
            return Err(cannot_hold("a key with other characters than ASCII letters, digits, `_`, `-` and `.`"));
        }
        match (node, path) {
            (Node::Container(container), None) => {
                let (kind, opener, closer) = if container.is_hash { ("hash", '<', '>') } else { ("list", '[', ']') };
                let name = if is_in_hash { key.to_owned() } else { format!("{kind}{}", self.items) };
                let tags = [format!("{opener}{name}{closer}"), format!("{opener}/{name}{closer}")];
                let [start, end] = if is_kept {
                    [line, close].map(|own| own.content.of(source))
                } else {
                    tags.each_ref().map(String::as_bytes)
                };
                self.line([indent, start, remark]);
                self.block(slot.target, container, &[indent, b"\t"].concat())?;
                self.copy_lead(close.lead)?;
                self.line([if is_kept { close.indent.of(source) } else { indent }, end, close.remark.of(source)]);
            }
            _ if is_kept => self.line([indent, line.content.of(source), remark]),
            (_, Some(path)) => {
                let space = if is_in_hash { " " } else { "" };
                self.line([indent, format!("@reference {key}{space}{path}").as_bytes(), remark]);
            }
            (Node::Scalar(scalar), None) => {
                let separators = [old.map(|old| old.separator).unwrap_or_default(), self.syntax.separator];
                let separator = separators.iter().find(|own| !own.is_empty()).map_or(&b" "[..], |own| own.of(source));
                self.scalar(scalar, is_in_hash.then(|| [key.as_bytes(), separator].concat()), indent, remark)?;
            }
            (Node::Reference(_), None) => return Err(cannot_hold("a reference to a scalar")),
            (Node::Unsupported(what), None) => return Err(unsupported(what)),
        }
        Ok(())
    }

    /// `start` is the key and its separator, in a hash.
    fn scalar(&mut self, scalar: &Scalar, start: Option<Vec<u8>>, indent: &[u8], remark: &[u8]) -> Result<()> {
        if scalar.value == Value::Null {
            return Err(cannot_hold("null, which it loads as an empty string"));
        }
        if start.is_none() && scalar.bytes().contains(&b'\n') {
            return Err(cannot_hold("a list item with a line break"));
        }
        let spelled = self.options.spell(scalar, start.is_none());
        // Where the file's options cannot hold the value, the missing ones are on for this line.
        let switches = [("Escapes", self.options.escapes), ("UseQuotes", self.options.quotes)];
        let switches: Vec<_> = switches.into_iter().filter(|(_, is_on)| !is_on && spelled.is_none()).collect();
        let value = spelled.unwrap_or_else(|| [b"'", &escaped(scalar)[..], b"'"].concat());
        switches.iter().for_each(|(name, _)| self.line([indent, format!("@option {name} 1").as_bytes(), b""]));
        self.line([indent, &[start.unwrap_or_default(), value].concat(), remark]);
        switches.iter().for_each(|(name, _)| self.line([indent, format!("@option {name} 0").as_bytes(), b""]));
        Ok(())
    }
}
