//! `Attributes`: what a key file's name and text do not say, kept in extended attributes. They are
//! optional, since git, some editors and some filesystems drop them.

use std::fs::File;
use std::mem::MaybeUninit;
use std::path::Path;

use rustix::fs::XattrFlags;

use crate::value::{Text, Type};

// The first three are the mount's own.
const TYPE: &str = "user.type";
const CLASS: &str = "user.class";
const TAG: &str = "user.tag";
const POSITION: &str = "user.persistfs.position";
const KEY: &str = "user.persistfs.key";
/// The kernel's bound.
const MAX_VALUE_BYTES: usize = 64 << 10;

/// In a directory until `unpack` has finished. No key has this name, which is like an editor's lock.
pub(super) const UNFINISHED_MARK: &str = ".#unpacking";

#[derive(Default)]
pub(super) struct Attributes {
    pub kind: Option<Type>,
    pub class: Option<Text>,
    pub tag: Option<Text>,
    /// Its place among its map's keys.
    pub position: Option<usize>,
    /// The whole key, where the file's name had to be shortened.
    pub key: Option<Text>,
}

impl Attributes {
    pub fn read(file: &File) -> Self {
        let mut buffer = [MaybeUninit::uninit(); MAX_VALUE_BYTES];
        let mut text = |name: &str| {
            let (value, _) = rustix::fs::fgetxattr(file, name, &mut buffer).ok()?;
            str::from_utf8(value).ok().map(Text::from)
        };
        Self {
            kind: text(TYPE).and_then(|name| Type::from_name(name.trim_end()).ok()),
            class: text(CLASS).filter(|class| !class.is_empty()),
            tag: text(TAG).filter(|tag| !tag.is_empty()),
            position: text(POSITION).and_then(|digits| digits.parse().ok()),
            key: text(KEY),
        }
    }

    /// False if the filesystem did not keep them all.
    pub fn write(&self, file: &File) -> bool {
        let position = self.position.map(|position| position.to_string());
        // The type comes after class and tag, since `pack` takes it as proof that neither was lost.
        let all = [
            (CLASS, self.class.as_deref()),
            (TAG, self.tag.as_deref()),
            (POSITION, position.as_deref()),
            (TYPE, self.kind.map(Type::name)),
            (KEY, self.key.as_deref()),
        ];
        let set = |name, text: &str| rustix::fs::fsetxattr(file, name, text.as_bytes(), XattrFlags::empty()).is_ok();
        all.into_iter().all(|(name, text)| text.is_none_or(|text| set(name, text)))
    }
}

pub(super) fn is_map_or_list(directory: &Path) -> bool {
    File::open(directory).is_ok_and(|directory| Attributes::read(&directory).kind.is_some())
}
