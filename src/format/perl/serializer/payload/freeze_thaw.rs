//! `FreezeThaw`: text in which each item has a mark and a count, such as `@2|$1|a$1|b`. Shared
//! references come first, once empty and once filled, and the data refers to them by number.

use std::collections::HashMap;

use crate::error::Result;
use crate::format::perl::cursor::Cursor;
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::{self, Container, Graph, Id, Node, unsupported};
use crate::format::perl::scalar::{Name, Scalar};
use crate::limits;
use crate::value::{Text, Value};

const MAGIC: &str = "FrT;";
/// The list of `freeze`'s arguments, of which Data::Serializer passes one.
const ARGUMENTS: &str = "@1|";

#[derive(Default)]
pub(super) struct FreezeThaw;

impl Syntax for FreezeThaw {
    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let mut reader = Reader::new(bytes);
        reader.document()?;
        reader.cursor.finish()?;
        Ok((reader.graph, Self))
    }

    fn complete_length(text: &[u8]) -> Option<usize> {
        let mut reader = Reader::new(text);
        reader.document().ok().map(|()| reader.cursor.at)
    }

    fn write(&self, graph: &Graph, _: &[u8]) -> Result<Vec<u8>> {
        let uses = graph.uses(|_, _| true);
        let shared: Vec<Id> = (0..uses.len()).filter(|&id| uses[id] > 1 && graph[id].is_reference()).collect();
        let numbers = shared.iter().copied().zip(0..).collect();
        let mut writer = Writer { graph, out: MAGIC.into(), shared: numbers, classes: HashMap::new() };
        if let Some(last) = shared.len().checked_sub(1) {
            writer.counted('!', last);
            shared.iter().for_each(|&id| writer.empty(id));
            shared.iter().try_for_each(|&id| writer.contents(id, b'}'))?;
        }
        writer.out.extend(ARGUMENTS.bytes());
        writer.item(graph.root)?;
        Ok(writer.out)
    }
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    graph: Graph,
    shared: Vec<Id>,
    classes: HashMap<usize, Name>,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { cursor: Cursor::new(bytes), graph: Graph::default(), shared: Vec::new(), classes: HashMap::new() }
    }

    fn document(&mut self) -> Result<()> {
        if !self.cursor.eat(MAGIC) {
            return Err(self.cursor.damaged("no FreezeThaw signature"));
        }
        if self.cursor.peek() == Some(b'?') {
            return Err(unsupported(graph::CODE));
        }
        if self.cursor.eat("!") {
            for _ in 0..=self.count()? {
                let id = self.item(0)?;
                self.shared.push(id);
            }
            for id in self.shared.clone() {
                let filled = self.item(0)?;
                self.graph[id] = std::mem::replace(&mut self.graph[filled], Node::Unsupported(graph::CYCLE));
            }
        }
        if !self.cursor.eat(ARGUMENTS) {
            return Err(self.cursor.damaged("other than one frozen value"));
        }
        self.graph.root = self.item(0)?;
        Ok(())
    }

    fn count(&mut self) -> Result<usize> {
        let digits = std::str::from_utf8(self.cursor.take_while(|byte| byte.is_ascii_digit())).unwrap_or_default();
        digits.parse().ok().filter(|_| self.cursor.eat("|")).ok_or_else(|| self.cursor.damaged("no count"))
    }

    fn string(&mut self) -> Result<&'a [u8]> {
        if !self.cursor.eat("$") {
            return Err(self.cursor.damaged("no string"));
        }
        let length = self.count()?;
        self.cursor.take(length)
    }

    fn class(&mut self) -> Result<Name> {
        let is_new = self.cursor.byte()? == b'>';
        let number = self.count()?;
        if is_new {
            let class = Name::from_bytes(self.string()?);
            self.classes.insert(number, class);
        }
        self.classes.get(&number).cloned().ok_or_else(|| self.cursor.damaged("an unknown class"))
    }

    fn item(&mut self, depth: usize) -> Result<Id> {
        limits::check_depth(depth)?;
        let is_blessed = self.cursor.eat(">") || self.cursor.eat("{") || self.cursor.eat("}");
        let class = is_blessed.then(|| self.class()).transpose()?;
        if !is_blessed && self.cursor.peek() == Some(b'$') {
            let scalar = Scalar::from_bytes(self.string()?);
            return Ok(self.graph.add(Node::Scalar(scalar)));
        }
        let node = match self.cursor.byte()? {
            b'_' if !is_blessed => Node::Scalar(Scalar::new(Value::Null)),
            b'<' if !is_blessed => {
                let number = self.count()?;
                return self.shared.get(number).copied().ok_or_else(|| self.cursor.damaged("a reference to nothing"));
            }
            mark @ (b'@' | b'%') => Node::Container(self.container(Container::new(mark == b'%', class), depth + 1)?),
            b'\\' => {
                let inner = self.item(depth + 1)?;
                self.graph.reference_to(inner, class)
            }
            b'&' => self.string().map(|_| Node::Unsupported(graph::CODE))?,
            b'*' => self.string().map(|_| Node::Unsupported(graph::GLOB))?,
            b'/' => {
                self.count().and_then(|length| self.cursor.take(length)).map(|_| Node::Unsupported(graph::REGEXP))?
            }
            _ => return Err(self.cursor.damaged("an unknown kind of item")),
        };
        Ok(self.graph.add(node))
    }

    /// A hash has all its keys first, and counts them too.
    fn container(&mut self, mut container: Container, depth: usize) -> Result<Container> {
        let count = self.count()?;
        let mut keys = Vec::new();
        while container.is_hash && keys.len() < count / 2 {
            keys.push(Name::from_bytes(self.string()?));
        }
        let values = count - keys.len();
        let mut keys = keys.into_iter();
        for _ in 0..values {
            let key = keys.next().or_else(|| (!container.is_hash).then(Name::default));
            let key = key.ok_or_else(|| self.cursor.damaged("a value without a key"))?;
            container.push(key, self.item(depth)?);
        }
        Ok(container)
    }
}

struct Writer<'a> {
    graph: &'a Graph,
    out: Vec<u8>,
    shared: HashMap<Id, usize>,
    classes: HashMap<Text, usize>,
}

impl Writer<'_> {
    fn counted(&mut self, mark: char, count: usize) {
        self.out.extend(format!("{mark}{count}|").bytes());
    }

    fn string(&mut self, bytes: &[u8]) {
        self.counted('$', bytes.len());
        self.out.extend_from_slice(bytes);
    }

    fn class(&mut self, id: Id, mark: u8) {
        let Some(class) = self.graph[id].class() else { return };
        self.out.push(mark);
        if let Some(&number) = self.classes.get(&class.text) {
            return self.counted(')', number);
        }
        self.counted('>', self.classes.len());
        self.string(&class.bytes());
        self.classes.insert(class.text, self.classes.len());
    }

    fn empty(&mut self, id: Id) {
        self.class(id, b'{');
        let empty = self.graph.container(id).map_or("\\_", |container| if container.is_hash { "%0|" } else { "@0|" });
        self.out.extend(empty.bytes());
    }

    fn item(&mut self, id: Id) -> Result<()> {
        let Some(&number) = self.shared.get(&id) else { return self.contents(id, b'>') };
        self.counted('<', number);
        Ok(())
    }

    fn contents(&mut self, id: Id, class_mark: u8) -> Result<()> {
        self.class(id, class_mark);
        match &self.graph[id] {
            Node::Unsupported(what) => return Err(unsupported(what)),
            Node::Scalar(Scalar { value: Value::Null, .. }) => self.out.push(b'_'),
            Node::Scalar(scalar) => {
                self.out.extend(scalar.class.map(|_| b'\\'));
                self.string(&scalar.bytes());
            }
            Node::Reference(reference) => {
                self.out.push(b'\\');
                self.item(reference.referent())?;
            }
            Node::Container(container) => {
                if container.is_hash {
                    self.counted('%', container.slots.len() * 2);
                    container.slots.iter().for_each(|slot| self.string(&slot.key.bytes()));
                } else {
                    self.counted('@', container.slots.len());
                }
                container.try_each(|_, slot| self.item(slot.target))?;
            }
        }
        Ok(())
    }
}
