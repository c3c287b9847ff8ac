//! Views: any part of a hash as a file in any format, and saving such a file back.

use std::sync::Arc;

use parking_lot::Mutex;

use super::contents::{Contents, Version};
use super::state::{Cursor, Hash};
use super::view_cache::{Content, Measure};
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::format::rounding::unrounded;
use crate::format::{Bytes, Codec, Document, Keyring};
use crate::value::portable::{has_class_key, unwrap_objects};
use crate::value::{Op, Step, Value, diff, merge, rebase, retag};

/// The data that a writer started from. Its save is the difference from this.
#[derive(Clone)]
pub struct ViewBasis {
    cursor: Cursor,
    value: Option<Value>,
}

/// How a view relates to the backing file.
#[derive(PartialEq)]
enum Relation {
    /// The file's own bytes.
    Own,
    /// The text inside its layers, perhaps under other layers.
    Inner,
    Converted,
}

/// `saved`, with the digits that its writer rounded away put back.
fn with_exact_numbers(saved: &Arc<dyn Document>, basis: &ViewBasis) -> Option<Arc<dyn Document>> {
    let exact = basis.value.as_ref().and_then(|original| unrounded(original, saved.value()));
    exact.and_then(|exact| diff(saved.value(), &exact)).map_or(Some(saved.clone()), |delta| saved.edit(&delta).ok())
}

impl Hash {
    fn relation(&self, path: &[Step], codec: &Codec) -> Relation {
        match self.codec.own_form_of(codec).filter(|_| path.is_empty()) {
            Some(own) if own == self.codec => Relation::Own,
            Some(own) if own.layers.is_empty() => Relation::Inner,
            _ => Relation::Converted,
        }
    }

    pub fn is_own_view(&self, path: &[Step], codec: &Codec) -> bool {
        self.relation(path, codec) == Relation::Own
    }

    /// Renders a view only once for each version of the file, even if the hash is unloaded in between.
    pub fn measure_view(&self, path: &[Step], codec: &Codec) -> Result<Measure> {
        let state = self.state.lock();
        if let Some(known) = state.views.measure(path, codec) {
            return Ok(known);
        }
        let is_only_measured = state.is_only_measured || !state.is_in_use();
        drop(state);
        let measure = self.view(path, codec)?.measure();
        self.state.lock().is_only_measured = is_only_measured && !codec.is_encrypted();
        Ok(measure)
    }

    pub fn view(&self, path: &[Step], codec: &Codec) -> Result<Content> {
        let state = self.loaded_state()?;
        if let Some(content) = state.views.get(path, codec) {
            return content;
        }
        let relation = self.relation(path, codec);
        let raw = state.stored.as_ref().filter(|_| relation == Relation::Own && state.fault.is_some());
        let (raw, contents) = (raw.map(|stored| stored.bytes.clone()), state.good_contents().cloned());
        let (version, file) = (state.version, state.path.clone());
        drop(state);

        let render = || -> Result<Bytes> {
            let contents = contents?;
            if relation == Relation::Converted {
                let value = contents.current.at(path).ok_or(ErrorKind::NotFound)?;
                let keyring = &self.services.settings.keyring;
                let shown = codec.format.approximate_with(&self.with_shown_tags(value, codec), keyring);
                return Ok(codec.encode(&shown, keyring)?.into());
            }
            let document = contents.render()?.document;
            Ok(document.unlayered().filter(|_| relation == Relation::Inner).unwrap_or(document).bytes().clone())
        };
        let content = raw.map_or_else(render, Ok).map(Content::new).in_file(file);
        let mut state = self.state.lock();
        if state.version == version {
            // Encryption gives other bytes each time, and all readers must get the same ones.
            if let Some(earlier) = state.views.get(path, codec) {
                return earlier;
            }
            state.views.insert(path, codec, content.clone());
        }
        content
    }

    fn with_shown_tags(&self, value: &Value, view: &Codec) -> Value {
        if self.has_tags() { view.format.with_known_tags(value) } else { value.clone() }
    }

    pub fn view_basis(&self, path: &[Step]) -> ViewBasis {
        ViewBasis { value: self.read(|root| root.at(path).cloned()).ok().flatten(), cursor: self.cursor(path) }
    }

    /// Saves `text` as the view that `basis` was taken for, and makes it the basis of the writer's
    /// next save. The caller names the view in errors.
    pub fn save_view(&self, basis: &mut ViewBasis, codec: &Codec, text: Bytes) -> Result<()> {
        basis.value = Some(self.apply_save(basis, codec, text)?);
        Ok(())
    }

    /// As `save_view`, for text that goes after whatever the view shows by now.
    pub fn append_to_view(&self, basis: &mut ViewBasis, codec: &Codec, appended: &[u8]) -> Result<()> {
        let (_turn, path) = (self.appending.lock(), basis.cursor.path()?);
        *basis = self.view_basis(&path);
        let text = [&self.view(&path, codec)?.bytes, appended].concat();
        self.save_view(basis, codec, text.into())
    }

    fn apply_save(&self, basis: &ViewBasis, codec: &Codec, text: Bytes) -> Result<Value> {
        self.check_writable()?;
        if text.is_empty() {
            return Err(Error::invalid("the save is empty; to empty a hash, remove its keys or save an empty map"));
        }
        let (path, keyring) = (basis.cursor.path()?, &self.services.settings.keyring);
        let relation = self.relation(&path, codec);
        let own = self.codec.own_form_of(codec).filter(|_| relation != Relation::Converted);
        let saved = own.as_ref().unwrap_or(codec).open(text, keyring)?;
        // Text that cannot take its numbers back, as JSON cannot an infinity, is saved key by key.
        if relation != Relation::Converted
            && let Some(exact) = with_exact_numbers(&saved, basis)
        {
            return self.save_verbatim(basis, exact, &relation);
        }
        saved.warnings().iter().for_each(|warning| self.warn(warning));
        let edited = match &basis.value {
            Some(original) => {
                self.carry_back(original, codec, unrounded(original, saved.value()).as_ref().unwrap_or(saved.value()))?
            }
            None => saved.value().clone(),
        };
        if path.is_empty() && self.loaded_state()?.fault.is_some() {
            let fresh = self.codec.open(self.codec.encode(&edited, keyring)?.into(), keyring)?;
            return self.save_verbatim(basis, fresh, &Relation::Own);
        }
        let conflicts = Mutex::default();
        self.edit(|root| {
            let path = basis.cursor.path()?;
            let current =
                root.at(&path).ok_or_else(|| Error::new(ErrorKind::NotFound, "its directory was removed meanwhile"))?;
            let merged = merge(basis.value.as_ref().unwrap_or(current), &edited, current);
            *conflicts.lock() = merged.conflicts;
            Ok(Vec::from_iter((merged.value != *current).then_some(Op::Set(path, merged.value))))
        })?;
        self.warn_of_conflicts(&conflicts.into_inner());
        Ok(edited)
    }

    /// `original` with the changes that were made to its view.
    fn carry_back(&self, original: &Value, codec: &Codec, parsed: &Value) -> Result<Value> {
        let shown = self.with_shown_tags(original, codec);
        let edited = self.carry_back_data(&shown, codec, parsed)?;
        Ok(if shown.is_identical(original) { edited } else { retag(original, &shown, &edited) })
    }

    /// `original` has only such tags as the view showed.
    fn carry_back_data(&self, original: &Value, codec: &Codec, parsed: &Value) -> Result<Value> {
        let (format, keyring): (_, &Keyring) = (codec.format, &self.services.settings.keyring);
        let saved = format.reshape(parsed.clone(), original)?;
        if saved == *original {
            return Ok(saved);
        }
        let edited = match format.encode(&format.approximate_with(original, keyring), keyring) {
            Ok(text) => {
                rebase(original, &format.reshape(format.open(text.into(), keyring)?.value().clone(), original)?, &saved)
            }
            // The view could not be read, so the save was not an edit of it.
            Err(_) => saved,
        };
        if format.has_classes() { Ok(edited) } else { self.with_objects(edited) }
    }

    /// Turns the `__CLASS__` maps of a format without objects into objects, if the file's format has
    /// them and the file does not use that key as data.
    pub(crate) fn with_objects(&self, edited: Value) -> Result<Value> {
        let stored_format =
            self.loaded_state()?.contents.as_ref().and_then(|contents| contents.base.document.payload_format());
        let makes_objects = stored_format.unwrap_or(self.codec.format).has_classes();
        if makes_objects && has_class_key(&edited) && !self.read(has_class_key).unwrap_or(false) {
            return Ok(unwrap_objects(&edited));
        }
        Ok(edited)
    }

    fn save_verbatim(&self, basis: &ViewBasis, saved: Arc<dyn Document>, relation: &Relation) -> Result<Value> {
        self.catch_up_before_staging(|contents| contents.base.value == *saved.value())?;
        self.keep_corrupt_file()?;
        let conflicts = Mutex::default();
        self.rewrite(|state| {
            let mut document = saved.clone();
            if *relation == Relation::Inner {
                let latest =
                    state.good_contents().map(|contents| contents.staged.as_ref().unwrap_or(&contents.base))?;
                let is_unchanged = latest.document.unlayered().is_some_and(|inner| inner.bytes() == saved.bytes());
                let rewrap =
                    || self.codec.rewrap(latest.document.as_ref(), saved.clone(), &self.services.settings.keyring);
                document = if is_unchanged { latest.document.clone() } else { rewrap()? };
            }
            let staged = Version::new(document);
            let Some(contents) = &state.contents else {
                state.has_file.then_some(()).ok_or(ErrorKind::NotFound)?;
                return Ok(Contents::clean(staged));
            };
            // The view of a corrupt file showed none of the changes that wait for its repair.
            let started_from = basis.value.as_ref().filter(|_| state.fault.is_none()).unwrap_or(&contents.base.value);
            let merged = merge(started_from, &staged.value, &contents.current);
            *conflicts.lock() = merged.conflicts;
            let current = if merged.value == staged.value { staged.value.clone() } else { merged.value };
            Ok(Contents { staged: Some(staged), is_verbatim: true, current, ..contents.clone() })
        })?;
        self.warn_of_conflicts(&conflicts.into_inner());
        Ok(saved.value().clone())
    }

    /// A repair replaces a file whose data nobody could read, so a copy of it is kept first.
    pub(super) fn keep_corrupt_file(&self) -> Result<()> {
        let state = self.loaded_state()?;
        let (Some(fault), Some(stored), path) = (state.fault.clone(), state.stored.clone(), state.path.clone()) else {
            return Ok(());
        };
        drop(state);
        // Such a file may be sound: it takes a secret, or a feature that this build lacks.
        if matches!(fault.kind(), ErrorKind::Denied | ErrorKind::Unsupported) {
            return Err(fault);
        }
        if let Some(copy) = self.services.reports.keep(&path, &stored.bytes, stored.meta.access.uid).in_file(&path)? {
            self.warn(format!("the corrupt file is being replaced; it is kept in {}", copy.display()));
        }
        Ok(())
    }
}
