//! `Dumper`: the Perl source that Data::Dumper prints, read as data. `read` notes where every space,
//! comment and literal stands in a `Layout`, and `write` copies all that an edit did not touch.

mod literal;
mod read;
mod write;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::cursor::Span;
use super::document::Syntax;
use super::graph::{Graph, Id};
use super::scalar::with_string_stand_ins;
use crate::error::Result;
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::{KeyPath, Step, Text, Value};

pub struct Dumper;

impl Format for Dumper {
    fn extensions(&self) -> &'static [&'static str] {
        &["dumper"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Layout::open(bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Layout::default().encode(value)
    }

    fn has_signature(&self, head: &[u8]) -> bool {
        read::is_start_of_dump(head)
    }

    fn approximate(&self, value: &Value) -> Value {
        with_string_stand_ins(value, literal::is_bare_number)
    }

    fn has_classes(&self) -> bool {
        true
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        read::terse_length(text)
    }
}

/// A dump that starts `$data = `, by which Hash::Persistent knows it.
pub struct PerlData;

impl PerlData {
    fn layout() -> Layout {
        let frame = Frame::New { before: "$data = ", after: ";\n" };
        Layout { frame, variable: Some("data".into()), ..Layout::default() }
    }
}

impl Format for PerlData {
    fn extensions(&self) -> &'static [&'static str] {
        &["perldata"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Self::layout().open_or_start(bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Self::layout().encode(value)
    }

    fn claim(&self) -> Claim {
        Claim::VariantOf("dumper")
    }

    fn approximate(&self, value: &Value) -> Value {
        Dumper.approximate(value)
    }

    fn has_classes(&self) -> bool {
        true
    }
}

/// One line without a variable, as Data::Serializer asks of Data::Dumper.
pub(super) fn encode_terse(value: &Value) -> Result<Vec<u8>> {
    let frame = Frame::New { before: "", after: "" };
    Layout { frame, indent: Indent::None, ..Layout::default() }.encode(value)
}

/// In a path, the step from a reference to its scalar: `${...}`.
const INSIDE: Step = Step::Item(u64::MAX);

/// `$Data::Dumper::Indent` 0, 1 and 2.
#[derive(Clone, Copy, Default, PartialEq)]
enum Indent {
    None,
    #[default]
    ByLevel,
    UnderBracket,
}

/// What surrounds the data.
enum Frame {
    New {
        before: &'static str,
        after: &'static str,
    },
    /// `semicolon` precedes the statements that restore shared references, and `end` follows them.
    Read {
        before: Span,
        semicolon: Span,
        end: Span,
    },
}

impl Default for Frame {
    fn default() -> Self {
        Self::New { before: "$VAR1 = ", after: ";\n" }
    }
}

#[derive(Default)]
struct Layout {
    frame: Frame,
    /// Without its `$`. In a terse dump only references name it.
    variable: Option<Text>,
    indent: Indent,
    has_crlf: bool,
    /// `$Data::Dumper::Useqq`
    double_quotes: bool,
    /// `$Data::Dumper::Quotekeys` is off.
    bare_keys: bool,
    containers: hashbrown::HashMap<Id, Brackets>,
    /// The text before and after what each reference to a scalar holds.
    wrappers: HashMap<Id, (Span, Span)>,
    /// The statements of `$Data::Dumper::Purity`, by the slot they assign, the one they read, and
    /// whether they take a reference to that.
    statements: HashMap<(KeyPath, KeyPath, bool), Span>,
    /// The references to scalars that such statements make.
    references_to_slots: HashSet<Id>,
    /// The nodes that a path leads to.
    named: HashSet<Id>,
    /// References inside the data, by the slot they read.
    references: HashMap<KeyPath, Span>,
}

/// The text of a container around its slots' keys and values.
#[derive(Default)]
struct Brackets {
    /// `{` or `bless( {`
    open: Span,
    slots: Vec<Spacing>,
    has_final_comma: bool,
    before_close: Span,
    /// `}` or `}, 'Class' )`
    close: Span,
    class: Option<Text>,
}

#[derive(Clone, Copy, Default)]
struct Spacing {
    lead: Span,
    arrow: Span,
    before_comma: Span,
    /// A comment that ends the slot's line.
    remark: Span,
}

impl Syntax for Layout {
    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        read::read(bytes)
    }

    fn write(&self, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
        write::write(self, graph, source)
    }
}

/// The part of the last line that `text` holds.
fn last_line(text: &[u8]) -> &[u8] {
    &text[memchr::memrchr(b'\n', text).map_or(0, |newline| newline + 1)..]
}

fn indentation(line: &[u8]) -> &[u8] {
    &line[..line.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count()]
}
