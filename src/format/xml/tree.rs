//! `Element`: an XML file's elements with their places in the text. Only the five predefined
//! entities and character references are read; a file that needs its DTD is refused.

use std::ops::Range;

use quick_xml::events::{BytesDecl, BytesStart, Event};
use quick_xml::{Reader, XmlVersion, escape};

use crate::error::{Error, Result};
use crate::format::text::{DecodedText, Encoding};
use crate::limits;
use crate::value::Text;

pub const SPACE: [char; 4] = [' ', '\t', '\r', '\n'];

#[derive(Default)]
pub struct Element {
    pub name: Text,
    pub span: Range<usize>,
    pub attributes: Vec<Attribute>,
    /// Between the tags; `None` for `<a/>`.
    pub content: Option<Range<usize>>,
    pub children: Vec<Element>,
    /// Empty if there are children.
    pub text: String,
    /// The stretches of text between comments, if there are no children.
    pub runs: Vec<Range<usize>>,
    /// Whether it holds elements, or nothing but the line break where they would go.
    pub is_container: bool,
}

pub struct Attribute {
    pub name: Text,
    pub name_start: usize,
    /// Inside the quotes.
    pub span: Range<usize>,
    pub text: String,
}

impl Element {
    pub fn name_span(&self) -> Range<usize> {
        self.span.start + 1..self.span.start + 1 + self.name.len()
    }

    pub fn attributes_end(&self) -> usize {
        self.attributes.last().map_or(self.name_span().end, |last| last.span.end + 1)
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|attribute| attribute.name == name).map(|attribute| attribute.text.as_str())
    }
}

pub struct Tree {
    /// `None` in a blank file.
    pub root: Option<Element>,
    /// Whether the declared encoding makes anything but ASCII safer as a character reference.
    pub is_narrow: bool,
}

pub fn is_name(name: &str) -> bool {
    let may_start = |character: char| {
        matches!(character, 'A'..='Z' | 'a'..='z' | '_' | ':' | 'À'..='Ö' | 'Ø'..='ö' | 'ø'..='\u{2FF}')
            || matches!(character, '\u{370}'..='\u{1FFF}' | '\u{3001}'..='\u{D7FF}') && character != '\u{37E}'
    };
    name.starts_with(may_start) && name.chars().all(|one| may_start(one) || matches!(one, '0'..='9' | '-' | '.' | '·'))
}

pub fn is_character(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

pub fn parse(text: &DecodedText) -> Result<Tree> {
    let source = text.as_str();
    let mut parser = Parser { source, open: Vec::new(), tree: Tree { root: None, is_narrow: false } };
    let mut reader = Reader::from_str(source);
    reader.config_mut().check_comments = true;
    let at = |offset: usize| move |error: Error| error.at_offset(source.as_bytes(), offset);
    // quick-xml would skip a second byte-order mark without counting it.
    if let Some(offset) = source.find(|one| !is_character(one)).or(source.starts_with('\u{FEFF}').then_some(0)) {
        return Err(at(offset)(illegal_character()));
    }
    loop {
        let start = reader.buffer_position() as usize;
        // The parser's own messages quote the text.
        let malformed =
            |_| Error::invalid("not well-formed XML: a tag, comment or reference here is broken or mismatched");
        let event = reader.read_event().map_err(malformed).map_err(at(start))?;
        if event == Event::Eof {
            break;
        }
        parser.event(event, start..reader.buffer_position() as usize, text.encoding).map_err(at(start))?;
    }
    match (parser.open.last(), &parser.tree.root) {
        (Some(open), _) => Err(at(open.span.start)(Error::invalid("this element is never closed"))),
        (None, None) if !source.trim_matches(SPACE).is_empty() => Err(Error::invalid("there is no root element")),
        _ => Ok(parser.tree),
    }
}

fn illegal_character() -> Error {
    Error::invalid("XML does not allow this character")
}

fn unknown_entity() -> Error {
    Error::invalid("entities are never expanded; write the text itself, with &amp; for an ampersand")
}

struct Parser<'a> {
    source: &'a str,
    open: Vec<Element>,
    tree: Tree,
}

impl Parser<'_> {
    fn event(&mut self, event: Event, span: Range<usize>, encoding: Encoding) -> Result<()> {
        match event {
            Event::Start(tag) => self.start(&tag, span.clone(), Some(span.end..span.end)),
            Event::Empty(tag) => self.start(&tag, span.clone(), None).and_then(|()| self.end(span)),
            Event::End(_) => self.end(span),
            Event::Text(text) if self.open.is_empty() && text.trim_matches(SPACE).is_empty() => Ok(()),
            Event::Text(text) => self.text(&text.xml10_content(), span),
            Event::CData(text) => self.text(&text.xml10_content(), span),
            Event::GeneralRef(reference) => {
                match (reference.resolve_char_ref(), escape::resolve_xml_entity(&reference)) {
                    (Ok(Some(character)), _) if is_character(character) => self.text(&character.to_string(), span),
                    (Ok(None), predefined) => self.text(predefined.ok_or_else(unknown_entity)?, span),
                    _ => Err(illegal_character()),
                }
            }
            Event::Decl(declaration) => self.declaration(&declaration, encoding),
            Event::DocType(doctype) if doctype.contains('[') => {
                Err(Error::invalid("a DTD can change what the elements mean, and it is never read; remove it"))
            }
            Event::DocType(_) | Event::Comment(_) | Event::PI(_) | Event::Eof => Ok(()),
        }
    }

    fn declaration(&mut self, declaration: &BytesDecl, actual: Encoding) -> Result<()> {
        let label = declaration.encoding().and_then(std::result::Result::ok).unwrap_or_default();
        let declared = encoding_rs::Encoding::for_label(label.as_bytes()).map(encoding_rs::Encoding::name);
        let is_unicode = label.is_empty() || declared.is_some_and(|name| name.starts_with("UTF-"));
        self.tree.is_narrow = !is_unicode;
        let agrees = match actual {
            Encoding::Legacy(charset) if !self.source.is_ascii() => {
                label.is_empty() || declared == Some(charset.name())
            }
            _ => is_unicode || self.source.is_ascii(),
        };
        let cause =
            "the text is not in its declared encoding, or that needs --encoding; correct the one or give the other";
        if agrees { Ok(()) } else { Err(Error::invalid(cause)) }
    }

    fn start(&mut self, tag: &BytesStart, span: Range<usize>, content: Option<Range<usize>>) -> Result<()> {
        limits::check_depth(self.open.len())?;
        if self.tree.root.is_some() {
            return Err(Error::invalid("a second root element; put both inside one"));
        }
        let name = |name: &str| is_name(name).then(|| name.into()).ok_or_else(|| Error::invalid("not an XML name"));
        let mut element = Element { name: name(tag.name().0)?, span, content, ..Element::default() };
        // Duplicates are found when the attributes become keys, in linear time.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(|_| Error::invalid("an attribute is not written as name=\"value\""))?;
            let text = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| unknown_entity())?.into_owned();
            if !text.chars().all(is_character) || attribute.value.contains('<') {
                return Err(illegal_character());
            }
            let rest = self.source[element.attributes_end()..].trim_start_matches(SPACE);
            let name_start = self.source.len() - rest.len();
            let start = name_start + rest.find(['"', '\'']).unwrap_or(0) + 1;
            let span = start..start + attribute.value.len();
            element.attributes.push(Attribute { name: name(attribute.key.0)?, name_start, span, text });
        }
        self.open.push(element);
        Ok(())
    }

    fn text(&mut self, text: &str, span: Range<usize>) -> Result<()> {
        let element = self.open.last_mut().ok_or_else(|| Error::invalid("text stands outside the root element"))?;
        element.text.push_str(text);
        match element.runs.last_mut() {
            Some(run) if run.end == span.start => run.end = span.end,
            _ => element.runs.push(span),
        }
        Ok(())
    }

    fn end(&mut self, span: Range<usize>) -> Result<()> {
        let mut element = self.open.pop().ok_or_else(|| Error::invalid("an end tag closes nothing"))?;
        element.span.end = span.end;
        element.content = element.content.map(|content| content.start..span.start);
        let is_blank = element.runs.iter().all(|run| self.source[run.clone()].trim_matches(SPACE).is_empty());
        if !element.children.is_empty() && !is_blank {
            let cause = "this element mixes text with elements, as a document does and data does not";
            return Err(Error::invalid(cause).at_offset(self.source.as_bytes(), element.span.start));
        }
        element.is_container = is_blank && (!element.children.is_empty() || element.text.contains('\n'));
        if element.is_container {
            element.text = String::new();
        }
        if !element.children.is_empty() {
            element.runs = Vec::new();
        }
        match self.open.last_mut() {
            Some(parent) => parent.children.push(element),
            None => self.tree.root = Some(element),
        }
        Ok(())
    }
}
