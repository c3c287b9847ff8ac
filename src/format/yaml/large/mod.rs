//! `Large`: a file that is opened without parsing most of it, and edited at a cost that depends on
//! the change and not on the file.
//!
//! **The problem.** The parser needs a whole file, and its values and `Tree` take fifteen times the
//! file's size. Aliases tie distant entries together, so no part can simply be parsed by itself.
//!
//! **The approach.** An entry of a block map or list, and a document, means the same whatever its
//! siblings are, given the anchors that it uses. A `Survey` therefore divides the text by its
//! indentation into such parts, checks each, and keeps only an `Outline` of their lengths and of the
//! anchors that they define and use. Their values are parsed on first use. For an edit, an `Excerpt`
//! leaves out the runs of parts that the change cannot affect. It is a small YAML file, which `edit`
//! changes and checks like any other. A survey of the result puts the runs back.
//!
//! Wherever that does not work out, the answer is `None` and the caller parses the whole file. So
//! does every syntax error, and nothing here words one.
//!
//! **Invariants.** The last is a debug assertion, and the others are checked in every build.
//!
//! - A part is accepted only if, by itself, it is exactly one entry or document.
//! - A divided container has no anchor, merge or repeated key, so its parts are its value's children.
//! - A run goes back only where no splice came near, before an entry of a container like its own.
//! - The value is the one that parsing the whole text gives.
//!
//! Each file uses only those to its right:
//!
//! ```text
//! survey -> values -> excerpt -> piece, lines -> simple -> outline
//! ```

mod excerpt;
mod lines;
mod outline;
mod piece;
mod simple;
mod survey;
mod values;

use self::excerpt::Excerpt;
use self::outline::Outline;
use self::survey::Survey;
use super::edit::{self, Edited};
use super::lenient;
use crate::error::Result;
use crate::format::text::DecodedText;
use crate::limits::{Expansion, check_size};
use crate::value::{Delta, Value};

/// A smaller file is parsed whole.
const MIN_FILE_BYTES: usize = 64 << 10;
/// A larger entry is divided into its own entries.
const MAX_PART_BYTES: usize = 4 << 10;

/// How finely a file is divided. Tests compare the two extremes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    Whole,
    BySize,
    Finest,
}

impl Grain {
    pub(super) fn divides(self, file_bytes: usize) -> bool {
        self == Self::Finest || (self == Self::BySize && file_bytes >= MIN_FILE_BYTES)
    }

    fn max_part_bytes(self) -> usize {
        if self == Self::Finest { 24 } else { MAX_PART_BYTES }
    }
}

pub(super) struct Large {
    pub value: Value,
    outline: Outline,
}

pub(super) struct LargeEdit {
    pub text: String,
    pub large: Large,
    pub notes: Vec<String>,
    pub is_one_way: bool,
}

impl Large {
    pub fn open(text: &DecodedText, grain: Grain) -> Option<Self> {
        let (value, outline) =
            grain.divides(text.as_str().len()).then(|| Survey::new(text, grain.max_part_bytes(), &[]).file())??;
        Some(Self { value, outline }).filter(|large| large.agrees_with(text.as_str()))
    }

    /// `None` if the edit needs the whole file.
    pub fn edit(&self, text: &DecodedText, delta: &Delta, grain: Grain) -> Result<Option<LargeEdit>> {
        let mut excerpt = Excerpt::for_change(text.as_str(), &self.outline, &self.value, delta);
        let Some(Ok(parsed)) = (!excerpt.gaps.is_empty()).then(|| lenient::parse(&excerpt.text)) else {
            return Ok(None);
        };
        let mut old = parsed.value();
        old.restore_numbers(&excerpt.numbers);
        let Edited { spliced, notes, is_one_way, .. } = edit::apply(&excerpt.text, text, &parsed.tree, &old, delta)?;
        for gap in &mut excerpt.gaps {
            let Some(at) = spliced.untouched_place(gap.at) else { return Ok(None) };
            gap.at = at;
        }
        let edited = DecodedText::decode(&spliced.text.into())?;
        let Some((value, mut outline)) = Survey::new(&edited, grain.max_part_bytes(), &excerpt.gaps).file() else {
            return Ok(None);
        };
        outline.expanded = self.outline.expanded + outline.expanded - parsed.expanded;
        Expansion::default().add(outline.expanded.values, outline.expanded.bytes)?;
        check_size(outline.top.length as u64)?;
        let (text, large) = (excerpt.refill(edited.as_str(), text.as_str()), Self { value, outline });
        Ok(large.agrees_with(&text).then_some(LargeEdit { text, large, notes, is_one_way }))
    }

    fn agrees_with(&self, text: &str) -> bool {
        debug_assert!(
            lenient::parse(text).is_ok_and(|whole| {
                whole.value() == self.value && whole.expanded == self.outline.expanded && whole.warnings.is_empty()
            }),
            "this reads otherwise as a whole: {text:?}"
        );
        self.outline.top.length == text.len()
    }
}
