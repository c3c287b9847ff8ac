//! `Taxi`: Data::Taxi's tags. They look like XML, but a value holds any byte as it is, line breaks
//! included, and only four characters have escapes.

use std::collections::HashMap;

use crate::error::{Error, Result};
use crate::format::perl::cursor::{Cursor, Span};
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::{Container, Graph, Id, Node, unsupported};
use crate::format::perl::scalar::{Name, Scalar, is_space, is_word_byte};
use crate::limits;
use crate::value::Value;

const DECLARATION: &[u8] = b"<?xml version=\"1.0\"?>\n";
const VERSION: &str = "1.00";
const ESCAPES: [(u8, &[u8]); 4] = [(b'&', b"&#38;"), (b'"', b"&#34;"), (b'<', b"&#60;"), (b'>', b"&#62;")];

#[derive(Default)]
pub(super) struct Taxi {
    /// What precedes `<taxi>`; `None` in a new file.
    prolog: Option<Span>,
    /// The class that each tied variable has, as written.
    tied: HashMap<Id, Span>,
    /// Nodes from this id on are new.
    nodes_read: usize,
}

impl Syntax for Taxi {
    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let mut reader = Reader::new(bytes);
        reader.document().map_err(|error| error.at_offset(bytes, reader.cursor.at))?;
        reader.space();
        reader.cursor.finish()?;
        reader.syntax.nodes_read = reader.graph.nodes().len();
        Ok((reader.graph, reader.syntax))
    }

    fn write(&self, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
        let out = self.prolog.map_or(DECLARATION, |prolog| prolog.of(source)).to_vec();
        let mut writer = Writer { syntax: self, graph, source, out, ids: HashMap::new() };
        writer.out.extend(format!("<taxi ver=\"{VERSION}\">\n").bytes());
        writer.element(graph.root, None, 1)?;
        writer.out.extend_from_slice(b"</taxi>\n");
        Ok(writer.out)
    }

    fn complete_length(text: &[u8]) -> Option<usize> {
        let mut reader = Reader::new(text);
        (reader.document().is_ok() && reader.cursor.eat("\n")).then_some(reader.cursor.at)
    }

    fn stand_in(value: &Value) -> Value {
        if is_empty_string(value) { Value::Null } else { value.clone() }
    }
}

fn is_empty_string(value: &Value) -> bool {
    matches!(value, Value::String(_) | Value::Bytes(_)) && value.scalar_bytes().is_empty()
}

fn cannot_hold(what: &str) -> Error {
    Error::invalid(format!("Data::Taxi cannot hold {what}; change it, or use another serializer"))
}

fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(first) = text.first() {
        let escape = ESCAPES.iter().find(|(_, escape)| text.starts_with(escape));
        bytes.push(escape.map_or(*first, |(byte, _)| *byte));
        text = &text[escape.map_or(1, |(_, escape)| escape.len())..];
    }
    bytes
}

struct Tag<'a> {
    name: &'a [u8],
    /// Each one's name, and its value with the quotes.
    attributes: Vec<(&'a [u8], Span)>,
    has_children: bool,
}

impl Tag<'_> {
    fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    fn attribute(&self, name: &str) -> Option<Span> {
        self.attributes.iter().rfind(|(own, _)| own.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| *value)
    }
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    syntax: Taxi,
    ids: HashMap<Vec<u8>, Id>,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { cursor: Cursor::new(bytes), graph: Graph::default(), syntax: Taxi::default(), ids: HashMap::new() }
    }

    fn space(&mut self) {
        self.cursor.take_while(|byte| is_space(&byte));
    }

    fn eat(&mut self, token: &str) -> bool {
        self.space();
        self.cursor.eat(token)
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        match (self.eat(token), self.cursor.peek()) {
            (true, _) => Ok(()),
            (false, None) => Err(Error::invalid("the text ends too early; the file is cut off")),
            (false, _) => Err(Error::invalid(format!("expected `{token}`, as Data::Taxi writes it"))),
        }
    }

    fn text(&self, quoted: Span) -> Vec<u8> {
        let quoted = quoted.of(self.cursor.bytes);
        unescape(&quoted[1..quoted.len() - 1])
    }

    fn tag(&mut self) -> Result<Tag<'a>> {
        self.expect("<")?;
        let mut tag = Tag { name: self.cursor.take_while(is_word_byte), attributes: Vec::new(), has_children: true };
        while !self.eat(">") {
            if self.eat("/>") {
                return Ok(Tag { has_children: false, ..tag });
            }
            let name = self.cursor.take_while(is_word_byte);
            self.expect("=")?;
            self.expect("\"")?;
            let start = self.cursor.at - 1;
            self.cursor.take_while(|byte| byte != b'"');
            self.expect("\"")?;
            tag.attributes.push((name, self.cursor.span_from(start)));
        }
        Ok(tag)
    }

    /// Takes the end tag of `open`, if an end tag is next.
    fn is_closed(&mut self, open: &Tag) -> Result<bool> {
        if !self.eat("</") {
            return Ok(false);
        }
        if !self.cursor.take_while(is_word_byte).eq_ignore_ascii_case(open.name) {
            return Err(Error::invalid("this end tag is not that of the open element"));
        }
        self.expect(">").map(|()| true)
    }

    fn document(&mut self) -> Result<()> {
        if self.cursor.eat("<?") {
            self.cursor.take_while(|byte| byte != b'>');
            self.expect(">")?;
        }
        self.space();
        self.syntax.prolog = Some(self.cursor.span_from(0));
        let top = self.tag()?;
        if !top.is("taxi") || top.attribute("ver").is_none_or(|version| self.text(version) != VERSION.as_bytes()) {
            return Err(Error::invalid(format!("expected <taxi ver=\"{VERSION}\">, Data::Taxi's only version")));
        }
        let root = self.tag()?;
        self.graph.root = self.element(&root, 0)?;
        if self.is_closed(&top)? { Ok(()) } else { self.expect("</taxi>") }
    }

    fn element(&mut self, tag: &Tag<'a>, depth: usize) -> Result<Id> {
        let label = tag.attribute("id").map(|label| self.text(label));
        if !tag.has_children
            && let Some(known) = label.as_ref().and_then(|label| self.ids.get(label))
        {
            return Ok(*known);
        }
        if tag.attribute("redundant").is_some() {
            return Err(Error::invalid("this reference leads to nothing before it; correct or remove it"));
        }
        let id = self.graph.reserve();
        self.syntax.tied.extend(tag.attribute("tied").map(|class| (id, class)));
        if tag.is("scalar") && !tag.has_children {
            let span = tag.attribute("value");
            // The module loads an empty string as undef.
            let text = span.map(|span| self.text(span)).filter(|text| !text.is_empty());
            let scalar = text.map_or_else(Scalar::default, |text| Scalar::from_bytes(&text));
            self.graph[id] = Node::Scalar(Scalar { span: span.unwrap_or_default(), ..scalar });
            return Ok(id);
        }
        if !["hashref", "arrayref", "scalarref"].iter().any(|name| tag.is(name)) {
            return Err(Error::invalid("Data::Taxi has no such element"));
        }
        if label.is_some_and(|label| self.ids.insert(label, id).is_some()) {
            return Err(Error::invalid("two elements have this id; give each its own"));
        }
        limits::check_depth(depth)?;
        let class = tag.attribute("class").map(|class| Name::from_bytes(&self.text(class)));
        let container = self.children(tag, Container::new(tag.is("hashref"), class), depth + 1)?;
        self.graph[id] = match (tag.is("scalarref"), &container.slots[..]) {
            (true, [only]) => self.graph.reference_to(only.target, container.class),
            (true, _) => return Err(Error::invalid("a scalarref must hold one value")),
            (false, _) => Node::Container(container),
        };
        Ok(id)
    }

    fn children(&mut self, parent: &Tag<'a>, mut container: Container, depth: usize) -> Result<Container> {
        while parent.has_children && !self.is_closed(parent)? {
            let (tag, index) = (self.tag()?, container.slots.len());
            let key = match tag.attribute("name") {
                _ if !container.is_hash => Name::default(),
                Some(span) => Name { span, ..Name::from_bytes(&self.text(span)) },
                None => return Err(Error::invalid("an entry of a hashref has no name")),
            };
            container.push(key, 0);
            let target = self.element(&tag, depth);
            container.slots[index].target = target.map_err(|error| error.under(container.step(index)))?;
        }
        Ok(container)
    }
}

struct Writer<'a> {
    syntax: &'a Taxi,
    graph: &'a Graph,
    source: &'a [u8],
    out: Vec<u8>,
    ids: HashMap<Id, usize>,
}

impl Writer<'_> {
    fn start_line(&mut self, indent: usize, text: &str) {
        self.out.resize(self.out.len() + indent, b'\t');
        self.out.extend(text.bytes());
    }

    /// Copies `old`, or else escapes `text`.
    fn attribute(&mut self, name: &str, old: Span, text: &[u8]) {
        self.out.extend(format!(" {name}=").bytes());
        if !old.is_empty() {
            return self.out.extend_from_slice(old.of(self.source));
        }
        self.out.push(b'"');
        for byte in text {
            let escape = ESCAPES.iter().find(|(own, _)| own == byte);
            self.out.extend_from_slice(escape.map_or(std::slice::from_ref(byte), |(_, escape)| escape));
        }
        self.out.push(b'"');
    }

    fn open(&mut self, tag: &str, key: Option<&Name>, indent: usize) -> Result<()> {
        self.start_line(indent, &format!("<{tag}"));
        if let Some(key) = key {
            // The module takes the closing quote for the start of another attribute's value.
            let before_equals = key.text.trim_ascii_end().strip_suffix('=').filter(|_| key.span.is_empty());
            if before_equals.is_some_and(|word| !word.trim_ascii_end().as_bytes().iter().any(is_space)) {
                return Err(cannot_hold("a key of one word that ends in `=`"));
            }
            self.attribute("name", key.span, &key.bytes());
        }
        limits::check_size(self.out.len() as u64)
    }

    fn tied(&mut self, id: Id) {
        if let Some(class) = self.syntax.tied.get(&id) {
            self.attribute("tied", *class, b"");
        }
    }

    fn value(&mut self, scalar: &Scalar) -> Result<()> {
        if is_empty_string(&scalar.value) {
            return Err(cannot_hold("an empty string, which it loads as undef"));
        }
        if scalar.value != Value::Null || !scalar.span.is_empty() {
            self.attribute("value", scalar.span, &scalar.bytes());
        }
        self.out.extend_from_slice(b"/>\n");
        Ok(())
    }

    fn element(&mut self, id: Id, key: Option<&Name>, indent: usize) -> Result<()> {
        let node = &self.graph[id];
        let tag = match node {
            Node::Unsupported(what) => return Err(unsupported(what)),
            // The module cannot load a boolean object, so a new boolean is 1 or 0.
            Node::Scalar(scalar) if scalar.class.is_none() || id >= self.syntax.nodes_read => {
                self.open("scalar", key, indent)?;
                self.tied(id);
                return self.value(scalar);
            }
            Node::Reference(_) if id >= self.syntax.nodes_read => {
                return Err(cannot_hold("a new reference to a scalar, which it loads without the value"));
            }
            Node::Scalar(_) | Node::Reference(_) => "scalarref",
            Node::Container(container) if container.is_hash => "hashref",
            Node::Container(_) => "arrayref",
        };
        self.open(tag, key, indent)?;
        let next = self.ids.len();
        let number = *self.ids.entry(id).or_insert(next);
        self.out.extend(format!(" id=\"{number}\"").bytes());
        if number != next {
            self.out.extend_from_slice(b" redundant=\"1\"/>\n");
            return Ok(());
        }
        if let Some(class) = node.class() {
            self.attribute("class", Span::default(), &class.bytes());
        }
        self.tied(id);
        self.out.extend_from_slice(b">\n");
        match node {
            Node::Scalar(boolean) => self.open("scalar", None, indent + 1).and_then(|()| self.value(boolean))?,
            Node::Reference(reference) => self.element(reference.referent(), None, indent + 1)?,
            Node::Container(container) => {
                container.try_each(|_, slot| {
                    self.element(slot.target, container.is_hash.then_some(&slot.key), indent + 1)
                })?;
            }
            Node::Unsupported(_) => {}
        }
        self.start_line(indent, &format!("</{tag}>\n"));
        Ok(())
    }
}
