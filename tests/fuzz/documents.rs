//! What must hold for any bytes in any format: they are refused, or they open, and an edit is then
//! refused or gives a file that reads as the value that was wanted.

use std::sync::Arc;

use fastrand::Rng;
use persistfs::format::{Codec, Document, HEAD_BYTES, Keyring, registry};
use persistfs::value::{Op, Step, Value, diff};

use crate::values::{Kinds, all_paths, random_op};

/// References may expand to millions of values, and choosing an edit lists them all.
const MAX_VALUES_TO_EDIT: usize = 5000;

pub struct Subject {
    pub codec: Codec,
    /// What edits may write.
    pub kinds: Kinds,
    /// Whether the first value, once stored, may read as the second.
    pub reads_as: fn(&Value, &Value) -> bool,
    /// Whether this file may show one stored value in several places, so that an edit spreads.
    pub may_share: fn(&[u8]) -> bool,
    /// Compares our reading of a file, or our refusal, with another reader's.
    pub judge: fn(&[u8], Option<&Value>),
}

pub fn has_no_sharing(_: &[u8]) -> bool {
    false
}

pub fn keyring() -> Keyring {
    Keyring { secret: Some(b"example"[..].into()), ..Keyring::default() }
}

/// Whether `value` has at most `budget` values. It reads them all if so.
pub fn fits(value: &Value, budget: &mut usize) -> bool {
    budget.checked_sub(1).map(|left| *budget = left).is_some() && value.children().all(|(_, child)| fits(child, budget))
}

impl Subject {
    pub fn check(&self, input: &[u8], rng: &mut Rng) -> bool {
        registry::by_signature(&input[..input.len().min(HEAD_BYTES)]);
        let opened = self.codec.open(input.to_vec().into(), &keyring()).ok();
        (self.judge)(input, opened.as_ref().map(|document| document.value()));
        let Some(document) = opened else { return false };
        if let Some(mut prefix) = self.codec.prefix_check() {
            for end in [rng.usize(..=input.len()), input.len()] {
                prefix.check(&input[..end]).expect("the start of a valid file is not refused");
            }
        }
        // The second edit stands on what the first carried over, rather than on a fresh reading.
        self.edit(document.as_ref(), rng).map(|edited| self.edit(edited.as_ref(), rng)).is_some()
    }

    fn edit(&self, document: &dyn Document, rng: &mut Rng) -> Option<Arc<dyn Document>> {
        let (input, old) = (document.bytes(), document.value());
        if !old.is_container() || !fits(old, &mut { MAX_VALUES_TO_EDIT }) {
            return None;
        }
        let (mut wanted, mut ops) = (old.clone(), Vec::new());
        for _ in 0..rng.usize(1..4) {
            ops.push(random_op(rng, self.kinds, &wanted));
            wanted.apply(&ops[ops.len() - 1]).unwrap();
        }
        let edited = document.edit(&diff(old, &wanted)?).ok()?;
        let story =
            || format!("{ops:?}\nin b\"{}\"\ngave b\"{}\"", input.escape_ascii(), edited.bytes().escape_ascii());
        let reopened = self.codec.open(edited.bytes().clone(), &keyring());
        let reopened = reopened.unwrap_or_else(|error| panic!("an edited file does not open: {error}\n{}", story()));
        let found = reopened.value();
        assert_eq!(found, edited.value(), "an edited file reads otherwise when it is opened afresh\n{}", story());
        if (self.may_share)(input) && ops.iter().any(|op| may_spread(old, op)) {
            // Other places may rightly have changed too, so only the edited one can be judged.
            if let [Op::Set(at, new)] = ops.as_slice()
                && old.at(at).is_some()
                && let Some(stored) = found.at(at)
            {
                assert!((self.reads_as)(new, stored), "wanted {new:?}\nfound {stored:?}\n{}", story());
            }
        } else {
            assert!((self.reads_as)(&wanted, found), "wanted {wanted:?}\nfound {found:?}\n{}", story());
        }
        Some(edited)
    }
}

/// Whether something on the way to the change shows elsewhere too: as an equal value, or as an entry
/// that another map has as well, which is all that shows of a merge in YAML.
fn may_spread(old: &Value, op: &Op) -> bool {
    let paths = all_paths(old);
    let has_twin =
        |at: &[Step]| old.at(at).is_some_and(|own| paths.iter().any(|other| other != at && old.at(other) == Some(own)));
    let parent = &op.path()[..op.path().len() - 1];
    let mut siblings = old.at(parent).into_iter().flat_map(Value::children);
    (1..=op.path().len()).any(|length| has_twin(&op.path()[..length]))
        || old.at(parent).is_none()
        || siblings.any(|(step, _)| {
            matches!(step, Step::Key(_))
                && paths
                    .iter()
                    .any(|other| other.split_last().is_some_and(|(last, above)| *last == step && above != parent))
        })
}
