//! `View`: a hash, or a map or list in it, as a file in some format. A save applies its difference
//! from the view as it was when the writer opened it.

use std::sync::Arc;

use crate::error::{ErrorKind, Result};
use crate::format::{Bytes, Codec};
use crate::hash::{Content, ViewBasis};
use crate::store::Access;
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::{AttributeChange, Attributes};
use crate::vfs::tree::item::{Destination, Item, Likeness, Save, SharedItem, Style, no_such_attribute};
use crate::vfs::tree::labels;
use crate::vfs::tree::place::Place;

pub struct View {
    pub place: Place,
    pub codec: Codec,
}

struct ViewDestination {
    view: Arc<View>,
    basis: ViewBasis,
}

/// A view that cannot be shown still exists: opening it says why, and it can be saved.
fn or_empty<T: Default>(shown: Result<T>) -> Result<T> {
    shown.or_else(|error| if error.kind() == ErrorKind::NotFound { Err(error) } else { Ok(T::default()) })
}

impl View {
    /// Whether it shows the backing file's own bytes.
    pub fn is_own(&self) -> bool {
        self.place.hash.is_own_view(&self.place.path, &self.codec)
    }

    fn render(&self) -> Result<Content> {
        self.place.hash.view(&self.place.path, &self.codec)
    }

    fn access_and_time(&self) -> (Access, std::time::SystemTime) {
        let (access, modified) = self.place.hash.access_and_time();
        (Access { mode: access.mode & 0o777, ..access }, modified)
    }
}

impl Item for View {
    fn style(&self) -> Style {
        Style::Whole
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        let is_same = |later: &Self| later.place == self.place && later.codec == self.codec;
        Likeness::same_if(later.as_kind().is_some_and(is_same))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        let (content, (access, modified)) = (or_empty(self.render())?, self.access_and_time());
        Ok(Attributes::whole(content, access, modified))
    }

    fn outline(&self, _: Caller) -> Result<Attributes> {
        let measure = or_empty(self.place.hash.measure_view(&self.place.path, &self.codec))?;
        let (access, modified) = self.access_and_time();
        Ok(Attributes::measured(measure, access, modified))
    }

    fn access(&self) -> Option<Access> {
        Some(self.access_and_time().0)
    }

    fn is_secret(&self) -> bool {
        self.place.hash.is_secret()
    }

    fn place(&self) -> Option<&Place> {
        Some(&self.place)
    }

    fn content(&self, _: Caller) -> Result<Content> {
        self.render()
    }

    fn codec(&self) -> Option<&Codec> {
        Some(&self.codec)
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        // A save that repeats a stale copy would make no difference.
        self.place.consult_store()?;
        Ok(Box::new(ViewDestination { basis: self.place.hash.view_basis(&self.place.path), view: self }))
    }

    fn change_attributes(&self, change: &AttributeChange) -> Result<()> {
        if self.is_own() { self.place.change_access(change, 0) } else { Ok(()) }
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, _: i32) -> Result<()> {
        labels::ignore(name, value).then_some(()).ok_or_else(|| no_such_attribute(value))
    }
}

impl Destination for ViewDestination {
    fn save(&mut self, save: &Save<'_>) -> Result<Option<SharedItem>> {
        let (view, hash) = (&self.view, &self.view.place.hash);
        match save.appended {
            Some(appended) => hash.append_to_view(&mut self.basis, &view.codec, appended)?,
            // An empty save is refused, except where it leaves the view as it is.
            None if save.text.is_empty() && view.render().is_ok_and(|shown| shown.bytes.is_empty()) => {}
            None => hash.save_view(&mut self.basis, &view.codec, Bytes::copy_from_slice(save.text))?,
        }
        Ok(None)
    }
}
