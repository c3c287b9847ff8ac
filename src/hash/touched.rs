//! `Touched`: a place in a hash whose files the kernel must no longer take from its cache.

use crate::value::{KeyPath, Op, Step, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Touched {
    /// This and all below it.
    pub path: KeyPath,
    /// Whether the name came, went or changed between file and directory.
    pub changes_listing: bool,
}

impl Touched {
    pub fn everything() -> Vec<Self> {
        vec![Self { path: Vec::new(), changes_listing: true }]
    }

    /// What `op` is about to touch in `value`.
    pub(super) fn by_op(value: &Value, op: &Op, touched: &mut Vec<Self>) {
        let mut path = op.path().to_vec();
        match op {
            Op::Set(_, new) => Self::between(value.at(&path), Some(new), &mut path, touched),
            Op::Remove(_) => touched.push(Self { path, changes_listing: true }),
            Op::Rename(_, to) => {
                touched.push(Self { path: path.clone(), changes_listing: true });
                path.pop();
                path.push(Step::Key(to.clone()));
                touched.push(Self { path, changes_listing: true });
            }
        }
    }

    /// Compares by name, as the kernel sees it: an item that moved touches both its numbers.
    pub(super) fn between(old: Option<&Value>, new: Option<&Value>, path: &mut KeyPath, touched: &mut Vec<Self>) {
        if old.zip(new).is_some_and(|(old, new)| old.is_plainly_same(new)) {
            return;
        }
        if let (Some(Value::Map(old)), Some(Value::Map(new))) = (old, new)
            && let Some(changed) = old.changed_values(new)
        {
            for (key, before, after) in changed {
                path.push(Step::Key(key.clone()));
                Self::between(Some(before), Some(after), path, touched);
                path.pop();
            }
            return;
        }
        match (old, new) {
            (Some(old), Some(new)) if old.is_container() && old.type_of() == new.type_of() => {
                let mut successors = new.children();
                let mut kept = 0;
                for (step, child) in old.children() {
                    // Both sides nearly always have the same names in the same order.
                    let aligned = successors.next().filter(|(other, _)| *other == step).map(|(_, successor)| successor);
                    let successor = aligned.or_else(|| new.child(&step));
                    kept += usize::from(successor.is_some());
                    if !successor.is_some_and(|successor| child.is_identical(successor)) {
                        path.push(step);
                        Self::between(Some(child), successor, path, touched);
                        path.pop();
                    }
                }
                if kept < new.child_count() {
                    let added = new.children().filter(|(step, _)| old.child(step).is_none());
                    touched.extend(
                        added
                            .map(|(step, _)| Self { path: [path.as_slice(), &[step]].concat(), changes_listing: true }),
                    );
                }
            }
            _ => {
                let changes_listing = old.map(Value::is_container) != new.map(Value::is_container);
                touched.push(Self { path: path.clone(), changes_listing });
            }
        }
    }
}
