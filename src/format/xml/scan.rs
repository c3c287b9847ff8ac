//! XML's syntax, from quick-xml's events. `outline` checks a whole text and records where its elements
//! lie. Only the five predefined entities and character references are read; a file that needs its DTD
//! is refused, and so is one that mixes text with elements.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::events::attributes::{Attribute as RawAttribute, Attributes};
use quick_xml::events::{BytesDecl, BytesStart, Event};
use quick_xml::name::QName;
use quick_xml::{Reader, XmlVersion, escape};

use crate::error::{Error, Result};
use crate::format::lazy::{Entry, Open, Outline, Outliner};
use crate::format::text::{Charset, DecodedText, Encoding};
use crate::limits;

pub const SPACE: [char; 4] = [' ', '\t', '\r', '\n'];
/// The only kind of container. An entry is an element, and its value starts after the start tag.
pub const ELEMENT: u8 = 0;

#[derive(Default)]
pub struct Scan {
    pub outline: Outline,
    /// `None` in a blank file.
    pub root: Option<Entry>,
    /// Whether the declared encoding makes anything but ASCII safer as a character reference.
    pub is_narrow: bool,
    /// The deepest nesting among the elements that were not skipped.
    pub depth: usize,
}

pub struct Attribute<'a> {
    pub name: &'a str,
    pub name_start: usize,
    /// Inside the quotes.
    pub span: Range<usize>,
    pub text: Cow<'a, str>,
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

pub fn is_blank(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'))
}

/// Where the first character stands that XML forbids. Whole blocks are ruled out at once.
fn find_illegal_character(source: &str) -> Option<usize> {
    const BLOCK: usize = 256;
    // U+FFFE and U+FFFF start with 0xEF.
    let is_suspect = |byte: u8| (byte < b' ') & (byte != b'\t') & (byte != b'\n') & (byte != b'\r') | (byte == 0xEF);
    let blocks = source.as_bytes().chunks(BLOCK).enumerate();
    blocks
        .filter(|(_, block)| block.iter().fold(false, |found, byte| found | is_suspect(*byte)))
        .flat_map(|(number, block)| (number * BLOCK..).zip(block))
        .find(|(at, byte)| is_suspect(**byte) && !source[*at..].starts_with(is_character))
        .map(|(at, _)| at)
}

fn illegal_character() -> Error {
    Error::invalid("XML does not allow this character")
}

fn unknown_entity() -> Error {
    Error::invalid("entities are never expanded; write the text itself, with &amp; for an ampersand")
}

/// The parser's own messages quote the text.
fn malformed() -> Error {
    Error::invalid("not well-formed XML: a tag, comment or reference here is broken or mismatched")
}

/// The encoding that a file's declaration names, if it is one that is not found without being named.
pub fn declared_charset(file: &[u8]) -> Option<Charset> {
    let declaration = std::str::from_utf8(&file[..memchr::memchr(b'>', file)? + 1]).ok()?;
    let (Event::Decl(declaration), _) = Events::from(declaration, 0).read().ok()? else { return None };
    let charset = Charset::parse(&declaration.encoding()?.ok()?).ok()?;
    (!["UTF-8", Charset::GUESS.name()].contains(&charset.name())).then(|| charset.for_this_file())
}

/// The events from the tag at some offset on, each with its place.
pub struct Events<'a> {
    reader: Reader<&'a [u8]>,
    start: usize,
}

impl<'a> Events<'a> {
    pub fn from(source: &'a str, start: usize) -> Self {
        let mut reader = Reader::from_str(&source[start..]);
        let config = reader.config_mut();
        // It need not have seen the start tags, so `Scanner` matches the names.
        (config.check_comments, config.check_end_names, config.allow_unmatched_ends) = (true, false, true);
        Self { reader, start }
    }

    fn offset(&self) -> usize {
        self.start + self.reader.buffer_position() as usize
    }

    pub fn read(&mut self) -> Result<(Event<'a>, Range<usize>)> {
        let start = self.offset();
        let event = self.reader.read_event().map_err(|_| malformed())?;
        Ok((event, start..self.offset()))
    }
}

/// The text that an event stands for, if it is text.
pub fn text_of<'a>(event: &Event<'a>) -> Result<Option<Cow<'a, str>>> {
    Ok(Some(match event {
        Event::Text(text) => text.xml10_content(),
        Event::CData(text) => text.xml10_content(),
        Event::GeneralRef(reference) => match (reference.resolve_char_ref(), escape::resolve_xml_entity(reference)) {
            (Ok(Some(character)), _) if is_character(character) => character.to_string().into(),
            (Ok(None), predefined) => predefined.ok_or_else(unknown_entity)?.into(),
            _ => return Err(illegal_character()),
        },
        _ => return Ok(None),
    }))
}

pub fn attribute_text(spelling: &str) -> Result<Cow<'_, str>> {
    let attribute = RawAttribute { key: QName(""), value: spelling.into() };
    attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| unknown_entity())
}

/// The attributes in `span`, which is a start tag without its name and brackets.
pub fn attributes(source: &str, span: Range<usize>) -> impl Iterator<Item = Result<Attribute<'_>>> {
    let (mut read, mut end) = (Attributes::new(&source[span.clone()], 0), span.start);
    // Its own check for duplicates is quadratic.
    read.with_checks(false);
    read.map(move |attribute| {
        let attribute = attribute.map_err(|_| Error::invalid("an attribute is not written as name=\"value\""))?;
        let name_start = source.len() - source[end..].trim_start_matches(SPACE).len();
        let name_end = name_start + attribute.key.0.len();
        let start = name_end + source[name_end..].find(['"', '\'']).unwrap_or(0) + 1;
        let span = start..start + attribute.value.len();
        end = span.end + 1;
        Ok(Attribute { name: attribute.key.0, name_start, text: attribute_text(&source[span.clone()])?, span })
    })
}

pub fn outline<'a>(text: &'a DecodedText, outliner: Outliner<'a>) -> Result<Scan> {
    let source = text.as_str();
    limits::check_size(source.len() as u64)?;
    let at = |offset: usize| move |error: Error| error.at_offset(source.as_bytes(), offset);
    // quick-xml would skip a second byte-order mark without counting it.
    if let Some(offset) = find_illegal_character(source).or(source.starts_with('\u{FEFF}').then_some(0)) {
        return Err(at(offset)(illegal_character()));
    }
    let mut scanner = Scanner { source, outliner, open: Vec::new(), names: Vec::new(), scan: Scan::default() };
    let mut events = Events::from(source, 0);
    loop {
        let start = events.offset();
        let (event, span) = events.read().map_err(at(start))?;
        let resumed = match (&event, scanner.open.last()) {
            (Event::Eof, _) => break,
            (Event::Start(_) | Event::Empty(_), Some(parent)) => {
                scanner.outliner.skip_unchanged(&parent.children, start)
            }
            _ => start,
        };
        if resumed == start {
            scanner.event(event, span, text.encoding).map_err(at(start))?;
        } else {
            events = Events::from(source, resumed);
        }
    }
    match (scanner.open.last(), scanner.scan.root) {
        (Some(open), _) => Err(at(open.tag.start)(Error::invalid("this element is never closed"))),
        (None, None) if !is_blank(source) => Err(Error::invalid("there is no root element")),
        _ => Ok(Scan { outline: scanner.outliner.finish(), ..scanner.scan }),
    }
}

struct OpenElement<'a> {
    name: &'a str,
    tag: Range<usize>,
    children: Open<'a>,
    has_text: bool,
}

struct Scanner<'a> {
    source: &'a str,
    outliner: Outliner<'a>,
    open: Vec<OpenElement<'a>>,
    /// The attributes of the last start tag.
    names: Vec<&'a str>,
    scan: Scan,
}

impl Scanner<'_> {
    fn event(&mut self, event: Event, span: Range<usize>, encoding: Encoding) -> Result<()> {
        match event {
            Event::Start(tag) => self.start(&tag, span),
            Event::Empty(tag) => self.start(&tag, span.clone()).and_then(|()| self.end(tag.name().0, span.end)),
            Event::End(tag) => self.end(tag.name().0, span.end),
            Event::Text(text) if is_blank(&text) => Ok(()),
            Event::Text(_) | Event::CData(_) => self.text(),
            Event::GeneralRef(_) => text_of(&event).and_then(|_| self.text()),
            Event::Decl(declaration) if self.open.is_empty() => self.declaration(&declaration, encoding),
            Event::DocType(doctype) if doctype.contains('[') => {
                Err(Error::invalid("a DTD can change what the elements mean, and it is never read; remove it"))
            }
            Event::Decl(_) | Event::DocType(_) | Event::Comment(_) | Event::PI(_) | Event::Eof => Ok(()),
        }
    }

    fn declaration(&mut self, declaration: &BytesDecl, actual: Encoding) -> Result<()> {
        let label = declaration.encoding().and_then(std::result::Result::ok).unwrap_or_default();
        let declared = encoding_rs::Encoding::for_label(label.as_bytes()).map(encoding_rs::Encoding::name);
        let is_unicode = label.is_empty() || declared.is_some_and(|name| name.starts_with("UTF-"));
        self.scan.is_narrow = !is_unicode;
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

    fn start(&mut self, tag: &BytesStart, span: Range<usize>) -> Result<()> {
        limits::check_depth(self.open.len())?;
        if self.scan.root.is_some() {
            return Err(Error::invalid("a second root element; put both inside one"));
        }
        let check_name = |name: &str| if is_name(name) { Ok(()) } else { Err(Error::invalid("not an XML name")) };
        let name_end = span.start + 1 + tag.name().0.len();
        let name = &self.source[span.start + 1..name_end];
        check_name(name)?;
        self.names.clear();
        for attribute in attributes(self.source, name_end..span.start + 1 + tag.len()) {
            let attribute = attribute?;
            if !attribute.text.chars().all(is_character) || self.source[attribute.span].contains('<') {
                return Err(illegal_character());
            }
            check_name(attribute.name)?;
            self.names.push(attribute.name);
        }
        self.names.sort_unstable();
        if let Some(twins) = self.names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Error::invalid(format!("the attribute {} appears twice; remove one", twins[0])));
        }
        let children = self.outliner.open((span.start, ELEMENT));
        self.open.push(OpenElement { name, tag: span, children, has_text: false });
        self.scan.depth = self.scan.depth.max(self.open.len());
        Ok(())
    }

    fn text(&mut self) -> Result<()> {
        self.open.last_mut().ok_or_else(|| Error::invalid("text stands outside the root element"))?.has_text = true;
        Ok(())
    }

    fn end(&mut self, name: &str, end: usize) -> Result<()> {
        let element = self.open.pop().filter(|element| element.name == name).ok_or_else(malformed)?;
        if element.has_text && self.outliner.has_entries(&element.children) {
            let cause = "this element mixes text with elements, as a document does and data does not";
            return Err(Error::invalid(cause).at_offset(self.source.as_bytes(), element.tag.start));
        }
        self.outliner.close(element.children, end);
        let entry = Entry::new(element.tag.start, element.tag.end, end);
        match self.open.last() {
            Some(parent) => self.outliner.push(&parent.children, entry),
            None => self.scan.root = Some(entry),
        }
        Ok(())
    }
}
