//! JSON Schemas. `Schemas` says which apply to a file, and a `Schema` judges a change to its value.
//!
//! A change is judged by what it adds: a file that breaks its schema already can be changed, and so
//! repaired, as long as no violation is new. `violation` says when two violations are the same,
//! and `text` how a format without types is judged.

mod text;
#[cfg(feature = "schema")]
mod validator;
#[cfg(not(feature = "schema"))]
#[path = "without_validator.rs"]
mod validator;
mod violation;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use globset::GlobMatcher;
use parking_lot::Mutex;

use self::validator::Validator;
use self::violation::{Findings, pointer_to};
use crate::error::{Error, InFile, Result};
use crate::format::{Codec, Format};
use crate::value::{List, Op, Step, Value};

/// One change asks about the value before and after it several times.
const REMEMBERED_VALUES: usize = 4;

#[derive(Clone, Default)]
pub struct Schemas(Vec<(GlobMatcher, Arc<SchemaFile>)>);

/// All the schemas that one file must satisfy, which may be none.
#[derive(Clone, Default)]
pub struct Schema {
    files: Vec<Arc<SchemaFile>>,
    /// `Format::has_types` of the file.
    has_types: bool,
}

struct SchemaFile {
    name: String,
    validator: Validator,
    recent: Mutex<VecDeque<(Value, bool, Arc<Findings>)>>,
}

impl Schemas {
    /// Reads the schema in `file`, and those that it refers to.
    pub fn add(&mut self, glob: GlobMatcher, file: &Path) -> Result<()> {
        let name = file.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let validator = Validator::read(file).in_file(file)?;
        self.0.push((glob, Arc::new(SchemaFile { name, validator, recent: Mutex::default() })));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, path: &Path, format: &dyn Format) -> Schema {
        Schema { files: self.matching(path), has_types: format.has_types() }
    }

    fn matching(&self, path: &Path) -> Vec<Arc<SchemaFile>> {
        let names = if self.is_empty() { Vec::new() } else { names_of(path) };
        let matching = self.0.iter().filter(|(glob, _)| names.iter().any(|name| glob.is_match(name)));
        matching.map(|(_, file)| file.clone()).collect()
    }

    /// The globs that match none of `paths`.
    pub fn unmatched(&self, paths: impl Iterator<Item = PathBuf>) -> Vec<String> {
        let names: Vec<PathBuf> = paths.flat_map(|path| names_of(&path)).collect();
        let unmatched = self.0.iter().filter(|(glob, _)| !names.iter().any(|name| glob.is_match(name)));
        unmatched.map(|(glob, _)| glob.glob().to_string()).collect()
    }

    /// The schemas of `path`, or all without one, made to hold for a file of any name.
    pub(crate) fn narrowed_to(&self, path: Option<&Path>) -> Self {
        let files =
            path.map_or_else(|| self.0.iter().map(|(_, file)| file.clone()).collect(), |path| self.matching(path));
        let any = globset::Glob::new("*").map(|glob| glob.compile_matcher());
        Self(any.iter().flat_map(|any| files.iter().map(|file| (any.clone(), file.clone()))).collect())
    }

    /// Lets go of the values that were checked last.
    pub fn forget_values(&self) {
        self.0.iter().for_each(|(_, file)| drop(std::mem::take(&mut *file.recent.lock())));
    }
}

/// What a glob may spell: any number of the last parts of a path, with or without the format's extension.
/// A file on this machine also goes by the path that symlinks lead to, or they would lead around its schema.
fn names_of(path: &Path) -> Vec<PathBuf> {
    let real = path.is_absolute().then(|| path.canonicalize().ok()).flatten().filter(|real| real != path);
    let spellings = |path: PathBuf| {
        let stem = path.file_name().and_then(|name| Codec::split_name(name.to_str()?)).map(|(stem, _)| stem);
        stem.map(|stem| path.with_file_name(stem)).into_iter().chain([path.clone()])
    };
    let tails = |path: PathBuf| (0..path.iter().count()).map(move |skipped| path.iter().skip(skipped).collect());
    real.into_iter().chain([path.to_owned()]).flat_map(spellings).flat_map(tails).collect()
}

impl Schema {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// The schemas that apply here and not in `other`.
    pub fn beyond(mut self, other: &Self) -> Self {
        self.files.retain(|own| !other.files.iter().any(|file| Arc::ptr_eq(own, file)));
        self
    }

    /// Each names its key and rule.
    pub fn violations(&self, value: &Value) -> Vec<Error> {
        let of_file = |file: &Arc<SchemaFile>| -> Vec<Error> {
            file.findings(value, self.has_types)
                .present
                .iter()
                .map(|violation| violation.to_error(&file.name, value))
                .collect()
        };
        self.files.iter().flat_map(of_file).collect()
    }

    /// Refuses `after` if it has a violation that `before` has not.
    pub fn check(&self, before: Option<&Value>, after: &Value) -> Result<()> {
        for file in &self.files {
            let found = file.findings(after, self.has_types);
            let known =
                before.filter(|_| !found.present.is_empty()).map(|before| file.findings(before, self.has_types));
            if let [first, more @ ..] = found.added_to(known.as_deref()).as_slice() {
                let error = first.to_error(&file.name, after);
                return Err(if more.is_empty() {
                    error
                } else {
                    error.with_advice(format!("and {} more", more.len()))
                });
            }
        }
        Ok(())
    }

    /// What `text` means when it is written at `path` in `root`: `usual`, unless the schema takes no
    /// value of that type there and does take another reading. An empty map may so become a list.
    ///
    /// Each reading is tried on the validator, since only it knows which of a schema's parts apply.
    pub fn fit(&self, root: &Value, path: &[Step], usual: Value, text: &[u8]) -> Value {
        let fits = |candidate: &Value| {
            let mut changed = root.clone();
            let applied = changed.apply(&Op::Set(path.to_vec(), candidate.clone()));
            let pointer = pointer_to(&changed, path);
            applied.is_err()
                || self.files.iter().all(|file| !file.findings(&changed, self.has_types).rejects_type_at(&pointer))
        };
        if self.is_empty() || fits(&usual) {
            return usual;
        }
        readings(&usual, text)
            .into_iter()
            .map(|reading| reading.with_tag(usual.tag()))
            .find(|reading| *reading != usual && fits(reading))
            .unwrap_or(usual)
    }
}

/// All that a key file's text, or a new directory, can stand for.
fn readings(usual: &Value, text: &[u8]) -> Vec<Value> {
    match std::str::from_utf8(text) {
        _ if usual.is_container() => Vec::from_iter((usual.child_count() == 0).then(|| Value::List(List::default()))),
        Ok("") => vec![Value::string(""), Value::Null],
        Ok(text @ ("true" | "false")) => vec![Value::Bool(text == "true"), Value::string(text)],
        Ok(text) => Value::number(text).into_iter().chain([Value::string(text)]).collect(),
        Err(_) => Vec::new(),
    }
}

impl SchemaFile {
    fn findings(&self, value: &Value, has_types: bool) -> Arc<Findings> {
        // Comparing may take long, so it is done without the lock.
        let recent = self.recent.lock().clone();
        if let Some((.., found)) = recent.into_iter().find(|(known, typed, _)| *typed == has_types && known == value) {
            return found;
        }
        let found =
            Arc::new(if has_types { self.validator.examine(value) } else { text::examine(&self.validator, value) });
        let mut recent = self.recent.lock();
        recent.truncate(REMEMBERED_VALUES - 1);
        recent.push_front((value.clone(), has_types, found.clone()));
        found
    }
}
