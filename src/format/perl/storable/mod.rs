//! `Storable`: the binary images of `freeze`, `nfreeze`, `store` and `nstore`. `Image` holds a file's
//! header and whatever else the graph has no place for, so that writing gives the same bytes again.

mod read;
mod write;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::cursor::Span;
use super::document::Syntax;
use super::graph::{Graph, Id};
use super::scalar::{Name, with_string_stand_ins};
use crate::error::Result;
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::{Text, Value};

const FILE_MAGIC: &str = "pst0";
/// Network order and version 2.7, which every Perl since 5.8 reads.
const NEW_HEADER: &[u8] = b"pst0\x05\x07";

/// The byte that starts each stored item.
mod code {
    pub(super) const SEEN_BEFORE: u8 = 0;
    pub(super) const LONG_BYTES: u8 = 1;
    pub(super) const ARRAY: u8 = 2;
    pub(super) const HASH: u8 = 3;
    pub(super) const REFERENCE: u8 = 4;
    pub(super) const UNDEF: u8 = 5;
    pub(super) const NATIVE_INTEGER: u8 = 6;
    pub(super) const NATIVE_FLOAT: u8 = 7;
    pub(super) const SMALL_INTEGER: u8 = 8;
    pub(super) const NETWORK_INTEGER: u8 = 9;
    pub(super) const BYTES: u8 = 10;
    pub(super) const TIED_ARRAY: u8 = 11;
    pub(super) const TIED_SCALAR: u8 = 13;
    pub(super) const CONSTANT_UNDEF: u8 = 14;
    pub(super) const CONSTANT_TRUE: u8 = 15;
    pub(super) const CONSTANT_FALSE: u8 = 16;
    pub(super) const NEW_CLASS: u8 = 17;
    pub(super) const KNOWN_CLASS: u8 = 18;
    pub(super) const HOOK: u8 = 19;
    pub(super) const OVERLOADED_REFERENCE: u8 = 20;
    pub(super) const TIED_ENTRY: u8 = 21;
    pub(super) const TIED_ITEM: u8 = 22;
    pub(super) const CHARACTERS: u8 = 23;
    pub(super) const LONG_CHARACTERS: u8 = 24;
    pub(super) const HASH_WITH_FLAGS: u8 = 25;
    pub(super) const CODE: u8 = 26;
    pub(super) const WEAK_REFERENCE: u8 = 27;
    pub(super) const WEAK_OVERLOADED_REFERENCE: u8 = 28;
    pub(super) const VERSION_STRING: u8 = 29;
    pub(super) const LONG_VERSION_STRING: u8 = 30;
    pub(super) const UNDEF_ITEM: u8 = 31;
    pub(super) const REGEXP: u8 = 32;
    pub(super) const TRUE: u8 = 34;
    pub(super) const FALSE: u8 = 35;
}

mod key_flag {
    pub(super) const UTF8: u8 = 1;
    /// Characters, stored as Latin-1.
    pub(super) const WAS_UTF8: u8 = 2;
    pub(super) const LOCKED: u8 = 4;
    pub(super) const IS_ITEM: u8 = 8;
    /// A key that a restricted hash allows but does not hold.
    pub(super) const PLACEHOLDER: u8 = 16;
}

/// In a class's length or number: the real one follows in four bytes.
const LONG_CLASS: u8 = 0x80;

pub struct Storable;

impl Format for Storable {
    fn extensions(&self) -> &'static [&'static str] {
        &["storable"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Image::open(bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Image::default().encode(value)
    }

    fn has_signature(&self, head: &[u8]) -> bool {
        read::is_start_of_image(head)
    }

    fn approximate(&self, value: &Value) -> Value {
        with_string_stand_ins(value, |number| {
            write::exact_integer(number).is_some_and(|own| i32::try_from(own).is_ok())
        })
    }

    fn has_classes(&self) -> bool {
        true
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        read::image_length(text)
    }
}

/// An image without the magic of a file, as `nfreeze` gives it and Hash::Persistent stores it.
pub struct NFreeze;

impl NFreeze {
    fn image() -> Image {
        Image { lacks_magic: true, ..Image::default() }
    }
}

impl Format for NFreeze {
    fn extensions(&self) -> &'static [&'static str] {
        &["nfreeze"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        Self::image().open_or_start(bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        Self::image().encode(value)
    }

    fn claim(&self) -> Claim {
        Claim::VariantOf("storable")
    }

    fn approximate(&self, value: &Value) -> Value {
        Storable.approximate(value)
    }

    fn has_classes(&self) -> bool {
        true
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        read::image_length(text)
    }
}

/// The machine that wrote an image which is not in network order.
#[derive(Clone, Copy)]
struct Machine {
    is_little_endian: bool,
    integer_bytes: usize,
    float_bytes: usize,
}

#[derive(Default)]
struct Image {
    header: Span,
    /// For a new image, which has no header yet.
    lacks_magic: bool,
    minor_version: u8,
    machine: Option<Machine>,
    /// The program stored `\$data` rather than `$data`.
    root_is_reference: bool,
    overloaded_classes: HashSet<Text>,
    /// By container and index.
    weak_slots: HashSet<(Id, usize)>,
    hash_flags: HashMap<Id, HashFlags>,
}

#[derive(Default)]
struct HashFlags {
    of_hash: u8,
    of_keys: Vec<u8>,
    /// Each with its flags.
    placeholders: Vec<(Name, u8)>,
}

impl Image {
    fn is_little_endian(&self) -> bool {
        self.machine.is_some_and(|machine| machine.is_little_endian)
    }
}

impl Syntax for Image {
    fn read(bytes: &[u8]) -> Result<(Graph, Self)> {
        read::read(bytes)
    }

    fn write(&self, graph: &Graph, source: &[u8]) -> Result<Vec<u8>> {
        write::write(self, graph, source)
    }
}
