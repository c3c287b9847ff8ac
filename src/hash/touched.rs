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
        let mut below = |step: Step, old: Option<&Value>, new: Option<&Value>| {
            path.push(step);
            Self::between(old, new, path, touched);
            path.pop();
        };
        match (old, new) {
            (Some(Value::Map(old)), Some(Value::Map(new))) => {
                old.changed_values(new).for_each(|(key, old, new)| below(Step::Key(key.clone()), old, new));
            }
            (Some(Value::List(old)), Some(Value::List(new))) => {
                old.changed_items(new).for_each(|(number, old, new)| below(Step::Item(number), old, new));
            }
            _ => {
                let changes_listing = old.map(Value::is_container) != new.map(Value::is_container);
                touched.push(Self { path: path.clone(), changes_listing });
            }
        }
    }
}
