//! `XmlDumper`: XML::Dumper's `<perldata>`. References that have the same `memory_address` are one,
//! and only the first has contents.

use std::collections::{HashMap, HashSet};

use super::xml_tree::{Element, attribute, escaped_scalar};
use crate::error::{Error, Result};
use crate::format::perl::document::Syntax;
use crate::format::perl::graph::{Container, Graph, Id, Node, unsupported};
use crate::format::perl::scalar::{Name, Scalar, StringKind};
use crate::value::{Text, Value};

#[derive(Default)]
pub(super) struct XmlDumper {
    prolog: String,
    by_address: HashMap<Text, Id>,
}

impl Syntax for XmlDumper {
    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        let (root, prolog) = Element::parse(bytes)?;
        if root.name != "perldata" {
            return Err(not_dumped());
        }
        let (mut graph, mut syntax) = (Graph::default(), Self { prolog, by_address: HashMap::new() });
        graph.root = syntax.read_contents(&root, &mut graph)?;
        Ok((graph, syntax))
    }

    fn write(&self, graph: &Graph, _: &[u8]) -> Result<Vec<u8>> {
        let addresses = self.by_address.iter().map(|(address, id)| (*id, address)).collect();
        let mut writer =
            Writer { graph, out: format!("{}<perldata>", self.prolog), addresses, written: HashSet::new() };
        match &graph[graph.root] {
            Node::Scalar(scalar) if scalar.class.is_none() => {
                writer.out += "\n <scalar";
                writer.scalar(&scalar.value, "scalar")?;
            }
            _ => writer.reference(graph.root, 1)?,
        }
        Ok((writer.out + "\n</perldata>\n").into_bytes())
    }
}

fn not_dumped() -> Error {
    Error::invalid("the XML is not as XML::Dumper writes it")
}

fn scalar_of(element: &Element) -> Scalar {
    let is_undefined = element.attribute("defined").is_some_and(|defined| defined == "false");
    Scalar::new(if is_undefined { Value::Null } else { Value::string(element.first_text()) })
}

impl XmlDumper {
    /// What an `<item>` or the root holds.
    fn read_contents(&mut self, parent: &Element, graph: &mut Graph) -> Result<Id> {
        let mut elements = parent.elements();
        let element = match (elements.next(), elements.next()) {
            (None, _) => return Ok(graph.add(Node::Scalar(scalar_of(parent)))),
            (Some(only), None) if only.name == "scalar" => return Ok(graph.add(Node::Scalar(scalar_of(only)))),
            (Some(only), None) => only,
            _ => return Err(not_dumped()),
        };
        let address = element.attribute("memory_address").filter(|address| !address.is_empty());
        if let Some(id) = address.and_then(|address| self.by_address.get(address)) {
            return Ok(*id);
        }
        let id = graph.reserve();
        self.by_address.extend(address.map(|address| (address.clone(), id)));
        let class = element.attribute("blessed_package").map(|class| Name::new(class.clone(), StringKind::Wide));
        graph[id] = match element.name.as_str() {
            "scalarref" => {
                let scalar = graph.add(Node::Scalar(scalar_of(element)));
                graph.reference_to(scalar, class)
            }
            "hashref" | "hash" => self.read_items(element, Container::new(true, class), graph)?,
            "arrayref" => self.read_items(element, Container::new(false, class), graph)?,
            _ => return Err(not_dumped()),
        };
        Ok(id)
    }

    fn read_items(&mut self, element: &Element, mut container: Container, graph: &mut Graph) -> Result<Node> {
        for item in element.elements() {
            let is_next = |key: &&Text| container.is_hash || key.parse() == Ok(container.slots.len());
            let key = item.attribute("key").filter(is_next).filter(|_| item.name == "item").ok_or_else(not_dumped)?;
            let target = self.read_contents(item, graph).map_err(|error| error.under(key))?;
            container.push(
                if container.is_hash { Name::new(key.clone(), StringKind::Wide) } else { Name::default() },
                target,
            );
        }
        Ok(Node::Container(container))
    }
}

struct Writer<'a> {
    graph: &'a Graph,
    out: String,
    addresses: HashMap<Id, &'a Text>,
    written: HashSet<Id>,
}

impl Writer<'_> {
    fn start_line(&mut self, indent: usize, text: &str) {
        self.out += &format!("\n{:indent$}{text}", "");
    }

    /// Ends the open tag and the element.
    fn scalar(&mut self, value: &Value, tag: &str) -> Result<()> {
        let defined = if *value == Value::Null { " defined=\"false\"" } else { "" };
        self.out += &format!("{defined}>{}</{tag}>", escaped_scalar(value)?);
        Ok(())
    }

    fn reference(&mut self, id: Id, indent: usize) -> Result<()> {
        let node = &self.graph[id];
        let tag = self.graph.container(id).map_or("scalarref", |own| if own.is_hash { "hashref" } else { "arrayref" });
        self.start_line(indent, &format!("<{tag}"));
        if let Some(class) = node.class() {
            let is_word = |word: &str| !word.is_empty() && word.chars().all(|own| own.is_alphanumeric() || own == '_');
            if !class.text.split("::").all(is_word) {
                return Err(Error::invalid("XML::Dumper loads only classes that are named like Some::Package"));
            }
            self.out += &attribute("blessed_package", &Value::String(class.text))?;
        }
        // A new reference is not shared, so it needs no address.
        if let Some(&address) = self.addresses.get(&id) {
            self.out += &attribute("memory_address", &Value::String(address.clone()))?;
        }
        let is_first_use = self.written.insert(id);
        match node {
            Node::Unsupported(what) => return Err(unsupported(what)),
            Node::Scalar(scalar) if is_first_use => return self.scalar(&scalar.value, tag),
            Node::Reference(reference) if is_first_use => {
                return match &self.graph[reference.referent()] {
                    Node::Scalar(scalar @ Scalar { class: None, .. }) => self.scalar(&scalar.value, tag),
                    _ => Err(Error::invalid("XML::Dumper cannot hold a reference to a reference")),
                };
            }
            Node::Scalar(_) | Node::Reference(_) => return self.scalar(&Value::string(""), tag),
            Node::Container(container) => {
                self.out.push('>');
                if is_first_use {
                    self.items(container, indent + 1)?;
                }
            }
        }
        self.start_line(indent, &format!("</{tag}>"));
        Ok(())
    }

    fn items(&mut self, container: &Container, indent: usize) -> Result<()> {
        container.try_each(|index, slot| {
            let key = attribute("key", &Value::string(container.step(index).to_string()))?;
            self.start_line(indent, &format!("<item{key}"));
            if let Node::Scalar(scalar @ Scalar { class: None, .. }) = &self.graph[slot.target] {
                return self.scalar(&scalar.value, "item");
            }
            self.out.push('>');
            self.reference(slot.target, indent + 1)?;
            self.start_line(indent, "</item>");
            Ok(())
        })
    }
}
