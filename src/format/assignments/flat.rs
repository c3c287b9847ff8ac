//! `Flattened`: nested data as the names of an INI or env file, with the key path behind each name,
//! so that `unflatten` can take a saved view back to the nested keys.

use std::collections::HashMap;

use super::syntax::{Place, Sections, Syntax, text_of};
use crate::error::{Error, Result};
use crate::format::view;
use crate::limits;
use crate::value::{KeyPath, Map, Step, Text, Value, portable};

/// The name of a scalar that is the whole hash.
const SCALAR_NAME: &str = "value";

pub(super) struct Leaf {
    pub section: Option<Text>,
    pub name: Text,
    pub path: KeyPath,
    pub text: Value,
}

pub(super) struct Flattened<'a> {
    pub syntax: &'a dyn Syntax,
    /// Whether to refuse what a view would rename or leave out.
    is_strict: bool,
    pub leaves: Vec<Leaf>,
    /// Each container by its section's name or the prefix of its names, parents first.
    pub containers: Vec<(Text, KeyPath)>,
    /// For each name in use, the next suffix to try for another that wants it.
    taken: HashMap<(Option<Text>, Text), usize>,
    bytes: usize,
}

fn spell_scalar(syntax: &dyn Syntax, scalar: &Value) -> Result<String> {
    syntax.spell(text_of(scalar)?, &Place::NEW_FILE)
}

pub fn encode(syntax: &dyn Syntax, value: &Value) -> Result<Vec<u8>> {
    let flat = Flattened::new(syntax, value, true)?.to_value();
    let line = |(name, value): (Step, &Value)| {
        let line = format!("{name}{}{}", syntax.manner().1, spell_scalar(syntax, value)?);
        Result::Ok(format!("{}\n", line.trim_end_matches(' ')))
    };
    let mut text = String::new();
    for (name, value) in flat.children() {
        if value.is_container() {
            text += &format!("{}[{name}]\n", if text.is_empty() { "" } else { "\n" });
            text += &value.children().map(line).collect::<Result<String>>()?;
        } else {
            text += &line((name, value))?;
        }
    }
    Ok(if text.is_empty() { "\n".into() } else { text.into() })
}

pub fn approximate(syntax: &dyn Syntax, value: &Value) -> Value {
    Flattened::new(syntax, value, false).map_or_else(|_| value.clone(), |flat| flat.to_value())
}

impl<'a> Flattened<'a> {
    pub fn new(syntax: &'a dyn Syntax, value: &Value, is_strict: bool) -> Result<Self> {
        let mut flat =
            Self { syntax, is_strict, leaves: Vec::new(), containers: Vec::new(), taken: HashMap::new(), bytes: 0 };
        if value.is_container() {
            flat.container(value, None, &mut Vec::new())?;
        } else {
            flat.leaf(None, SCALAR_NAME, &[], value)?;
        }
        Ok(flat)
    }

    pub fn has_sections(&self) -> bool {
        self.syntax.sections() != Sections::None
    }

    fn container(&mut self, value: &Value, prefix: Option<&Text>, path: &mut KeyPath) -> Result<()> {
        limits::check_depth(path.len() + 1)?;
        let plain = portable::wrap_object(value).filter(|_| self.is_strict);
        for (position, (step, child)) in plain.as_ref().unwrap_or(value).children().enumerate() {
            let key = if let Step::Key(key) = &step { key.to_string() } else { position.to_string() };
            path.push(step);
            self.child(child, prefix, &key, path).map_err(|error| error.under(&key))?;
            path.pop();
        }
        Ok(())
    }

    fn child(&mut self, value: &Value, prefix: Option<&Text>, key: &str, path: &mut KeyPath) -> Result<()> {
        let joined =
            prefix.map_or_else(|| key.to_owned(), |prefix| format!("{prefix}{}{key}", self.syntax.separator()));
        let name = match (self.has_sections(), value.is_container()) {
            (true, false) => return self.leaf(prefix, key, path, value),
            (false, false) => return self.leaf(None, &joined, path, value),
            (true, true) => self.claim(None, &joined, true)?,
            (false, true) => self.syntax.legal_name(&joined, false).into(),
        };
        if !self.has_sections() && value.children().next().is_none() {
            self.leaf(None, &name, path, &Value::Null)?;
        }
        self.count(&name, path)?;
        self.containers.push((name.clone(), path.clone()));
        self.container(value, Some(&name), path)
    }

    fn leaf(&mut self, section: Option<&Text>, name: &str, path: &[Step], value: &Value) -> Result<()> {
        match spell_scalar(self.syntax, value) {
            Ok(_) => {
                self.count(name, path)?;
                let name = self.claim(section, name, false)?;
                self.leaves.push(Leaf {
                    section: section.cloned(),
                    name,
                    path: path.to_vec(),
                    text: view::as_text(value),
                });
                Ok(())
            }
            Err(error) => {
                if self.is_strict {
                    Err(error)
                } else {
                    Ok(())
                }
            }
        }
    }

    /// Every name repeats the keys above it, so a small hash can flatten to a huge file.
    fn count(&mut self, name: &str, path: &[Step]) -> Result<()> {
        self.bytes += name.len() + size_of_val(path) / 4;
        limits::check_size(self.bytes as u64)
    }

    fn claim(&mut self, section: Option<&Text>, wanted: &str, is_section: bool) -> Result<Text> {
        let legal = (section.cloned(), Text::from(self.syntax.legal_name(wanted, is_section)));
        let mut name = legal.clone();
        while self.taken.contains_key(&name) || self.syntax.is_reserved(&name.1) {
            if self.is_strict {
                let cause = format!("would be named {}, like another key or a shell's own variable; rename it", name.1);
                return Err(Error::invalid(cause));
            }
            let suffix = self.taken.entry(legal.clone()).or_insert(2);
            name.1 = format!("{}_{suffix}", legal.1).into();
            *suffix += 1;
            // No suffix frees a name from a reserved prefix.
            if self.syntax.is_reserved(&name.1) {
                name.1 = format!("_{}", name.1).into();
            }
        }
        self.taken.insert(name.clone(), 2);
        Ok(name.1)
    }

    pub fn to_value(&self) -> Value {
        let mut sections: HashMap<Option<&Text>, Map> = HashMap::new();
        for leaf in &self.leaves {
            sections.entry(leaf.section.as_ref()).or_default().insert(leaf.name.clone(), leaf.text.clone());
        }
        let mut top = sections.remove(&None).unwrap_or_default();
        for (name, _) in self.containers.iter().filter(|_| self.has_sections()) {
            top.insert(name.clone(), Value::Map(sections.remove(&Some(name)).unwrap_or_default()));
        }
        Value::Map(top)
    }
}
