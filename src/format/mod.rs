//! Bytes to value and back. A `Format` opens bytes as a `Document`, which applies a `Delta` while
//! keeping every byte it does not concern. `registry` lists the formats, and a `Codec` is a format
//! under its compression and encryption layers. Nothing here touches a file.

mod assignments;
mod codec;
mod common;
mod keyring;
mod packed;
mod recognise;
pub mod registry;

pub mod bin;
pub mod json;
pub mod perl;
pub mod phpser;
pub mod plist;
pub mod toml;
pub mod xml;
pub mod yaml;

use std::sync::Arc;

pub use assignments::{dotenv, env, ini, properties};
pub use bytes::Bytes;
pub use codec::{Codec, layer};
pub(crate) use common::rounding;
pub use common::text;
use common::{lazy, slots, splices, view};
pub use keyring::{EnvelopeChoice, Keyring};
pub use packed::{bencode, cbor, msgpack};
pub use recognise::Recogniser;

use self::text::Charset;
use crate::error::Result;
use crate::value::{Delta, Value};

/// How much of a file's start is enough to tell its format.
pub const HEAD_BYTES: usize = 512;

/// One version of a file: its bytes and what they mean.
pub trait Document: Send + Sync {
    fn bytes(&self) -> &Bytes;

    /// Exactly what opening `bytes` afresh would give.
    fn value(&self) -> &Value;

    /// The value for writing another file from: with what only `edit` would keep spelled out as maps,
    /// which is Perl's references to scalars.
    fn exported(&self) -> Result<Value> {
        Ok(self.value().clone())
    }

    /// The next version, in the same dialect and with all other bytes as they were. `delta` was
    /// made against `value`. The result may differ from it where the file shares data (an anchor, a
    /// reference) or lacks a type; what cannot be stored is an error that names the key.
    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>>;

    /// What the user should know about how this version was read or made, such as a duplicate key
    /// or a node that had to be rewritten.
    fn warnings(&self) -> &[String] {
        &[]
    }

    /// The format to ask whether a value can be stored, if that is not the file's outer format.
    fn payload_format(&self) -> Option<&'static dyn Format> {
        None
    }

    /// Whether its values can have tags. If not, `edit` must not be given any.
    fn has_tags(&self) -> bool {
        self.unlayered().is_some_and(|inner| inner.has_tags())
    }

    /// Whether a list is a repeated key, so that one with fewer than two items reads back as none.
    fn lacks_short_lists(&self) -> bool {
        false
    }

    /// Whether the value must never be written anywhere in the clear.
    fn is_secret(&self) -> bool {
        false
    }

    /// The document inside compression or encryption layers.
    fn unlayered(&self) -> Option<Arc<dyn Document>> {
        None
    }
}

/// Watches a save as it is written, to refuse it as soon as no ending can make it valid.
pub trait PrefixCheck: Send {
    /// `so_far` is all that was written, and extends what the previous call saw.
    fn check(&mut self, so_far: &[u8]) -> Result<()>;
}

pub trait Format: Send + Sync {
    /// Lower case, without the dot. The first is the format's name. Those of `registry::CONFIG_FORMATS`
    /// are only names for flags.
    fn extensions(&self) -> &'static [&'static str];

    /// The name of the format that this is a dialect of, or else its own.
    fn family(&self) -> &'static str {
        self.extensions()[0]
    }

    /// Parses a file. Empty input is an empty map, to which `edit` can add.
    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>>;

    /// As `open`, for a text format whose file may be in the encoding that the user named.
    fn open_in(&self, bytes: Bytes, _charset: Option<Charset>, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open(bytes, keyring)
    }

    /// Writes a new file. Text is indented and ends in a newline. A value that the format cannot
    /// hold is an error that names its key.
    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>>;

    /// Whether a file that starts with `head` (up to `HEAD_BYTES`) is in this format,
    /// whatever its name.
    fn has_signature(&self, _head: &[u8]) -> bool {
        false
    }

    /// Whether a stored file with one of our extensions is a hash rather than an ordinary file.
    fn claim(&self) -> Claim {
        Claim::Always
    }

    /// What a view shows of `value`: something that `encode` accepts where that is possible. It may
    /// leave out map entries and put stand-ins for scalars, but list items keep their positions.
    fn approximate(&self, value: &Value) -> Value {
        value.clone()
    }

    /// As `approximate`, for the file that `encode` writes with this keyring.
    fn approximate_with(&self, value: &Value, _keyring: &Keyring) -> Value {
        self.approximate(value)
    }

    /// A new file with the data of `bytes`, which are in this format; `None` if that takes `encode`.
    fn copy(&self, bytes: &[u8], _keyring: &Keyring) -> Result<Option<Vec<u8>>> {
        Ok(Some(bytes.to_vec()))
    }

    /// Gives data parsed from a view of `original` the shape of `original` again, for formats that
    /// flatten or wrap it.
    fn reshape(&self, parsed: Value, _original: &Value) -> Result<Value> {
        Ok(parsed)
    }

    /// Whether objects are stored as such, rather than as maps with `__CLASS__`.
    fn has_classes(&self) -> bool {
        false
    }

    /// Whether numbers and booleans are told from text. If not, a schema takes `80` for either.
    fn has_types(&self) -> bool {
        true
    }

    /// Whether values keep their tags. If not, no other method may be given a value that has one.
    fn has_tags(&self) -> bool {
        false
    }

    /// What to store when text with no type of its own, read as `written`, replaces `previous`.
    fn written_over(&self, _previous: &Value, written: Value) -> Value {
        written
    }

    fn prefix_check(&self) -> Option<Box<dyn PrefixCheck>> {
        None
    }

    /// The length of the document at the start of `text`, if it says itself where it ends. A
    /// program that overwrites a file without truncating leaves old bytes after that point.
    fn complete_length(&self, _text: &[u8]) -> Option<usize> {
        None
    }

    /// Whether `head` is a whole document and `tail` the end of an older one, where only both together tell.
    fn is_old_tail(&self, _head: &[u8], _tail: &[u8]) -> bool {
        false
    }
}

/// When a stored file that has a format's extension is a hash.
#[derive(Clone, Copy)]
pub enum Claim {
    Always,
    /// When this accepts its first `HEAD_BYTES` bytes.
    IfHead(fn(&[u8]) -> bool),
    /// When it opens, which promises that edits keep the rest of the file.
    IfItOpens,
    /// When it would be one under any name. The extension stands for one way to start a file of the
    /// format of this name, and `registry::by_content` decides.
    VariantOf(&'static str),
}

impl dyn Format {
    pub fn name(&self) -> &'static str {
        self.extensions()[0]
    }

    /// `value` without its tags, unless the format has them.
    pub fn with_known_tags(&self, value: &Value) -> Value {
        if self.has_tags() { value.clone() } else { value.without_tags() }
    }

    pub fn decode(&self, bytes: &[u8], keyring: &Keyring) -> Result<Value> {
        Ok(self.open(Bytes::copy_from_slice(bytes), keyring)?.value().clone())
    }
}
