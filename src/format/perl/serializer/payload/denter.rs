//! `Denter`: Data::Denter's outline, in which `%`, `@` and `$` start a hash, an array and a reference to
//! a scalar, and their contents follow four spaces deeper. The module writes some strings that it
//! then misreads. We read those as they were meant, and refuse to write new ones.

use std::collections::HashMap;

use memchr::memmem;

use crate::error::{Error, Result};
use crate::format::perl::cursor::{Cursor, Span};
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::{Container, Graph, Id, Node, unsupported};
use crate::format::perl::scalar::{Name, Scalar, StringKind, hex_byte, is_space, is_word_byte};
use crate::limits;
use crate::value::Value;

const ARROW: &[u8] = b" => ";
const INDENT: usize = 4;
const TAB: usize = 8;
const SIGILS: &[u8] = b"%@$\\";
/// The first marker that the module tries for a value, and for a key.
const VALUE_MARKER: [u8; 3] = *b"EOV";
const KEY_MARKER: [u8; 3] = *b"EOK";

#[derive(Default)]
pub(super) struct Denter {
    /// Comments and blank lines: around the data, and before a slot by its container and index.
    head: Span,
    tail: Span,
    remarks: HashMap<(Id, usize), Span>,
    /// The lines of each here-document, by where its `<<EOV` ends.
    bodies: HashMap<usize, Span>,
    /// How many keys and values only look like the start of one.
    lookalikes: usize,
    is_unsorted: bool,
}

impl Syntax for Denter {
    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let mut reader = Reader::new(bytes);
        reader.document().map_err(|error| error.at_offset(bytes, reader.content_start))?;
        Ok((reader.graph, reader.syntax))
    }

    fn write(&self, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
        if let Node::Scalar(scalar @ Scalar { class: None, .. }) = &graph[graph.root] {
            return Ok([&bare_scalar(scalar)?, self.tail.of(source)].concat());
        }
        let (out, uses) = (self.head.of(source).to_vec(), graph.uses(|_, _| true));
        let mut writer = Writer { syntax: self, graph, source, out, uses, labels: HashMap::new(), lookalikes: 0 };
        writer.value(graph.root, 0, None)?;
        writer.out.extend_from_slice(self.tail.of(source));
        if writer.lookalikes > 0 && Self::read(&writer.out).map_or(0, |(_, new)| new.lookalikes) != writer.lookalikes {
            return Err(cannot_hold("a line that would end another key's text, which is like <<END"));
        }
        Ok(writer.out)
    }
}

fn cannot_hold(what: &str) -> Error {
    Error::invalid(format!("Data::Denter cannot hold {what}; change it, or use another serializer"))
}

fn leading(text: &[u8], accepts: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| accepts(**byte)).count())
}

/// The marker of `<<EOV` or `<<EOV-`, and whether the text lacks its last newline.
fn here_marker(text: &[u8]) -> Option<(&[u8], bool)> {
    let (marker, rest) = leading(text.strip_prefix(b"<<")?, is_word_byte);
    let after = rest.strip_prefix(b"-");
    (!marker.is_empty() && after.unwrap_or(rest).iter().all(is_space)).then_some((marker, after.is_some()))
}

/// The start of a reference: `%Class(REF00001)`, or `%Class(*REF00001-1)` for a later use.
struct Mark<'a> {
    sigil: u8,
    class: &'a [u8],
    label: &'a [u8],
    is_later_use: bool,
    /// After `\`, what it refers to.
    rest: &'a [u8],
}

impl<'a> Mark<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        let (&sigil, rest) = text.split_first().filter(|(sigil, _)| SIGILS.contains(sigil))?;
        let (class, rest) = leading(rest, |byte| sigil != b'\\' && (is_word_byte(byte) || byte == b':'));
        let mut mark = Self { sigil, class, label: b"", is_later_use: rest.starts_with(b"(*"), rest };
        if rest.starts_with(b"(") {
            let (label, rest) = leading(&rest[1 + usize::from(mark.is_later_use)..], is_word_byte);
            mark.label = label;
            mark.rest = leading(rest, |byte| byte == b'-' || byte.is_ascii_digit()).1.strip_prefix(b")")?;
        }
        let is_whole = match sigil {
            b'\\' if !mark.is_later_use => mark.rest.first().is_some_and(|next| SIGILS.contains(next)),
            _ => mark.rest.iter().all(is_space),
        };
        (is_whole && !class.starts_with(b":")).then_some(mark)
    }
}

/// `%xx` is a byte, or a Latin-1 character where it stands beside wider ones, which are not escaped.
fn unescape(text: &[u8]) -> Scalar {
    let (mut bytes, mut characters, mut rest) = (Vec::new(), Vec::new(), text);
    while let [first, after @ ..] = rest {
        let escaped = hex_byte(after).filter(|_| *first == b'%');
        bytes.push(escaped.unwrap_or(*first));
        match escaped {
            Some(byte) => characters.extend(char::from(byte).encode_utf8(&mut [0; 2]).bytes()),
            None => characters.push(*first),
        }
        rest = if escaped.is_some() { &after[2..] } else { after };
    }
    match String::from_utf8(characters) {
        Ok(characters) if !text.is_ascii() => Name::new(characters, StringKind::Utf8Bytes).into(),
        _ => Scalar::from_bytes(&bytes),
    }
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    syntax: Denter,
    labels: HashMap<&'a [u8], Id>,
    /// Where the last line of data ended, and where the text of the current one starts.
    data_end: usize,
    content_start: usize,
    /// The last place of each line that is one word, so that no lookalike searches the whole file.
    words: Option<HashMap<&'a [u8], usize>>,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let (graph, syntax, labels) = Default::default();
        Self { cursor: Cursor::new(bytes), graph, syntax, labels, data_end: 0, content_start: 0, words: None }
    }

    fn line(&mut self) -> &'a [u8] {
        let line = self.cursor.take_while(|byte| byte != b'\n');
        self.cursor.eat("\n");
        line
    }

    /// Skips comments and blank lines, and gives the width of the next line's indentation.
    fn next_indent(&mut self) -> Option<usize> {
        loop {
            let (indent, rest) = leading(self.cursor.rest(), |byte| byte != b'\n' && is_space(&byte));
            if self.cursor.peek()? != b'#' && rest.first().is_some_and(|first| *first != b'\n') {
                return Some(
                    indent.iter().fold(0, |width, byte| width + if *byte == b'\t' { TAB - width % TAB } else { 1 }),
                );
            }
            self.line();
        }
    }

    /// Takes the line that `next_indent` found. Gives the comments before it, and its text.
    fn content(&mut self) -> (Span, &'a [u8]) {
        let remarks = self.cursor.span_from(self.data_end);
        self.cursor.take_while(|byte| byte == b' ' || byte == b'\t');
        self.content_start = self.cursor.at;
        let content = self.line();
        self.data_end = self.cursor.at;
        (remarks, content)
    }

    fn document(&mut self) -> Result<()> {
        let indent = self.next_indent();
        let (head, first) = self.content();
        if indent != Some(0) || Mark::parse(first).is_none() {
            // Data::Serializer passes a plain scalar on as it is, and `store` adds a newline.
            let whole = self.cursor.bytes;
            let text = whole.strip_suffix(b"\n").filter(|line| !line.contains(&b'\n')).unwrap_or(whole);
            self.syntax.tail = Span::new(text.len(), whole.len() - text.len());
            self.graph.root = self.graph.add(Node::Scalar(Scalar::from_bytes(text)));
            return Ok(());
        }
        self.syntax.head = head;
        self.graph.root = self.value(first, self.content_start, 0, 0)?;
        if self.next_indent().is_some() {
            self.content();
            return Err(Error::invalid("more follows the end of the data; keep one value in a file"));
        }
        self.syntax.tail = self.cursor.span_from(self.data_end);
        Ok(())
    }

    /// `text` is the end of a line that is indented by `indent`, and starts at `start`.
    fn value(&mut self, text: &'a [u8], start: usize, indent: usize, depth: usize) -> Result<Id> {
        let Some(mark) = Mark::parse(text) else {
            let span = Span::new(start, text.len());
            let scalar = Scalar { span, ..self.scalar(text, span)? };
            return Ok(self.graph.add(Node::Scalar(scalar)));
        };
        if mark.is_later_use {
            let unknown = || Error::invalid("this reference leads to nothing before it; correct or remove it");
            return self.labels.get(mark.label).copied().ok_or_else(unknown);
        }
        limits::check_depth(depth)?;
        let (id, class) = (self.graph.reserve(), (!mark.class.is_empty()).then(|| Name::from_bytes(mark.class)));
        if !mark.label.is_empty() {
            self.labels.insert(mark.label, id);
        }
        self.graph[id] = if mark.sigil == b'\\' {
            let target = self.value(mark.rest, start + text.len() - mark.rest.len(), indent, depth + 1)?;
            self.graph.reference_to(target, None)
        } else {
            let container = self.slots(id, Container::new(mark.sigil == b'%', class), indent + INDENT, depth + 1)?;
            match (mark.sigil, &container.slots[..]) {
                (b'$', [only]) => self.graph.reference_to(only.target, container.class),
                (b'$', _) => return Err(Error::invalid("one value must follow `$`; the file may be cut off")),
                _ => Node::Container(container),
            }
        };
        Ok(id)
    }

    fn slots(&mut self, id: Id, mut container: Container, indent: usize, depth: usize) -> Result<Container> {
        while let Some(found) = self.next_indent().filter(|found| found + INDENT > indent) {
            let (remarks, mut text) = self.content();
            let (index, mut start, mut key) = (container.slots.len(), self.content_start, Name::default());
            if found != indent {
                return Err(Error::invalid(format!("the line must be indented by {indent} spaces")));
            }
            if !remarks.is_empty() {
                self.syntax.remarks.insert((id, index), remarks);
            }
            if container.is_hash {
                let length = memmem::find(text, ARROW).filter(|length| length + ARROW.len() < text.len());
                let length = length.ok_or_else(|| Error::invalid("expected `key => value`"))?;
                key = self.key(&text[..length], Span::new(start, length))?;
                (text, start) = (&text[length + ARROW.len()..], start + length + ARROW.len());
            }
            container.push(key, id);
            let target = self.value(text, start, indent, depth);
            container.slots[index].target = target.map_err(|error| error.under(container.step(index)))?;
        }
        self.syntax.is_unsorted |= !container.has_sorted_keys();
        Ok(container)
    }

    fn key(&mut self, text: &'a [u8], span: Span) -> Result<Name> {
        let unquoted = text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        let key = self.here_document(text, span, KEY_MARKER)?.or(unquoted).unwrap_or(text);
        Ok(Name { span, ..Name::from_bytes(key) })
    }

    fn scalar(&mut self, text: &'a [u8], span: Span) -> Result<Scalar> {
        if let Some(lines) = self.here_document(text, span, VALUE_MARKER)? {
            return Ok(unescape(lines));
        }
        match text.trim_ascii_end() {
            b"?" => Ok(Scalar::new(Value::Null)),
            [b'"', quoted @ .., b'"'] => Ok(unescape(quoted)),
            [b'"', ..] => Err(Error::invalid("this string never ends; the file may be cut off")),
            _ => Ok(Scalar::from_bytes(text)),
        }
    }

    /// The lines that `text` announces. It is plain text if no line ends them and its marker is not
    /// one that the module picks, counting up from `first`.
    fn here_document(&mut self, text: &'a [u8], span: Span, first: [u8; 3]) -> Result<Option<&'a [u8]>> {
        let Some((marker, is_chomped)) = here_marker(text) else { return Ok(None) };
        let (bytes, start) = (self.cursor.bytes, self.cursor.at);
        let words = self.words.get_or_insert_with(|| {
            let lines = bytes.split(|byte| *byte == b'\n');
            let placed = lines.scan(0, |at, line| Some((line, std::mem::replace(at, *at + line.len() + 1))));
            placed.filter(|(line, _)| line.iter().copied().all(is_word_byte)).collect()
        });
        if words.get(marker).is_none_or(|last| *last < start) {
            if marker.len() == first.len() && (&first[..]..=b"EZZ").contains(&marker) {
                return Err(Error::invalid("this text has no end marker; the file may be cut off"));
            }
            self.syntax.lookalikes += 1;
            return Ok(None);
        }
        let mut end = start;
        while self.line() != marker {
            end = self.cursor.at;
        }
        self.data_end = self.cursor.at;
        self.syntax.bodies.insert(span.end(), Span::new(start, end - start + marker.len()));
        Ok(Some(&bytes[start..end - usize::from(is_chomped && end > start)]))
    }
}

/// Whether the module puts quotes around a key or a value for the way it starts or ends.
fn has_odd_ends(text: &[u8]) -> bool {
    text.first().is_none_or(|first| is_space(first) || SIGILS.contains(first) || b"?\"".contains(first))
        || text.last().is_some_and(is_space)
}

fn is_unprintable(byte: &u8) -> bool {
    !matches!(byte, b' '..=b'~')
}

fn escaped(text: &[u8], plain: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    for byte in text {
        if (is_unprintable(byte) || *byte == b'%') && !plain.contains(byte) {
            out.extend(format!("%{byte:02x}").bytes());
        } else {
            out.push(*byte);
        }
    }
    out
}

/// Data::Serializer writes it without quotes or escapes, but reads it as Data::Denter's text.
fn bare_scalar(scalar: &Scalar) -> Result<Vec<u8>> {
    let text = scalar.bytes();
    let is_misread = text.starts_with(b"#") || text.contains(&b'\n') || memmem::find(&text, ARROW).is_some();
    if is_misread || has_odd_ends(&text) || here_marker(&text).is_some() {
        return Err(cannot_hold("this value at the top, outside a map or a list"));
    }
    Ok(text.into_owned())
}

/// `EOV`, or the first of `EOW`, `EOX` and so on that is not a line of `text`.
fn free_marker(text: &[u8]) -> Result<[u8; 3]> {
    let taken: std::collections::HashSet<&[u8]> = text.split(|byte| *byte == b'\n').collect();
    let letters = || b'A'..=b'Z';
    let all =
        letters().flat_map(|first| letters().flat_map(move |second| letters().map(move |last| [first, second, last])));
    let mut free = all.filter(|marker| *marker >= VALUE_MARKER && !taken.contains(&marker[..]));
    free.next().ok_or_else(|| cannot_hold("a text that has every end marker as a line"))
}

struct Writer<'a> {
    syntax: &'a Denter,
    graph: &'a Graph,
    source: &'a [u8],
    out: Vec<u8>,
    uses: Vec<u32>,
    /// The number of each shared reference that was written, and how many later uses were.
    labels: HashMap<Id, (usize, usize)>,
    lookalikes: usize,
}

impl Writer<'_> {
    /// Copies a key or a value's own line, without its here-document.
    fn copy(&mut self, span: Span) {
        let text = span.of(self.source);
        self.lookalikes += usize::from(here_marker(text).is_some() && !self.syntax.bodies.contains_key(&span.end()));
        self.out.extend_from_slice(text);
    }

    fn copy_body(&mut self, span: Span) {
        if let Some(body) = self.syntax.bodies.get(&span.end()) {
            self.out.extend_from_slice(body.of(self.source));
            self.out.push(b'\n');
        }
    }

    /// A key's here-document follows its entry's first line.
    fn end_line(&mut self, key: Option<&Name>) {
        self.out.push(b'\n');
        self.copy_body(key.map(|key| key.span).unwrap_or_default());
    }

    fn start_line(&mut self, container: Id, origin: Option<usize>, indent: usize) {
        let remarks = origin.and_then(|index| self.syntax.remarks.get(&(container, index)));
        self.out.extend_from_slice(remarks.copied().unwrap_or_default().of(self.source));
        self.out.resize(self.out.len() + indent, b' ');
    }

    /// Writes the sigil, class and label, and says whether this is the first use.
    fn mark(&mut self, id: Id, sigil: u8) -> Result<bool> {
        self.out.push(sigil);
        if let Some(class) = self.graph[id].class() {
            if sigil == b'\\' {
                return Err(cannot_hold("an object that is a reference to a reference"));
            }
            if class.text.starts_with(':') || !class.text.split("::").all(|part| part.bytes().all(is_word_byte)) {
                return Err(cannot_hold("a class that is not named like Some::Package"));
            }
            self.out.extend(class.text.bytes());
        }
        if self.uses[id] < 2 {
            return Ok(true);
        }
        let next = self.labels.len() + 1;
        let (number, later) = *self.labels.entry(id).and_modify(|(_, later)| *later += 1).or_insert((next, 0));
        let label = if later == 0 { format!("(REF{number:05})") } else { format!("(*REF{number:05}-{later})") };
        self.out.extend(label.bytes());
        Ok(later == 0)
    }

    /// Goes on from a line that is indented by `indent`, and has `key` if it is in a hash.
    fn value(&mut self, id: Id, indent: usize, key: Option<&Name>) -> Result<()> {
        limits::check_size(self.out.len() as u64)?;
        let node = &self.graph[id];
        let sigil = match node {
            Node::Unsupported(what) => return Err(unsupported(what)),
            Node::Scalar(scalar @ Scalar { class: None, .. }) => return self.scalar(scalar, key),
            Node::Reference(reference) if self.graph[reference.referent()].is_reference() => b'\\',
            Node::Scalar(_) | Node::Reference(_) => b'$',
            Node::Container(container) if container.is_hash => b'%',
            Node::Container(_) => b'@',
        };
        let is_first_use = self.mark(id, sigil)?;
        if let (true, b'\\', Node::Reference(reference)) = (is_first_use, sigil, node) {
            return self.value(reference.referent(), indent, key);
        }
        self.end_line(key);
        let indent = indent + INDENT;
        match node {
            Node::Container(container) if is_first_use => {
                container.try_in_order(!self.syntax.is_unsorted, |_, slot| {
                    self.start_line(id, slot.origin, indent);
                    if container.is_hash {
                        self.key(&slot.key)?;
                    }
                    self.value(slot.target, indent, container.is_hash.then_some(&slot.key))
                })
            }
            Node::Reference(reference) if is_first_use => {
                self.start_line(id, Some(0), indent);
                self.value(reference.referent(), indent, None)
            }
            Node::Scalar(boolean) if is_first_use => {
                self.start_line(id, Some(0), indent);
                self.scalar(boolean, None)
            }
            _ => Ok(()),
        }
    }

    fn key(&mut self, key: &Name) -> Result<()> {
        if key.span.is_empty() {
            let text = key.bytes();
            let quote: &[u8] = if has_odd_ends(&text) { b"\"" } else { b"" };
            let spelled = [quote, &text, quote].concat();
            if text.contains(&b'\n') || memmem::find(&[&spelled, ARROW].concat(), ARROW) != Some(spelled.len()) {
                return Err(cannot_hold("a key with a line break or ` => `"));
            }
            if matches!(*text, [b'<', b'<', next, ..] if is_word_byte(next)) {
                return Err(cannot_hold("a key that starts like <<END"));
            }
            self.out.extend(spelled);
        }
        self.copy(key.span);
        self.out.extend_from_slice(ARROW);
        Ok(())
    }

    fn scalar(&mut self, scalar: &Scalar, key: Option<&Name>) -> Result<()> {
        let (text, mut body) = (scalar.bytes(), Vec::new());
        let has_arrow = memmem::find(&text, ARROW).is_some();
        if !scalar.span.is_empty() {
            self.copy(scalar.span);
        } else if scalar.value == Value::Null {
            self.out.push(b'?');
        } else if text.contains(&b'\n') {
            let (marker, whole_lines) = (free_marker(&text)?, text.strip_suffix(b"\n"));
            self.out.extend([&b"<<"[..], &marker, if whole_lines.is_some() { b"" } else { b"-" }].concat());
            body = [&escaped(whole_lines.unwrap_or(&text), b"\t\n")[..], b"\n", &marker, b"\n"].concat();
        } else if has_arrow && key.is_some() {
            return Err(cannot_hold("a one-line value with ` => ` in a map"));
        } else if has_arrow || has_odd_ends(&text) || text.iter().any(is_unprintable) {
            self.out.extend([b"\"", &escaped(&text, b"")[..], b"\""].concat());
        } else if here_marker(&text).is_some() {
            return Err(cannot_hold("a value like <<END"));
        } else {
            self.out.extend_from_slice(&text);
        }
        self.end_line(key);
        self.copy_body(scalar.span);
        self.out.extend(body);
        Ok(())
    }
}
