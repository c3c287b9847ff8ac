//! A value as real files and directories, named and filled as in the mount. Each is made anew under
//! the descriptor of its parent, by a name without a slash, so no key leads outside the directory.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, unlinkat};

use super::attributes::{Attributes, UNFINISHED_MARK};
use crate::cli::complain;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::key_names::{self, LongNames, TOP_SCALAR};
use crate::value::{Step, Value};

struct Unpacker {
    file_mode: u32,
    is_exact: bool,
    names: LongNames,
    has_lost_attributes: bool,
}

/// `file_mode` is the widest mode of the key files.
pub(super) fn write(value: &Value, directory: &Path, file_mode: u32, is_exact: bool) -> Result<()> {
    let mut unpacker = Unpacker { file_mode, is_exact, names: LongNames::default(), has_lost_attributes: false };
    DirBuilder::new().recursive(true).mode(unpacker.directory_mode()).create(directory).in_file(directory)?;
    if fs::read_dir(directory).in_file(directory)?.next().is_some() {
        let cause = "is not empty, and its files would become keys; give a new or empty directory";
        return Err(Error::new(ErrorKind::NotEmpty, cause).in_file(directory));
    }
    let top = File::open(directory).in_file(directory)?;
    // Packing half a directory would remove the other half of the keys.
    unpacker.create_file(&top, UNFINISHED_MARK).in_file(directory)?;
    let filled = match value.is_container() {
        true => unpacker.fill(&top, value, Attributes::default()),
        false => unpacker.add(&top, TOP_SCALAR, value, Attributes::default()),
    };
    filled.map_err(|error| error.in_file(directory).with_advice("remove the directory, which is incomplete"))?;
    unlinkat(&top, UNFINISHED_MARK, AtFlags::empty()).in_file(directory)?;
    if unpacker.has_lost_attributes {
        let advice = "`pack` takes types from the file that it packs onto, and guesses them for a new one";
        complain(format_args!("{}: warning: extended attributes were not kept; {advice}", directory.display()));
    }
    Ok(())
}

impl Unpacker {
    /// Whoever may read the files may also reach them.
    fn directory_mode(&self) -> u32 {
        self.file_mode | (self.file_mode & 0o444) >> 2
    }

    fn create_file(&self, parent: &File, name: &str) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(openat(parent, name, flags, Mode::from_raw_mode(self.file_mode))?.into())
    }

    fn add(&mut self, parent: &File, name: &str, value: &Value, attributes: Attributes) -> Result<()> {
        if value.is_container() {
            mkdirat(parent, name, Mode::from_raw_mode(self.directory_mode()))?;
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            return self.fill(&openat(parent, name, flags, Mode::empty())?.into(), value, attributes);
        }
        let mut file = self.create_file(parent, name)?;
        file.write_all(&value.key_text(self.is_exact))?;
        self.describe(&file, value, attributes);
        Ok(())
    }

    fn fill(&mut self, directory: &File, value: &Value, attributes: Attributes) -> Result<()> {
        self.describe(directory, value, attributes);
        for (position, (step, child)) in value.children().enumerate() {
            let (name, attributes) = match (&step, value) {
                (Step::Key(key), Value::Map(map)) => {
                    let name = self.names.name_of(key, map).into_owned();
                    let key = key_names::is_shortened(&name).then(|| key.clone());
                    (name, Attributes { position: Some(position), key, ..Attributes::default() })
                }
                _ => (step.to_string(), Attributes::default()),
            };
            self.add(directory, &name, child, attributes).map_err(|error| error.under(&name))?;
        }
        Ok(())
    }

    fn describe(&mut self, file: &File, value: &Value, attributes: Attributes) {
        let (class, tag) = (value.class().cloned(), value.tag().cloned());
        let attributes = Attributes { kind: Some(value.type_of()), class, tag, ..attributes };
        self.has_lost_attributes |= !attributes.write(file);
    }
}
