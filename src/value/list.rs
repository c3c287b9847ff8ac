//! `List`: items in order. Each has a number, its file name in the mount, that removing or adding
//! other items does not change. Formats see only the order.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::lazy::{Content, LazySource, Shared};
use super::{Text, Value};

#[derive(Clone, Default)]
pub struct List(Shared<Items>);

/// At most one of `dense` and `sparse` holds items.
#[derive(Clone)]
struct Items {
    dense: Vec<Value>,
    sparse: BTreeMap<u64, Value>,
    /// Lists of one lineage give the same number to the same item.
    lineage: u64,
    class: Option<Text>,
    tag: Option<Text>,
}

impl Items {
    fn new(dense: Vec<Value>) -> Self {
        static LINEAGES: AtomicU64 = AtomicU64::new(0);
        Self {
            dense,
            sparse: BTreeMap::new(),
            lineage: LINEAGES.fetch_add(1, Ordering::Relaxed),
            class: None,
            tag: None,
        }
    }

    fn make_sparse(&mut self) -> &mut BTreeMap<u64, Value> {
        self.sparse.extend((0..).zip(std::mem::take(&mut self.dense)));
        &mut self.sparse
    }
}

impl Default for Items {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl Content for Items {
    fn read(source: Arc<dyn LazySource>, span: Range<usize>) -> Self {
        Self::new(source.items(span))
    }
}

impl List {
    /// A list that `source` reads from `span` when it is first used.
    pub fn lazy(source: Arc<dyn LazySource>, span: Range<usize>) -> Self {
        Self(Shared::lazy(source, span))
    }

    pub fn len(&self) -> usize {
        let items = self.0.get();
        items.dense.len() + items.sparse.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Value> + Clone {
        let items = self.0.get();
        items.dense.iter().chain(items.sparse.values())
    }

    pub fn numbered(&self) -> impl Iterator<Item = (u64, &Value)> {
        let items = self.0.get();
        (0..).zip(&items.dense).chain(items.sparse.iter().map(|(number, item)| (*number, item)))
    }

    pub fn by_number(&self, number: u64) -> Option<&Value> {
        let items = self.0.get();
        usize::try_from(number).ok().and_then(|index| items.dense.get(index)).or_else(|| items.sparse.get(&number))
    }

    pub fn by_number_mut(&mut self, number: u64) -> Option<&mut Value> {
        let items = self.0.get_mut();
        usize::try_from(number).ok().and_then(|index| items.dense.get_mut(index)).or(items.sparse.get_mut(&number))
    }

    /// Replaces the item of this number, or adds one in numeric order.
    pub fn set_number(&mut self, number: u64, value: Value) {
        if let Some(item) = self.by_number_mut(number) {
            *item = value;
            return;
        }
        let items = self.0.get_mut();
        if items.sparse.is_empty() && number == items.dense.len() as u64 {
            items.dense.push(value);
        } else {
            items.make_sparse().insert(number, value);
        }
    }

    pub fn remove_number(&mut self, number: u64) -> Option<Value> {
        self.by_number(number)?;
        self.0.get_mut().make_sparse().remove(&number)
    }

    /// Each number whose item may differ in `new`, with its item here and there, in ascending order.
    pub fn changed_items<'a>(
        &'a self,
        new: &'a Self,
    ) -> impl Iterator<Item = (u64, Option<&'a Value>, Option<&'a Value>)> {
        let (mut old, mut new) = (self.numbered().peekable(), new.numbered().peekable());
        let pairs = std::iter::from_fn(move || {
            let lowest = old.peek().into_iter().chain(new.peek()).map(|(number, _)| *number).min()?;
            let is_lowest = |(number, _): &(u64, &Value)| *number == lowest;
            Some((lowest, old.next_if(is_lowest).unzip().1, new.next_if(is_lowest).unzip().1))
        });
        pairs.filter(|(_, old, new)| !old.zip(*new).is_some_and(|(old, new)| old.is_identical(new)))
    }

    /// Whether the numbers are other than 0, 1, 2 and so on.
    pub fn has_gaps(&self) -> bool {
        let sparse = self.0.if_read().map(|items| &items.sparse);
        sparse.is_some_and(|sparse| sparse.last_key_value().is_some_and(|(last, _)| *last >= sparse.len() as u64))
    }

    pub fn class(&self) -> Option<&Text> {
        self.0.if_read()?.class.as_ref()
    }

    pub fn with_class(mut self, class: Option<Text>) -> Self {
        if self.class() != class.as_ref() {
            self.0.get_mut().class = class;
        }
        self
    }

    pub(super) fn shares_numbering(&self, other: &Self) -> bool {
        self.0.get().lineage == other.0.get().lineage
    }

    pub fn tag(&self) -> Option<&Text> {
        self.0.if_read()?.tag.as_ref()
    }

    pub fn with_tag(mut self, tag: Option<Text>) -> Self {
        if self.tag() != tag.as_ref() {
            self.0.get_mut().tag = tag;
        }
        self
    }

    pub(super) fn is_identical(&self, other: &Self) -> bool {
        self.0.is_identical(&other.0)
    }

    pub(super) fn is_plainly_equal(&self, other: &Self) -> bool {
        self.0.is_plainly_equal(&other.0)
    }

    pub(super) fn is_read(&self) -> bool {
        self.0.if_read().is_some()
    }
}

impl From<Vec<Value>> for List {
    fn from(items: Vec<Value>) -> Self {
        Self(Shared::new(Items::new(items)))
    }
}

impl FromIterator<Value> for List {
    fn from_iter<I: IntoIterator<Item = Value>>(items: I) -> Self {
        Vec::from_iter(items).into()
    }
}

impl PartialEq for List {
    fn eq(&self, other: &Self) -> bool {
        self.0.is_plainly_equal(&other.0)
            || (self.class() == other.class()
                && self.tag() == other.tag()
                && self.len() == other.len()
                && self.iter().eq(other.iter()))
    }
}

impl fmt::Debug for List {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.tag().map_or(Ok(()), |tag| write!(out, "{tag} "))?;
        out.write_str(self.class().map_or("", Text::as_str))?;
        out.debug_list().entries(self.iter()).finish()
    }
}
