//! Giving a key that was removed and is made anew the comment and the place that it had.

use super::contents::{Contents, Version};
use super::state::Hash;
use crate::error::Result;
use crate::format::Bytes;
use crate::value::{Op, Step, Value};

/// A hash's text at some earlier time.
#[derive(Clone)]
pub struct EarlierText(Version);

fn readable_bytes(version: &Version) -> Bytes {
    version.document.unlayered().unwrap_or_else(|| version.document.clone()).bytes().clone()
}

impl Hash {
    /// The text that the next change will be made in.
    pub fn present_text(&self) -> Option<EarlierText> {
        let state = self.state.lock();
        let contents = state.contents.as_ref()?;
        Some(EarlierText(contents.staged.as_ref().unwrap_or(&contents.base).clone()))
    }

    /// As `edit`, for a change that brings back what was at `path`. It is made in the first of `earlier`
    /// that still has it, provided that nothing else in the text would be lost by that.
    pub fn edit_reviving(
        &self,
        path: &[Step],
        earlier: &[EarlierText],
        plan: impl Fn(&Value) -> Result<Vec<Op>> + Sync,
    ) -> Result<()> {
        let has_it = |text: &&EarlierText| text.0.value.at(path).is_some();
        if !earlier.iter().any(|text| has_it(&text)) {
            return self.edit(plan);
        }
        self.check_writable()?;
        self.rewrite(|now| {
            let mut contents = now.writable_contents()?.clone();
            let present = readable_bytes(&contents.render()?);
            let made_in = |text: &EarlierText| Contents { staged: Some(text.0.clone()), ..contents.clone() };
            let leads_to_present =
                |contents: &Contents| contents.render().is_ok_and(|version| readable_bytes(&version) == present);
            contents = earlier.iter().filter(has_it).map(made_in).find(leads_to_present).unwrap_or(contents.clone());
            plan(&contents.current)?.iter().try_for_each(|op| contents.current.apply(op))?;
            // The value is read back from the text, so that the key is listed in its old place too.
            let mut revived = Version::new(contents.render()?.document);
            revived.value.restore_numbers(&contents.current.irregular_numbers());
            Ok(Contents { current: revived.value.clone(), staged: Some(revived), ..contents })
        })
    }
}
