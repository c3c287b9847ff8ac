//! `Validator`: one schema file as the jsonschema crate compiles it. That crate is built without its
//! network client, and every reference to another schema is looked for on this machine.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jsonschema::error::ValidationErrorKind as Kind;
use jsonschema::{Retrieve, Uri, ValidationError};
use parking_lot::Mutex;
use serde_json::Value as Json;

use super::violation::{Findings, Violation};
use crate::error::{Error, InFile, Result};
use crate::format::{Codec, Keyring};
use crate::value::{Type, Value};

/// A message may quote a whole part of the schema.
const MAX_MESSAGE_CHARACTERS: usize = 300;

pub(super) struct Validator(jsonschema::Validator);

impl Validator {
    pub fn read(file: &Path) -> Result<Self> {
        let (schema, file) = (read_schema(file)?, std::path::absolute(file)?);
        let beside = Beside { folder: file.parent().unwrap_or(&file).to_owned(), missing: Arc::default() };
        let missing = beside.missing.clone();
        let built = jsonschema::options().with_base_uri(file_uri(&file)).with_retriever(beside).build(&schema);
        let missing = Vec::from_iter(std::mem::take(&mut *missing.lock()));
        if !missing.is_empty() {
            let cause = format!("refers to {}, and persistfs fetches nothing", missing.join(", "));
            return Err(Error::invalid(cause).with_advice("save each beside the schema, under its last name"));
        }
        built.map(Self).map_err(|error| {
            let place = Some(error.instance_path().as_str().trim_start_matches('/')).filter(|place| !place.is_empty());
            let error = Error::invalid(format!("is not a usable JSON Schema: {}", shortened(error.to_string())));
            place.into_iter().fold(error, Error::under)
        })
    }

    pub fn examine(&self, value: &Value) -> Findings {
        let (json, mut findings) = (to_json(value), Findings::default());
        for error in self.0.iter_errors(&json) {
            findings.present.extend(violations(&error, &json, &mut findings.tolerated));
        }
        findings
    }
}

/// The violations behind one error. Those of all its alternatives are added to `tolerated`.
fn violations(error: &ValidationError<'_>, root: &Json, tolerated: &mut Vec<Violation>) -> Vec<Violation> {
    let pointer = error.instance_path().as_str();
    let masked = || shortened(error.masked_with("the value").to_string());
    let culprits: Vec<(String, String)> = match error.kind() {
        Kind::AnyOf { context } | Kind::OneOfNotValid { context } if context.iter().any(|all| !all.is_empty()) => {
            let alternatives = context.iter().filter(|errors| !errors.is_empty()).map(|errors| {
                errors.iter().flat_map(|error| violations(error, root, tolerated)).collect::<Vec<Violation>>()
            });
            return alternatives.min_by_key(|faults| distance(faults, pointer)).unwrap_or_default();
        }
        Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
            unexpected.iter().map(|name| (name.clone(), format!("the key {name:?} is not allowed"))).collect()
        }
        Kind::PropertyNames { error } => vec![(error.instance().to_string(), shortened(format!("the key {error}")))],
        Kind::Required { property } => vec![(property.to_string(), format!("the key {property} is missing"))],
        _ => {
            let scalar = root.pointer(pointer).filter(|value| !value.is_object() && !value.is_array());
            vec![(scalar.map(Json::to_string).unwrap_or_default(), masked())]
        }
    };
    let (rule, place) = (error.evaluation_path().as_str(), without_positions(root, pointer));
    // The crate reports a key that another one needs as plainly required.
    let is_needing = |name: &&str| ["required", "dependentRequired", "dependencies"].contains(name);
    let needing = rule.rsplit('/').find(is_needing).filter(|_| matches!(error.kind(), Kind::Required { .. }));
    let violation = |(culprit, message): (String, String)| Violation {
        pointer: pointer.to_owned(),
        keyword: needing.unwrap_or(error.kind().keyword()).to_owned(),
        message,
        fingerprint: xxhash_rust::xxh3::xxh3_128(format!("{:?}", [rule, &place, &culprit]).as_bytes()),
    };
    let found: Vec<Violation> = culprits.into_iter().map(violation).collect();
    tolerated.extend_from_slice(&found);
    found
}

/// How far the value at `pointer` is from an alternative by which it has these faults.
fn distance(faults: &[Violation], pointer: &str) -> (bool, bool, usize) {
    let here = || faults.iter().filter(|fault| fault.pointer == pointer);
    (here().any(|fault| fault.keyword == "type"), here().any(Violation::is_about_type), faults.len())
}

fn without_positions(root: &Json, pointer: &str) -> String {
    let (mut value, mut place) = (Some(root), String::new());
    for segment in pointer.split('/').skip(1) {
        place.extend(["/", if value.is_some_and(Json::is_array) { "" } else { segment }]);
        value = value.and_then(|value| value.pointer(&format!("/{segment}")));
    }
    place
}

fn shortened(message: String) -> String {
    match message.char_indices().nth(MAX_MESSAGE_CHARACTERS) {
        Some((end, _)) => format!("{}...", &message[..end]),
        None => message,
    }
}

/// What JSON lacks is a string here, and classes and tags are left out.
fn to_json(value: &Value) -> Json {
    let text = String::from_utf8_lossy(value.scalar_bytes());
    match value.type_of() {
        Type::Null => Json::Null,
        Type::Boolean => Json::Bool(text == "true"),
        Type::Integer | Type::Float if !matches!(&*text, "inf" | "-inf" | "nan") => to_number(&text),
        Type::List => value.children().map(|(_, item)| to_json(item)).collect(),
        Type::Map => value.children().map(|(key, value)| (key.to_string(), to_json(value))).collect(),
        _ => text.into(),
    }
}

/// The validator computes with 64 bits, and must be given nothing beyond them.
fn to_number(digits: &str) -> Json {
    let nearest = || digits.parse::<f64>().map(|number| number.clamp(f64::MIN, f64::MAX).into());
    let whole = digits.parse::<i64>().map(Json::from).or_else(|_| digits.parse::<u64>().map(Json::from));
    whole.or_else(|_| nearest()).unwrap_or_else(|_| digits.into())
}

fn read_schema(file: &Path) -> Result<Json> {
    let text = std::fs::read(file).in_file(file).map_err(|error| error.with_advice("check --schema"))?;
    let named = file.file_name().and_then(|name| Codec::split_name(name.to_str()?)).map(|(_, codec)| codec);
    let by_content = || Codec::parse(if text.trim_ascii_start().starts_with(b"{") { "json" } else { "yaml" });
    let document = named.map_or_else(by_content, Ok)?.open(text.into(), &Keyring::default()).in_file(file)?;
    Ok(to_json(document.value()))
}

fn file_uri(file: &Path) -> String {
    let escaped = |byte: &u8| match byte {
        b'/' | b'.' | b'-' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(*byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("file://{}", file.as_os_str().as_bytes().iter().map(escaped).collect::<String>())
}

/// Finds the schemas that one refers to: a file where it is, and a URL in the schema's own folder.
struct Beside {
    folder: PathBuf,
    /// Collected, so that one message can name them all.
    missing: Arc<Mutex<BTreeSet<String>>>,
}

impl Retrieve for Beside {
    fn retrieve(&self, uri: &Uri<String>) -> std::result::Result<Json, Box<dyn std::error::Error + Send + Sync>> {
        let path = PathBuf::from(OsStr::from_bytes(&uri.path().decode().to_bytes()));
        if uri.scheme().as_str() == "file" {
            return Ok(read_schema(&path)?);
        }
        let names: Vec<&OsStr> = path.iter().filter(|name| *name != "/").collect();
        let mut copies = (0..names.len()).map(|skipped| self.folder.join(PathBuf::from_iter(&names[skipped..])));
        let Some(copy) = copies.find(|copy| copy.is_file()) else {
            self.missing.lock().insert(uri.as_str().to_owned());
            return Ok(Json::Bool(true));
        };
        Ok(read_schema(&copy)?)
    }
}
