//! What `set` and `del` do to a value: assignments, removals, and the conditions on them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::builder::{OsStringValueParser, TypedValueParser};

use super::failure::{Failure, Outcome};
use super::keys::KeyName;
use super::typing::Typing;
use crate::error::{Error, ErrorKind, Result};
use crate::format::json::{Json, decode_line};
use crate::format::{Format, Keyring};
use crate::limits;
use crate::value::{Op, Value, retag};

/// `KEY=TEXT` or `KEY:=JSON`.
#[derive(Clone)]
pub(super) struct Assignment {
    key: KeyName,
    given: Given,
}

#[derive(Clone)]
enum Given {
    Text(Vec<u8>),
    Json(Value),
}

#[derive(clap::Args)]
pub(super) struct Conditions {
    /// Change nothing unless KEY=TEXT or KEY:=JSON holds; may be repeated
    #[arg(long = "if", value_name = "KEY=VALUE", value_parser = OsStringValueParser::new().try_map(Assignment::parse))]
    equal: Vec<Assignment>,
    /// Change nothing if this key exists; may be repeated
    #[arg(long = "if-missing", value_name = "KEY", value_parser = KeyName::parse_below_top)]
    missing: Vec<KeyName>,
}

impl Assignment {
    /// In the key, `\=` and `\:` stand for those characters.
    pub fn parse(argument: OsString) -> Result<Self> {
        let (mut key, mut rest) = (Vec::new(), argument.as_bytes());
        let given = loop {
            rest = match rest {
                [b'=', text @ ..] => break Given::Text(text.to_vec()),
                [b':', b'=', json @ ..] => break Given::Json(parse_json(json)?),
                [b'\\', byte @ (b'=' | b':'), rest @ ..] | [byte, rest @ ..] => {
                    key.push(*byte);
                    rest
                }
                [] => return Err(Error::invalid("write KEY=TEXT or KEY:=JSON")),
            };
        };
        let key = KeyName::parse(&String::from_utf8(key).map_err(|_| Error::invalid("a key must be UTF-8 text"))?)?;
        if let Given::Json(value) = &given {
            limits::check_depth(key.depth() + value.depth())?;
        }
        Ok(Self { key, given })
    }

    pub fn map_value(&self, change: impl Fn(&Value) -> Value) -> Self {
        match &self.given {
            Given::Json(value) => Self { key: self.key.clone(), given: Given::Json(change(value)) },
            Given::Text(_) => self.clone(),
        }
    }

    pub fn apply(&self, root: &mut Value, typing: &Typing) -> Result<()> {
        let path = self.key.make_way(root, typing)?;
        let value = match (&self.given, root.at(&path)) {
            // JSON cannot show YAML's tags, so a map that went through jq must not lose them.
            (Given::Json(value), Some(previous)) if value.is_container() && previous.check_untagged().is_err() => {
                retag(previous, &previous.without_tags(), value)
            }
            (Given::Json(value), _) => value.clone(),
            (Given::Text(_), Some(previous)) if previous.is_container() => {
                let cause = format!("it is a {}; replace it with :=, or remove it first", previous.type_of().name());
                return Err(Error::new(ErrorKind::IsDirectory, cause).under(&self.key));
            }
            (Given::Text(text), previous) => {
                // As `echo` writes it. Bytes have no newline to drop.
                let is_bytes = str::from_utf8(text).is_err();
                let written = [text.as_slice(), if is_bytes { b"" } else { b"\n" }].concat();
                typing.fit(root, &path, typing.read(&written, previous, None, false))
            }
        };
        root.apply(&Op::Set(path, value))
    }

    /// Whether `get` would print what was given.
    fn is_true_of(&self, value: &Value) -> Result<bool> {
        Ok(match &self.given {
            Given::Text(text) => !value.is_container() && value.scalar_bytes() == text,
            Given::Json(wanted) => decode_line(&as_json(value)?)? == *wanted,
        })
    }
}

impl Conditions {
    pub fn check(&self, root: &Value) -> Outcome<()> {
        // The value is not quoted, since it may be a secret.
        let failed = |key: &KeyName, cause: &str| {
            Err(Failure::failed_condition(Error::invalid(format!("{cause}, so nothing was changed")).under(key)))
        };
        for condition in &self.equal {
            match condition.key.find(root) {
                Ok((_, value)) if condition.is_true_of(&value)? => {}
                Ok(_) => return failed(&condition.key, "it does not hold the value that --if expects"),
                Err(_) => return failed(&condition.key, "--if expects a value and there is no such key"),
            }
        }
        self.missing.iter().find(|key| key.find(root).is_ok()).map_or(Ok(()), |key| failed(key, "it exists"))
    }
}

/// All keys are looked up first, so that `db db/port` or one key twice is no error.
pub(super) fn without(old: &Value, keys: &[KeyName], may_be_missing: bool) -> Outcome<Value> {
    let mut new = old.clone();
    for found in keys.iter().map(|key| key.find(old)).filter(|found| found.is_ok() || !may_be_missing) {
        let (path, _) = found?;
        if path.is_empty() {
            new = Value::empty_map();
        } else if new.at(&path).is_some() {
            new.apply(&Op::Remove(path))?;
        }
    }
    Ok(new)
}

pub(super) fn as_json(value: &Value) -> Result<Vec<u8>> {
    Json.encode(&Json.approximate(&value.without_tags()), &Keyring::default())
}

fn parse_json(text: &[u8]) -> Result<Value> {
    decode_line(text).map_err(|error| error.with_advice("after := comes JSON, and after = plain text"))
}
