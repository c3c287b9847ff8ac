//! `PerlYaml`: YAML for YAML.pm and YAML::Syck, which read `null` and `false` as words and know few
//! escapes or block styles. `format::yaml` lays the text out with a numbered marker in place of each
//! such scalar, and the markers are then replaced by spellings that both modules understand.

use std::sync::Arc;

use memchr::memmem;

use crate::error::{Error, Result};
use crate::format::perl::scalar::{latin1_bytes, perl_text};
use crate::format::yaml::Yaml;
use crate::format::{Bytes, Document, Format, Keyring};
use crate::value::{Delta, List, ListChange, Map, MapChange, Step, Text, Value};

const NUMBER_DIGITS: usize = 8;

pub(super) struct PerlYaml;

impl Format for PerlYaml {
    fn extensions(&self) -> &'static [&'static str] {
        Yaml.extensions()
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        let yaml = Yaml.open(bytes, keyring)?;
        Ok(Arc::new(PerlYamlDocument { value: yaml.value().without_tags(), yaml }))
    }

    fn encode(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        let mut markers = Markers::new(false);
        let marked = Yaml.encode(&markers.value(value)?, keyring)?;
        let header: &[u8] = if value.children().next().is_some() { b"---\n" } else { b"--- " };
        Ok([header, &markers.replace_in(&marked)].concat())
    }
}

struct PerlYamlDocument {
    yaml: Arc<dyn Document>,
    /// Tags such as `!!perl/hash:Foo` stay in the text, but are not shown.
    value: Value,
}

impl Document for PerlYamlDocument {
    fn bytes(&self) -> &Bytes {
        self.yaml.bytes()
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn edit(&self, delta: &Delta) -> Result<Arc<dyn Document>> {
        let keyring = Keyring::default();
        let mut markers = Markers::new(std::str::from_utf8(self.bytes()).is_err());
        let marked = self.yaml.edit(&markers.delta(delta, self.yaml.value())?)?;
        // YAML.pm reads a top level that is empty or a scalar only on the line of the `---`.
        let bytes = if [self.value(), marked.value()].iter().any(|top| top.children().next().is_none()) {
            PerlYaml.encode(&delta.apply(self.value())?, &keyring)?
        } else {
            markers.replace_in(marked.bytes())
        };
        PerlYaml.open(bytes.into(), &keyring)
    }

    fn warnings(&self) -> &[String] {
        self.yaml.warnings()
    }
}

struct Markers {
    /// Random digits. As a number, a marker is written without quotes whatever stood there before.
    prefix: String,
    spellings: Vec<Vec<u8>>,
    is_latin1: bool,
}

fn is_plain_word(text: &str) -> bool {
    let is_keyword =
        ["null", "true", "false", "yes", "no", "on", "off", "y", "n"].iter().any(|own| text.eq_ignore_ascii_case(own));
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.chars().all(|own| own.is_ascii_alphanumeric() || "_-./".contains(own))
        && !is_keyword
}

impl Markers {
    fn new(is_latin1: bool) -> Self {
        Self { prefix: fastrand::u64(10_u64.pow(15)..10_u64.pow(16)).to_string(), spellings: Vec::new(), is_latin1 }
    }

    fn mark(&mut self, spelling: Vec<u8>) -> Text {
        self.spellings.push(spelling);
        format!("{}{:0NUMBER_DIGITS$}", self.prefix, self.spellings.len() - 1).into()
    }

    fn quoted(&mut self, text: &str) -> Result<Text> {
        let mut quoted = String::from('"');
        for character in text.chars() {
            match character {
                '\\' => quoted += "\\\\",
                '\n' => quoted += "\\n",
                // YAML.pm misreads `\"` in the first key of a list item.
                ..' ' | '"' | '\u{7F}' => quoted += &format!("\\x{:02x}", u32::from(character)),
                '\u{80}'..='\u{9F}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}' => {
                    return Err(Error::invalid(
                        "Perl's YAML modules have no escape for this control character; remove it",
                    ));
                }
                _ => quoted.push(character),
            }
        }
        quoted.push('"');
        let bytes = if self.is_latin1 { latin1_bytes(&quoted) } else { Some(quoted.into_bytes()) };
        Ok(self.mark(bytes.ok_or_else(|| Error::invalid("the YAML is in Latin-1, which cannot hold this text"))?))
    }

    fn key(&mut self, key: &Text) -> Result<Text> {
        if is_plain_word(key) { Ok(key.clone()) } else { Ok(format!("k{}", self.quoted(key)?).into()) }
    }

    fn value(&mut self, value: &Value) -> Result<Value> {
        let class = value.class().cloned();
        Ok(match value {
            Value::List(list) => {
                let items = list.numbered().map(|(number, item)| self.value(item).map_err(|error| error.under(number)));
                Value::List(items.collect::<Result<List>>()?.with_class(class))
            }
            Value::Map(map) => {
                let mut entry = |key, child| Ok((self.key(key)?, self.value(child)?));
                let entries = map.iter().map(|(key, child)| entry(key, child).map_err(|error: Error| error.under(key)));
                Value::Map(entries.collect::<Result<Map>>()?.with_class(class))
            }
            Value::Null => Value::Integer(self.mark(b"~".to_vec())),
            Value::Bool(flag) => Value::integer(*flag),
            Value::Bytes(_) => {
                return Err(Error::invalid("Perl's YAML modules cannot hold binary data; store it as text"));
            }
            Value::String(text) if is_plain_word(text) => value.clone(),
            Value::Integer(_) => value.clone(),
            Value::Float(digits) if Value::number(digits).is_some() => value.clone(),
            _ => Value::Integer(self.quoted(&String::from_utf8_lossy(perl_text(value)))?),
        })
    }

    fn child_delta(&mut self, delta: &Delta, parent: &Value, step: Step) -> Result<Delta> {
        self.delta(delta, parent.child(&step).ok_or_else(Delta::misfit)?).map_err(|error| error.under(step))
    }

    fn delta(&mut self, delta: &Delta, old: &Value) -> Result<Delta> {
        Ok(match delta {
            // The program stored the word `true` or `false` here, so it expects one.
            Delta::Replace(Value::Bool(_)) if matches!(old, Value::Bool(_)) => delta.clone(),
            Delta::Replace(value) => Delta::Replace(
                self.value(value)?.with_tag(old.tag().filter(|_| old.is_container() == value.is_container())),
            ),
            Delta::Map(changes) => {
                Delta::Map(changes.iter().map(|change| self.map_change(change, old)).collect::<Result<_>>()?)
            }
            Delta::List(changes) => {
                Delta::List(changes.iter().map(|change| self.list_change(change, old)).collect::<Result<_>>()?)
            }
        })
    }

    fn map_change(&mut self, change: &MapChange, old: &Value) -> Result<MapChange> {
        let mut change = change.clone();
        match &mut change {
            MapChange::Edit { key, delta } => *delta = self.child_delta(delta, old, Step::Key(key.clone()))?,
            MapChange::Rename { key, to, delta } => {
                *to = self.key(to).map_err(|error| error.under(&to))?;
                *delta =
                    delta.as_ref().map(|delta| self.child_delta(delta, old, Step::Key(key.clone()))).transpose()?;
            }
            MapChange::Insert { key, value, .. } => {
                *value = self.value(value).map_err(|error| error.under(&key))?;
                *key = self.key(key).map_err(|error| error.under(&key))?;
            }
            MapChange::Remove { .. } => {}
        }
        Ok(change)
    }

    fn list_change(&mut self, change: &ListChange, old: &Value) -> Result<ListChange> {
        let mut change = change.clone();
        match &mut change {
            ListChange::Edit { index, delta } => *delta = self.child_delta(delta, old, Step::Item(*index as u64))?,
            ListChange::Insert { before, value } => *value = self.value(value).map_err(|error| error.under(*before))?,
            ListChange::Remove { .. } => {}
        }
        Ok(change)
    }

    fn replace_in(&self, marked: &[u8]) -> Vec<u8> {
        let (mut out, mut rest) = (Vec::new(), marked);
        let finder = memmem::Finder::new(&self.prefix);
        while let Some(start) = finder.find(rest) {
            let (before, marker) = rest.split_at(start);
            let Some((marker, after)) = marker.split_at_checked(self.prefix.len() + NUMBER_DIGITS) else { break };
            let number = String::from_utf8_lossy(&marker[self.prefix.len()..]).parse::<usize>();
            let Some(spelling) = number.ok().and_then(|number| self.spellings.get(number)) else { break };
            let before = before.strip_suffix(b"k").unwrap_or(before);
            // A renamed key keeps the quotes of the old one.
            let quotes = usize::from(matches!(
                (before.last(), after.first()),
                (Some(b'"'), Some(b'"')) | (Some(b'\''), Some(b'\''))
            ));
            out.extend_from_slice(&before[..before.len() - quotes]);
            out.extend_from_slice(spelling);
            rest = &after[quotes..];
        }
        out.extend_from_slice(rest);
        out
    }
}
