//! `Typing`: which value a key's text means in one file. The rules are the mount's: the key's old
//! type, then the format's own spellings, then the schema.

use std::sync::Arc;

use crate::hash::Hash;
use crate::schema::Schema;
use crate::value::{KeyPath, Step, Type, Value};

pub(super) struct Typing {
    /// `None` for a file that is yet to be made.
    pub hash: Option<Arc<Hash>>,
    pub schema: Schema,
}

impl Typing {
    /// The value of a key file that holds `text` and held `previous`, leaving the schema aside.
    pub fn read(&self, text: &[u8], previous: Option<&Value>, wanted: Option<Type>, is_exact: bool) -> Value {
        match &self.hash {
            Some(hash) => hash.key_value(text, previous, wanted, is_exact),
            None => Value::from_key_text(text, previous, wanted, is_exact),
        }
    }

    /// `value` as the type that the schema wants at `path`, if its text can be read so.
    pub fn fit(&self, root: &Value, path: &[Step], value: Value) -> Value {
        let text = value.scalar_bytes().to_vec();
        self.schema.fit(root, path, value, &text)
    }

    /// `new` with `fit` applied to each scalar and empty map that `old` does not have.
    pub fn fit_changes(&self, old: &Value, new: Value) -> Value {
        if self.schema.is_empty() {
            return new;
        }
        let mut fitted = new.clone();
        self.fit_below(Some(old), &new, &mut KeyPath::new(), &mut fitted);
        fitted
    }

    fn fit_below(&self, old: Option<&Value>, new: &Value, path: &mut KeyPath, root: &mut Value) {
        if old == Some(new) {
            return;
        }
        if new.child_count() == 0 {
            let value = self.fit(root, path, new.clone());
            root.at_mut(path).into_iter().for_each(|place| *place = value.clone());
        }
        for (step, child) in new.children() {
            let old = old.and_then(|old| old.child(&step));
            path.push(step);
            self.fit_below(old, child, path, root);
            path.pop();
        }
    }
}
