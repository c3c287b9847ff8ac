//! Paths into a value, and `Op`, one change at a path as the mount makes it and the journal keeps it.

use std::fmt;

use super::{Text, Value};
use crate::error::{Error, ErrorKind, Result};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Key(Text),
    /// A list item by its number, which is its index unless the list has gaps.
    Item(u64),
}

pub type KeyPath = Vec<Step>;

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => key.fmt(out),
            Self::Item(number) => number.fmt(out),
        }
    }
}

pub fn describe_path(path: &[Step]) -> String {
    path.iter().map(Step::to_string).collect::<Vec<String>>().join("/")
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    /// Replaces or adds. The parent must exist.
    Set(KeyPath, Value),
    Remove(KeyPath),
    /// Gives a map entry an unused key, in place.
    Rename(KeyPath, Text),
}

impl Op {
    pub fn path(&self) -> &[Step] {
        match self {
            Self::Set(path, _) | Self::Remove(path) | Self::Rename(path, _) => path,
        }
    }
}

impl Value {
    pub fn child(&self, step: &Step) -> Option<&Value> {
        match (self, step) {
            (Self::Map(map), Step::Key(key)) => map.get(key),
            (Self::List(list), Step::Item(number)) => list.by_number(*number),
            _ => None,
        }
    }

    /// As `child`, for a single look, which in a large map costs far less than reading it.
    pub fn peek(&self, step: &Step) -> Option<Value> {
        match (self, step) {
            (Self::Map(map), Step::Key(key)) => map.peek(key),
            _ => self.child(step).cloned(),
        }
    }

    pub fn at(&self, path: &[Step]) -> Option<&Value> {
        path.iter().try_fold(self, Self::child)
    }

    pub fn at_mut(&mut self, path: &[Step]) -> Option<&mut Value> {
        path.iter().try_fold(self, |value, step| match (value, step) {
            (Self::Map(map), Step::Key(key)) => map.get_mut(key),
            (Self::List(list), Step::Item(number)) => list.by_number_mut(*number),
            _ => None,
        })
    }

    /// Whether `apply` would succeed.
    pub fn accepts(&self, op: &Op) -> bool {
        let Some((last, parents)) = op.path().split_last() else { return matches!(op, Op::Set(..)) };
        match (op, self.at(parents), last) {
            (Op::Set(..), Some(Self::Map(_)), Step::Key(_)) | (Op::Set(..), Some(Self::List(_)), Step::Item(_)) => true,
            (Op::Remove(_), Some(parent), _) => parent.child(last).is_some(),
            (Op::Rename(_, to), Some(Self::Map(map)), Step::Key(key)) => map.contains_key(key) && !map.contains_key(to),
            _ => false,
        }
    }

    pub fn apply(&mut self, op: &Op) -> Result<()> {
        if !self.accepts(op) {
            return Err(Error::new(ErrorKind::NotFound, "no longer exists").under(describe_path(op.path())));
        }
        let (last, parents) = op.path().split_last().unzip();
        match (op, self.at_mut(parents.unwrap_or_default()), last) {
            (Op::Set(_, value), Some(root), None) => *root = value.clone(),
            (Op::Set(_, value), Some(Self::Map(map)), Some(Step::Key(key))) => {
                drop(map.insert(key.clone(), value.clone()))
            }
            (Op::Set(_, value), Some(Self::List(list)), Some(Step::Item(number))) => {
                list.set_number(*number, value.clone())
            }
            (Op::Remove(_), Some(Self::Map(map)), Some(Step::Key(key))) => drop(map.remove(key)),
            (Op::Remove(_), Some(Self::List(list)), Some(Step::Item(number))) => drop(list.remove_number(*number)),
            (Op::Rename(_, to), Some(Self::Map(map)), Some(Step::Key(key))) => _ = map.rename(key, to.clone()),
            _ => {}
        }
        Ok(())
    }

    /// The item numbers of every list that has gaps, parents first.
    pub fn irregular_numbers(&self) -> Vec<(KeyPath, Vec<u64>)> {
        fn visit(value: &Value, path: &mut KeyPath, found: &mut Vec<(KeyPath, Vec<u64>)>) {
            match value {
                Value::List(list) if list.has_gaps() => {
                    found.push((path.clone(), list.numbered().map(|(number, _)| number).collect()));
                }
                Value::List(list) if list.is_read() => {}
                Value::Map(map) if map.is_read() => {}
                _ => return,
            }
            for (step, child) in value.children().filter(|(_, child)| child.is_container()) {
                path.push(step);
                visit(child, path, found);
                path.pop();
            }
        }
        let mut found = Vec::new();
        visit(self, &mut Vec::new(), &mut found);
        found
    }

    /// Gives freshly parsed lists the numbers that `irregular_numbers` recorded.
    pub fn restore_numbers(&mut self, irregular: &[(KeyPath, Vec<u64>)]) {
        for (path, numbers) in irregular {
            if let Some(Self::List(list)) = self.at_mut(path)
                && list.len() == numbers.len()
            {
                let mut numbered = super::List::default().with_class(list.class().cloned());
                numbers.iter().zip(list.iter()).for_each(|(number, item)| numbered.set_number(*number, item.clone()));
                *list = numbered.with_tag(list.tag().cloned());
            }
        }
    }
}
