//! `Tree`: a directory of key files, read once, and the value that it means on top of an old one.
//! Links are never followed, so nothing from outside the directory gets in.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, openat, statat};

use super::attributes::{Attributes, UNFINISHED_MARK};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::key_names::{self, LongNames, TOP_SCALAR};
use crate::limits;
use crate::value::{List, Map, Text, Type, Value};

const VERSION_CONTROL: [&str; 4] = [".git", ".hg", ".svn", ".jj"];

/// Gives the value of a key file's text, from the key's old value and the type that its attribute names.
type ReadText<'a> = &'a dyn Fn(&[u8], Option<&Value>, Option<Type>) -> Value;

pub(super) struct Tree {
    directory: PathBuf,
    top: Entry,
    /// The permission bits that all its files share.
    mode: u32,
}

struct Entry {
    name: String,
    attributes: Attributes,
    content: Content,
}

enum Content {
    Text(Vec<u8>),
    /// In the order that `unpack` recorded, and then by name.
    Entries(Vec<Entry>),
    /// A folder such as `.git` that `unpack` did not mark as a key.
    Repository,
}

struct Reader {
    bytes: u64,
    mode: u32,
}

impl Tree {
    pub fn read(directory: &Path) -> Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let top = File::from(rustix::fs::open(directory, flags, Mode::empty()).in_file(directory)?);
        let mut reader = Reader { bytes: 0, mode: top.metadata()?.mode() };
        let content = reader.entries(&top, directory, 1)?;
        let top = Entry { name: String::new(), attributes: Attributes::read(&top), content };
        Ok(Self { directory: directory.into(), top, mode: reader.mode })
    }

    /// The widest mode for a new file that holds all this.
    pub fn mode_for_copies(&self) -> u32 {
        self.mode & 0o666 | 0o600
    }

    /// What is unchanged stays shared with `old`, and keeps its place and type.
    pub fn onto(&self, old: &Value, read: ReadText<'_>) -> Result<Value> {
        let entry = match &self.top.content {
            Content::Entries(entries) => match Vec::from_iter(entries.iter().filter(|entry| entry.is_key()))[..] {
                [only] if only.name == TOP_SCALAR && matches!(only.content, Content::Text(_)) => only,
                _ => &self.top,
            },
            _ => &self.top,
        };
        // An empty file has no say in whether the top is a list.
        entry.value(Some(old).filter(|old| **old != Value::empty_map()), read).in_file(&self.directory)
    }
}

impl Reader {
    fn entries(&mut self, directory: &File, path: &Path, depth: usize) -> Result<Content> {
        limits::check_depth(depth).in_file(path)?;
        let listed: rustix::io::Result<Vec<_>> = Dir::read_from(directory).in_file(path)?.collect();
        let mut entries = Vec::new();
        for listed in listed.in_file(path)? {
            let name = listed.file_name().to_string_lossy();
            let refuse = |cause: &str| Err(Error::invalid(cause).in_file(path.join(&*name)));
            match &*name {
                _ if listed.file_name().to_str().is_err() => return refuse("a key must be UTF-8 text; rename it"),
                UNFINISHED_MARK => return refuse("`unpack` did not finish here, so keys are missing; unpack again"),
                "." | ".." => {}
                // A key that looks like an editor's file has an escape in its name.
                name if key_names::owner_of_scratch(name).is_some() => {}
                name => {
                    let path = path.join(name);
                    entries.push(self.entry(directory, name, &path, depth).in_file(&path)?);
                }
            }
        }
        let place = |entry: &Entry| entry.attributes.position.unwrap_or(usize::MAX);
        entries.sort_by(|one, other| (place(one), &one.name).cmp(&(place(other), &other.name)));
        Ok(Content::Entries(entries))
    }

    fn entry(&mut self, parent: &File, name: &str, path: &Path, depth: usize) -> Result<Entry> {
        let kind = FileType::from_raw_mode(statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode);
        if !matches!(kind, FileType::RegularFile | FileType::Directory) {
            let cause = "a link, pipe or device cannot be a key; put a file in its place";
            return Err(Error::new(ErrorKind::NotPermitted, cause));
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(openat(parent, name, flags, Mode::empty())?);
        let (attributes, metadata) = (Attributes::read(&file), file.metadata()?);
        let content = if metadata.is_dir() && VERSION_CONTROL.contains(&name) && attributes.kind.is_none() {
            Content::Repository
        } else if metadata.is_dir() {
            self.mode &= metadata.mode();
            self.entries(&file, path, depth + 1)?
        } else {
            self.mode &= metadata.mode();
            self.bytes += metadata.len();
            limits::check_size(self.bytes)?;
            let mut text = Vec::new();
            file.take(limits::MAX_BYTES as u64).read_to_end(&mut text)?;
            Content::Text(text)
        };
        Ok(Entry { name: name.into(), attributes, content })
    }
}

impl Entry {
    fn is_key(&self) -> bool {
        !matches!(self.content, Content::Repository)
    }

    fn value(&self, old: Option<&Value>, read: ReadText<'_>) -> Result<Value> {
        let Attributes { kind, class, tag, .. } = &self.attributes;
        // Where the attributes were lost, the old value's class and tag stay.
        let with_tag =
            |value: Value| if kind.is_some() || tag.is_some() { value.with_tag(tag.as_ref()) } else { value };
        let entries = match &self.content {
            Content::Entries(entries) => entries.as_slice(),
            Content::Repository => &[],
            Content::Text(text) => {
                let old = old.filter(|old| !old.is_container());
                // An attribute that only repeats the old type leaves the rules of a write in force.
                let wanted = kind.filter(|kind| *kind == Type::Bytes || old.is_none_or(|old| old.type_of() != *kind));
                return Ok(with_tag(read(text, old, wanted)));
            }
        };
        let keys: Vec<&Entry> = entries.iter().filter(|entry| entry.is_key()).collect();
        let is_item = |entry: &&Entry| List::parse_number(&entry.name).is_some_and(|number| number < keys.len() as u64);
        let old = old.filter(|old| old.is_container());
        let is_list = match kind.or(old.map(Value::type_of)) {
            Some(kind) => kind == Type::List,
            None => !keys.is_empty() && keys.iter().all(is_item),
        };
        let value = match (is_list, old) {
            (true, Some(Value::List(old))) => Value::List(list_of(&keys, old, read)?),
            (true, _) => Value::List(list_of(&keys, &List::default(), read)?),
            (false, Some(Value::Map(old))) => Value::Map(map_of(entries, old, read)?),
            (false, _) => Value::Map(map_of(entries, &Map::default(), read)?),
        };
        Ok(with_tag(if kind.is_some() || class.is_some() { value.with_class(class.clone()) } else { value }))
    }

    fn key(&self, old: &Map, names: &LongNames) -> Result<Text> {
        if self.name == TOP_SCALAR {
            return Err(Error::invalid("%value must be the only file at the top; spell the key %25value"));
        }
        let key = names.key_of(&self.name, old);
        if !key_names::is_shortened(&self.name) || old.contains_key(&key) {
            return Ok(key);
        }
        // The attribute stays with a file that is renamed, and the name's checksum tells.
        let checksum = |name: &str| name.rsplit('~').next().map(str::to_owned);
        let whole =
            self.attributes.key.clone().filter(|key| checksum(&names.name_of(key, old)) == checksum(&self.name));
        whole.ok_or_else(|| Error::invalid("this name is shortened and the whole key is lost; pack onto the original"))
    }
}

fn list_of(entries: &[&Entry], old: &List, read: ReadText<'_>) -> Result<List> {
    let (mut list, mut present) = (old.clone(), HashSet::new());
    for entry in entries {
        let no_number = || Error::invalid("this is in a list, whose items are named 0, 1, 2 and so on");
        let item = List::parse_number(&entry.name).ok_or_else(no_number).and_then(|number| {
            present.insert(number);
            Ok((number, entry.value(old.by_number(number), read)?))
        });
        let (number, item) = item.map_err(|error| error.under(&entry.name))?;
        if old.by_number(number) != Some(&item) {
            list.set_number(number, item);
        }
    }
    old.numbered()
        .filter(|(number, _)| !present.contains(number))
        .for_each(|(number, _)| _ = list.remove_number(number));
    Ok(list)
}

fn map_of(entries: &[Entry], old: &Map, read: ReadText<'_>) -> Result<Map> {
    let (mut map, mut present, names) = (old.clone(), HashSet::new(), LongNames::default());
    for entry in entries {
        let mut add = || {
            let key = entry.key(old, &names)?;
            if !present.insert(key.clone()) {
                return Err(Error::invalid("another file's name spells the same key; remove one of them"));
            }
            if entry.is_key() {
                let value = entry.value(old.get(&key), read)?;
                if old.get(&key) != Some(&value) {
                    map.insert(key, value);
                }
            }
            Ok(())
        };
        add().map_err(|error| error.under(&entry.name))?;
    }
    old.iter().filter(|(key, _)| !present.contains(*key)).for_each(|(key, _)| _ = map.remove(key));
    Ok(map)
}
