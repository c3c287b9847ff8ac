//! `Node`: the reference model of a hash. It shares no code with the product.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value as Json;

use crate::common::names;

/// File names, and the keys they stand for.
const KEYS: [(&str, &str); 8] = [
    ("a", "a"),
    ("b", "b"),
    ("c", "c"),
    ("no", "no"),
    ("two words", "two words"),
    ("Zürich", "Zürich"),
    ("x%2Fy", "x/y"),
    ("%2E%2E", ".."),
];
const TEXTS: [&str; 8] = ["x", "y", "007", "no", "a: b #c", "two\nlines", " \"padded\" ", "日本語"];

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Number(u32),
    Text(String),
    /// Children go by their file names. A list's are single digits, so they sort.
    Directory {
        is_list: bool,
        children: BTreeMap<String, Node>,
    },
}

pub fn text() -> impl Strategy<Value = String> {
    prop_oneof![(0..1000_u32).prop_map(|number| number.to_string()), select(&TEXTS[..]).prop_map(str::to_owned)]
}

/// What `Node::name` takes.
pub fn choice() -> impl Strategy<Value = usize> {
    0..KEYS.len()
}

pub fn node(depth: usize) -> BoxedStrategy<Node> {
    let file = text().prop_map(|text| Node::written(&text, None));
    if depth == 0 {
        return file.boxed();
    }
    let directory = (any::<bool>(), vec((choice(), node(depth - 1)), 0..5)).prop_map(|(is_list, children)| {
        let empty = Node::Directory { is_list, children: BTreeMap::new() };
        Node::Directory {
            is_list,
            children: children.into_iter().map(|(choice, child)| (empty.name(choice), child)).collect(),
        }
    });
    prop_oneof![1 => file, 2 => directory].boxed()
}

impl Node {
    pub fn empty_map() -> Self {
        Self::Directory { is_list: false, children: BTreeMap::new() }
    }

    /// A string stays a string; otherwise a number that prints back the same is one.
    pub fn written(text: &str, previous: Option<&Self>) -> Self {
        match text.parse::<u32>() {
            Ok(number) if number.to_string() == text && !matches!(previous, Some(Self::Text(_))) => {
                Self::Number(number)
            }
            _ => Self::Text(text.to_owned()),
        }
    }

    /// `None` for a directory.
    pub fn text(&self) -> Option<String> {
        match self {
            Self::Number(number) => Some(number.to_string()),
            Self::Text(text) => Some(text.clone()),
            Self::Directory { .. } => None,
        }
    }

    /// One of the few names that are used in a directory of this kind, whether it is taken or not.
    pub fn name(&self, choice: usize) -> String {
        match self {
            Self::Directory { is_list: true, .. } => choice.to_string(),
            _ => KEYS[choice].0.to_owned(),
        }
    }

    pub fn children(&mut self) -> &mut BTreeMap<String, Node> {
        let Self::Directory { children, .. } = self else { panic!("{self:?} is no directory") };
        children
    }

    pub fn at(&mut self, path: &Path) -> &mut Self {
        path.iter().fold(self, |node, name| node.children().get_mut(name.to_str().unwrap()).unwrap())
    }

    pub fn json(&self) -> Json {
        let key = |name: &str| KEYS.iter().find(|(own, _)| *own == name).unwrap().1.to_owned();
        match self {
            Self::Number(number) => (*number).into(),
            Self::Text(text) => text.as_str().into(),
            Self::Directory { is_list: true, children } => children.values().map(Self::json).collect(),
            Self::Directory { children, .. } => {
                children.iter().map(|(name, child)| (key(name), child.json())).collect()
            }
        }
    }

    /// Closes the gaps in all lists or, given the directory that shows this node, takes its numbers.
    pub fn renumber(&mut self, shown: Option<&Path>) {
        let Self::Directory { is_list, children } = self else { return };
        if *is_list {
            let dense = || (0..children.len()).map(|number| number.to_string()).collect();
            let listed = shown.and_then(|shown| names(shown).ok()).filter(|names| names.len() == children.len());
            *children = listed.unwrap_or_else(dense).into_iter().zip(std::mem::take(children).into_values()).collect();
        }
        children.iter_mut().for_each(|(name, child)| child.renumber(shown.map(|shown| shown.join(name)).as_deref()));
    }

    /// Compares with what `path` shows: listings, absent names, sizes and texts.
    pub fn check(&self, path: &Path) -> Result<(), String> {
        let differs = |found: &dyn std::fmt::Debug| Err(format!("{}: {found:?}, not {self:?}", path.display()));
        let Self::Directory { children, .. } = self else {
            let expected = self.text().unwrap() + "\n";
            return match (path.metadata().map(|meta| meta.len()), fs::read_to_string(path)) {
                (Ok(size), Ok(text)) if size == expected.len() as u64 && text == expected => Ok(()),
                found => differs(&found),
            };
        };
        let listed = names(path);
        if !listed.as_ref().is_ok_and(|listed| listed.iter().eq(children.keys())) {
            return differs(&listed);
        }
        let mut absent = ["a", "b", "0", "1", "2"].into_iter().filter(|name| !children.contains_key(*name));
        if let Some(ghost) = absent.find(|name| path.join(name).exists()) {
            return differs(&format!("{ghost} exists"));
        }
        children.iter().try_for_each(|(name, child)| child.check(&path.join(name)))
    }
}
