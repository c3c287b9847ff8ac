//! `NewHash`: a hash's file that is being written for the first time. Its first save makes it a `View`.

use std::path::PathBuf;
use std::sync::Arc;

use super::view::View;
use crate::error::{ErrorKind, Result};
use crate::format::{Bytes, Codec};
use crate::store::Access;
use crate::store::Hold;
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::Attributes;
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{Destination, Item, Likeness, Save, SharedItem, Style, no_such_attribute};
use crate::vfs::tree::labels;
use crate::vfs::tree::place::Place;

pub struct NewHash {
    pub context: Arc<Context>,
    pub path: PathBuf,
    pub codec: Codec,
}

impl NewHash {
    fn make(&self, save: &Save<'_>) -> Result<SharedItem> {
        let context = &self.context;
        let access = Access { mode: context.options.new_mode.unwrap_or(save.access.mode), ..save.access };
        let hash = context.hashes.create(&self.path, &self.codec, &Bytes::copy_from_slice(save.text), access)?;
        context.file_changed(&self.path, Some(false));
        Ok(Arc::new(View { place: Place::top(context, hash), codec: self.codec.clone() }))
    }
}

impl Item for NewHash {
    fn style(&self) -> Style {
        Style::Whole
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        if later.is::<View>() {
            return Likeness::Continued;
        }
        Likeness::same_if(later.as_kind::<Self>().is_some_and(|later| later.path == self.path))
    }

    fn attributes(&self, _: Caller) -> Result<Attributes> {
        Err(ErrorKind::NotFound.into())
    }

    fn is_secret(&self) -> bool {
        self.codec.is_encrypted() || self.context.has_secrets()
    }

    fn backing_file(&self) -> Option<PathBuf> {
        Some(self.path.clone())
    }

    fn stored_path(&self) -> Option<PathBuf> {
        Some(self.path.clone())
    }

    fn codec(&self) -> Option<&Codec> {
        Some(&self.codec)
    }

    fn claim(&self) -> Result<Option<Hold>> {
        self.context.claim_file(&self.path)
    }

    fn destination(self: Arc<Self>) -> Result<Box<dyn Destination>> {
        Ok(Box::new(move |save: &Save<'_>| self.make(save).map(Some)))
    }

    fn set_extended_attribute(&self, name: &str, value: Option<&[u8]>, _: i32) -> Result<()> {
        labels::ignore(name, value).then_some(()).ok_or_else(|| no_such_attribute(value))
    }
}
