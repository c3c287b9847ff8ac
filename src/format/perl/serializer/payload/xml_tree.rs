//! `Element`: XML as the tree that `xml_dumper` and `xml_simple` interpret, and the escaping they
//! write with. Only XML's five entities and character references are expanded; nothing is fetched.

use quick_xml::XmlVersion;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

use crate::error::{Error, Result};
use crate::format::perl::scalar::{latin1_text, perl_text};
use crate::limits;
use crate::value::{Text, Value};

#[derive(Default)]
pub(super) struct Element {
    pub(super) name: Text,
    pub(super) attributes: Vec<(Text, Text)>,
    pub(super) children: Vec<Child>,
}

pub(super) enum Child {
    Element(Element),
    Text(String),
}

impl Element {
    /// The root, and the declarations before it.
    pub(super) fn parse(bytes: &[u8]) -> Result<(Self, String)> {
        // Both modules write Latin-1 without declaring it when Perl's strings are bytes.
        let text = std::str::from_utf8(bytes).map_or_else(|_| latin1_text(bytes), Text::from);
        let mut reader = quick_xml::Reader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let (root, start) = read_root(&mut reader)
            .map_err(|error| error.at_offset(text.as_bytes(), reader.buffer_position() as usize))?;
        let prolog = text.trim_start_matches('\u{FEFF}').get(..start).unwrap_or_default();
        // What is written is always UTF-8.
        let declares_other = prolog.contains("encoding") && !prolog.to_ascii_lowercase().contains("utf-8");
        Ok((root, if declares_other { String::new() } else { prolog.to_owned() }))
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&Text> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value)
    }

    pub(super) fn elements(&self) -> impl Iterator<Item = &Self> {
        self.children.iter().filter_map(|child| if let Child::Element(element) = child { Some(element) } else { None })
    }

    pub(super) fn first_text(&self) -> &str {
        if let Some(Child::Text(text)) = self.children.first() { text } else { "" }
    }

    fn opened_by(tag: &BytesStart) -> Result<Self> {
        let attributes = tag.attributes().map(|attribute| {
            let attribute = attribute.map_err(|_| malformed())?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| entity())?;
            Ok((attribute.key.0.into(), value.into()))
        });
        Ok(Self { name: tag.name().0.into(), attributes: attributes.collect::<Result<_>>()?, children: Vec::new() })
    }

    fn push_text(&mut self, more: &str) {
        match self.children.last_mut() {
            Some(Child::Text(text)) => text.push_str(more),
            _ => self.children.push(Child::Text(more.to_owned())),
        }
    }
}

/// The parser's own messages quote the text, which may be secret.
fn malformed() -> Error {
    Error::invalid("the XML is not well formed")
}

fn entity() -> Error {
    Error::invalid("the XML has an entity of its own, which is never expanded; write its text in place")
}

fn read_root(reader: &mut quick_xml::Reader<&[u8]>) -> Result<(Element, usize)> {
    let (mut open, mut root, mut root_start): (Vec<Element>, _, _) = (Vec::new(), None, 0);
    loop {
        if open.is_empty() && root.is_none() {
            root_start = reader.buffer_position() as usize;
        }
        let text = match reader.read_event().map_err(|_| malformed())? {
            Event::Start(tag) if root.is_none() => {
                // XML::Dumper has two elements for each level.
                limits::check_depth(open.len() / 2)?;
                open.push(Element::opened_by(&tag)?);
                continue;
            }
            Event::End(_) => {
                let element = open.pop().ok_or_else(malformed)?;
                match open.last_mut() {
                    Some(parent) => parent.children.push(Child::Element(element)),
                    None => root = Some(element),
                }
                continue;
            }
            Event::Text(text) => text.xml10_content(),
            Event::CData(text) => text.xml10_content(),
            Event::GeneralRef(name) => match name.resolve_char_ref().map_err(|_| malformed())? {
                Some(character) => character.to_string().into(),
                None => resolve_xml_entity(&name).ok_or_else(entity)?.into(),
            },
            Event::DocType(declarations) if declarations.contains("<!ENTITY") => return Err(entity()),
            Event::DocType(_) | Event::Decl(_) | Event::PI(_) | Event::Comment(_) => continue,
            Event::Eof => return Ok((root.ok_or_else(malformed)?, root_start)),
            Event::Start(_) | Event::Empty(_) => return Err(malformed()),
        };
        match open.last_mut() {
            Some(element) => element.push_text(&text),
            None if text.trim_ascii().is_empty() => {}
            None => return Err(malformed()),
        }
    }
}

/// A scalar's text, escaped for use between tags.
pub(super) fn escaped_scalar(value: &Value) -> Result<String> {
    let binary = |_| Error::invalid("XML cannot hold binary data; store it as base64 text");
    escaped(std::str::from_utf8(perl_text(value)).map_err(binary)?)
}

fn escaped(text: &str) -> Result<String> {
    if text.contains(|character| matches!(character, ..' ' | '\u{FFFE}' | '\u{FFFF}') && !"\t\n\r".contains(character))
    {
        return Err(Error::invalid("XML cannot hold control characters; remove them"));
    }
    Ok(quick_xml::escape::escape(text).replace('\r', "&#13;"))
}

/// ` name="value"`
pub(super) fn attribute(name: &str, value: &Value) -> Result<String> {
    Ok(format!(" {name}=\"{}\"", escaped_scalar(value)?.replace('\n', "&#10;").replace('\t', "&#9;")))
}
