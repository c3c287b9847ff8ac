//! Every guess about the habits of editors and tools. `habits` knows their names and ways. A
//! directory's `overlays` are what it shows beyond its data: a `Scratch` file, which lives in memory,
//! or a name that is hidden for a moment. `rules` decides when there is one, `settling` what becomes
//! of it in time, and `held_journal` lets it survive the daemon's death meanwhile. `replacements`
//! recognises a key that is replaced by unlinking it and making it anew.

mod habits;
mod held_journal;
mod overlays;
mod replacements;
mod rules;
mod scratch;
mod settling;

pub(super) use overlays::Editors;
pub(super) use scratch::Scratch;
