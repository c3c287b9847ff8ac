//! `Violation`: one broken rule at one key, and when it counts as one that was there before.
//!
//! Two are the same if the rule, the key and the culprit are: the scalar that breaks the rule, or the
//! name that is missing or not allowed. A list item may have moved in between.

use std::collections::{HashMap, HashSet};

use crate::error::Error;
use crate::key_names;
use crate::value::{Step, Value};

#[derive(Clone)]
pub(super) struct Violation {
    /// A JSON pointer, in which list items go by position.
    pub pointer: String,
    pub keyword: String,
    /// Never shows the value, since it goes to the log.
    pub message: String,
    /// Stands for the rule, the culprit, and the pointer without its list positions.
    pub fingerprint: u128,
}

#[derive(Default)]
pub(super) struct Findings {
    /// Where a value fits none of several alternatives, these are the faults by the closest one.
    pub present: Vec<Violation>,
    /// The faults by every alternative, since a partial repair can change which is closest.
    pub tolerated: Vec<Violation>,
}

impl Violation {
    /// Whether it is about what kind of value stands there, and not about its range or form.
    pub fn is_about_type(&self) -> bool {
        matches!(self.keyword.as_str(), "type" | "enum" | "const")
    }

    pub fn is_about_number(&self) -> bool {
        matches!(self.keyword.as_str(), "maximum" | "minimum" | "exclusiveMaximum" | "exclusiveMinimum" | "multipleOf")
    }

    pub fn to_error(&self, schema: &str, root: &Value) -> Error {
        let error = Error::invalid(format!("breaks the rule \"{}\" of {schema}: {}", self.keyword, self.message));
        let name = |step: &Step| match step {
            Step::Key(key) => key_names::escape(key).into_owned(),
            Step::Item(number) => number.to_string(),
        };
        path_of(root, &self.pointer).iter().rev().fold(error, |error, step| error.under(name(step)))
    }
}

impl Findings {
    /// The violations that `before` does not account for.
    pub fn added_to(&self, before: Option<&Self>) -> Vec<&Violation> {
        let known = before.map_or(&[][..], |before| &before.tolerated);
        let in_place: HashSet<(u128, &str)> = known.iter().map(|old| (old.fingerprint, &*old.pointer)).collect();
        let (stayed, mut others): (Vec<_>, Vec<_>) =
            self.present.iter().partition(|new| in_place.contains(&(new.fingerprint, &new.pointer)));
        let mut spare: HashMap<u128, isize> = HashMap::new();
        known.iter().for_each(|old| *spare.entry(old.fingerprint).or_default() += 1);
        let mut take = |violation: &Violation| {
            let count = spare.entry(violation.fingerprint).or_default();
            *count -= 1;
            *count >= 0
        };
        stayed.into_iter().for_each(|violation| _ = take(violation));
        others.retain(|violation| !take(violation));
        others
    }

    pub fn rejects_type_at(&self, pointer: &str) -> bool {
        self.present.iter().any(|violation| violation.pointer == pointer && violation.is_about_type())
    }
}

pub(super) fn pointer_to(root: &Value, path: &[Step]) -> String {
    let segment = |(depth, step): (usize, &Step)| match step {
        Step::Key(key) => format!("/{}", key.replace('~', "~0").replace('/', "~1")),
        Step::Item(_) => {
            let position = root.at(&path[..depth]).and_then(|list| list.children().position(|(own, _)| own == *step));
            format!("/{}", position.unwrap_or_default())
        }
    };
    path.iter().enumerate().map(segment).collect()
}

pub(super) fn path_of(root: &Value, pointer: &str) -> Vec<Step> {
    let mut path = Vec::new();
    for segment in pointer.split('/').skip(1) {
        path.push(match (root.at(&path), segment.parse()) {
            (Some(Value::List(list)), Ok(position)) => {
                Step::Item(list.numbered().nth(position).map_or(position as u64, |(number, _)| number))
            }
            _ => Step::Key(segment.replace("~1", "/").replace("~0", "~").into()),
        });
    }
    path
}
